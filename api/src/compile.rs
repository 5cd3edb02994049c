//! A compile from start to end: read, optimise, lower, write. Hosts, the command and the reports all build on this.

use std::io::Write;
use std::sync::Arc;

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Diagnostic, Fault, Function, Result};
use dynopt_lowering::{self as lowering, Target};
use dynopt_passes::PassContext;
use dynopt_passes::dist::{BuiltIn, Machine, Partitioning, Policy};
use dynopt_passes::manager::{Observer, PassManager};
use dynopt_runtime::{CancelToken, Metadata};
use melior::Context;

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
    pub target: Target,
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
    let mut manager = optimise(program.module(), options, shared, observer)?;
    generate(&mut manager, Code::Artifact, backend, out)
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
    let bad_option = |problem| Diagnostic::error(problem).due_to(Fault::Option);
    let choices = &options.choices;
    choices.check().map_err(bad_option)?;
    // A GPU's host code only computes sizes, so by default it runs on any CPU of this kind.
    let is_portable = choices.target != "cpu" && choices.cpu == "native";
    let plainest = if cfg!(target_arch = "x86_64") { "x86-64" } else { "armv8-a" };
    let host = Target::new(if is_portable { plainest } else { &choices.cpu })?;
    let target = if choices.target == "cpu" { host } else { host.with_gpu(&choices.target)? };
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
    let mut metadata = source.metadata.clone();
    metadata.version = Some(env!("CARGO_PKG_VERSION").to_owned());
    metadata.options = choices.settings().into_iter().map(|(option, value)| (option.name.to_owned(), value)).collect();
    Ok(Backend { target, metadata, cancel: options.cancel.clone() })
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

/// From a verified module to kernels and their memory plan.
pub(crate) fn optimise<'a, 'c>(
    module: Op<'c>,
    options: &'a Options,
    shared: &'a mut PassContext,
    observer: &'a mut dyn Observer,
) -> Result<PassManager<'a, 'c>> {
    let steps = pipeline::optimisation(&options.passes, &[]).and_then(pipeline::checked_before_lowering);
    let steps = steps.map_err(|error| error.due_to(Fault::Option))?;
    let mut manager = start(module, options, shared, observer)?;
    steps.iter().try_for_each(|step| manager.run(step))?;
    Ok(manager)
}

/// Lowers an optimised module, and writes its code.
pub(crate) fn generate(
    manager: &mut PassManager<'_, '_>,
    code: Code,
    backend: &Backend,
    mut out: &mut dyn Write,
) -> Result<()> {
    let Backend { target, metadata, cancel } = backend;
    pipeline::LOWER.iter().try_for_each(|pass| manager.run_ours(pass))?;
    manager.timed(EMIT, |module, context| {
        let text = match code {
            Code::Llvm => lowering::emit_llvm(module, target, cancel)?,
            Code::Asm => lowering::emit_asm(module, target, cancel)?,
            Code::Ptx => lowering::emit_ptx(module, target, cancel)?,
            Code::Artifact => {
                return lowering::emit_artifact(module, &context.weights, metadata, target, cancel, &mut out);
            }
        };
        out.write_all(text.as_bytes()).map_err(|error| Diagnostic::error(error).due_to(Fault::File))
    })
}
