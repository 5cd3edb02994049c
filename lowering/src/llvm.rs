//! From the `llvm` dialect to optimised LLVM IR and machine code.

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Diagnostic, Fault, Result};
use dynopt_runtime::{CancelToken, abi};
use inkwell::GlobalVisibility;
use inkwell::attributes::{Attribute, AttributeLoc};
use inkwell::context::Context;

use inkwell::module::Module;
use inkwell::passes::PassBuilderOptions;
use inkwell::targets::{FileType, TargetMachine};

use crate::Target;
use crate::checkpoint::between_llvm_passes;
use crate::services::FAIL_SYMBOL;

/// The emitters have already vectorised, unrolled and inlined. What is left is to tidy up and hoist.
const PIPELINE: &str = "elim-avail-extern,function(early-cse,simplifycfg,instcombine<no-verify-fixpoint>,\
    loop-mssa(loop-rotate,licm),reassociate,loop-mssa(licm),loop(indvars),early-cse,instcombine<no-verify-fixpoint>,simplifycfg)";

/// The families of intrinsics that NVPTX turns into instructions.
const GPU_INTRINSICS: [&str; 13] = [
    "nvvm.",
    "masked.",
    "vector.reduce.",
    "fmuladd.",
    "fma.",
    "fabs.",
    "sqrt.",
    "floor.",
    "ceil.",
    "trunc.",
    "rint.",
    "copysign.",
    "ctlz.",
];

pub enum Form {
    Ir,
    Assembly,
    Object,
}

pub fn for_host(source: Op<'_>, target: &Target, form: Form, cancel: &CancelToken) -> Result<Vec<u8>> {
    let context = Context::create();
    compile_for_host(&translate(source, &context)?, &context, target, form, cancel)
}

pub fn compile_for_host(
    module: &Module<'_>,
    context: &Context,
    target: &Target,
    form: Form,
    cancel: &CancelToken,
) -> Result<Vec<u8>> {
    for function in module.get_functions().filter(|function| function.count_basic_blocks() > 0) {
        let mut flags = vec!["nounwind"];
        if function.get_name().to_str().is_ok_and(abi::is_entry_symbol) {
            // It grows with the model and runs once a call, so its compile time matters more than its speed.
            flags.extend(["noinline", "optnone"]);
        } else {
            function.as_global_value().set_visibility(GlobalVisibility::Hidden);
        }
        flags.extend((function.get_name().to_bytes() == FAIL_SYMBOL.as_bytes()).then_some("cold"));
        for flag in flags {
            function.add_attribute(
                AttributeLoc::Function,
                context.create_enum_attribute(Attribute::get_named_enum_kind_id(flag), 0),
            );
        }
        function.add_attribute(AttributeLoc::Function, context.create_string_attribute("tune-cpu", target.tuning()));
    }
    compile(module, &target.machine()?, form, cancel)
}

/// `source` is a `gpu.module`, whose assembly is PTX.
pub fn for_gpu(source: Op<'_>, target: &Target, form: Form, cancel: &CancelToken) -> Result<Vec<u8>> {
    let context = Context::create();
    let module = translate(source, &context)?;
    // There is no library to link with, and LLVM ends the process on an intrinsic that would need one.
    for function in module.get_functions().filter(|function| function.count_basic_blocks() == 0) {
        let name = function.get_name().to_string_lossy();
        if !name.strip_prefix("llvm.").is_some_and(|name| GPU_INTRINSICS.iter().any(|known| name.starts_with(known))) {
            return Err(Diagnostic::error(format!("a GPU kernel cannot call `{name}`")));
        }
    }
    compile(&module, &target.gpu_machine()?, form, cancel)
}

fn compile(module: &Module<'_>, machine: &TargetMachine, form: Form, cancel: &CancelToken) -> Result<Vec<u8>> {
    module.set_triple(&machine.get_triple());
    module.set_data_layout(&machine.get_target_data().get_data_layout());
    module.strip_debug_info();
    between_llvm_passes(module, cancel, || {
        module.run_passes(PIPELINE, machine, PassBuilderOptions::create()).map_err(Diagnostic::error)
    })?;
    let kind = match form {
        Form::Ir => return Ok(module.print_to_string().to_bytes().to_vec()),
        Form::Assembly => FileType::Assembly,
        Form::Object => FileType::Object,
    };
    let generate = || machine.write_to_memory_buffer(module, kind).map_err(Diagnostic::error);
    Ok(between_llvm_passes(module, cancel, generate)?.as_slice().to_vec())
}

pub fn translate<'l>(source: Op<'_>, context: &'l Context) -> Result<Module<'l>> {
    melior::utility::register_all_llvm_translations(source.context());
    // SAFETY: the op and the LLVM context are live, and both crates bind the one LLVM in this process.
    let module = unsafe { mlir_sys::mlirTranslateModuleToLLVMIR(source.to_melior().to_raw(), context.raw().cast()) };
    if module.is_null() {
        return Err(Diagnostic::error("the module could not be translated to LLVM IR").due_to(Fault::Compiler));
    }
    // SAFETY: the module is new, belongs to `context`, and has no other owner.
    Ok(unsafe { Module::new(module.cast()) })
}
