//! Runs the compiler for a host, which gets as values what the command would print.

use std::time::Duration;

use dynopt_dialects::ir::{Op, new_context};
use dynopt_dialects::{Fault, Result, Severity};
use dynopt_lowering::checkpoint;
use dynopt_passes::PassContext;
use dynopt_passes::manager::Observer;
use dynopt_runtime::CancelToken;
use dynopt_runtime::fork::ForkGuard;
use melior::Context;

use super::source::Source;
use crate::compile::READ;
use crate::error::Error;
use crate::messages::{Renderer, drop_repeated_warnings};
use crate::options::Options;
use crate::reproducer::{Failure, Flags, Reproducer};
use crate::source;
use crate::worker::{quietly, until_cancelled};

/// What a piece of work for a host is given.
pub(crate) struct Task<'a> {
    pub context: &'a Context,
    pub source: &'a source::Source,
    pub options: &'a Options,
    pub shared: &'a mut PassContext,
    pub progress: &'a mut Progress,
}

/// Notes the stage that the work is in, and makes each a checkpoint.
pub(crate) struct Progress {
    stage: String,
    cancel: CancelToken,
}

impl Observer for Progress {
    fn before(&mut self, pass: &str, _: Op<'_>) -> Result<()> {
        pass.clone_into(&mut self.stage);
        checkpoint(&self.cancel)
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
    let (source, own_options) = (source.clone(), options.clone());
    let work = move || {
        // Reading may wait on a pipe for any time, which a fork should not.
        let source = source.read()?;
        let _guard = ForkGuard::new();
        checkpoint(&own_options.cancel)?;
        Ok(perform(&source, &own_options, action, work))
    };
    until_cancelled(&options.cancel, || quietly(work)).map_err(Error::of_diagnostic)?
}

fn perform<T>(
    source: &source::Source,
    options: &Options,
    action: Option<&str>,
    work: impl FnOnce(Task<'_>) -> Result<T>,
) -> std::result::Result<(T, String), Error> {
    let (mut shared, mut progress) =
        (PassContext::default(), Progress { stage: READ.to_owned(), cancel: options.cancel.clone() });
    let outcome = quietly(|| {
        work(Task { context: &new_context(), source, options, shared: &mut shared, progress: &mut progress })
    });
    let mut diagnostics = shared.diagnostics;
    let made = outcome.map_err(|mut error| {
        if error.fault == Some(Fault::Compiler) {
            let (flags, was_read) = (Flags(action.iter().map(Into::into).collect()), progress.stage != READ);
            error.notes.push(format!("in the stage {}", progress.stage));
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
