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
mod services;
mod target;

use std::collections::BTreeSet;

use dynopt_dialects::ir::{Attr, Op};
use dynopt_dialects::{Diagnostic, Function, Result};
use dynopt_passes::PassContext;
use dynopt_passes::dist::verify_communication;
use dynopt_runtime::manifest::{Catalog, Entry};

pub use build::Build;
pub use checkpoint::{cancelled, checkpoint};
pub use emit::{emit_asm, emit_llvm, emit_ptx};
pub use host::custom::custom_site;
pub use host::interface::{dtype, element, element_type, interface};
pub use inkwell::support::get_llvm_version as llvm_version;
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
        let mut keys = BTreeSet::new();
        for (rank, function) in ranks.into_iter().enumerate() {
            keys.extend(lower_entries(
                &[function],
                &[None],
                add_module(module, "builtin.module", &format!("rank{rank}")),
                context,
            )?);
        }
        module.set(WEIGHT_ORDER, &Vec::from_iter(keys));
    } else {
        lower_entries(&entries, &names, module, context)?;
    }
    old_ops.into_iter().for_each(Op::erase);
    Ok(())
}

/// Returns the keys of their weights.
fn lower_entries<'c>(
    entries: &[Function<'c>],
    names: &[Option<String>],
    module: Op<'c>,
    context: &mut PassContext,
) -> Result<Vec<String>> {
    let (layout, empty_axes) = (WeightLayout::of(entries, &mut context.weights)?, EmptyAxes::of(entries)?);
    let device_module = context.device.is_gpu().then(|| add_module(module, "gpu.module", "kernels"));
    let (device, products) = (context.device, context.products);
    let lower = |(position, &entry): (usize, _)| {
        let interface = manifest(entry, &layout, &empty_axes)?;
        let dims = interface.dims.iter().map(|dim| dim.name.clone()).collect();
        let surroundings = kernels::Surroundings { module, device_module, device, products, dims };
        Ok(Entry::new(names[position].clone(), host::emit((position, entry), surroundings, &layout, interface)?))
    };
    let mut other_entries = entries.iter().enumerate().map(lower).collect::<Result<Vec<_>>>()?;
    let first = other_entries.remove(0);
    let catalog = Catalog::new(first, other_entries, layout.formats);
    module.set(MANIFEST, &serde_json::to_string(&catalog).map_err(Diagnostic::error)?);
    module.set(WEIGHT_ORDER, &layout.keys);
    Ok(layout.keys)
}

fn add_module<'c>(parent: Op<'c>, kind: &str, name: &str) -> Op<'c> {
    let name = [("sym_name", name.to_owned().write(parent.context()))];
    parent.blocks()[0].create(None, kind, parent.location(), &[], &[], &name, 1)
}

/// The module of each rank of a lowered module. With one rank, that is the module itself.
pub fn rank_modules(module: Op<'_>) -> Vec<Op<'_>> {
    let inner = module.blocks()[0].ops();
    let is_of_ranks = !inner.is_empty() && inner.iter().all(|op| op.name() == "builtin.module" && op.has(MANIFEST));
    if is_of_ranks { inner } else { vec![module] }
}
