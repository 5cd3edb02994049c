//! A request as flags, for a reproducer or a trial.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use dynopt_passes::SourceQuery;

use super::request::{Comparison, Request};
use crate::compile::READ;
use crate::reproducer::{Failure, Flags, Launcher};
use crate::source::Source;

impl Request {
    /// The run so far, for a reproducer.
    pub(super) fn failure<'a>(&'a self, source: &'a Source) -> Failure<'a> {
        Failure {
            flags: self.pass_flags().and(self.action_flags()),
            was_read: self.status.stage().is_none_or(|stage| stage != READ),
            is_split: self.split_input,
            launcher: self.launcher(),
            ..Failure::of(source, &self.options)
        }
    }

    pub(super) fn launcher(&self) -> Launcher {
        let plugins = Flags::default().with_paths("plugin", self.plugins.iter().map(anchored));
        Launcher { command: self.command.clone(), plugins }
    }

    /// Those that say which passes run, and how.
    pub(super) fn pass_flags(&self) -> Flags {
        Flags::default()
            .with("pass-pipeline", &self.pipelines)
            .with_paths("replace", self.queries.replacements.iter().map(anchored))
            .with("pass-option", &self.pass_options)
            .with("max-rewrites", self.max_rewrites)
            .when("verify-each", self.verify_each)
    }

    /// Those that say what to do with the program.
    fn action_flags(&self) -> Flags {
        if let Some(comparison) = &self.compare {
            return comparison.flags();
        }
        let queries = self.queries.groups.iter().fold(Flags::default(), |flags, query| match query {
            SourceQuery::Module(class) => flags.with("find-module", [class]),
            SourceQuery::Op(name) => flags.with("find-op", [name]),
        });
        queries
            .with_paths("match", self.queries.patterns.iter().map(anchored))
            .with("emit", self.emit.map(|emit| format!("{emit:?}").to_lowercase()))
            .when("explain", self.explain)
            .when("interpret", self.interpret.is_some())
            .with_paths("input", self.interpret.iter().flatten().map(anchored))
    }
}

impl Comparison {
    pub(super) fn flags(&self) -> Flags {
        let inputs = self.inputs.iter().map(anchored);
        Flags::default().when("compare", true).with_paths("input", inputs).with("tolerance", self.tolerance)
    }
}

/// `FILE` or `NAME=FILE`, so that it means the same in any folder.
fn anchored(input: impl AsRef<Path>) -> OsString {
    let bytes = input.as_ref().as_os_str().as_bytes();
    let equals = bytes.iter().position(|&byte| byte == b'=').filter(|_| !input.as_ref().exists());
    let (name, file) = bytes.split_at(equals.map_or(0, |position| position + 1));
    let file = Path::new(OsStr::from_bytes(file));
    OsString::from_iter([OsStr::from_bytes(name), std::path::absolute(file).as_deref().unwrap_or(file).as_os_str()])
}
