//! What the `dynopt` command does. Only that command should use it: nothing here is stable.

mod console;
mod debug;
mod expected;
mod flags;
mod interpret;
mod job;
mod passes;
mod query;
mod request;
mod status;
mod watch;

use std::sync::Arc;

pub use console::Console;
pub use dynopt_dialects::Diagnostic;
pub use dynopt_dialects::ir::{Printing, UpstreamPass};
use dynopt_dialects::{Result, record_reasoning};
pub use dynopt_passes::SourceQuery;
use dynopt_shapes::{ReasoningLog, validate};
use job::Job;
pub use passes::known_passes;
pub use query::Queries;
pub use request::{Comparison, Emit, Goal, Request, Search, Selection};
pub use status::Status;

use crate::output::Output;
pub use crate::pipeline::pass_table;
pub use crate::reproducer::{Replay, Reproducer};
use crate::source::Source;
use crate::worker::{on_large_stack, quietly};

/// Tells whether it succeeded. If not, the console says why, and no output file has changed.
pub fn run(request: &Request, console: &mut Console<'_>) -> bool {
    on_large_stack(|| perform(request, console)).inspect_err(|error| console.report(error)).unwrap_or(false)
}

/// Reports a fatal signal, from a thread other than the one that got it.
pub fn report_crash(request: &Request, what: &str, console: &mut Console<'_>) {
    let crash = Diagnostic::error(format!("internal error: the compiler crashed with {what}"))
        .with_note("this is a bug in dynopt, unless memory ran out");
    let stage = request.status.stage();
    // Writing the reproducer may crash too, so this is said first.
    console.report(&stage.iter().fold(crash, |crash, stage| crash.with_note(format!("in the stage {stage}"))));
    if let Some(source) = request.status.source() {
        let notes = on_large_stack(|| quietly(|| Ok(request.reproducer.write(&request.failure(&source)))));
        notes.iter().flatten().for_each(|note| console.tell(&format!("note: {note}\n")));
    }
}

/// `Ok(false)` is a failure that has been reported.
fn perform(request: &Request, console: &mut Console<'_>) -> Result<bool> {
    let entries = request.entries.iter().map(|(name, path)| Ok((name.clone(), Source::read(Some(path))?)));
    let source = Arc::new(match request.entries[..] {
        [] => Source::read(request.input.as_deref())?,
        _ => Source::of_entries(entries.collect::<Result<_>>()?)?,
    });
    source.parts().into_iter().for_each(|part| console.renderer.add_source(part));
    if let Some(search) = &request.search {
        let find = match search.goal {
            Goal::SmallestProgram => debug::reduce,
            Goal::FirstBadRewrite => debug::bisect,
        };
        return find(request, search, &source, console).map(|()| true);
    }
    request.status.set_source(Some(source.clone()));
    let log = ReasoningLog::new();
    if request.validate_shapes || request.shape_log.is_some() {
        record_reasoning(&log);
    }
    let mut output = Output::new(request.output.clone());
    let mut succeeded = true;
    if request.split_input {
        for (number, piece) in source.split()?.enumerate() {
            if number > 0 && request.emit.is_some() {
                output.put(b"// -----\n")?;
            }
            succeeded &= Job { request, source: &piece, output: &mut output, console }.run();
        }
    } else {
        succeeded = Job { request, source: &source, output: &mut output, console }.run();
    }
    request.status.set_source(None);
    finish_log(request, &log, console)?;
    // The pieces that succeeded are still worth printing.
    if succeeded || (request.split_input && request.output.is_none()) {
        console.print(&output.commit()?)?;
    }
    Ok(succeeded)
}

fn finish_log(request: &Request, log: &ReasoningLog, console: &mut Console<'_>) -> Result<()> {
    if request.shape_log.is_some() {
        let mut file = Output::new(request.shape_log.clone());
        file.put(log.to_string().as_bytes())?;
        file.commit()?;
    }
    if request.validate_shapes {
        console.tell(&format!("{}\n", validate(log).map_err(Diagnostic::error)?));
    }
    Ok(())
}
