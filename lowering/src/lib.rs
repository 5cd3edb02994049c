//! From fused, planned `dyn` to loops, to LLVM, to an artifact.

mod build;
mod checkpoint;
mod code;
mod emit;
mod host;
mod kernels;
mod link;
mod llvm;
mod math;
mod objects;
mod ranks;
mod services;
mod target;

use dynopt_dialects::ir::{Attr, Op};
use dynopt_dialects::{Diagnostic, Function, Result};
use dynopt_passes::PassContext;
use dynopt_passes::dist::verify_communication;
use dynopt_runtime::Manifest;
use dynopt_runtime::manifest::{Catalog, Entry};

pub use build::Build;
pub use checkpoint::{cancelled, checkpoint};
pub use emit::{emit_asm, emit_llvm, emit_ptx};
pub use host::custom::custom_site;
pub use host::interface::interface;
pub use host::types::{dtype, element, element_type};
pub use inkwell::support::get_llvm_version as llvm_version;
pub use ranks::rank_modules;
pub use target::Target;

use crate::host::interface::{WeightLayout, manifest};
use crate::host::state::EmptyAxes;

/// On a lowered module: its manifest, as JSON, and the keys of its weights in the order of their offsets.
const MANIFEST: &str = "dyn.manifest";
pub const WEIGHT_ORDER: &str = "dyn.weight_order";

/// The upstream passes that take the output of [`lower_to_loops`] to the `llvm` dialect. Rollback would double their time.
pub const LOOPS_TO_LLVM: &str = "convert-scf-to-cf{allow-pattern-rollback=false},\
    convert-to-llvm{allow-pattern-rollback=false},gpu.module(convert-gpu-to-nvvm),reconcile-unrealized-casts";

/// Replaces the module's functions with the host function and kernels of each entry, or with a module of those for
/// each rank.
pub fn lower_to_loops(module: Op<'_>, context: &mut PassContext) -> Result<()> {
    let entries = Function::entries(module)?;
    let of_entries: Vec<_> = entries.iter().map(|entry| entry.ranks()).collect();
    let of_ranks: Vec<Vec<_>> =
        (0..of_entries[0].len()).map(|rank| of_entries.iter().map(|ranks| ranks[rank]).collect()).collect();
    verify_communication(module, context)?;
    let old_ops = module.blocks()[0].ops();
    let names: Vec<_> = entries.iter().map(|entry| entry.entry_name()).collect();
    // Their names must not clash with those of kernels or of the C library.
    old_ops.iter().for_each(|op| op.unset("sym_name"));
    for dialect in ["arith", "gpu", "llvm", "math", "nvvm", "scf", "vector"] {
        module.context().get_or_load_dialect(dialect);
    }
    if of_ranks.len() > 1 {
        ranks::lower(module, &of_ranks, &names, context)?;
    } else {
        let layout = WeightLayout::of(&entries, &mut context.weights)?;
        let manifests = emit_entries(&entries, interfaces(&entries, &layout)?, &layout, module, context)?;
        describe(module, &names, manifests, &layout)?;
    }
    old_ops.into_iter().for_each(Op::erase);
    Ok(())
}

fn interfaces<'c>(entries: &[Function<'c>], layout: &WeightLayout<'c>) -> Result<Vec<Manifest>> {
    let empty_axes = EmptyAxes::of(entries)?;
    entries.iter().map(|&entry| manifest(entry, layout, &empty_axes)).collect()
}

/// Adds the code of each function to the module, and to its manifest what that code refers to.
fn emit_entries<'c>(
    entries: &[Function<'c>],
    interfaces: Vec<Manifest>,
    layout: &WeightLayout<'c>,
    module: Op<'c>,
    context: &PassContext,
) -> Result<Vec<Manifest>> {
    let device_module = context.device.is_gpu().then(|| add_module(module, "gpu.module", "kernels"));
    let (device, products) = (context.device, context.products);
    let emit = |(position, (entry, interface)): (usize, (_, Manifest))| {
        let dims = interface.dims.iter().map(|dim| dim.name.clone()).collect();
        let surroundings = kernels::Surroundings { module, device_module, device, products, dims };
        host::emit((position, entry), surroundings, layout, interface)
    };
    entries.iter().copied().zip(interfaces).enumerate().map(emit).collect()
}

/// Notes on a lowered module what its artifact needs besides the code.
fn describe(
    module: Op<'_>,
    names: &[Option<String>],
    manifests: Vec<Manifest>,
    layout: &WeightLayout<'_>,
) -> Result<()> {
    let mut entries: Vec<_> = names.iter().zip(manifests).map(|(name, own)| Entry::new(name.clone(), own)).collect();
    let mut catalog = Catalog::new(entries.remove(0), entries, layout.formats.clone());
    catalog.stays_within_inputs = true;
    module.set(MANIFEST, &serde_json::to_string(&catalog).map_err(Diagnostic::error)?);
    module.set(WEIGHT_ORDER, &layout.keys);
    Ok(())
}

fn add_module<'c>(parent: Op<'c>, kind: &str, name: &str) -> Op<'c> {
    let name = [("sym_name", name.to_owned().write(parent.context()))];
    parent.blocks()[0].create(None, kind, parent.location(), &[], &[], &name, 1)
}
