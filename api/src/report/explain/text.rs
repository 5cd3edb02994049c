//! The report for people. What repeats from layer to layer or from rank to rank is said once.

use std::collections::{BTreeSet, HashMap};
use std::hash::Hash;

use super::report::{
    Amount, Check, Communication, Dim, Input, Kernel, Origins, Output, Rank, Reason, Report, SourceLine, Transfer,
    UnusedRows, Weight, Written,
};
use crate::messages::printable;
use crate::report::provenance::{distinct, merged_paths, ranges, short_op_name, short_path, without_numbers};

/// Starts a further line of an entry.
const BELOW: &str = "\n      ";
/// If the ranks' memory differs in more ways, only the first rank and the largest are shown.
const MOST_MEMORIES: usize = 4;
const LONGEST_SOURCE_LINE: usize = 120;

pub(super) fn write(report: &Report) -> String {
    let entries = std::iter::once(report).chain(&report.other_entries);
    let titled =
        |entry: &Report| entry.entry.iter().map(|name| format!("entry {}\n", printable(name))).collect::<String>();
    entries.map(|entry| titled(entry) + &sections(entry)).collect::<Vec<_>>().join("\n")
}

fn sections(report: &Report) -> String {
    let ranks: Vec<_> = std::iter::once(&report.first_rank).chain(&report.other_ranks).collect();
    let mut sections = vec![
        ("inputs", report.inputs.iter().map(input).collect()),
        ("results", report.results.iter().map(output).collect()),
        ("dims", report.dims.iter().map(dim).collect()),
        ("assumed, and checked before each run", report.assumptions.clone()),
        ("checks left for run time", checks(&ranks)),
        ("kernels", kernels(&ranks)),
        ("memory", memory(&ranks)),
    ];
    if !report.weights.is_empty() {
        sections.push(("weights of products and embeddings", report.weights.iter().map(weight).collect()));
    }
    sections.extend((!report.unused_rows.is_empty()).then(|| ("unused rows", unused_rows(&report.unused_rows))));
    sections.extend(report.communication.iter().map(|plan| ("communication", communication(plan))));
    let mut text = String::new();
    for (title, entries) in sections {
        text += &format!("{title}:{}\n", if entries.is_empty() { " none" } else { "" });
        text.extend(entries.iter().flat_map(|entry| entry.lines()).map(indented));
    }
    text
}

fn indented(line: &str) -> String {
    format!("{}{}\n", if line.starts_with(&BELOW[1..]) { "" } else { "  " }, printable(line))
}

fn input(Input { name, ty, is_state }: &Input) -> String {
    format!("{name}: {ty}{}", if *is_state { ", kept between calls" } else { "" })
}

fn output(Output { name, ty, is_update, written }: &Output) -> String {
    let place = match written {
        Some(Written::Appended) => ", appended in place".to_owned(),
        Some(Written::InPlace) => ", written in place".to_owned(),
        Some(Written::Copied(why)) => format!(", written to a second buffer, because {why}"),
        None => String::new(),
    };
    format!("{}{name}: {ty}{place}", if *is_update { "new " } else { "" })
}

fn weight(Weight { name, format, bytes, float_bytes, error, kept }: &Weight) -> String {
    match kept {
        Some(why) => format!("{name}: {format}, {bytes} bytes, {why}"),
        None => format!("{name}: {format}, {bytes} bytes for {float_bytes}, error {:.2}%", 100.0 * error),
    }
}

fn dim(Dim { name, constraint, at_most, axes, origin }: &Dim) -> String {
    let limit = at_most.as_ref().map(|limit| format!(", at most {limit}")).unwrap_or_default();
    let source = if axes.is_empty() { "data".to_owned() } else { axes.join(", ") };
    format!("{name}: {constraint}{limit}, from {source}{}", origins(&[origin]))
}

/// The items with equal keys, in the order of their first.
fn gathered<T, K: Eq + Hash>(items: impl IntoIterator<Item = T>, key: impl Fn(&T) -> K) -> Vec<Vec<T>> {
    let (mut places, mut groups) = (HashMap::new(), Vec::new());
    for item in items {
        let place = *places.entry(key(&item)).or_insert(groups.len());
        groups.resize_with(groups.len().max(place + 1), Vec::new);
        groups[place].push(item);
    }
    groups
}

/// Equal for what comes from the same code in different layers.
fn code_of(origin: &Origins) -> (&[SourceLine], Vec<Vec<&str>>) {
    (&origin.lines, origin.modules.iter().map(|path| without_numbers(path)).collect())
}

