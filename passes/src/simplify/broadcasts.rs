//! Moves a broadcast after its user, which then works on less data.

use dynopt_dialects::ir::Value;
use dynopt_dialects::{Kind, Result};
use dynopt_shapes::Expr;

use super::{Replacement, Simplifier};
use crate::patterns::{axes_of_runs, broadcast_input, is_unit, permuted, stretched_axes};

/// A broadcast, with its input's shape filled up to the rank of its result.
struct Stretch<'c> {
    input: Value<'c>,
    from: Vec<Expr>,
    to: Vec<Expr>,
}

impl<'c> Stretch<'c> {
    fn of(value: Value<'c>) -> Option<Self> {
        let (input, to) = (broadcast_input(value)?, value.shape());
        let from = [vec![Expr::int(1); to.len() - input.rank()], input.shape()].concat();
        Some(Self { input, from, to })
    }
}

impl<'c> Simplifier<'_, 'c> {
    pub(super) fn delay_broadcast(&mut self, kind: &Kind, operands: &[Value<'c>]) -> Replacement<'c> {
        match (kind, operands) {
            (Kind::Constant { value, shape }, _) if !shape.iter().all(is_unit) => {
                let Some(scalar) = value.reshaped(Vec::new()) else { return Ok(None) };
                let scalar = self.0.constant(scalar)?;
                self.broadcast(scalar, shape).map(Some)
            }
            (Kind::Matmul, &[lhs, rhs]) => self.merge_batch_into_rows(lhs, rhs),
            _ if kind.is_elementwise() => self.compute_before_broadcast(kind, operands),
            (_, &[input]) if kind.is_view() => match Stretch::of(input) {
                Some(stretch) => self.view_before_broadcast(kind, input, &stretch),
                None => Ok(None),
            },
            _ => Ok(None),
        }
    }

    fn compute_before_broadcast(&mut self, kind: &Kind, operands: &[Value<'c>]) -> Replacement<'c> {
        let Some(stretches) = operands.iter().map(|&operand| Stretch::of(operand)).collect::<Option<Vec<_>>>() else {
            return Ok(None);
        };
        let shape = &stretches[0].to;
        let size = |axis: usize| {
            let is_repeated = stretches.iter().all(|stretch| is_unit(&stretch.from[axis]));
            if is_repeated { Expr::int(1) } else { shape[axis].clone() }
        };
        let small: Vec<_> = (0..shape.len()).map(size).collect();
        if small == *shape {
            return Ok(None);
        }
        let rank = stretches.iter().map(|stretch| stretch.input.rank()).max().unwrap_or(0);
        let small = &small[shape.len() - rank..];
        let inputs: Vec<_> =
            stretches.iter().map(|stretch| self.broadcast(stretch.input, small)).collect::<Result<_>>()?;
        let result = self.build(kind.clone(), &inputs)?;
        self.broadcast(result, shape).map(Some)
    }

    fn view_before_broadcast(&mut self, view: &Kind, broadcast: Value<'c>, stretch: &Stretch<'c>) -> Replacement<'c> {
        let Some(stretched) = stretched_axes(&stretch.from, &stretch.to, self.facts()) else {
            return Ok(None);
        };
        let (views, shape) = match view {
            Kind::Transpose(order) => {
                (vec![Kind::Reshape(stretch.from.clone()), view.clone()], permuted(&stretch.to, order))
            }
            Kind::Reshape(shape) => match self.reshaped_input(&stretch.to, &stretched, shape) {
                Some(small) => (vec![Kind::Reshape(small)], shape.clone()),
                None => return Ok(None),
            },
            Kind::Slice { axis, .. } | Kind::Window { axis, .. } => {
                let mut small = stretch.from.clone();
                let is_repeated = stretched[*axis];
                small.extend((is_repeated && matches!(view, Kind::Window { .. })).then(|| Expr::int(1)));
                let views = std::iter::once(Kind::Reshape(small)).chain((!is_repeated).then(|| view.clone()));
                (views.collect(), view.infer(&[broadcast.ty()], self.facts())?.ty.shape)
            }
            _ => return Ok(None),
        };
        let small = self.view(stretch.input, &views)?;
        self.broadcast(small, &shape).map(Some)
    }

    /// The shape that broadcasts to `reshaped`, unless the reshape mixes repeated axes with others.
    fn reshaped_input(&self, shape: &[Expr], stretched: &[bool], reshaped: &[Expr]) -> Option<Vec<Expr>> {
        let axes: Vec<_> = (0..shape.len()).filter(|&axis| !is_unit(&shape[axis])).collect();
        let runs: Vec<_> = axes.chunk_by(|&a, &b| stretched[a] == stretched[b]).collect();
        let sizes: Vec<_> = runs.iter().map(|run| permuted(shape, run)).collect();
        let mut small = reshaped.to_vec();
        for (run, new_axes) in runs.iter().zip(axes_of_runs(&sizes, reshaped, self.facts())?) {
            if stretched[run[0]] {
                small[new_axes].fill(Expr::int(1));
            }
        }
        Some(small)
    }

    /// Products with one shared right operand are one product with more rows.
    fn merge_batch_into_rows(&mut self, lhs: Value<'c>, rhs: Value<'c>) -> Replacement<'c> {
        let Some(stretch) = Stretch::of(rhs).filter(|_| rhs.element().is_float()) else { return Ok(None) };
        let batch_rank = stretch.to.len() - 2;
        if batch_rank == 0 || !stretch.from[..batch_rank].iter().all(is_unit) {
            return Ok(None);
        }
        let matrix = self.reshape(stretch.input, &stretch.from[batch_rank..])?;
        let matrix = self.broadcast(matrix, &stretch.to[batch_rank..])?;
        let mut shape = lhs.shape();
        let depth = shape.pop().expect("a matrix has columns");
        let rows = self.reshape(lhs, &[Expr::product(&shape), depth])?;
        let product = self.build(Kind::Matmul, &[rows, matrix])?;
        shape.push(stretch.to[batch_rank + 1].clone());
        self.reshape(product, &shape).map(Some)
    }
}
