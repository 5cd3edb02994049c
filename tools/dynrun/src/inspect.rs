//! `--inspect`: an artifact's description as text.

use dynopt_options::{Caller, Declaration};
use dynopt_runtime::manifest::{Dim, Input, Output, Target};
use dynopt_runtime::{Description, Manifest, RankDescription, Tensor, in_units};
use dynopt_tensor_files::result_names;

pub fn text(description: &Description) -> String {
    let Description { format_version, abi_version, file_bytes, metadata, ranks, .. } = description;
    // Rank 0 has the program's inputs, results and state.
    let manifest = &ranks[0].manifest;
    let size = |bytes: u64| in_units(bytes as usize);
    let part = |(number, rank): (usize, &RankDescription)| {
        let label = if ranks.len() > 1 { format!("rank {number}: ") } else { String::new() };
        format!(
            "{label}{} of weights, {} of code, {} kernels",
            size(rank.weight_bytes),
            size(rank.code_bytes),
            rank.manifest.entries().map(|entry| entry.kernels.len()).sum::<usize>()
        )
    };
    let entries = || ranks.iter().flat_map(|rank| rank.manifest.entries());
    let mut custom_ops: Vec<_> =
        entries().flat_map(|entry| &entry.custom_calls).map(|site| site.name.clone()).collect();
    custom_ops.sort();
    custom_ops.dedup();
    let mut sections: Vec<(&str, Vec<String>)> = vec![
        ("file", vec![format!("{}, format {format_version}, ABI {abi_version}", size(*file_bytes))]),
        ("made by", metadata.version.iter().map(|version| format!("dynopt {version}")).collect()),
        ("options", metadata.options.iter().map(|(name, value)| option(name, value)).collect()),
        ("target", target(&manifest.target)),
    ];
    for entry in manifest.entries() {
        sections.extend([
            ("entry", entry.entry.iter().cloned().collect()),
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
        (
            "weights",
            metadata.weight_bytes.iter().map(|(element, &bytes)| format!("{element}: {}", size(bytes))).collect(),
        ),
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
fn option(name: &str, value: &str) -> String {
    Declaration::find(name)
        .map_or_else(|| format!("{name}: {value}"), |known| Caller::Command.spell(known, &[value.to_owned()]))
}

fn target(Target { arch, cpu, features, gpu }: &Target) -> Vec<String> {
    let gpu = gpu.iter().map(|gpu| format!("an NVIDIA GPU, sm_{} or later", gpu.sm));
    let features = features.chunks(12).map(|some| some.join(" "));
    gpu.chain([format!("{arch}, compiled for {cpu}")]).chain(features).collect()
}

fn input(input: &Input) -> String {
    let default = input
        .default
        .and_then(|bits| Tensor::from_bytes(input.dtype, Vec::new(), &bits.to_le_bytes()[..input.dtype.size()]).ok());
    let value = default.and_then(|default| default.scalars().next());
    value.map_or_else(|| input.to_string(), |value| format!("{input} = {value} by default"))
}

fn results(manifest: &Manifest) -> Vec<String> {
    let line = |(name, (_, Output { dtype, shape, updates, .. })): (String, (usize, &Output))| {
        let shape: Vec<_> = shape.iter().map(ToString::to_string).collect();
        let note = if updates.is_some() { ", the input's new value" } else { "" };
        format!("{name}: {dtype} [{}]{note}", shape.join(", "))
    };
    result_names(manifest, true).into_iter().zip(manifest.results()).map(line).collect()
}

fn dim(Dim { name, constraint, data_dependent }: &Dim) -> String {
    format!("{name}: {constraint}{}", if *data_dependent { ", found from the data" } else { "" })
}