fn named_ranks(ranks: impl IntoIterator<Item = usize>) -> String {
    let ranks = BTreeSet::from_iter(ranks);
    format!("rank{} {}", if ranks.len() == 1 { "" } else { "s" }, ranges(ranks))
}

/// Nothing if there is only one rank.
fn on_ranks(these: impl IntoIterator<Item = usize>, all: &[&Rank]) -> String {
    if all.len() == 1 { String::new() } else { format!(", on {}", named_ranks(these)) }
}

fn times(count: usize) -> String {
    if count == 1 { String::new() } else { format!(", {count} times") }
}

fn checks(ranks: &[&Rank]) -> Vec<String> {
    let all = ranks.iter().flat_map(|rank| rank.checks.iter().map(|check| (rank.rank, check)));
    let describe = |alike: Vec<(usize, &Check)>| {
        let (first_rank, Check { condition, why, .. }) = alike[0];
        let why = match why {
            Reason::NotImplied => "not implied by the constraints",
            Reason::DependsOnData => "depends on data",
        };
        let times = times(alike.iter().filter(|(rank, _)| *rank == first_rank).count());
        let on_ranks = on_ranks(alike.iter().map(|(rank, _)| *rank), ranks);
        let origins = origins(&alike.iter().map(|(_, check)| &check.origin).collect::<Vec<_>>());
        format!("{condition} ({why}){times}{on_ranks}{origins}")
    };
    gathered(all, |&(_, check)| (&check.condition, code_of(&check.origin))).into_iter().map(describe).collect()
}

fn unused_rows(notes: &[UnusedRows]) -> Vec<String> {
    let describe = |alike: Vec<&UnusedRows>| {
        let UnusedRows { outcome, op, text, .. } = alike[0];
        let origins = origins(&alike.iter().map(|note| &note.origin).collect::<Vec<_>>());
        format!("{outcome} for {op}{}: {text}{origins}", times(alike.len()))
    };
    gathered(notes, |&note| (&note.op, &note.text, code_of(&note.origin))).into_iter().map(describe).collect()
}

/// Each kernel has the numbers and the result that it has on the first of its ranks.
fn kernels(ranks: &[&Rank]) -> Vec<String> {
    let all = ranks
        .iter()
        .flat_map(|rank| rank.kernels.iter().enumerate().map(|(number, kernel)| (rank.rank, number, kernel)));
    // The ranks' pieces of one tensor may differ in size, so each kernel goes by the type of its first twin.
    let mut first_twins = HashMap::new();
    let typed = all.map(|(rank, number, kernel)| {
        let (first_rank, ty) = *first_twins.entry((&kernel.ops, &kernel.origin)).or_insert((rank, &kernel.result));
        (rank, number, kernel, if rank == first_rank { &kernel.result } else { ty })
    });
    let alike = gathered(typed, |&(_, _, kernel, ty)| (&kernel.ops, ty, code_of(&kernel.origin)));
    let describe = |alike: Vec<(usize, usize, &Kernel, _)>| {
        let (first_rank, _, Kernel { ops, result, other_results, .. }, _) = alike[0];
        let numbers = ranges(alike.iter().filter(|each| each.0 == first_rank).map(|each| each.1));
        let on_ranks = on_ranks(alike.iter().map(|each| each.0), ranks);
        let origins = origins(&alike.iter().map(|each| &each.2.origin).collect::<Vec<_>>());
        let others: String = other_results.iter().map(|other| format!(", {other}")).collect();
        format!("{numbers}: {} -> {result}{others}{on_ranks}{origins}", ops.join(" "))
    };
    alike.into_iter().map(describe).collect()
}

fn memory(ranks: &[&Rank]) -> Vec<String> {
    let mut alike =
        gathered(ranks.iter().copied(), |&rank| [&rank.memory.working, &rank.memory.results, &rank.memory.weights]);
    let mut left_out = None;
    if alike.len() > MOST_MEMORIES {
        let worst = |amount: &Amount| i128::from(amount.worst_case.unwrap_or(i64::MAX));
        let total = |rank: &Rank| {
            [&rank.memory.working, &rank.memory.results, &rank.memory.weights].map(worst).iter().sum::<i128>()
        };
        alike[1..].sort_by_key(|alike| -total(alike[0]));
        let others = alike.split_off(2).into_iter().flatten().map(|rank| rank.rank);
        left_out = Some(format!(
            "{}: no more at worst than the last above; dynopt --explain --json has each",
            named_ranks(others)
        ));
    }
    let describe = |alike: &Vec<&Rank>| {
        let (memory, on_ranks) = (&alike[0].memory, on_ranks(alike.iter().map(|rank| rank.rank), ranks));
        let parts = [("working", &memory.working), ("results", &memory.results), ("weights", &memory.weights)];
        parts.map(|(what, bytes)| format!("{what}{on_ranks}: {}", amount(bytes)))
    };
    alike.iter().flat_map(describe).chain(left_out).collect()
}

