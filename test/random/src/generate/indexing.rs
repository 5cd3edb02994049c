//! Steps that fold, sort, gather and scatter.

use dynopt_dialects::ir::Value;
use dynopt_dialects::{Combiner, Element, Kind, MapFn, TensorType};
use dynopt_shapes::Expr;
use strum::IntoEnumIterator;

use super::Generator;
use crate::data::Contents;

impl<'c> Generator<'c> {
    pub(super) fn combiner(&mut self, element: Element) -> Combiner {
        let all = Combiner::iter().chain([Combiner::Add; 2]);
        self.choose(&all.filter(|combiner| combiner.function().accepts(element)).collect::<Vec<_>>())
    }

    /// Ascending axes, at least one.
    pub(super) fn some_axes(&mut self, rank: usize) -> Vec<usize> {
        let sure = self.rng.usize(..rank);
        (0..rank).filter(|&axis| axis == sure || self.one_in(3)).collect()
    }

    pub(super) fn reduction(&mut self) -> Value<'c> {
        let input = self.pick(1);
        let (combiner, axes) = (self.combiner(input.element()), self.some_axes(input.rank()));
        self.build(Kind::Reduce { combiner, axes }, &[input])
    }

    pub(super) fn scan_or_sort(&mut self) -> Value<'c> {
        if self.rng.bool() {
            let (input, descending) = (self.pick_exact(1), self.rng.bool());
            let mut order = self.build(Kind::Argsort { descending }, &[input]);
            if self.one_in(3) {
                let axis = input.rank() - 1;
                let third = input.shape()[axis].floor_div(3);
                let start = self.choose(&[Expr::int(0), third.clone()]);
                order = self.build(Kind::Slice { axis, start, size: third, step: 1 }, &[order]);
            }
            let shape = order.shape();
            if self.rng.bool() {
                return order;
            }
            let rows: Vec<_> = (0..shape.len() - 1).map(|axis| self.coordinates(axis, &shape)).collect();
            self.pool.push(order);
            return self.build(Kind::Gather { wrap: false }, &[&[input], &rows[..], &[order]].concat());
        }
        let input = self.pick(1);
        let combiner = self.combiner(input.element());
        let totals = self.build(Kind::Scan(combiner), &[input]);
        let mut order: Vec<_> = (0..input.rank()).collect();
        if self.one_in(3) {
            self.rng.shuffle(&mut order);
        }
        self.transpose(totals, &order)
    }

    /// The tensor, padded so that its leading axes are not empty, and indices into them.
    fn indexed(&mut self, mut tensor: Value<'c>, wrap: bool) -> (Value<'c>, Vec<Value<'c>>) {
        let indexed_axes = self.rng.usize(1..=tensor.rank().min(3));
        for axis in 0..indexed_axes {
            tensor = self.padded_to(tensor, axis, 1);
        }
        let (sizes, mut positions) = (tensor.shape(), Vec::new());
        for _ in 0..self.rng.usize(0..=2) {
            let own_size = self.choose(&sizes[..indexed_axes]);
            let other_size = self.size_beside(&[&positions, &sizes[indexed_axes..]].concat());
            positions.push(self.choose(&[own_size, other_size]));
        }
        let indices = sizes[..indexed_axes].iter().map(|size| self.indices(size, &positions, wrap)).collect();
        (tensor, indices)
    }

    fn indices(&mut self, size: &Expr, positions: &[Expr], wrap: bool) -> Value<'c> {
        let ty = TensorType::new(Element::I64, positions.to_vec());
        let counting = (0..positions.len()).find(|&axis| self.builder.facts().holds(&positions[axis].at_most(size)));
        match counting {
            Some(axis) if self.rng.bool() => return self.coordinates(axis, positions),
            _ if self.one_in(4) => return self.size_everywhere(size - 1, positions),
            _ => {}
        }
        let any =
            if self.rng.bool() { self.source(&ty, Contents::Wild) } else { self.stretched_source(&ty, Contents::Tame) };
        let limit = self.size_everywhere(size.clone(), positions);
        let signed = self.map(MapFn::Rem, &[any, limit]);
        if wrap { signed } else { self.map(MapFn::Abs, &[signed]) }
    }

    pub(super) fn gather(&mut self) -> Value<'c> {
        let (source, wrap) = (self.pick(1), self.rng.bool());
        let (source, indices) = self.indexed(source, wrap);
        self.build(Kind::Gather { wrap }, &[&[source], &indices[..]].concat())
    }

    pub(super) fn scatter(&mut self) -> Value<'c> {
        let base = self.pick(1);
        self.scatter_into(base)
    }

    /// Along the leading axes, or along any, between two transposes.
    pub(super) fn scatter_into(&mut self, base: Value<'c>) -> Value<'c> {
        if self.rng.bool() {
            return self.scatter_along_leading_axes(base);
        }
        let mut order: Vec<_> = (0..base.rank()).collect();
        self.rng.shuffle(&mut order);
        let mut back = order.clone();
        order.iter().enumerate().for_each(|(place, &axis)| back[axis] = place);
        let moved = self.transpose(base, &order);
        let updated = self.scatter_along_leading_axes(moved);
        self.transpose(updated, &back)
    }

    fn scatter_along_leading_axes(&mut self, base: Value<'c>) -> Value<'c> {
        let wrap = self.rng.bool();
        let (base, indices) = self.indexed(base, wrap);
        let shape = [&indices[0].shape(), &base.shape()[indices.len()..]].concat();
        let updates = self.operand(&TensorType::new(base.element(), shape));
        let combiner = self.rng.bool().then(|| self.combiner(base.element()));
        self.build(Kind::Scatter { combiner, wrap }, &[&[updates, base], &indices[..]].concat())
    }
}
