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
    let (entries, ranks) = (Function::entries(module)?, Function::of_ranks(module));
    verify_communication(module, context)?;
    let old_ops = module.blocks()[0].ops();
    let names: Vec<_> = entries.iter().map(|entry| entry.op().has(Function::ENTRY).then(|| entry.name())).collect();
    // Their names must not clash with those of kernels or of the C library.
    old_ops.iter().for_each(|op| op.unset("sym_name"));
    for dialect in ["arith", "gpu", "llvm", "math", "nvvm", "scf", "vector"] {
        module.context().get_or_load_dialect(dialect);
    }
    if ranks.len() > 1 {
        ranks::lower(module, &ranks, context)?;
    } else {
        let (layout, empty_axes) = (WeightLayout::of(&entries, &mut context.weights)?, EmptyAxes::of(&entries)?);
        let interfaces = entries.iter().map(|&entry| Ok((entry, manifest(entry, &layout, &empty_axes)?)));
        let manifests = emit_entries(interfaces.collect::<Result<Vec<_>>>()?, &layout, module, context)?;
        let named = names.into_iter().zip(manifests).map(|(name, manifest)| Entry::new(name, manifest));
        describe(module, named.collect(), &layout)?;
    }
    old_ops.into_iter().for_each(Op::erase);
    Ok(())
}

/// Adds the code of each function to the module, and to its manifest what that code refers to.
fn emit_entries<'c>(
    entries: impl IntoIterator<Item = (Function<'c>, Manifest)>,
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
    entries.into_iter().enumerate().map(emit).collect()
}

/// Notes on a lowered module what its artifact needs besides the code.
fn describe(module: Op<'_>, mut entries: Vec<Entry>, layout: &WeightLayout<'_>) -> Result<()> {
    let catalog = Catalog::new(entries.remove(0), entries, layout.formats.clone());
    module.set(MANIFEST, &serde_json::to_string(&catalog).map_err(Diagnostic::error)?);
    module.set(WEIGHT_ORDER, &layout.keys);
    Ok(())
}

fn add_module<'c>(parent: Op<'c>, kind: &str, name: &str) -> Op<'c> {
    let name = [("sym_name", name.to_owned().write(parent.context()))];
    parent.blocks()[0].create(None, kind, parent.location(), &[], &[], &name, 1)
}
