//! Views that change nothing, and pairs of views that are one.

use dynopt_dialects::Kind;
use dynopt_dialects::ir::Value;
use dynopt_shapes::Expr;

use super::{Replacement, Simplifier};
use crate::patterns::{as_transpose, broadcast_input, is_unit, permuted, reshape_input};

fn is_zero(size: &Expr) -> bool {
    size.as_int() == Some(0)
}

fn without_leading_units(shape: &[Expr]) -> &[Expr] {
    &shape[shape.iter().take_while(|size| is_unit(size)).count()..]
}

impl<'c> Simplifier<'_, 'c> {
    pub(super) fn shorten_views(&mut self, kind: &Kind, operands: &[Value<'c>]) -> Replacement<'c> {
        let Some(&input) = operands.first() else { return Ok(None) };
        match kind {
            Kind::Reshape(shape) | Kind::Broadcast(shape) if self.0.same_shape(&input.shape(), shape) => {
                Ok(Some(input))
            }
            Kind::Reshape(shape) => reshape_input(input).map(|source| self.reshape(source, shape)).transpose(),
            Kind::Broadcast(shape) => self.shorten_broadcast(input, shape),
            Kind::Transpose(order) => self.shorten_transpose(input, order),
            Kind::Slice { axis, start, size, step: 1 } if is_zero(start) => {
                if self.facts().equal(size, &input.shape()[*axis]) {
                    return Ok(Some(input));
                }
                let is_iota = matches!(input.definition(), Some((Kind::Iota(_), _)));
                is_iota.then(|| self.build(Kind::Iota(size.clone()), &[])).transpose()
            }
            Kind::Window { size, stride: 1, .. } if is_unit(size) => {
                self.reshape(input, &[input.shape(), vec![size.clone()]].concat()).map(Some)
            }
            Kind::Pad { before, after, .. } if is_zero(before) && is_zero(after) => Ok(Some(input)),
            Kind::Concat { axis } => {
                let parts: Vec<_> = operands.iter().copied().filter(|part| !is_zero(&part.shape()[*axis])).collect();
                match parts[..] {
                    [] => Ok(Some(input)),
                    [only] => Ok(Some(only)),
                    _ => (parts.len() < operands.len()).then(|| self.build(kind.clone(), &parts)).transpose(),
                }
            }
            _ => Ok(None),
        }
    }

    fn shorten_broadcast(&mut self, input: Value<'c>, shape: &[Expr]) -> Replacement<'c> {
        let from = input.shape();
        let core = without_leading_units(&from);
        let with_fewer_units =
            |source: &Value<'c>| source.rank() <= from.len() && without_leading_units(&source.shape()) == core;
        if let Some(source) = broadcast_input(input).or(reshape_input(input).filter(with_fewer_units)) {
            return self.broadcast(source, shape).map(Some);
        }
        (core == without_leading_units(shape)).then(|| self.reshape(input, shape)).transpose()
    }

    fn shorten_transpose(&mut self, input: Value<'c>, order: &[usize]) -> Replacement<'c> {
        if let Some((source, first)) = as_transpose(input) {
            return self.transpose(source, &permuted(&first, order)).map(Some);
        }
        let shape = input.shape();
        let keeps_elements_in_order = order.iter().filter(|&&axis| !is_unit(&shape[axis])).is_sorted();
        keeps_elements_in_order.then(|| self.reshape(input, &permuted(&shape, order))).transpose()
    }
}
