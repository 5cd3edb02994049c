//! Compiles modules to object files, on all cores.

use std::cmp::Reverse;
use std::panic::resume_unwind;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::{io, thread};

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Diagnostic, Result};
use dynopt_runtime::CancelToken;
use dynopt_runtime::fork::{ForkGuard, unguarded};
use inkwell::context::Context;
use inkwell::memory_buffer::MemoryBuffer;
use inkwell::module::{Linkage, Module};
use inkwell::values::FunctionValue;

use crate::Target;
use crate::checkpoint::checkpoint;
use crate::llvm::{Form, compile_for_host, translate};

/// LLVM recurses over long functions. Only the pages that are touched cost anything.
const STACK_BYTES: usize = 256 << 20;
/// A lone module is compiled in this many parts whatever the machine, so that its artifact is the same everywhere.
const PARTS: usize = 2;

/// For each module, the object files that make it up.
pub fn objects(sources: &[Op<'_>], target: &Target, cancel: &CancelToken) -> Result<Vec<Vec<Vec<u8>>>> {
    // Neither MLIR's nor LLVM's objects can cross to another thread, but bitcode can.
    let bitcode = |&source: &Op<'_>| {
        checkpoint(cancel)?;
        Ok(translate(source, &Context::create())?.write_bitcode_to_memory().as_slice().to_vec())
    };
    let modules = sources.iter().map(bitcode).collect::<Result<Vec<_>>>()?;
    // A variable would be defined again in each part.
    let has_variables =
        sources.iter().any(|source| source.blocks()[0].ops().iter().any(|op| op.name() == "llvm.mlir.global"));
    let parts = if modules.len() == 1 && !has_variables { PARTS } else { 1 };
    let compile = |job: usize| compile_part(&modules[job / parts], job % parts, parts, target, cancel);
    let objects = unguarded(|| on_all_cores(modules.len() * parts, compile))?;
    Ok(objects.chunks(parts).map(<[_]>::to_vec).collect())
}

/// Each function goes, from the longest down, to the part that has least so far.
fn compile_part(bitcode: &[u8], part: usize, parts: usize, target: &Target, cancel: &CancelToken) -> Result<Vec<u8>> {
    let _guard = ForkGuard::new();
    checkpoint(cancel)?;
    let (context, buffer) = (Context::create(), MemoryBuffer::create_from_memory_range(bitcode, "kernels"));
    let module = Module::parse_bitcode_from_buffer(&buffer, &context).map_err(Diagnostic::error)?;
    let mut functions: Vec<_> = module.get_functions().map(|function| (effort(function), function)).collect();
    functions.retain(|(_, function)| function.count_basic_blocks() > 0 && function.get_linkage() == Linkage::External);
    functions.sort_by_key(|&(effort, _)| Reverse(effort));
    let mut loads = vec![0; parts];
    for (effort, function) in functions {
        let lightest = (0..parts).min_by_key(|&each| loads[each]).unwrap_or(0);
        loads[lightest] += effort;
        if lightest != part {
            function.set_linkage(Linkage::AvailableExternally);
        }
    }
    compile_for_host(&module, &context, target, Form::Object, cancel)
}

/// The entry function and its parts are not optimised, so their instructions count for less.
fn effort(function: FunctionValue<'_>) -> usize {
    let instructions: usize = function.get_basic_block_iter().map(|block| block.get_instructions().count()).sum();
    let is_entry = function.get_name().to_bytes().starts_with(dynopt_runtime::abi::ENTRY_SYMBOL.as_bytes());
    if is_entry { instructions / 4 } else { instructions }
}

fn on_all_cores<T: Send>(jobs: usize, work: impl Fn(usize) -> Result<T> + Sync) -> Result<Vec<T>> {
    let next = AtomicUsize::new(0);
    let take = || Some(next.fetch_add(1, Ordering::Relaxed)).filter(|&job| job < jobs);
    let serve = || std::iter::from_fn(take).map(|job| (job, work(job))).collect::<Vec<_>>();
    let mut done = thread::scope(|scope| {
        let helpers = 1..thread::available_parallelism().map_or(1, usize::from).min(jobs);
        let start = |_| thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, serve);
        // This thread does whatever one that cannot start would have done.
        let helpers: Vec<_> = helpers.map(start).filter_map(io::Result::ok).collect();
        let mut done = serve();
        done.extend(helpers.into_iter().flat_map(|helper| helper.join().unwrap_or_else(|panic| resume_unwind(panic))));
        done
    });
    done.sort_by_key(|&(job, _)| job);
    done.into_iter().map(|(_, outcome)| outcome).collect()
}
