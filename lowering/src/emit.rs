//! From a module in the `llvm` dialect to text.

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Diagnostic, Result};
use dynopt_runtime::CancelToken;

use crate::llvm::{self, Form};
use crate::ranks::code_owners;
use crate::{Target, rank_modules};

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
    for (rank, (&module, owner)) in modules.iter().zip(code_owners(&modules)?).enumerate() {
        check_lowered(module)?;
        if owner != rank {
            text += &format!("{comment} ----- rank {rank} runs the code of rank {owner}\n");
            continue;
        }
        if modules.len() > 1 {
            text += &format!("{comment} ----- rank {rank}\n");
        }
        text += String::from_utf8_lossy(&emit(module)?).trim_end_matches('\0');
    }
    Ok(text)
}

pub(crate) fn check_lowered(module: Op<'_>) -> Result<()> {
    let is_lowered = |op: &Op<'_>| ["llvm.", "nvvm.", "gpu.module"].iter().any(|start| op.name().starts_with(start));
    match module.descendants().into_iter().find(|op| !is_lowered(op)) {
        Some(op) => {
            Err(Diagnostic::error(format!("{} has not been lowered to the llvm dialect", op.name())).at(op.location()))
        }
        None => Ok(()),
    }
}

pub(crate) fn device_module(module: Op<'_>) -> Option<Op<'_>> {
    module.blocks()[0].ops().into_iter().find(|op| op.name() == "gpu.module")
}
