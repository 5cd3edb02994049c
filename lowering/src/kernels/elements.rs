//! The element of any value of a group at a symbolic position. Asking for the root's pulls in all that is fused.

use std::collections::HashMap;

use dynopt_dialects::ir::Value;
use dynopt_dialects::{Combiner, Kind};
use dynopt_passes::ROW_AXES;
use dynopt_passes::index::Index;
use dynopt_shapes::Expr;

use super::Kernel;
use super::positions::Lanes;
use crate::code::{Num, Reg};
use crate::math;

/// Values that the kernel has already computed for the current position, such as a row's reductions.
pub(super) type Given<'c> = HashMap<Value<'c>, Reg<'c>>;

/// Emits elements into one block of code.
pub(super) struct Elements<'k, 'c> {
    pub kernel: &'k Kernel<'c>,
    pub lanes: Lanes<'c>,
    given: &'k Given<'c>,
    emitted: HashMap<(Value<'c>, Vec<Index>), Reg<'c>>,
}

impl<'c> Kernel<'c> {
    /// Computes elements of the result and stores them.
    pub fn write(&self, root: Value<'c>, position: &[Index], lanes: Lanes<'c>, given: &Given<'c>) {
        let element = self.element(root, position, lanes, given);
        self.store(&self.indexing().flatten(position, &root.shape()), element, lanes);
    }

    /// The epilogue of a matrix product: the rest of the group, on sums at a position of the product.
    pub fn write_product(&self, product: Value<'c>, position: &[Index], sums: Reg<'c>, lanes: Lanes<'c>) {
        let (root, shape, given) = (self.root(), product.shape(), Given::from([(product, sums)]));
        let element = self.element(root, &self.indexing().reshape(position, &shape, &root.shape()), lanes, &given);
        self.store(&self.indexing().flatten(position, &shape), element, lanes);
    }

    /// The values of a row group that a row has one of. `fold` reduces the part of a value that starts at a position.
    pub fn row_values(
        &self,
        row: &[Index],
        fold: impl Fn(Value<'c>, &[Index], Combiner, &Given<'c>) -> Reg<'c>,
    ) -> Given<'c> {
        let (shape, mut given) = (self.root().shape(), Given::new());
        for op in self.group.blocks()[0].ops().into_iter().filter(|op| op.has(ROW_AXES)) {
            let position = self.indexing().reshape(row, &shape[..row.len()], &op.result().shape());
            let value = match op.kind() {
                Some(Kind::Reduce { combiner, .. }) => fold(op.operand(0), &position, combiner, &given),
                _ => self.element(op.result(), &position, Lanes::ONE, &given),
            };
            given.insert(op.result(), value);
        }
        given
    }

    /// For a row group's result, how many of its axes number the rows.
    pub fn row_axes(&self, value: Value<'c>) -> Option<usize> {
        self.group.get::<i64>(ROW_AXES).filter(|_| value == self.root()).map(|axes| axes as usize)
    }

    /// The number of elements in the result, or in the input of a reduction if that is more.
    pub fn work(&self, root: Value<'c>) -> Expr {
        let reductions = self.group.blocks()[0].ops().into_iter().filter(|op| op.name() == "dyn.reduce");
        reductions.fold(self.product(&root.shape()), |work, op| work.maximum(self.product(&op.operand(0).shape())))
    }
    pub fn element(&self, value: Value<'c>, position: &[Index], lanes: Lanes<'c>, given: &Given<'c>) -> Reg<'c> {
        self.elements(lanes, given).at(value, position)
    }

    pub fn elements<'k>(&'k self, lanes: Lanes<'c>, given: &'k Given<'c>) -> Elements<'k, 'c> {
        Elements { kernel: self, lanes, given, emitted: HashMap::new() }
    }
}

/// The part of a pad or concat that lies along one axis from `start`, for `size` elements.
pub(super) struct Piece<'c> {
    pub value: Value<'c>,
    pub start: Expr,
    pub size: Expr,
}

impl<'c> Piece<'c> {
    pub fn all(kind: &Kind, operands: &[Value<'c>]) -> Vec<Self> {
        let (axis, mut start, parts) = match kind {
            Kind::Pad { axis, before, .. } => (*axis, before.clone(), &operands[..1]),
            Kind::Concat { axis } => (*axis, Expr::int(0), operands),
            _ => return Vec::new(),
        };
        let piece = |&value: &Value<'c>| {
            let size = value.shape().swap_remove(axis);
            let end = &start + &size;
            Self { value, start: std::mem::replace(&mut start, end), size }
        };
        parts.iter().map(piece).filter(|piece| piece.size.as_int() != Some(0)).collect()
    }
}

