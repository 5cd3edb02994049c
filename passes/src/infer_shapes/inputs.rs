//! Settles a function's declarations and input types.

use std::collections::{BTreeMap, BTreeSet};

use dynopt_dialects::{Function, Result, Scope};
use dynopt_shapes::{Expr, unsolvable_dims};

use crate::dims::{input_axes, substitute_dims, used_dims};

/// Lists undeclared dims as dynamic, so that no new dim takes one of their names.
pub(super) fn declare_used_dims(function: Function<'_>) -> Result<()> {
    let mut dims = function.dims()?;
    for name in used_dims(function) {
        dims.entry(name).or_default();
    }
    function.set_dims(&dims);
    Ok(())
}

/// Replaces each input dim that has one possible value by that value. The input's type then demands it of each call.
pub(super) fn fold_fixed_dims(function: Function<'_>) -> Result<()> {
    let scope = Scope::at_entry(function)?;
    let sizes: Vec<Expr> = input_axes(function).into_iter().map(|axis| axis.size).collect();
    let dims: BTreeSet<String> = sizes.iter().flat_map(Expr::dims).collect();
    let fixed_size = |dim: &String| {
        let size = scope.facts.simplify(&Expr::dim(dim));
        scope.declared(dim).check(size.as_int()?).is_ok().then(|| (dim.clone(), size))
    };
    let fixed: BTreeMap<_, _> = dims.iter().filter_map(fixed_size).collect();
    let folded: Vec<_> = sizes.iter().map(|size| size.substitute(&|dim| fixed.get(dim).cloned())).collect();
    // In `n*m` with n = 0, folding would lose m. The ops inside still get the constants.
    let left: BTreeSet<_> = folded.iter().flat_map(Expr::dims).collect();
    if left.len() + fixed.len() == dims.len() && unsolvable_dims(&folded).is_empty() {
        substitute_dims(function, &fixed)?;
    }
    Ok(())
}
