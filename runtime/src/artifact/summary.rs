//! An artifact's description as text.

use std::collections::BTreeMap;

use dynopt_options::{Caller, Declaration};

use super::{Description, RankDescription};
use crate::manifest::{Dim, Entry, Gpu, Input, Output, Target, result_names};
use crate::stack::with_enough_stack;
use crate::{Manifest, Tensor, in_units};

impl Description {
    /// With options spelled as `caller` gives them.
    pub fn text(&self, caller: Caller) -> String {
        with_enough_stack(|| text(self, caller))
    }
}

fn text(description: &Description, caller: Caller) -> String {
    let Description { format_version, abi_version, file_bytes, metadata, ranks, .. } = description;
    // Rank 0 has the program's inputs, results and state.
    let catalog = &ranks[0].catalog;
    let size = |bytes: u64| in_units(bytes as usize);
    let part = |(number, rank): (usize, &RankDescription)| {
        let label = if ranks.len() > 1 { format!("rank {number}: ") } else { String::new() };
        format!(
            "{label}{} of weights, {} of code, {} kernels",
            size(rank.weight_bytes),
            size(rank.code_bytes),
            rank.catalog.manifests().map(|entry| entry.kernels.len()).sum::<usize>()
        )
    };
    let entries = || ranks.iter().flat_map(|rank| rank.catalog.manifests());
    let mut custom_ops: Vec<_> =
        entries().flat_map(|entry| &entry.custom_calls).map(|site| site.name.clone()).collect();
    custom_ops.sort();
    custom_ops.dedup();
    let mut sections: Vec<(&str, Vec<String>)> = vec![
        ("file", vec![format!("{}, format {format_version}, ABI {abi_version}", size(*file_bytes))]),
        ("made by", metadata.version.iter().map(|version| format!("dynopt {version}")).collect()),
        ("options", metadata.options.iter().map(|(name, value)| option(caller, name, value)).collect()),
        ("target", targets(description)),
    ];
    for Entry { given_name, manifest: entry } in catalog.entries() {
        sections.extend([
            ("entry", given_name.iter().cloned().collect()),
            ("inputs", entry.user_inputs().map(input).collect()),
            ("results", results(entry)),
            ("state", entry.inputs.iter().filter(|input| input.state.is_some()).map(Input::to_string).collect()),
            ("dims", entry.dims.iter().map(dim).collect()),
            ("assumes", entry.assumptions.iter().map(ToString::to_string).collect()),
        ]);
    }
    sections.extend([
        ("custom ops", custom_ops),
        ("contents", ranks.iter().enumerate().map(part).collect()),
        ("weights", weights(description).iter().map(|(format, &bytes)| format!("{format}: {}", size(bytes))).collect()),
    ]);
    let mut text = String::new();
    for (heading, lines) in sections {
        for (number, line) in lines.iter().enumerate() {
            // Names come from a model's file, and must not steer the terminal.
            text += &format!("{:12}{}\n", if number == 0 { heading } else { "" }, line.replace(char::is_control, "?"));
        }
    }
    text
}

/// A later release may have stored an option that this one lacks.
fn option(caller: Caller, name: &str, value: &str) -> String {
    Declaration::find(name).map_or_else(|| format!("{name}: {value}"), |known| caller.spell(known, &[value.to_owned()]))
}

fn targets(description: &Description) -> Vec<String> {
    let catalog = &description.ranks[0].catalog;
    let describe =
        |gpu: &Gpu| format!("an NVIDIA GPU, sm_{} {}", gpu.sm, if gpu.is_exact { "only" } else { "or later" });
    let mut lines = Vec::from_iter(catalog.target().gpu.iter().map(describe));
    for Target { arch, cpu, features, .. } in catalog.targets() {
        let is_chosen = !catalog.other_cpus.is_empty() && description.chosen_cpu.as_ref() == Some(cpu);
        lines.push(format!("{arch}, compiled for {cpu}{}", if is_chosen { " (this machine's choice)" } else { "" }));
        lines.extend(features.chunks(12).map(|some| some.join(" ")));
    }
    lines
}

/// The bytes in each format, over all ranks. An older artifact knows only element types.
fn weights(description: &Description) -> BTreeMap<String, u64> {
    let mut totals = BTreeMap::<String, u64>::new();
    for (format, &bytes) in description.ranks.iter().flat_map(|rank| &rank.catalog.weight_formats) {
        let total = totals.entry(format.clone()).or_default();
        *total = total.saturating_add(bytes);
    }
    if totals.is_empty() { description.metadata.weight_bytes.clone() } else { totals }
}

fn input(input: &Input) -> String {
    let default = input.default.and_then(|bits| {
        Tensor::from_bytes(input.element_type(), Vec::new(), &bits.to_le_bytes()[..input.dtype.size()]).ok()
    });
    let value = default.and_then(|default| default.scalars().next());
    value.map_or_else(|| input.to_string(), |value| format!("{input} = {value} by default"))
}

fn results(manifest: &Manifest) -> Vec<String> {
    let line = |(name, (_, output @ Output { shape, updates, .. })): (String, (usize, &Output))| {
        let shape: Vec<_> = shape.iter().map(ToString::to_string).collect();
        let note = if updates.is_some() { ", the input's new value" } else { "" };
        format!("{name}: {} [{}]{note}", output.element_type(), shape.join(", "))
    };
    result_names(manifest, true).into_iter().zip(manifest.results()).map(line).collect()
}

fn dim(Dim { name, constraint, data_dependent }: &Dim) -> String {
    format!("{name}: {constraint}{}", if *data_dependent { ", found from the data" } else { "" })
}
