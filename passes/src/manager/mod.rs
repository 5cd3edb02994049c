//! Runs our passes, users' and MLIR's own, in any mix.

mod options;
mod order;
mod pipeline_text;
mod step;
mod user;

use std::collections::{BTreeMap, HashSet};
use std::time::{Duration, Instant};

use dynopt_dialects::ir::{Op, Printing, holding_erased, print_module, verify_structure};
use dynopt_dialects::{Diagnostic, Fault, Function, Result, verify};

use crate::PassContext;
pub use options::{PassOption, Settings, parse_settings};
pub use order::{check_names, check_order, schedule};
pub use pipeline_text::parse_pipeline;
pub use step::{Action, FunctionPass, Pass, Step};
pub use user::{UserCheck, UserPass};

/// Told of each pass, with the module as the pass finds it and as it leaves it.
pub trait Observer {
    /// An error ends the compile.
    fn before(&mut self, pass: &str, module: Op<'_>) -> Result<()>;
    fn after(&mut self, pass: &str, time: Duration, module: Op<'_>);
}

/// Runs passes on one verified module.
pub struct PassManager<'a, 'c> {
    pub module: Op<'c>,
    pub context: &'a mut PassContext,
    pub verify_each: bool,
    pub checks: &'a [UserCheck],
    /// For each pass, the settings of a run that gives none of its own.
    pub settings: BTreeMap<String, Settings>,
    observer: &'a mut dyn Observer,
    done: HashSet<&'static str>,
}

impl<'a, 'c> PassManager<'a, 'c> {
    pub fn new(module: Op<'c>, context: &'a mut PassContext, observer: &'a mut dyn Observer) -> Self {
        let (settings, done) = Default::default();
        Self { module, context, verify_each: false, checks: &[], settings, observer, done }
    }

    pub fn run(&mut self, step: &Step) -> Result<()> {
        match step {
            Step::Ours(pass, settings) => self.run_with(pass, settings),
            Step::User(pass, settings) => self.run_user(pass, settings),
            Step::Upstream(pass) => {
                // It knows nothing of what our passes established, and they trust only verified IR.
                self.done.clear();
                self.timed(pass.name(), |module, context| {
                    crate::origins::keep_through_merges(module, || pass.run(module, &mut context.diagnostics))
                })?;
                self.inspect(pass.name(), true)
            }
            Step::Repeat { steps, limit } => self.repeat(steps, *limit),
        }
    }

    /// Runs a pass unless it has run already.
    pub fn ensure(&mut self, pass: &Pass) -> Result<()> {
        if self.done.contains(pass.name) { Ok(()) } else { self.run_ours(pass) }
    }

    pub fn run_ours(&mut self, pass: &Pass) -> Result<()> {
        self.run_with(pass, &Settings::new())
    }

    /// Runs `work` as a stage that the observer hears of.
    pub fn timed<T>(&mut self, name: &str, work: impl FnOnce(Op<'c>, &mut PassContext) -> Result<T>) -> Result<T> {
        self.observer.before(name, self.module)?;
        let start = Instant::now();
        let outcome = holding_erased(self.module, || work(self.module, self.context))?;
        self.observer.after(name, start.elapsed(), self.module);
        Ok(outcome)
    }

    /// Runs the users' checks. `when` ends the note on a failure.
    pub fn check(&self, when: &str) -> Result<()> {
        for check in self.checks {
            let blame = |error: Diagnostic| error.with_note(format!("the check `{}` failed {when}", check.name));
            let inspect = || Function::all(self.module).into_iter().try_for_each(&*check.inspect);
            holding_erased(self.module, inspect).map_err(blame)?;
        }
        Ok(())
    }

    fn run_with(&mut self, pass: &Pass, settings: &Settings) -> Result<()> {
        pass.needs.into_iter().try_for_each(|needed| self.ensure(needed))?;
        self.configure(pass.name, pass.options, settings);
        self.timed(pass.name, |module, context| {
            let limit = if pass.is_optional { context.rewrite_limit.clone() } else { Default::default() };
            let functions = || Function::all(module).into_iter().map(|function| function.limited_by(&limit));
            match pass.action {
                Action::Function(run) => functions().try_for_each(|function| run(function, context)),
                Action::Module(run) => run(module, context),
            }
        })?;
        // Only what this pass builds on is sure to have survived it.
        self.done.retain(|name| {
            pass.builds_on().any(|kept| kept.name == *name) && pass.undoes.is_none_or(|undone| undone.name != *name)
        });
        self.done.insert(pass.name);
        self.inspect(pass.name, self.verify_each)
    }

    fn run_user(&mut self, pass: &UserPass, settings: &Settings) -> Result<()> {
        self.ensure(&crate::INFER_SHAPES)?;
        self.configure(&pass.name, &pass.options, settings);
        self.done.clear();
        self.timed(&pass.name, |module, context| {
            let limit = context.rewrite_limit.clone();
            let run = |function: Function<'_>| (pass.run)(function.limited_by(&limit), context);
            Function::all(module).into_iter().try_for_each(run)
        })
        .map_err(|error| error.with_note(format!("from the pass {}", pass.name)))?;
        self.inspect(&pass.name, true)
    }

    fn configure(&mut self, pass: &str, options: &[PassOption], own: &Settings) {
        let defaults = options.iter().map(|option| (option.name.to_string(), option.default.to_string()));
        let general = self.settings.get(pass).cloned().unwrap_or_default();
        self.context.settings = defaults.chain(general).chain(own.clone()).collect();
    }

    fn repeat(&mut self, steps: &[Step], limit: u64) -> Result<()> {
        let mut before = print_module(self.module, Printing::default())?;
        for _ in 0..limit {
            steps.iter().try_for_each(|step| self.run(step))?;
            let after = print_module(self.module, Printing::default())?;
            if after == before {
                return Ok(());
            }
            before = after;
        }
        let names: Vec<_> = steps.iter().map(Step::name).collect();
        let message = format!("repeat({}) still changed the IR in round {limit}, its last", names.join(","));
        self.context.diagnostics.push(Diagnostic::warning(message).with_note("allow more with repeat{max=N}(...)"));
        Ok(())
    }

    fn inspect(&mut self, pass: &str, verifies: bool) -> Result<()> {
        if verifies && let Err(error) = verify_structure(self.module).and_then(|()| verify(self.module)) {
            return Err(error.with_note(format!("the IR was valid before --{pass}")).due_to(Fault::Compiler));
        }
        self.check(&format!("after --{pass}"))
    }
}
