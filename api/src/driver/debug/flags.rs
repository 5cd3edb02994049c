//! A request as flags, for another run of the command line.

use std::path::Path;

use super::Comparison;
use crate::Options;
use crate::driver::{Request, SourceQuery};

/// The flags that a reproducer may hold. None of them writes a file or runs a command.
const HARMLESS: &[&str] = &[
    "assume",
    "compare",
    "cpu",
    "custom-op",
    "dim",
    "effectful-op",
    "emit",
    "explain",
    "find-module",
    "find-op",
    "ignore-size-one-guards",
    "input",
    "interpret",
    "match",
    "max-rewrites",
    "memory-limit",
    "micro-batches",
    "pass-option",
    "pass-pipeline",
    "policy",
    "ranks",
    "replace",
    "split-input-file",
    "target",
    "tolerance",
    "verify-each",
    "weights-as-inputs",
];

/// Whether it is such a flag.
pub(super) fn is_harmless(flag: &str) -> bool {
    flag.strip_prefix("--").is_some_and(|flag| HARMLESS.contains(&flag.split('=').next().unwrap_or(flag)))
}

#[derive(Default)]
struct Flags(Vec<String>);

impl Flags {
    fn with(mut self, name: &str, values: impl IntoIterator<Item = impl std::fmt::Display>) -> Self {
        self.0.extend(values.into_iter().map(|value| format!("--{name}={value}")));
        self
    }

    fn when(mut self, name: &str, is_set: bool) -> Self {
        self.0.extend(is_set.then(|| format!("--{name}")));
        self
    }
}

/// Those that change the program as it is read, and those that decide how it is compiled.
pub(super) fn of_options(request: &Request) -> [Vec<String>; 2] {
    // Each field is named, so that a new one cannot be forgotten here.
    let Options {
        dims,
        assumptions,
        target,
        cpu,
        weights_as_inputs,
        ignore_size_one_guards,
        custom_ops,
        ranks,
        products,
        extensions: _,
    } = &request.options;
    let declared = |effects: bool| {
        custom_ops.iter().filter(move |op| op.declaration().1 == effects).map(|op| match op.declaration().0 {
            Some(annotation) => format!("{}={annotation}", op.name()),
            None => op.name().to_owned(),
        })
    };
    let reading = Flags::default()
        .with("custom-op", declared(false))
        .with("effectful-op", declared(true))
        .with("dim", dims.iter().map(|(name, constraint)| format!("{name}={constraint}")))
        .with("assume", assumptions)
        .when("weights-as-inputs", *weights_as_inputs)
        .when("ignore-size-one-guards", *ignore_size_one_guards);
    let compiling = Flags::default()
        .with("target", target.iter().filter(|&target| target != "cpu"))
        .with("cpu", cpu)
        .with("products", products)
        .with("ranks", ranks.ranks)
        .with("policy", ranks.ranks.and(ranks.policy.as_ref()))
        .with("micro-batches", ranks.ranks.and(ranks.micro_batches))
        .with("memory-limit", ranks.ranks.and(ranks.memory_limit))
        .with("pass-pipeline", &request.pipelines)
        .with("replace", request.queries.replacements.iter().map(|file| anchored(file)))
        .with("pass-option", &request.pass_options)
        .with("max-rewrites", request.max_rewrites)
        .when("verify-each", request.verify_each);
    [reading.0, compiling.0]
}

/// A plugin is code, so these are never stored in a file.
pub(super) fn of_plugins(request: &Request) -> Vec<String> {
    Flags::default().with("plugin", request.plugins.iter().map(|plugin| anchored(plugin))).0
}

/// Those that say what to do with the program.
pub(super) fn of_action(request: &Request) -> Vec<String> {
    if let Some(comparison) = &request.compare {
        return of_comparison(comparison);
    }
    let queries = request.queries.groups.iter().fold(Flags::default(), |flags, query| match query {
        SourceQuery::Module(class) => flags.with("find-module", [class]),
        SourceQuery::Op(name) => flags.with("find-op", [name]),
    });
    queries
        .with("match", request.queries.patterns.as_deref().map(anchored))
        .with("emit", request.emit.map(|emit| format!("{emit:?}").to_lowercase()))
        .when("explain", request.explain)
        .when("interpret", request.interpret.is_some())
        .with("input", request.interpret.iter().flatten().map(|input| anchored(input)))
        .0
}

pub(super) fn of_comparison(Comparison { inputs, tolerance }: &Comparison) -> Vec<String> {
    let inputs = inputs.iter().map(|input| anchored(input));
    Flags::default().when("compare", true).with("input", inputs).with("tolerance", *tolerance).0
}

/// `FILE` or `NAME=FILE`, so that it means the same in any folder.
fn anchored(input: &Path) -> String {
    let absolute = |path: &Path| std::path::absolute(path).unwrap_or(path.to_owned()).display().to_string();
    match input.to_str().and_then(|text| text.split_once('=')).filter(|_| !input.exists()) {
        Some((name, file)) => format!("{name}={}", absolute(Path::new(file))),
        None => absolute(input),
    }
}