impl<'c> Elements<'_, 'c> {
    /// A scalar, where the element is the same in all lanes.
    pub fn at(&mut self, value: Value<'c>, position: &[Index]) -> Reg<'c> {
        let key = (value, position.to_vec());
        if let Some(&known) = self.given.get(&value).or_else(|| self.emitted.get(&key)) {
            return known;
        }
        let element = self.compute(value, position);
        self.emitted.insert(key, element);
        element
    }

    /// For an inner block of code.
    pub fn inner(&self, lanes: Lanes<'c>) -> Self {
        Self { lanes, emitted: HashMap::new(), ..*self }
    }

    fn compute(&mut self, value: Value<'c>, position: &[Index]) -> Reg<'c> {
        let kernel = self.kernel;
        let Some((kind, operands)) = value.definition() else {
            let element = kernel.indexing().flatten(position, &value.shape());
            return kernel.load(kernel.operands[&value], Num::of(value.element()), &element, self.lanes);
        };
        match &kind {
            _ if kind.is_view() => self.at(operands[0], &kernel.indexing().through(value, position)),
            Kind::Constant { value, .. } => math::constant(kernel.code, value),
            Kind::Size(size) => kernel.wide_size(size),
            Kind::Iota(_) => kernel.each_lane(&position[0], self.lanes).resize(Num::I64, false),
            Kind::Map(function) => {
                let arguments: Vec<_> = operands.iter().map(|&operand| self.at(operand, position)).collect();
                math::apply(*function, operands[operands.len() - 1].element(), &arguments)
            }
            Kind::Cast(to) => math::cast(self.at(operands[0], position), operands[0].element(), *to),
            Kind::Bitcast(to) => self.at(operands[0], position).bitcast(Num::of(*to)),
            Kind::Pad { axis, .. } => {
                let fill = self.at(operands[1], &[]);
                self.pieces(&Piece::all(&kind, &operands), *axis, position, fill)
            }
            Kind::Concat { axis } => self.pieces(&Piece::all(&kind, &operands), *axis, position, self.zero(value)),
            Kind::Gather { wrap } => self.gather(value, *wrap, position),
            Kind::Reduce { combiner, axes } => {
                let (input, element) = (operands[0], value.element());
                let sizes: Vec<_> = axes.iter().map(|&axis| input.shape().swap_remove(axis)).collect();
                let identity = math::constant(kernel.code, &combiner.identity(element)).splat(self.lanes_at(position));
                kernel.fold_positions(&sizes, *combiner, element, identity, &|folded| {
                    let mut full = position.to_vec();
                    axes.iter().zip(folded).for_each(|(&axis, index)| full.insert(axis, index.clone()));
                    self.inner(self.lanes).at(input, &full)
                })
            }
            _ => unreachable!("dyn.{} is computed by its own kernel", kind.mnemonic()),
        }
    }

    pub fn zero(&self, like: Value<'c>) -> Reg<'c> {
        self.kernel.code.number(Num::of(like.element()), 0.0)
    }

    /// The lanes that an element at this position needs.
    pub fn lanes_at(&self, position: &[Index]) -> usize {
        if position.iter().all(|index| self.kernel.is_uniform(index, self.lanes)) { 1 } else { self.lanes.count }
    }

    fn pieces(&mut self, pieces: &[Piece<'c>], axis: usize, position: &[Index], outside: Reg<'c>) -> Reg<'c> {
        let (kernel, indexing) = (self.kernel, self.kernel.indexing());
        let mut result = outside;
        for piece in pieces {
            let mut within = position.to_vec();
            within[axis] = indexing.shift(&position[axis], &-&piece.start);
            if indexing.is_at_least(&within[axis], &Expr::int(0)) && indexing.is_below(&within[axis], &piece.size) {
                return self.at(piece.value, &within);
            }
            let is_inside = kernel.each_lane(&within[axis], self.lanes).unsigned_lt(kernel.size(&piece.size));
            result = self
                .only_where(is_inside, result.splat(self.lanes_at(position)), |inner| inner.at(piece.value, &within));
        }
        result
    }

    /// Computes an element, and reads memory, only for the lanes in which `condition` holds.
    pub fn only_where(
        &self,
        condition: Reg<'c>,
        otherwise: Reg<'c>,
        then: impl FnOnce(&mut Self) -> Reg<'c>,
    ) -> Reg<'c> {
        let code = self.kernel.code;
        if condition.lanes == 1 {
            return code.when_or(condition, otherwise, || then(&mut self.inner(self.lanes)));
        }
        let mask = self.lanes.mask.map_or(condition, |mask| mask & condition);
        code.when_or(mask.any(), otherwise.splat(condition.lanes), || {
            then(&mut self.inner(Lanes { mask: Some(mask), ..self.lanes })).when_or(condition, otherwise)
        })
    }
}
