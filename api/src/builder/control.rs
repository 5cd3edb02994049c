//! Branches and loops.

use dynopt_dialects::ir::{self, Op};
use dynopt_dialects::{Builder as IrBuilder, Diagnostic, Kind, MAX_REGION_DEPTH, TensorType};
use dynopt_runtime::DType;
use dynopt_shapes::{Constraint, Expr};

use super::{Builder, Claim, Value};
use crate::error::Error;

type Values<'g> = Result<Vec<Value<'g>>, Error>;

impl<'g> Builder<'g> {
    /// What `then` gives if a bool scalar is true, or else what `otherwise` gives. Where their sizes differ, the
    /// result has a new dim.
    #[track_caller]
    pub fn branch(
        &mut self,
        condition: Value<'g>,
        then: impl FnOnce(&mut Self) -> Values<'g>,
        otherwise: impl FnOnce(&mut Self) -> Values<'g>,
    ) -> Values<'g> {
        self.attempt(|builder| {
            let condition = builder.scalar(condition, DType::Bool)?;
            builder.choose(&Kind::If { claim: None }, &[condition], then, otherwise)
        })
    }

    /// The same, by a claim about sizes. Each side may rely on its outcome.
    #[track_caller]
    pub fn branch_on_sizes(
        &mut self,
        claim: Claim,
        then: impl FnOnce(&mut Self) -> Values<'g>,
        otherwise: impl FnOnce(&mut Self) -> Values<'g>,
    ) -> Values<'g> {
        self.attempt(|builder| builder.choose(&Kind::If { claim: Some(claim.claim()?) }, &[], then, otherwise))
    }

    /// Replaces `initial` by what `step` makes of it, for as long as `goes_on` gives a bool scalar that is true. The
    /// values must keep their shapes.
    #[track_caller]
    pub fn repeat(
        &mut self,
        initial: &[Value<'g>],
        goes_on: impl FnOnce(&mut Self, &[Value<'g>]) -> Result<Value<'g>, Error>,
        step: impl FnOnce(&mut Self, &[Value<'g>]) -> Values<'g>,
    ) -> Values<'g> {
        self.attempt(|builder| {
            let initial = builder.unwrap_all(initial)?;
            let types: Vec<_> = initial.iter().map(|value| value.ty()).collect();
            let op = builder.inner.create(&Kind::While, &initial, &types);
            let carried = |builder: &Self, region: usize| -> Vec<_> {
                let add = |value: &ir::Value<'g>| op.blocks()[region].add_argument(value.mlir_type(), op.location());
                initial.iter().map(|value| builder.wrap(add(value))).collect()
            };
            builder.fill(op, 0, |builder| Ok(vec![goes_on(builder, &carried(builder, 0))?]))?;
            builder.fill(op, 1, |builder| step(builder, &carried(builder, 1)))?;
            builder.results_of(op)
        })
    }

    fn choose(
        &mut self,
        kind: &Kind,
        operands: &[ir::Value<'g>],
        then: impl FnOnce(&mut Self) -> Values<'g>,
        otherwise: impl FnOnce(&mut Self) -> Values<'g>,
    ) -> Result<Vec<Value<'g>>, Diagnostic> {
        // An op's results are fixed when it is made, and only its branches can tell them.
        let draft = self.inner.create(kind, operands, &[]);
        if let Some(never) = (0..2).find(|&region| self.inner.inside(draft, region).is_none()) {
            draft.erase();
            let taken = if never == 0 { otherwise(self) } else { then(self) };
            return taken.map_err(|error| self.fail_with(error));
        }
        let (first, second) = (self.fill(draft, 0, then)?, self.fill(draft, 1, otherwise)?);
        if first.len() != second.len() {
            return Err(Diagnostic::error(format!(
                "one side gives {} values, the other {}",
                first.len(),
                second.len()
            )));
        }
        let types = first.iter().zip(&second).map(|(a, b)| join(&mut self.inner, a.ty(), b.ty()));
        let types = types.collect::<Result<Vec<_>, _>>()?;
        let op = self.inner.create(kind, operands, &types);
        for (from, to) in draft.blocks().into_iter().zip(op.blocks()) {
            let placeholder = to.end_with(&[], op.location());
            from.ops().into_iter().for_each(|inner| inner.move_before(placeholder));
            placeholder.erase();
        }
        draft.erase();
        self.results_of(op)
    }

    /// Builds one region of `op`, and gives what it yields.
    fn fill(
        &mut self,
        op: Op<'g>,
        region: usize,
        describe: impl FnOnce(&mut Self) -> Values<'g>,
    ) -> Result<Vec<ir::Value<'g>>, Diagnostic> {
        if self.open_regions.len() > MAX_REGION_DEPTH {
            return Err(Diagnostic::error(format!(
                "branches and loops nest deeper than the limit of {MAX_REGION_DEPTH}"
            )));
        }
        let inner = self.inner.inside(op, region).ok_or_else(|| Diagnostic::error("a branch is never taken"))?;
        let outer = std::mem::replace(&mut self.inner, inner);
        self.open_regions.push(self.regions_made);
        self.regions_made += 1;
        let yielded = describe(self).map_err(|error| self.fail_with(error)).and_then(|values| self.unwrap_all(&values));
        if let Ok(values) = &yielded {
            self.inner.create(&Kind::Yield, values, &[]);
        }
        self.open_regions.pop();
        self.inner = outer;
        yielded
    }

    fn results_of(&mut self, op: Op<'g>) -> Result<Vec<Value<'g>>, Diagnostic> {
        self.inner.scope.advance(op)?;
        Ok(op.results().into_iter().map(|result| self.wrap(result)).collect())
    }

    /// Makes a closure's error the builder's own. What this returns only ends the call that ran the closure.
    fn fail_with(&mut self, error: Error) -> Diagnostic {
        Diagnostic::error(self.failure.get_or_insert(error))
    }
}

fn join(builder: &mut IrBuilder<'_>, first: TensorType, second: TensorType) -> Result<TensorType, Diagnostic> {
    if first.element != second.element || first.shape.len() != second.shape.len() {
        return Err(Diagnostic::error(format!("one side gives {first}, the other {second}")));
    }
    let size = |(one, other): (Expr, Expr)| {
        let is_known = one.dims().iter().chain(&other.dims()).all(|dim| builder.scope.is_bound(dim));
        if is_known && builder.facts().equal(&one, &other) {
            return Ok(one);
        }
        builder.declare_dim("u", Constraint::default()).map(|dim| Expr::dim(&dim))
    };
    let shape = first.shape.into_iter().zip(second.shape).map(size).collect::<Result<_, _>>()?;
    Ok(TensorType::new(first.element, shape))
}
