//! From a module in the `llvm` dialect to text or an artifact.

use std::io::Write;

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Array, Diagnostic, Fault, Result, Weights};
use dynopt_runtime::{CancelToken, Manifest, Metadata, Part, write_ranks_with};

use crate::llvm::{self, Form};
use crate::{MANIFEST, Target, WEIGHT_ORDER, dtype, link, objects, rank_modules};

/// For a GPU, this gives the kernels' IR.
pub fn emit_llvm(module: Op<'_>, target: &Target, cancel: &CancelToken) -> Result<String> {
    text_of_ranks(module, ";", |module| match device_module(module) {
        Some(kernels) => llvm::for_gpu(kernels, target, Form::Ir, cancel),
        None => llvm::for_host(module, target, Form::Ir, cancel),
    })
}

pub fn emit_asm(module: Op<'_>, target: &Target, cancel: &CancelToken) -> Result<String> {
    text_of_ranks(module, "#", |module| llvm::for_host(module, target, Form::Assembly, cancel))
}

pub fn emit_ptx(module: Op<'_>, target: &Target, cancel: &CancelToken) -> Result<String> {
    text_of_ranks(module, "//", |module| {
        let needs_gpu = || Diagnostic::error("PTX needs a GPU target, such as Options::target(\"sm_80\")");
        llvm::for_gpu(device_module(module).ok_or_else(needs_gpu)?, target, Form::Assembly, cancel)
    })
}

/// With several ranks, each one's text comes after a comment that names it.
fn text_of_ranks(module: Op<'_>, comment: &str, emit: impl Fn(Op<'_>) -> Result<Vec<u8>>) -> Result<String> {
    let (modules, mut text) = (rank_modules(module), String::new());
    for (rank, &module) in modules.iter().enumerate() {
        check_lowered(module)?;
        if modules.len() > 1 {
            text += &format!("{comment} ----- rank {rank}\n");
        }
        text += String::from_utf8_lossy(&emit(module)?).trim_end_matches('\0');
    }
    Ok(text)
}

pub fn emit_artifact(
    module: Op<'_>,
    weights: &Weights,
    metadata: &Metadata,
    target: &Target,
    cancel: &CancelToken,
    out: &mut impl Write,
) -> Result<()> {
    let modules = rank_modules(module);
    let described =
        modules.iter().map(|&module| Described::of(module, weights, target, cancel)).collect::<Result<Vec<_>>>()?;
    let objects = objects::objects(&modules, target, cancel)?;
    let code = objects.iter().map(|parts| link::shared_object(parts, target, cancel)).collect::<Result<Vec<_>>>()?;
    let bytes: Vec<Vec<_>> = described.iter().map(|rank| rank.weights.iter().map(|it| it.bytes()).collect()).collect();
    let part = |rank: usize| Part { manifest: &described[rank].manifest, code: &code[rank], weights: &bytes[rank] };
    let parts: Vec<_> = (0..modules.len()).map(part).collect();
    let mut metadata = metadata.clone();
    for weight in described.iter().flat_map(|rank| &rank.weights) {
        *metadata.weight_bytes.entry(dtype(weight.element()).to_string()).or_default() += weight.bytes().len() as u64;
    }
    write_ranks_with(out, &parts, &metadata).map_err(|error| Diagnostic::error(error).due_to(Fault::File))
}

/// One rank's program, but for its code.
struct Described<'w> {
    manifest: Manifest,
    weights: Vec<&'w Array>,
}

impl<'w> Described<'w> {
    fn of(module: Op<'_>, weights: &'w Weights, target: &Target, cancel: &CancelToken) -> Result<Self> {
        check_lowered(module)?;
        let unlowered = || Diagnostic::error("only a module that --lower-to-loops has made can become an artifact");
        let mut manifest: Manifest =
            serde_json::from_str(&module.get::<String>(MANIFEST).ok_or_else(unlowered)?).map_err(|_| unlowered())?;
        manifest.target = target.description().clone();
        if manifest.target.gpu.is_some() != device_module(module).is_some() {
            return Err(Diagnostic::error("the module was lowered for another Options::target"));
        }
        if let Some(gpu) = &mut manifest.target.gpu {
            gpu.ptx = emit_ptx(module, target, cancel)?;
        }
        let weight = |key: &String| {
            let missing = || Diagnostic::error(format!("there is no weight `{key}`"));
            weights.get(key).ok_or_else(missing)
        };
        let keys = module.get::<Vec<String>>(WEIGHT_ORDER).ok_or_else(unlowered)?;
        let weights = keys.iter().map(weight).collect::<Result<_>>()?;
        Ok(Self { manifest, weights })
    }
}

fn check_lowered(module: Op<'_>) -> Result<()> {
    let is_lowered = |op: &Op<'_>| ["llvm.", "nvvm.", "gpu.module"].iter().any(|start| op.name().starts_with(start));
    match module.descendants().into_iter().find(|op| !is_lowered(op)) {
        Some(op) => {
            Err(Diagnostic::error(format!("{} has not been lowered to the llvm dialect", op.name())).at(op.location()))
        }
        None => Ok(()),
    }
}

fn device_module(module: Op<'_>) -> Option<Op<'_>> {
    module.blocks()[0].ops().into_iter().find(|op| op.name() == "gpu.module")
}