fn amount(Amount { bytes, worst_case, unbounded_dims }: &Amount) -> String {
    let with_unit = |bytes: i64| format!("{bytes} bytes ({:.1} MiB)", bytes as f64 / f64::from(1 << 20));
    let worst = match *worst_case {
        Some(most) if most.to_string() == *bytes => return with_unit(most),
        Some(most) => format!("at worst {}", with_unit(most)),
        None if unbounded_dims.is_empty() => "at worst more than 64 bits can count".to_owned(),
        None => format!("no worst case, for want of a max on {}", unbounded_dims.join(", ")),
    };
    format!("{worst}{BELOW}{bytes} bytes")
}

fn communication(Communication { ranks, policy, plan, sent, transfers }: &Communication) -> Vec<String> {
    let describe = |alike: Vec<&Transfer>| {
        let Transfer { primitive, tensor, sync_shape, sent, .. } = alike[0];
        let groups = gathered(alike.iter(), |transfer| transfer.ranks.clone());
        let among = match &groups[..] {
            [_] | [_, _] => {
                groups.iter().map(|group| named_ranks(group[0].ranks.clone())).collect::<Vec<_>>().join(" and ")
            }
            _ => {
                format!("{} groups of {}", groups.len(), named_ranks(alike.iter().flat_map(|each| each.ranks.clone())))
            }
        };
        let sync = if *sync_shape { ", with sync_shape" } else { "" };
        let origins = origins(&alike.iter().map(|transfer| &transfer.origin).collect::<Vec<_>>());
        format!(
            "{primitive} of {tensor} among {among}{sync}{}{BELOW}sends {}{origins}",
            times(groups[0].len()),
            amount(sent)
        )
    };
    let alike = gathered(transfers, |&each| {
        (&each.primitive, &each.tensor, each.sync_shape, &each.sent, code_of(&each.origin))
    });
    let plan = policy.iter().zip(plan).map(|(policy, plan)| format!("policy {policy}: {plan}"));
    let summary = format!("{ranks} ranks make {} transfers in a call, and send {}", transfers.len(), amount(sent));
    plan.chain([summary]).chain(alike.into_iter().map(describe)).collect()
}

/// The modules that hold none of the others.
fn innermost(paths: &[String]) -> impl Iterator<Item = &str> {
    let holds = |outer: &str, inner: &String| inner.strip_prefix(outer).is_some_and(|rest| rest.starts_with('.'));
    paths.iter().map(String::as_str).filter(move |outer| !paths.iter().any(|inner| holds(outer, inner)))
}

/// The lines that follow an entry. All of `alike` come from the same code.
fn origins(alike: &[&Origins]) -> String {
    let mut text = String::new();
    for lines in alike[0].lines.chunk_by(|a, b| a.file == b.file) {
        let numbers: Vec<_> = lines.iter().map(|line| line.line.to_string()).collect();
        text += &format!("{BELOW}at {}:{}", short_path(&lines[0].file), numbers.join(", "));
        for SourceLine { line, text: code, .. } in lines {
            let shown = code.iter().map(|code| &code[..code.floor_char_boundary(LONGEST_SOURCE_LINE)]);
            text.extend(shown.map(|code| format!("{BELOW}{line:6} | {code}")));
        }
    }
    let paths = distinct(alike.iter().flat_map(|origin| innermost(&origin.modules)));
    let modules: Vec<_> =
        gathered(paths, |&path| without_numbers(path)).iter().map(|paths| merged_paths(paths)).collect();
    let ops = distinct(alike[0].source_ops.iter().map(|name| short_op_name(name)));
    let parts = [("from", ops.join(", ")), ("in", modules.join(", "))];
    let known: Vec<_> =
        parts.iter().filter(|(_, list)| !list.is_empty()).map(|(word, list)| format!("{word} {list}")).collect();
    if known.is_empty() { text } else { text + BELOW + &known.join(" ") }
}
