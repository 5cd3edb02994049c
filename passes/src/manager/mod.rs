//! Runs our passes and MLIR's own, in any mix.

mod pipeline_text;

use std::collections::HashSet;
use std::time::{Duration, Instant};

use dynopt_dialects::ir::{Op, UpstreamPass, verify_structure};
use dynopt_dialects::{Diagnostic, Function, Result, verify};

use crate::PassContext;
pub use pipeline_text::parse_pipeline;

/// An entry of the pass table.
pub struct Pass {
    pub name: &'static str,
    pub summary: &'static str,
    /// The pass that puts the IR in the form that this one takes. It runs first, unless it has already.
    pub needs: Option<&'static Pass>,
    /// A pass whose work this one undoes.
    pub undoes: Option<&'static Pass>,
    pub action: Action,
}

pub type FunctionPass = fn(Function<'_>, &mut PassContext) -> Result<()>;

pub enum Action {
    /// Runs on each `dyn` function.
    Function(FunctionPass),
    Module(fn(Op<'_>, &mut PassContext) -> Result<()>),
}

#[derive(Clone)]
pub enum Step {
    Ours(&'static Pass),
    Upstream(UpstreamPass),
}

/// Told of each pass that has run: its name, its time, and the module as it left it.
pub type Observer<'a> = dyn FnMut(&str, Duration, Op<'_>) + 'a;

/// Runs passes on one verified module.
pub struct PassManager<'a, 'c> {
    pub module: Op<'c>,
    pub context: &'a mut PassContext,
    pub verify_each: bool,
    observer: &'a mut Observer<'a>,
    done: HashSet<&'static str>,
}

impl<'a, 'c> PassManager<'a, 'c> {
    pub fn new(module: Op<'c>, context: &'a mut PassContext, observer: &'a mut Observer<'a>) -> Self {
        Self { module, context, verify_each: false, observer, done: HashSet::new() }
    }

    pub fn run(&mut self, step: &Step) -> Result<()> {
        match step {
            Step::Ours(pass) => self.run_ours(pass),
            Step::Upstream(pass) => {
                // It knows nothing of what our passes established, and they trust only verified IR.
                self.done.clear();
                self.timed(pass.name(), |module, context| pass.run(module, &mut context.diagnostics))?;
                self.verify_after(pass.name())
            }
        }
    }

    /// Runs a pass unless it has run already.
    pub fn ensure(&mut self, pass: &Pass) -> Result<()> {
        if self.done.contains(pass.name) { Ok(()) } else { self.run_ours(pass) }
    }

    pub fn run_ours(&mut self, pass: &Pass) -> Result<()> {
        pass.needs.into_iter().try_for_each(|needed| self.ensure(needed))?;
        self.timed(pass.name, |module, context| match pass.action {
            Action::Function(run) => Function::all(module).into_iter().try_for_each(|each| run(each, context)),
            Action::Module(run) => run(module, context),
        })?;
        // Only what this pass builds on is sure to have survived it.
        let built_on = || std::iter::successors(pass.needs, |needed| needed.needs);
        self.done.retain(|name| {
            built_on().any(|kept| kept.name == *name) && pass.undoes.is_none_or(|undone| undone.name != *name)
        });
        self.done.insert(pass.name);
        if self.verify_each { self.verify_after(pass.name) } else { Ok(()) }
    }

    /// Runs `work` as a stage that the observer hears of.
    pub fn timed<T>(&mut self, name: &str, work: impl FnOnce(Op<'c>, &mut PassContext) -> Result<T>) -> Result<T> {
        let start = Instant::now();
        let outcome = work(self.module, self.context)?;
        (self.observer)(name, start.elapsed(), self.module);
        Ok(outcome)
    }

    fn verify_after(&mut self, pass: &str) -> Result<()> {
        let blame = |error: Diagnostic| error.with_note(format!("the IR was valid before --{pass}"));
        verify_structure(self.module).and_then(|()| verify(self.module)).map_err(blame)
    }
}
