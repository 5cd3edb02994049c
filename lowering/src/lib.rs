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

use dynopt_dialects::ir::{Attr, Op};
use dynopt_dialects::{Diagnostic, Function, Result, Weights};
use dynopt_passes::PassContext;
use dynopt_runtime::{Manifest, write_artifact};

pub use host::interface::{dtype, element};
pub use inkwell::support::get_llvm_version as llvm_version;
pub use target::Target;

use crate::host::interface::{WeightLayout, manifest};
use crate::llvm::Form;

/// On a lowered module: its manifest, as JSON, and the keys of its weights in the order of their offsets.
const MANIFEST: &str = "dyn.manifest";
pub const WEIGHT_ORDER: &str = "dyn.weight_order";

/// The upstream passes that take the output of [`lower_to_loops`] to the `llvm` dialect.
pub const LOOPS_TO_LLVM: &str = "convert-scf-to-cf,convert-vector-to-llvm,convert-math-to-llvm,convert-arith-to-llvm,\
    convert-cf-to-llvm,convert-ub-to-llvm,gpu.module(convert-gpu-to-nvvm),reconcile-unrealized-casts";

/// Replaces the module's functions with the entry function and kernels of `@main`.
pub fn lower_to_loops(module: Op<'_>, context: &mut PassContext) -> Result<()> {
    let function = Function::main(module)?;
    let old_ops = module.blocks()[0].ops();
    // Their names must not clash with those of kernels or of the C library.
    old_ops.iter().for_each(|op| op.unset("sym_name"));
    for dialect in ["arith", "gpu", "llvm", "math", "nvvm", "scf", "vector"] {
        module.context().get_or_load_dialect(dialect);
    }
    let layout = WeightLayout::of(function, &mut context.weights)?;
    let interface = manifest(function, &layout)?;
    let dims = interface.dims.iter().map(|dim| dim.name.clone()).collect();
    let name = [("sym_name", "kernels".to_owned().write(module.context()))];
    let add_device_module = || module.blocks()[0].create(None, "gpu.module", module.location(), &[], &[], &name, 1);
    let device_module = context.vector_unit.is_gpu.then(add_device_module);
    let surroundings = kernels::Surroundings { module, device_module, unit: context.vector_unit, dims };
    let manifest = host::emit(function, surroundings, &layout, interface)?;
    module.set(MANIFEST, &serde_json::to_string(&manifest).map_err(Diagnostic::error)?);
    module.set(WEIGHT_ORDER, &layout.keys);
    old_ops.into_iter().for_each(Op::erase);
    Ok(())
}

fn check_lowered(module: Op<'_>) -> Result<()> {
    match module
        .descendants()
        .into_iter()
        .find(|op| !["llvm.", "nvvm.", "gpu.module"].iter().any(|start| op.name().starts_with(start)))
    {
        Some(op) => {
            Err(Diagnostic::error(format!("{} has not been lowered to the llvm dialect", op.name())).at(op.location()))
        }
        None => Ok(()),
    }
}

fn device_module(module: Op<'_>) -> Option<Op<'_>> {
    module.blocks()[0].ops().into_iter().find(|op| op.name() == "gpu.module")
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).trim_end_matches('\0').to_owned()
}

/// This and the next three take a module in the `llvm` dialect. For a GPU, this gives the kernels' IR.
pub fn emit_llvm(module: Op<'_>, target: &Target) -> Result<String> {
    check_lowered(module)?;
    Ok(text(&match device_module(module) {
        Some(kernels) => llvm::for_gpu(kernels, target, Form::Ir)?,
        None => llvm::for_host(module, target, Form::Ir)?,
    }))
}

pub fn emit_asm(module: Op<'_>, target: &Target) -> Result<String> {
    check_lowered(module)?;
    Ok(text(&llvm::for_host(module, target, Form::Assembly)?))
}

pub fn emit_ptx(module: Op<'_>, target: &Target) -> Result<String> {
    check_lowered(module)?;
    let kernels =
        device_module(module).ok_or_else(|| Diagnostic::error("PTX needs a GPU target, such as --target=sm_80"))?;
    Ok(text(&llvm::for_gpu(kernels, target, Form::Assembly)?))
}

pub fn emit_artifact(module: Op<'_>, weights: &Weights, target: &Target, out: &mut impl Write) -> Result<()> {
    check_lowered(module)?;
    let unlowered = || Diagnostic::error("only a module that --lower-to-loops has made can become an artifact");
    let mut manifest: Manifest =
        serde_json::from_str(&module.get::<String>(MANIFEST).ok_or_else(unlowered)?).map_err(|_| unlowered())?;
    manifest.target = target.description().clone();
    if manifest.target.gpu.is_some() != device_module(module).is_some() {
        return Err(Diagnostic::error("the module was lowered for another --target"));
    }
    if let Some(gpu) = &mut manifest.target.gpu {
        gpu.ptx = emit_ptx(module, target)?;
    }
    let bytes = |key: &String| {
        weights
            .get(key)
            .map(|array| array.bytes())
            .ok_or_else(|| Diagnostic::error(format!("there is no weight `{key}`")))
    };
    let weights: Vec<_> =
        module.get::<Vec<String>>(WEIGHT_ORDER).ok_or_else(unlowered)?.iter().map(bytes).collect::<Result<_>>()?;
    let code = link::shared_object(&llvm::for_host(module, target, Form::Object)?, target)?;
    write_artifact(out, &manifest, &code, &weights)
        .map_err(|error| Diagnostic::error(format!("cannot write the artifact: {error}")))
}
