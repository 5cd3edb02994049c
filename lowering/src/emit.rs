//! From a module in the `llvm` dialect to text or an artifact.

use std::io::Write;

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Diagnostic, Result, Weights};
use dynopt_runtime::{Manifest, Part, write_ranks};

use crate::llvm::{self, Form};
use crate::{MANIFEST, Target, WEIGHT_ORDER, link, rank_modules};

/// For a GPU, this gives the kernels' IR.
pub fn emit_llvm(module: Op<'_>, target: &Target) -> Result<String> {
    text_of_ranks(module, ";", |module| match device_module(module) {
        Some(kernels) => llvm::for_gpu(kernels, target, Form::Ir),
        None => llvm::for_host(module, target, Form::Ir),
    })
}

pub fn emit_asm(module: Op<'_>, target: &Target) -> Result<String> {
    text_of_ranks(module, "#", |module| llvm::for_host(module, target, Form::Assembly))
}

pub fn emit_ptx(module: Op<'_>, target: &Target) -> Result<String> {
    text_of_ranks(module, "//", |module| {
        let needs_gpu = || Diagnostic::error("PTX needs a GPU target, such as --target=sm_80");
        llvm::for_gpu(device_module(module).ok_or_else(needs_gpu)?, target, Form::Assembly)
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

pub fn emit_artifact(module: Op<'_>, weights: &Weights, target: &Target, out: &mut impl Write) -> Result<()> {
    let compile = |module| Compiled::of(module, weights, target);
    let compiled = rank_modules(module).into_iter().map(compile).collect::<Result<Vec<_>>>()?;
    let parts: Vec<_> = compiled.iter().map(Compiled::part).collect();
    write_ranks(out, &parts).map_err(|error| Diagnostic::error(format!("cannot write the artifact: {error}")))
}

/// One rank's program.
struct Compiled<'w> {
    manifest: Manifest,
    code: Vec<u8>,
    weights: Vec<&'w [u8]>,
}

impl<'w> Compiled<'w> {
    fn of(module: Op<'_>, weights: &'w Weights, target: &Target) -> Result<Self> {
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
            let missing = || Diagnostic::error(format!("there is no weight `{key}`"));
            weights.get(key).map(|array| array.bytes()).ok_or_else(missing)
        };
        let keys = module.get::<Vec<String>>(WEIGHT_ORDER).ok_or_else(unlowered)?;
        let weights = keys.iter().map(bytes).collect::<Result<_>>()?;
        let code = link::shared_object(&llvm::for_host(module, target, Form::Object)?, target)?;
        Ok(Self { manifest, code, weights })
    }

    fn part(&self) -> Part<'_> {
        Part { manifest: &self.manifest, code: &self.code, weights: &self.weights }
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
