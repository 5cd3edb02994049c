//! Choosing between two computations as the program runs.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use dynopt_dialects::{Element, Kind, Result, TensorType};
use dynopt_shapes::{Constraint, Expr, Range, Truth};

use super::{Emitter, Operand, Tensor};

pub enum Choice<'e> {
    /// The condition always has this value, and nothing has been emitted.
    Always(bool),
    Open(Vec<Tensor<'e>>),
}

/// The types that a branch gives, with the bounds that each size has at the end of the branch.
struct Branch {
    types: Vec<TensorType>,
    ranges: HashMap<Expr, Range>,
}

impl<'e> Emitter<'e> {
    /// Builds a `dyn.if`. `body` emits the branch for each value of the condition. An error leaves nothing behind.
    pub fn choose(
        &'e self,
        condition: Operand<'e>,
        mut body: impl FnMut(bool) -> Result<Vec<Tensor<'e>>>,
    ) -> Result<Choice<'e>> {
        let (claim, condition) = match condition {
            Operand::Bool(claim) => match self.facts().prove(&claim) {
                Truth::Unknown => (Some(claim), None),
                truth => return Ok(Choice::Always(truth == Truth::True)),
            },
            other => (None, Some(self.tensor(other, Element::Bool).reshape(&[])?.value)),
        };
        // An op's results are fixed when it is made, and only the branches can tell them. So the branches are built in
        // a draft, and then moved.
        let kind = Kind::If { claim };
        let draft = self.builder().create(&kind, condition.as_slice(), &[]);
        let mut branch = |region| {
            self.inside(draft, region, || {
                let values = body(region == 0)?;
                self.end_region(&values);
                let sizes = values.iter().flat_map(|value| value.shape());
                let ranges = sizes.map(|size| (size.clone(), self.facts().range(&size))).collect();
                Ok(Branch { types: values.iter().map(|value| value.ty()).collect(), ranges })
            })
        };
        let branches = branch(0).and_then(|first| Ok((first, branch(1)?))).inspect_err(|_| draft.erase())?;
        let (Some(first), Some(second)) = &branches else {
            draft.erase();
            return Ok(Choice::Always(branches.0.is_some()));
        };
        let types = joined_types(self, first, second).inspect_err(|_| draft.erase())?;
        let op = self.builder().create(&kind, condition.as_slice(), &types);
        for (from, to) in draft.blocks().into_iter().zip(op.blocks()) {
            let anchor = to.end_with(&from.yielded(), op.location());
            from.ops().split_last().into_iter().flat_map(|(_, body)| body).for_each(|inner| inner.move_before(anchor));
        }
        draft.erase();
        self.builder().scope.advance(op)?;
        Ok(Choice::Open(self.results_of(op)))
    }
}

/// The types of a choice's results: a new dim wherever the branches may differ.
fn joined_types(emit: &Emitter<'_>, first: &Branch, second: &Branch) -> Result<Vec<TensorType>> {
    ensure!(first.types.len() == second.types.len(), "the branches give different numbers of results");
    let mut new_dims: HashMap<_, Expr> = HashMap::new();
    let mut types = Vec::new();
    for (a, b) in first.types.iter().zip(&second.types) {
        ensure!(a.element == b.element && a.shape.len() == b.shape.len(), "one branch gives {a}, the other {b}");
        let mut shape = Vec::new();
        for sizes @ (one, other) in a.shape.iter().zip(&b.shape) {
            if emit.has_value(one) && emit.has_value(other) && emit.equal(one, other) {
                shape.push(one.clone());
                continue;
            }
            if let Entry::Vacant(new) = new_dims.entry(sizes) {
                let (one, other) = (first.ranges[one], second.ranges[other]);
                let min = one.min.min(other.min).unwrap_or(0).max(0);
                let max = one.max.zip(other.max).map(|(one, other)| one.max(other));
                let dim = emit.builder().declare_dim("u", Constraint { min, max, ..Constraint::default() })?;
                new.insert(Expr::dim(&dim));
            }
            shape.push(new_dims[&sizes].clone());
        }
        types.push(TensorType::new(a.element, shape));
    }
    Ok(types)
}
