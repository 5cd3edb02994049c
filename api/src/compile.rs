//! A compile from start to end: read, optimise, lower, write. Hosts, the command and the reports all build on this.

use std::collections::BTreeMap;
use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Diagnostic, Fault, Function, Result, Weights};
use dynopt_lowering::{self as lowering, Build, Target};
use dynopt_passes::PassContext;
use dynopt_passes::dist::{BuiltIn, Machine, Partitioning, Policy};
use dynopt_passes::manager::{Observer, PassManager, Settings, Step};
use dynopt_runtime::{CancelToken, Metadata};
use melior::Context;
use melior::ir::{Module, Operation};

use crate::options::Options;
use crate::pipeline;
use crate::read::{Program, read};
use crate::source::Source;
use crate::weights::is_lowered;

/// The stages that are no passes, as an [`Observer`] knows them.
pub(crate) const READ: &str = "read";
pub(crate) const EMIT: &str = "emit";

/// What a lowered module can be written as.
#[derive(Clone, Copy)]
pub(crate) enum Code {
    Llvm,
    Asm,
    Ptx,
    Artifact,
}

/// What the code is for, and what else goes into writing it.
pub(crate) struct Backend {
    /// The most capable first. Reports and text are about that one.
    pub targets: Vec<Target>,
    pub metadata: Metadata,
    cancel: CancelToken,
}

/// Compiles a program that [`open`] has read, and writes its artifact. Warnings are left in `shared`.
pub(crate) fn compile(
    mut program: Program<'_>,
    backend: &Backend,
    options: &Options,
    shared: &mut PassContext,
    observer: &mut dyn Observer,
    out: &mut dyn Write,
) -> Result<()> {
    // A weight is then freed as soon as a pass replaces it.
    drop(std::mem::take(&mut program.stored));
    let original = Original::keep(program.module(), shared, backend, options, &optimisation(options)?)?;
    let mut manager = optimise(program.module(), options, shared, observer)?;
    generate(&mut manager, Code::Artifact, backend, original.as_ref(), out)
}

/// Checks the options, and reads a program that is to run, with its weights.
pub(crate) fn open<'c>(
    context: &'c Context,
    source: &Source,
    options: &Options,
    shared: &mut PassContext,
) -> Result<(Program<'c>, Backend)> {
    let backend = configure(source, options, shared)?;
    let mut program = read(context, source, options, shared)?;
    program.load_weights(source, shared, true)?;
    check_entry(program.module())?;
    Ok((program, backend))
}

/// Checks the options, gives them to the passes, and returns the back end that they name.
pub(crate) fn configure(source: &Source, options: &Options, shared: &mut PassContext) -> Result<Backend> {
    let choices = &options.choices;
    choices.check().map_err(bad_option)?;
    // A GPU's host code only computes sizes, so by default it runs on any CPU of this kind.
    let is_portable = choices.target != "cpu" && choices.cpu == "native";
    let plainest = if cfg!(target_arch = "x86_64") { "x86-64" } else { "armv8-a" };
    let hosts = Target::list(if is_portable { plainest } else { &choices.cpu })?;
    let with_gpu = |host: Target| if choices.target == "cpu" { Ok(host) } else { host.with_gpu(&choices.target) };
    let targets = hosts.into_iter().map(with_gpu).collect::<Result<Vec<_>>>()?;
    configure_passes(options, &targets[0], shared)?;
    let mut metadata = source.metadata.clone();
    metadata.version = Some(env!("CARGO_PKG_VERSION").to_owned());
    metadata.options = choices.settings().into_iter().map(|(option, value)| (option.name.to_owned(), value)).collect();
    Ok(Backend { targets, metadata, cancel: options.cancel.clone() })
}

fn bad_option(problem: String) -> Diagnostic {
    Diagnostic::error(problem).due_to(Fault::Option)
}

fn configure_passes(options: &Options, target: &Target, shared: &mut PassContext) -> Result<()> {
    let choices = &options.choices;
    let device = target.device();
    let built_in = BuiltIn {
        strategy: choices.policy.parse().map_err(bad_option)?,
        machine: if device.is_gpu() { Machine::GPU } else { Machine::CPU },
        micro_batches: choices.micro_batches,
        memory_limit: choices.memory_limit,
        shards_updates: choices.shard_optimizer,
    };
    let (name, policy) = match options.custom_policy.clone() {
        Some(policy) => ("custom", policy),
        None => (choices.policy.as_str(), Arc::new(built_in) as Arc<dyn Policy>),
    };
    shared.options = choices.clone();
    shared.device = device;
    shared.products = choices.products.parse()?;
    shared.partitioning = choices.ranks.map(|ranks| Partitioning { ranks, name: name.to_owned(), policy });
    Ok(())
}

/// Refuses a module that has no function to run.
pub(crate) fn check_entry(module: Op<'_>) -> Result<()> {
    if is_lowered(module) { Ok(()) } else { Function::main(module).map(drop) }
}

