//! What the driver does around each pass: it times it, prints the IR, and says where it is.

use std::fmt::Write;
use std::time::Duration;

use dynopt_dialects::ir::{Op, print_module};
use dynopt_dialects::{Diagnostic, Result, RewriteLimit, Severity};
use dynopt_lowering::checkpoint;
use dynopt_passes::manager::Observer;

use super::console::Console;
use super::request::Request;
use crate::compile::EMIT;

/// What outlasts a run, even one that fails.
pub(super) struct Record {
    rewrite_limit: RewriteLimit,
    pub times: Vec<(String, Duration)>,
    /// The pass that last added to the count of rewrites, and that count.
    last_rewriter: Option<(String, u64)>,
}

pub(super) struct Watch<'a, 'io> {
    pub request: &'a Request,
    pub console: &'a mut Console<'io>,
    pub record: &'a mut Record,
}

impl Observer for Watch<'_, '_> {
    fn before(&mut self, pass: &str, module: Op<'_>) -> Result<()> {
        self.request.status.set_stage(Some(pass));
        if self.request.print_before.has(pass) {
            self.print("Before", pass, module);
        }
        checkpoint(&self.request.options.cancel)
    }

    fn after(&mut self, pass: &str, time: Duration, module: Op<'_>) {
        self.record.times.push((pass.to_owned(), time));
        self.record.note_rewrites(pass);
        if self.request.print_after.has(pass) {
            self.print("After", pass, module);
        }
    }
}

impl Watch<'_, '_> {
    fn print(&mut self, when: &str, pass: &str, module: Op<'_>) {
        if pass != EMIT {
            let text = print_module(module, self.request.printing).unwrap_or_else(|error| error.to_string());
            self.console.tell(&format!("// -----// IR Dump {when} {pass} //----- //\n{text}\n"));
        }
    }
}

impl Record {
    pub fn new(rewrite_limit: RewriteLimit) -> Self {
        Self { rewrite_limit, times: Vec::new(), last_rewriter: None }
    }

    pub fn note_rewrites(&mut self, pass: &str) {
        let known = self.last_rewriter.as_ref().map_or(0, |(_, count)| *count);
        if let Some(tally) = self.rewrite_limit.tally().filter(|tally| tally.count > known) {
            self.last_rewriter = Some((pass.to_owned(), tally.count));
        }
    }

    /// What came of a limit on rewrites.
    pub fn last_rewrite(&self) -> Option<Diagnostic> {
        let tally = self.rewrite_limit.tally()?;
        let remark = |message| Diagnostic { severity: Severity::Remark, ..Diagnostic::error(message) };
        let how = if tally.count == tally.limit { "stopped after" } else { "the limit was not reached by" };
        let summary = format!("{how} {} rewrite{}", tally.count, if tally.count == 1 { "" } else { "s" });
        let Some(((pass, _), (op, origin))) = self.last_rewriter.as_ref().zip(tally.last) else {
            return Some(remark(summary));
        };
        let last = remark(format!("{summary}; the last was of {op}, by {pass}"));
        Some(origin.iter().fold(last, Diagnostic::of_origin))
    }

    pub fn timing_table(&self) -> String {
        let total: Duration = self.times.iter().map(|(_, time)| *time).sum();
        let mut table = "Execution time report\n".to_owned();
        for (name, time) in self.times.iter().chain([&("Total".to_owned(), total)]) {
            let share = 100.0 * time.div_duration_f64(total);
            let _ = writeln!(table, "{:10.4} s ({share:5.1}%)  {name}", time.as_secs_f64());
        }
        table
    }
}
