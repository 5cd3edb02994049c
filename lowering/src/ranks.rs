//! Lowers a program for several ranks: a module for each, of which only one has code among those that can share it.

use std::collections::BTreeSet;

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Diagnostic, Function, Result};
use dynopt_passes::PassContext;
use dynopt_passes::dist::{RankConstant, lookalikes};
use dynopt_runtime::Manifest;
use dynopt_runtime::manifest::Dim;
use dynopt_shapes::Constraint;

use crate::host::interface::WeightLayout;
use crate::{MANIFEST, WEIGHT_ORDER, add_module, describe, emit_entries, interfaces};

/// On the module of a rank that has no code: the earlier rank whose code it runs.
const CODE_OF: &str = "dyn.code_of";

/// `functions` has each rank's, one for each entry, and `names` are those of the entries.
pub fn lower<'c>(
    module: Op<'c>,
    functions: &[Vec<Function<'c>>],
    names: &[Option<String>],
    context: &mut PassContext,
) -> Result<()> {
    let layouts = functions.iter().map(|entries| WeightLayout::of(entries, &mut context.weights));
    let layouts = layouts.collect::<Result<Vec<_>>>()?;
    let modules: Vec<_> =
        (0..functions.len()).map(|rank| add_module(module, "builtin.module", &format!("rank{rank}"))).collect();
    let of_rank = |&rank: &usize| interfaces(&functions[rank], &layouts[rank]);
    for alike in lookalikes(functions, context.device, &|rank, value| layouts[rank].offsets.get(&value).copied()) {
        let (first, mut members) = (alike.ranks[0], alike.ranks.iter().map(of_rank).collect::<Result<Vec<_>>>()?);
        for (entry, &function) in functions[first].iter().enumerate() {
            let constants = alike.generalize(entry, function)?;
            members.iter_mut().enumerate().for_each(|(member, own)| add_constants(&mut own[entry], &constants, member));
        }
        let emitted = emit_entries(&functions[first], members[0].clone(), &layouts[first], modules[first], context)?;
        for (&rank, own) in alike.ranks.iter().zip(members) {
            let with_code = |(interface, emitted): (Manifest, &Manifest)| {
                let Manifest { checks, kernels, custom_calls, .. } = emitted.clone();
                Manifest { checks, kernels, custom_calls, ..interface }
            };
            describe(modules[rank], names, own.into_iter().zip(&emitted).map(with_code).collect(), &layouts[rank])?;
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