/// A pass manager that makes the user's checks, the first of them at once.
pub(crate) fn start<'a, 'c>(
    module: Op<'c>,
    options: &'a Options,
    shared: &'a mut PassContext,
    observer: &'a mut dyn Observer,
) -> Result<PassManager<'a, 'c>> {
    let mut manager = PassManager::new(module, shared, observer);
    manager.checks = &options.checks;
    manager.check("before any pass")?;
    Ok(manager)
}

fn optimisation(options: &Options) -> Result<Vec<Step>> {
    let steps = pipeline::optimisation(&options.passes, &[]).and_then(pipeline::checked_before_lowering);
    steps.map_err(|error| error.due_to(Fault::Option))
}

/// From a verified module to kernels and their memory plan.
pub(crate) fn optimise<'a, 'c>(
    module: Op<'c>,
    options: &'a Options,
    shared: &'a mut PassContext,
    observer: &'a mut dyn Observer,
) -> Result<PassManager<'a, 'c>> {
    let steps = optimisation(options)?;
    let mut manager = start(module, options, shared, observer)?;
    steps.iter().try_for_each(|step| manager.run(step))?;
    Ok(manager)
}

/// Lowers an optimised module, and writes its code.
pub(crate) fn generate(
    manager: &mut PassManager<'_, '_>,
    code: Code,
    backend: &Backend,
    original: Option<&Original<'_, '_>>,
    mut out: &mut dyn Write,
) -> Result<()> {
    let Backend { targets, metadata, cancel } = backend;
    let (target, settings) = (&targets[0], manager.settings.clone());
    pipeline::LOWER.iter().try_for_each(|pass| manager.run_ours(pass))?;
    manager.timed(EMIT, |module, context| {
        let text = match code {
            Code::Llvm => lowering::emit_llvm(module, target, cancel)?,
            Code::Asm => lowering::emit_asm(module, target, cancel)?,
            Code::Ptx => lowering::emit_ptx(module, target, cancel)?,
            Code::Artifact => {
                let mut build = Build::of(module, &context.weights, target, cancel)?;
                if let Some(original) = original {
                    targets[1..].iter().try_for_each(|other| build.add(original.build(other, &settings)?, cancel))?;
                }
                return build.write(metadata, &mut out);
            }
        };
        out.write_all(text.as_bytes()).map_err(|error| Diagnostic::error(error).due_to(Fault::File))
    })
}

/// A program as it was read. Passes shape weights and kernels for one CPU, so each further CPU starts again from this.
pub(crate) struct Original<'a, 'c> {
    context: &'c Context,
    module: Module<'c>,
    weights: Weights,
    options: &'a Options,
    steps: Vec<Step>,
}

impl<'a, 'c> Original<'a, 'c> {
    /// `None` if there is only one CPU. `steps` are all the passes before lowering.
    pub fn keep(
        module: Op<'c>,
        shared: &PassContext,
        backend: &Backend,
        options: &'a Options,
        steps: &[Step],
    ) -> Result<Option<Self>> {
        if backend.targets.len() == 1 {
            return Ok(None);
        }
        if is_lowered(module) {
            return Err(bad_option(
                "a module that is lowered already suits one CPU, but Options::cpu lists several".into(),
            ));
        }
        let (weights, steps) = (shared.weights.clone(), steps.to_vec());
        Ok(Some(Self { context: module.context(), module: copy_of(module), weights, options, steps }))
    }

    /// Its warnings are dropped, as the first CPU has given the same.
    fn build(&self, target: &Target, settings: &BTreeMap<String, Settings>) -> Result<Build> {
        let copy = copy_of(Op::of_module(self.context, &self.module));
        let (module, cancel) = (Op::of_module(self.context, &copy), &self.options.cancel);
        let mut shared = PassContext { weights: self.weights.clone(), ..PassContext::default() };
        configure_passes(self.options, target, &mut shared)?;
        let mut observer = UntilCancelled(cancel);
        let mut manager = start(module, self.options, &mut shared, &mut observer)?;
        manager.settings.clone_from(settings);
        self.steps.iter().try_for_each(|step| manager.run(step))?;
        pipeline::LOWER.iter().try_for_each(|pass| manager.run_ours(pass))?;
        Build::of(module, &shared.weights, target, cancel)
    }
}

fn copy_of(module: Op<'_>) -> Module<'_> {
    Module::from_operation(Operation::clone(&module.to_melior())).expect("the copy of a module is a module")
}

struct UntilCancelled<'a>(&'a CancelToken);

impl Observer for UntilCancelled<'_> {
    fn before(&mut self, _: &str, _: Op<'_>) -> Result<()> {
        lowering::checkpoint(self.0)
    }

    fn after(&mut self, _: &str, _: Duration, _: Op<'_>) {}
}
