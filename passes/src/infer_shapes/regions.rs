//! Inference for ops with regions.

use std::collections::BTreeMap;

use dynopt_dialects::ir::{Block, Op, Value};
use dynopt_dialects::{Builder, Diagnostic, Kind, Opcode, Result, Scope};
use dynopt_shapes::{Constraint, Expr};
use num_integer::Integer;

use super::conditions::require;
use super::{Inference, canonical_kind, new_dim, settle};
use crate::dims::{set_kind, written_sizes};

/// A branch that can be taken, with what is known at its end.
struct Branch<'c> {
    block: Block<'c>,
    scope: Scope,
}

impl Branch<'_> {
    fn size(&self, result: usize, axis: usize) -> Expr {
        self.block.yielded()[result].shape()[axis].clone()
    }
}

impl<'c> Inference<'c> {
    pub(super) fn while_loop(&self, op: Op<'c>, builder: &mut Builder<'c>) -> Result<()> {
        for block in op.blocks() {
            settle_like(&block.arguments(), &op.operands(), builder)?;
            self.block(block, builder.scope.clone())?;
        }
        settle_like(&op.results(), &op.operands(), builder)
    }

    pub(super) fn group(&self, op: Op<'c>, builder: &mut Builder<'c>) -> Result<()> {
        let body = op.blocks()[0];
        settle_like(&body.arguments(), &op.operands(), builder)?;
        builder.scope = self.block(body, builder.scope.clone())?;
        // A kernel checks nothing of its sizes.
        for check in body.ops().into_iter().filter(|inner| inner.is(Opcode::Assert)) {
            check.move_before(op);
        }
        // Those checks now hold for the arguments too.
        settle_like(&body.arguments(), &op.operands(), builder)?;
        settle_like(&op.results(), &body.yielded(), builder)
    }

    /// Returns the op to go on with, which is the first of the branch if that has taken the op's place.
    pub(super) fn branches(&self, op: Op<'c>, builder: &mut Builder<'c>) -> Result<Option<Op<'c>>> {
        let mut branches = Vec::new();
        for (region, block) in op.blocks().into_iter().enumerate() {
            if let Some(scope) = builder.scope.enter(op, region) {
                branches.push(Branch { block, scope: self.block(block, scope)? });
            }
        }
        self.verify_skipped(op, &builder.scope)?;
        for branch in &mut branches {
            self.check_declarations(op, branch, &builder.scope)?;
        }
        match branches.as_slice() {
            [] => {
                return Err(Diagnostic::error(
                    "no sizes reach this dyn.if: the checks before it contradict each other",
                ));
            }
            [only] => return self.inline(op, only, &builder.scope),
            _ => {}
        }
        for (index, result) in op.results().into_iter().enumerate() {
            settle(result, builder, |builder, axis| joined_size(op, &branches, index, axis, builder))?;
        }
        set_kind(op, &canonical_kind(&Kind::of(op)?, builder.facts()))?;
        builder.scope.advance(op)?;
        Ok(op.next())
    }

    /// Later ops rely on what is declared of a dim that the op defines, so each branch must meet it.
    fn check_declarations(&self, op: Op<'c>, branch: &mut Branch<'c>, outer: &Scope) -> Result<()> {
        let end = branch.block.terminator().expect("a verified branch ends in a yield");
        let mut builder = Builder::before(self.function, end, branch.scope.clone());
        for (dim, size) in defined_sizes(op, branch, outer) {
            let constraint = outer.declared(&dim);
            require(&mut builder, &constraint.claim_on(&size), &format!("{dim} is declared as {constraint}"))?;
        }
        branch.scope = builder.scope;
        Ok(())
    }

    fn inline(&self, op: Op<'c>, branch: &Branch<'c>, outer: &Scope) -> Result<Option<Op<'c>>> {
        let sizes = defined_sizes(op, branch, outer);
        let mut moved = branch.block.ops();
        moved.pop();
        moved.iter().for_each(|inner| inner.move_before(op));
        for (result, yielded) in op.results().into_iter().zip(branch.block.yielded()) {
            yielded.producer().inspect(|heir| heir.add_origins([op.location()]));
            result.replace_uses_with(yielded);
        }
        let next = moved.first().copied().or(op.next());
        op.erase();
        self.replaced_dims.borrow_mut().extend(sizes);
        Ok(next)
    }
}

fn settle_like<'c>(values: &[Value<'c>], models: &[Value<'c>], builder: &mut Builder<'c>) -> Result<()> {
    let mut pairs = values.iter().zip(models);
    pairs.try_for_each(|(&value, model)| settle(value, builder, |_, axis| Ok(model.shape()[axis].clone())))
}

/// The size that a branch gives to each dim that the op defines.
fn defined_sizes(op: Op<'_>, branch: &Branch<'_>, outer: &Scope) -> BTreeMap<String, Expr> {
    let mut sizes = BTreeMap::new();
    for (index, result) in op.results().into_iter().enumerate() {
        for (axis, written) in written_sizes(result).iter().enumerate() {
            if let Some(dim) = written.as_ref().and_then(Expr::as_dim).filter(|dim| !outer.is_bound(dim)) {
                sizes.entry(dim.to_owned()).or_insert_with(|| branch.size(index, axis));
            }
        }
    }
    sizes
}

/// One size for an axis of a result: a known one on which the branches agree, or else a new dim.
fn joined_size(
    op: Op<'_>,
    branches: &[Branch<'_>],
    result: usize,
    axis: usize,
    builder: &mut Builder<'_>,
) -> Result<Expr> {
    let sizes: Vec<_> = branches.iter().map(|branch| branch.size(result, axis)).collect();
    let in_each = || branches.iter().zip(&sizes);
    let known_outside = sizes.iter().filter(|size| size.dims().iter().all(|dim| builder.scope.is_bound(dim)));
    let mut shared =
        known_outside.filter(|common| in_each().all(|(branch, size)| branch.scope.facts.equal(common, size)));
    if let Some(size) = shared.next() {
        return Ok(size.clone());
    }
    for (earlier, value) in op.results().into_iter().enumerate().take(result) {
        for (other_axis, joined) in value.shape().into_iter().enumerate() {
            if in_each().all(|(branch, size)| branch.scope.facts.equal(&branch.size(earlier, other_axis), size)) {
                return Ok(joined);
            }
        }
    }
    let bounds = in_each().map(|(branch, size)| bounds_of(size, &branch.scope)).reduce(|a, b| Constraint {
        mul: a.mul.gcd(&b.mul),
        min: a.min.min(b.min),
        max: a.max.zip(b.max).map(|(a, b)| a.max(b)),
        is_static: false,
    });
    let bounds = bounds.unwrap_or_default();
    new_dim(builder, Constraint { mul: bounds.mul.max(1), ..bounds })
}

/// A `mul` of 0 says that the size is 0, which is a multiple of anything.
fn bounds_of(size: &Expr, scope: &Scope) -> Constraint {
    let range = scope.facts.range(size);
    let mul = match (size.as_int(), size.as_dim()) {
        (Some(number), _) => number,
        (_, Some(dim)) => scope.facts.constraint(dim).mul,
        _ => 1,
    };
    Constraint { mul, min: range.min.unwrap_or(0).max(0), max: range.max, is_static: false }
}
