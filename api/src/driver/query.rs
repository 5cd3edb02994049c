//! `--find-module`, `--find-op`, `--match` and `--replace`.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Diagnostic, Function, Origin, Result, verify};
use dynopt_passes::SourceQuery;
use dynopt_passes::manager::PassManager;
use serde::Serialize;

use crate::graph::{Group, Match, Node, Patterns, find_groups};
use crate::messages::printable;
use crate::pipeline::UNFUSE;
use crate::report::provenance::{ranges, short_op_name, to_json};
use crate::source::Source;

/// What to look for once the listed passes have run.
#[derive(Default)]
pub struct Queries {
    /// Files of patterns whose matches are replaced, before anything else.
    pub replacements: Vec<PathBuf>,
    pub groups: Vec<SourceQuery>,
    /// A file of patterns whose matches are listed.
    pub patterns: Option<PathBuf>,
}

#[derive(Serialize)]
struct Answers<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    groups: Option<Vec<ConnectedGroup<'a>>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    matches: Option<Vec<Match>>,
}

/// Other groups go by their numbers in the list.
#[derive(Serialize)]
struct ConnectedGroup<'a> {
    #[serde(flatten)]
    group: &'a Group,
    feeds: Vec<usize>,
    reaches: Vec<usize>,
}

impl Queries {
    pub fn has_questions(&self) -> bool {
        !self.groups.is_empty() || self.patterns.is_some()
    }

    pub(super) fn files(&self) -> impl Iterator<Item = &PathBuf> {
        self.replacements.iter().chain(&self.patterns)
    }

    /// Returns the report, which is empty if there are only replacements.
    pub(super) fn run(&self, manager: &mut PassManager<'_, '_>, as_json: bool) -> Result<String> {
        self.replacements.iter().try_for_each(|file| replace(file, manager))?;
        if !self.has_questions() {
            return Ok(String::new());
        }
        manager.ensure(&UNFUSE)?;
        let groups = (!self.groups.is_empty()).then(|| find_groups(manager.module, &self.groups));
        if groups.as_ref().is_some_and(Vec::is_empty) {
            manager.context.diagnostics.push(nothing_found(manager.module, &self.groups[0]));
        }
        let matches = self.patterns.as_deref().map(|file| read(file)?.find(manager.module)).transpose()?;
        let answers = Answers { groups: groups.as_deref().map(connect), matches };
        if as_json { to_json(&answers) } else { Ok(answers.text()) }
    }
}

/// Says what the user could have asked for.
fn nothing_found(module: Op<'_>, query: &SourceQuery) -> Diagnostic {
    let names = |origin: Origin| -> Vec<String> {
        match query {
            SourceQuery::Module(_) => {
                origin.modules.iter().filter_map(|call| call.class.rsplit('.').next().map(str::to_owned)).collect()
            }
            SourceQuery::Op(_) => origin.ops.iter().map(|op| short_op_name(&op.name).to_owned()).collect(),
        }
    };
    let known: BTreeSet<_> = module.descendants().into_iter().flat_map(Op::origins).flat_map(names).collect();
    Diagnostic::warning("no op comes from what was asked for").with_note(match Vec::from_iter(known).join(", ") {
        known if known.is_empty() => {
            "the program names no such sources; text keeps them with --mlir-print-debuginfo".to_owned()
        }
        known => format!("the program has: {known}"),
    })
}

fn read(file: &Path) -> Result<Patterns> {
    Patterns::read(&Source::read(Some(file))?)
}

fn replace(file: &Path, manager: &mut PassManager<'_, '_>) -> Result<()> {
    let patterns = read(file)?;
    manager.ensure(&UNFUSE)?;
    manager.timed("replace", |module, context| {
        let counts = Function::all(module).into_iter().map(|function| patterns.replace(function, context));
        if counts.sum::<Result<usize>>()? == 0 {
            context.diagnostics.push(Diagnostic::warning(format!("{} has replaced nothing", file.display())));
        }
        verify(module)
    })
}

fn connect(groups: &[Group]) -> Vec<ConnectedGroup<'_>> {
    let connected = |group| {
        let reaches = Group::reached_among(group, groups);
        let feeds = reaches.iter().copied().filter(|&other| group.feeds(&groups[other])).collect();
        ConnectedGroup { group, feeds, reaches }
    };
    groups.iter().map(connected).collect()
}

impl Answers<'_> {
    fn text(&self) -> String {
        let mut lines = Vec::new();
        if let Some(groups) = &self.groups {
            lines.push(format!("groups: {}", groups.len()));
            lines.extend(groups.iter().enumerate().flat_map(|(number, group)| group_lines(number, group)));
        }
        if let Some(matches) = &self.matches {
            lines.push(format!("matches: {}", matches.len()));
            lines.extend(matches.iter().enumerate().flat_map(|(number, found)| match_lines(number, found)));
        }
        lines.iter().map(|line| printable(line) + "\n").collect()
    }
}

fn in_function(name: &str) -> String {
    if name == "main" { String::new() } else { format!(" in @{name}") }
}

fn group_lines(number: usize, ConnectedGroup { group, feeds, reaches }: &ConnectedGroup<'_>) -> Vec<String> {
    let module = if group.module.is_empty() { String::new() } else { format!(" in {}", group.module) };
    let mut lines = vec![format!("  {number}: {}{module}{}", group.source, in_function(&group.function))];
    let op = |node: &Node| node.op.as_deref().unwrap_or_default().trim_start_matches("dyn.").to_owned();
    lines.push(format!("      starts with {}", group.origin));
    lines.push(format!("      ops: {}", group.nodes.iter().map(op).collect::<Vec<_>>().join(" ")));
    for (title, nodes) in [("input", &group.inputs), ("parameter", &group.parameters), ("output", &group.outputs)] {
        lines.extend(nodes.iter().map(|node| format!("      {title} {node}")));
    }
    let connections = [("feeds", feeds), ("reaches", reaches)].into_iter().filter(|(_, others)| !others.is_empty());
    lines.extend(connections.map(|(title, others)| format!("      {title} {}", ranges(others.clone()))));
    lines
}

fn match_lines(number: usize, found: &Match) -> Vec<String> {
    let root = &found.results[0];
    let mut lines = vec![format!("  {number}: @{} at {}{}", found.pattern, root.value, in_function(&found.function))];
    lines.extend(root.origin.iter().map(|origin| format!("      from {origin}")));
    lines.extend(found.dims.iter().map(|(dim, size)| format!("      {dim} = {size}")));
    lines.extend(found.nodes.iter().map(|(name, node)| format!("      %{name} is {node}")));
    lines.extend(found.obstacle.iter().map(|why| format!("      cannot be replaced: {why}")));
    lines
}
