//! Lowers a program for several ranks: a module for each, of which only one has code among those that can share it.

use std::collections::BTreeSet;

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Diagnostic, Function, Result};
use dynopt_passes::PassContext;
use dynopt_passes::dist::{RankConstant, lookalikes};
use dynopt_runtime::Manifest;
use dynopt_runtime::manifest::{Dim, Entry};
use dynopt_shapes::Constraint;

use crate::host::interface::{WeightLayout, manifest};
use crate::host::state::EmptyAxes;
use crate::{MANIFEST, WEIGHT_ORDER, add_module, describe, emit_entries};

/// On the module of a rank that has no code: the earlier rank whose code it runs.
const CODE_OF: &str = "dyn.code_of";

pub fn lower<'c>(module: Op<'c>, functions: &[Function<'c>], context: &mut PassContext) -> Result<()> {
    let layouts = functions.iter().map(|&function| WeightLayout::of(&[function], &mut context.weights));
    let layouts = layouts.collect::<Result<Vec<_>>>()?;
    let modules: Vec<_> =
        (0..functions.len()).map(|rank| add_module(module, "builtin.module", &format!("rank{rank}"))).collect();
    let interface = |&rank: &usize| manifest(functions[rank], &layouts[rank], &EmptyAxes::of(&[functions[rank]])?);
    for alike in lookalikes(functions, context.device, &|rank, value| layouts[rank].offsets.get(&value).copied()) {
        let (first, mut interfaces) = (alike.ranks[0], alike.ranks.iter().map(interface).collect::<Result<Vec<_>>>()?);
        let constants = alike.generalize(functions[first])?;
        interfaces.iter_mut().enumerate().for_each(|(member, interface)| add_constants(interface, &constants, member));
        let code = [(functions[first], interfaces[0].clone())];
        let Manifest { checks, kernels, custom_calls, .. } =
            emit_entries(code, &layouts[first], modules[first], context)?.remove(0);
        for (&rank, interface) in alike.ranks.iter().zip(interfaces) {
            let (checks, kernels, custom_calls) = (checks.clone(), kernels.clone(), custom_calls.clone());
            let entry = Entry::new(None, Manifest { checks, kernels, custom_calls, ..interface });
            describe(modules[rank], vec![entry], &layouts[rank])?;
        }
        alike.ranks[1..].iter().for_each(|&rank| modules[rank].set(CODE_OF, &(first as i64)));
    }
    let keys: BTreeSet<_> = layouts.into_iter().flat_map(|layout| layout.keys).collect();
    module.set(WEIGHT_ORDER, &Vec::from_iter(keys));
    Ok(())
}

fn add_constants(interface: &mut Manifest, constants: &[RankConstant], member: usize) {
    let dim = |RankConstant { name, values }: &RankConstant| Dim {
        name: name.clone(),
        constraint: Constraint::exactly(values[member]),
        data_dependent: false,
    };
    interface.dims.extend(constants.iter().map(dim));
    interface.dims.sort_by(|one, other| one.name.cmp(&other.name));
}

/// The module of each rank of a lowered module. With one rank, that is the module itself.
pub fn rank_modules(module: Op<'_>) -> Vec<Op<'_>> {
    let inner = module.blocks()[0].ops();
    let is_of_ranks = !inner.is_empty() && inner.iter().all(|op| op.name() == "builtin.module" && op.has(MANIFEST));
    if is_of_ranks { inner } else { vec![module] }
}

/// For each rank's module, the rank whose module has its code. That is itself, or an earlier one.
pub fn code_owners(modules: &[Op<'_>]) -> Result<Vec<usize>> {
    let owner = |(rank, module): (usize, &Op<'_>)| {
        if !module.has(CODE_OF) {
            return Ok(rank);
        }
        let named = module.get::<i64>(CODE_OF).and_then(|owner| usize::try_from(owner).ok());
        let unusable = || Diagnostic::error(format!("{CODE_OF} must name an earlier rank that has code"));
        named.filter(|&owner| owner < rank && !modules[owner].has(CODE_OF)).ok_or_else(unusable)
    };
    modules.iter().enumerate().map(owner).collect()
}
