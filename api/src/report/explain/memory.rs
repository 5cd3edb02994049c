//! Bytes as expressions of the dims, and at their worst.

use std::collections::{BTreeMap, BTreeSet};

use dynopt_dialects::{Diagnostic, Function, Opcode, Result, Scope, walk};
use dynopt_passes::memory::byte_size;
use dynopt_passes::{MemoryPlan, used_dims};
use dynopt_shapes::{Constraint, Expr, Facts};

use super::report::{Amount, Memory};

/// What is known of all of a function's dims. One that is defined inside a region is known only there, so its bounds
/// are carried out.
pub(super) fn bounds(function: Function<'_>) -> Result<Facts> {
    let mut facts = Scope::at_entry(function)?.facts;
    walk(function, &mut |op, scope| {
        for dim in scope.dims_defined_by(op) {
            let mut after = scope.clone();
            after.advance(op)?;
            let max = after.facts.range(&Expr::dim(&dim)).max;
            facts.declare(&dim, &Constraint { max, ..scope.declared(&dim) }).map_err(Diagnostic::error)?;
        }
        Ok(())
    })?;
    Ok(facts)
}

/// The same for the dims of all ranks, each as the first rank to have it knows it.
pub(super) fn bounds_on_ranks(functions: &[Function<'_>]) -> Result<Facts> {
    let (mut facts, mut seen) = (Facts::default(), BTreeSet::new());
    for &function in functions {
        let mut dims = used_dims(function);
        dims.retain(|dim| seen.insert(dim.clone()));
        if !dims.is_empty() {
            let own = bounds(function)?;
            dims.iter().try_for_each(|dim| facts.declare(dim, &own.constraint(dim))).map_err(Diagnostic::error)?;
        }
    }
    Ok(facts)
}

impl Memory {
    pub fn of(function: Function<'_>) -> Result<Self> {
        let facts = bounds(function)?;
        let weights = function.op().descendants().into_iter().filter(|op| op.is(Opcode::Weight));
        let weights: BTreeMap<Option<String>, Expr> =
            weights.map(|op| (op.get("key"), byte_size(op.result()))).collect();
        let results: Vec<_> = function.results().into_iter().map(byte_size).collect();
        Ok(Self {
            working: Amount::of(&MemoryPlan::of(function)?.total_bytes(), &facts),
            results: Amount::of(&Expr::sum(&results), &facts),
            weights: Amount::of(&Expr::sum(weights.values()), &facts),
        })
    }
}

impl Amount {
    /// `facts` are the function's [`bounds`].
    pub fn of(bytes: &Expr, facts: &Facts) -> Self {
        let simplified = facts.simplify(bytes);
        let worst_case = simplified
            .as_int()
            .or_else(|| facts.range(&simplified).max.into_iter().chain(facts.range(bytes).max).min());
        let is_unbounded = |dim: &String| worst_case.is_none() && facts.range(&Expr::dim(dim)).max.is_none();
        let unbounded_dims = simplified.dims().into_iter().filter(is_unbounded).collect();
        Self { bytes: simplified.to_string(), worst_case, unbounded_dims }
    }
}
