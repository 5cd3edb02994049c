//! From fused, planned `dyn` to loops, to LLVM, to an artifact.

mod code;
mod host;
mod kernels;
mod link;
mod llvm;
mod math;
mod services;
mod target;

use std::io::Write;

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Diagnostic, Function, Result, Weights};
use dynopt_passes::PassContext;
use dynopt_runtime::{Manifest, write_artifact};
use inkwell::targets::FileType;

pub use target::Target;

use crate::host::interface::{WeightLayout, manifest};

/// On a lowered module: its manifest, as JSON, and the keys of its weights in the order of their offsets.
const MANIFEST: &str = "dyn.manifest";
const WEIGHT_ORDER: &str = "dyn.weight_order";

/// The upstream passes that take the output of [`lower_to_loops`] to the `llvm` dialect.
pub const LOOPS_TO_LLVM: &str = "convert-scf-to-cf,convert-vector-to-llvm,convert-math-to-llvm,convert-arith-to-llvm,convert-cf-to-llvm,convert-ub-to-llvm,reconcile-unrealized-casts";

/// Replaces the module's functions with the entry function and kernels of `@main`.
pub fn lower_to_loops(module: Op<'_>, context: &mut PassContext) -> Result<()> {
    let function = Function::main(module)?;
    let old_ops = module.blocks()[0].ops();
    // Their names must not clash with those of kernels or of the C library.
    old_ops.iter().for_each(|op| op.unset("sym_name"));
    for dialect in ["arith", "llvm", "math", "scf", "vector"] {
        module.context().get_or_load_dialect(dialect);
    }
    let layout = WeightLayout::of(function, &mut context.weights)?;
    let interface = manifest(function, &layout)?;
    let dims = interface.dims.iter().map(|dim| dim.name.clone()).collect();
    let surroundings = kernels::Surroundings { module, unit: context.vector_unit, dims };
    let manifest = host::emit(function, surroundings, &layout, interface)?;
    module.set(MANIFEST, &serde_json::to_string(&manifest).map_err(Diagnostic::error)?);
    module.set(WEIGHT_ORDER, &layout.keys);
    old_ops.into_iter().for_each(Op::erase);
    Ok(())
}

fn check_lowered(module: Op<'_>) -> Result<()> {
    match module.descendants().into_iter().find(|op| !op.name().starts_with("llvm.")) {
        Some(op) => Err(Diagnostic::error(format!("{} has not been lowered to the llvm dialect", op.name()))
            .at(op.location())),
        None => Ok(()),
    }
}

/// These three take a module in the `llvm` dialect.
pub fn emit_llvm(module: Op<'_>, target: &Target) -> Result<String> {
    check_lowered(module)?;
    llvm::text(module, target)
}

pub fn emit_asm(module: Op<'_>, target: &Target) -> Result<String> {
    check_lowered(module)?;
    Ok(String::from_utf8_lossy(&llvm::machine_code(module, target, FileType::Assembly)?).into_owned())
}

pub fn emit_artifact(module: Op<'_>, weights: &Weights, target: &Target, out: &mut impl Write) -> Result<()> {
    check_lowered(module)?;
    let unlowered =
        || Diagnostic::error("only a module that --lower-to-loops has made can become an artifact");
    let mut manifest: Manifest = serde_json::from_str(&module.get::<String>(MANIFEST).ok_or_else(unlowered)?)
        .map_err(|_| unlowered())?;
    manifest.target = target.description().clone();
    let bytes = |key: &String| {
        weights
            .get(key)
            .map(|array| array.bytes())
            .ok_or_else(|| Diagnostic::error(format!("there is no weight `{key}`")))
    };
    let weights: Vec<_> = module
        .get::<Vec<String>>(WEIGHT_ORDER)
        .ok_or_else(unlowered)?
        .iter()
        .map(bytes)
        .collect::<Result<_>>()?;
    let code = link::shared_object(&llvm::machine_code(module, target, FileType::Object)?, target)?;
    write_artifact(out, &manifest, &code, &weights)
        .map_err(|error| Diagnostic::error(format!("cannot write the artifact: {error}")))
}
