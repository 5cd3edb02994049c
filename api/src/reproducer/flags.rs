//! Options as flags, for another run of the command.

use std::ffi::{OsStr, OsString};
use std::fmt::Display;

use dynopt_options::{Declaration, Kind, Stage};

use crate::options::Options;

/// The flags that a reproducer may hold, besides those of the options' table. None writes a file or runs a command.
const HARMLESS: &[&str] = &[
    "compare",
    "custom-op",
    "effectful-op",
    "emit",
    "explain",
    "find-module",
    "find-op",
    "input",
    "interpret",
    "match",
    "max-rewrites",
    "pass-option",
    "pass-pipeline",
    "replace",
    "split-input-file",
    "tolerance",
    "verify-each",
];

pub(super) fn is_harmless(flag: &OsStr) -> bool {
    let flag = flag.to_string_lossy();
    let name = flag.strip_prefix("--").and_then(|flag| flag.split('=').next());
    name.is_some_and(|name| HARMLESS.contains(&name) || Declaration::find(name).is_some())
}

#[derive(Clone, Default)]
pub(crate) struct Flags(pub Vec<OsString>);

impl Flags {
    /// Those for the options that have their effect in this stage.
    pub fn of_options(options: &Options, stage: Stage) -> Self {
        let mut flags = Self::default();
        for op in options.custom_ops.iter().filter(|_| stage == Stage::Read) {
            let (annotation, has_effects) = op.declaration();
            let value = annotation.map_or(op.name().to_owned(), |annotation| format!("{}={annotation}", op.name()));
            flags = flags.with(if has_effects { "effectful-op" } else { "custom-op" }, [value]);
        }
        let settings = options.choices.settings().into_iter().filter(|(option, _)| option.stage == stage);
        settings.fold(flags, |flags, (option, value)| match option.kind {
            Kind::Switch => flags.when(&option.flag(), true),
            _ => flags.with(&option.flag(), [value]),
        })
    }

    pub fn with(self, name: &str, values: impl IntoIterator<Item = impl Display>) -> Self {
        self.with_paths(name, values.into_iter().map(|value| value.to_string()))
    }

    pub fn with_paths(mut self, name: &str, values: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        let start = OsString::from(format!("--{name}="));
        self.0.extend(values.into_iter().map(|value| OsString::from_iter([&start, value.as_ref()])));
        self
    }

    pub fn when(mut self, name: &str, is_set: bool) -> Self {
        self.0.extend(is_set.then(|| format!("--{name}").into()));
        self
    }

    pub fn and(mut self, more: Self) -> Self {
        self.0.extend(more.0);
        self
    }
}
