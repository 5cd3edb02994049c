//! From the `llvm` dialect to optimised LLVM IR and machine code.

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Diagnostic, Result};
use dynopt_runtime::abi;
use inkwell::GlobalVisibility;
use inkwell::attributes::{Attribute, AttributeLoc};
use inkwell::context::Context;
use inkwell::module::Module;
use inkwell::passes::PassBuilderOptions;
use inkwell::targets::{FileType, TargetMachine};

use crate::Target;

/// The emitters have already vectorised, unrolled and inlined. What is left is to tidy up and hoist.
const PIPELINE: &str = "function(early-cse,simplifycfg,instcombine<no-verify-fixpoint>,\
    loop-mssa(loop-rotate,licm),reassociate,loop-mssa(licm),loop(indvars),early-cse,instcombine<no-verify-fixpoint>,simplifycfg)";

pub fn text(module: Op<'_>, target: &Target) -> Result<String> {
    with_optimised(module, target, |module, _| Ok(module.print_to_string().to_string()))
}

pub fn machine_code(module: Op<'_>, target: &Target, kind: FileType) -> Result<Vec<u8>> {
    with_optimised(module, target, |module, machine| {
        let buffer = machine.write_to_memory_buffer(module, kind).map_err(Diagnostic::error)?;
        Ok(buffer.as_slice().to_vec())
    })
}

fn with_optimised<T>(
    source: Op<'_>,
    target: &Target,
    finish: impl FnOnce(&Module<'_>, &TargetMachine) -> Result<T>,
) -> Result<T> {
    let (context, machine) = (Context::create(), target.machine()?);
    let module = translate(source, &context)?;
    module.set_triple(&machine.get_triple());
    module.set_data_layout(&machine.get_target_data().get_data_layout());
    module.strip_debug_info();
    for function in module.get_functions().filter(|function| function.count_basic_blocks() > 0) {
        let mut flags = vec!["nounwind"];
        if function.get_name().to_bytes() == abi::ENTRY_SYMBOL.as_bytes() {
            // It grows with the model and runs once a call, so its compile time matters more than its speed.
            flags.extend(["noinline", "optnone"]);
        } else {
            function.as_global_value().set_visibility(GlobalVisibility::Hidden);
        }
        for flag in flags {
            function.add_attribute(
                AttributeLoc::Function,
                context.create_enum_attribute(Attribute::get_named_enum_kind_id(flag), 0),
            );
        }
        function.add_attribute(
            AttributeLoc::Function,
            context.create_string_attribute("tune-cpu", target.tuning()),
        );
    }
    module.run_passes(PIPELINE, &machine, PassBuilderOptions::create()).map_err(Diagnostic::error)?;
    finish(&module, &machine)
}

fn translate<'l>(source: Op<'_>, context: &'l Context) -> Result<Module<'l>> {
    melior::utility::register_all_llvm_translations(source.context());
    // SAFETY: the op and the LLVM context are live, and both crates bind the one LLVM in this process.
    let module =
        unsafe { mlir_sys::mlirTranslateModuleToLLVMIR(source.to_melior().to_raw(), context.raw().cast()) };
    if module.is_null() {
        return Err(Diagnostic::error("the module could not be translated to LLVM IR"));
    }
    // SAFETY: the module is new, belongs to `context`, and has no other owner.
    Ok(unsafe { Module::new(module.cast()) })
}
