//! Runs the compiler for a host, which gets as values what the command would print.

use std::time::Duration;

use dynopt_dialects::ir::{Op, new_context};
use dynopt_dialects::{Fault, Result, Severity};
use dynopt_passes::PassContext;
use dynopt_passes::manager::Observer;
use melior::Context;

use super::source::Source;
use crate::compile::READ;
use crate::error::Error;
use crate::messages::{Renderer, drop_repeated_warnings};
use crate::options::Options;
use crate::reproducer::{Failure, Flags, Reproducer};
use crate::source;
use crate::worker::{on_large_stack, quietly};

/// What a piece of work for a host is given.
pub(crate) struct Task<'a> {
    pub context: &'a Context,
    pub source: &'a source::Source,
    pub options: &'a Options,
    pub shared: &'a mut PassContext,
    pub progress: &'a mut Progress,
}

/// The stage that the work is in.
pub(crate) struct Progress(String);

impl Observer for Progress {
    fn before(&mut self, pass: &str, _: Op<'_>) -> Result<()> {
        pass.clone_into(&mut self.0);
        Ok(())
    }

    fn after(&mut self, _: &str, _: Duration, _: Op<'_>) {}
}

/// Returns what `work` made, and its warnings. `action` is the flag that makes the command do the same work.
pub(crate) fn run<T: Send + 'static>(
    source: &Source,
    options: &Options,
    action: Option<&'static str>,
    work: impl FnOnce(Task<'_>) -> Result<T> + Send + 'static,
) -> std::result::Result<(T, String), Error> {
    let (source, options) = (source.clone(), options.clone());
    on_large_stack(move || quietly(|| Ok(perform(&source.read()?, &options, action, work))))
        .map_err(Error::of_diagnostic)?
}

fn perform<T>(
    source: &source::Source,
    options: &Options,
    action: Option<&str>,
    work: impl FnOnce(Task<'_>) -> Result<T>,
) -> std::result::Result<(T, String), Error> {
    let (mut shared, mut progress) = (PassContext::default(), Progress(READ.to_owned()));
    let outcome = quietly(|| {
        work(Task { context: &new_context(), source, options, shared: &mut shared, progress: &mut progress })
    });
    let mut diagnostics = shared.diagnostics;
    let made = outcome.map_err(|mut error| {
        if error.fault == Some(Fault::Compiler) {
            let (flags, was_read) = (Flags(action.iter().map(Into::into).collect()), progress.0 != READ);
            error.notes.push(format!("in the stage {}", progress.0));
            error.notes.extend(Reproducer::Temporary.write(&Failure {
                flags,
                was_read,
                ..Failure::of(source, options)
            }));
        }
        diagnostics.push(error);
    });
    drop_repeated_warnings(&mut diagnostics);
    let mut renderer = Renderer::of_source(source);
    let messages: String = diagnostics.iter().map(|diagnostic| renderer.render(diagnostic)).collect();
    match (made, diagnostics.iter().find(|diagnostic| diagnostic.severity == Severity::Error)) {
        (Ok(made), None) => Ok((made, messages)),
        (_, error) => Err(Error::of_fault(error.and_then(|error| error.fault), messages.trim_end())),
    }
}
