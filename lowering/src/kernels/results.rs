//! Writing a group's results.

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Combiner, Kind, Opcode, Result};
use dynopt_passes::index::Index;
use dynopt_passes::{ROW_AXES, row_axes};
use dynopt_shapes::Expr;

use super::elements::{Elements, Given};
use super::positions::Lanes;
use super::{Kernel, unsuitable};
use crate::code::Reg;

/// A value that the kernel stores, and where.
#[derive(Clone, Copy)]
pub(super) struct Root<'c> {
    pub value: Value<'c>,
    pub buffer: Reg<'c>,
}

/// The loops of a row group.
pub(super) struct Rows<'c> {
    pub shape: Vec<Expr>,
    /// Results of one shape are written in one loop. Each set comes with how many of its axes number the rows.
    pub sets: Vec<(Vec<Root<'c>>, usize)>,
}

pub(super) fn values<'c>(roots: &[Root<'c>]) -> Vec<Value<'c>> {
    roots.iter().map(|root| root.value).collect()
}

/// What an anchor's kernel gives to the epilogue: its result, or the one view through which the group sees that.
pub(super) fn shown(anchor: Op<'_>) -> Value<'_> {
    match anchor.result().users()[..] {
        [view] if view.is(Opcode::Slice) || view.is(Opcode::Transpose) => view.result(),
        _ => anchor.result(),
    }
}

/// Where that starts in the last axis of a sort's result.
pub(super) fn first_shown(sort: Op<'_>) -> Expr {
    if let Some((Kind::Slice { start, .. }, _)) = shown(sort).definition() { start } else { Expr::int(0) }
}

impl<'c> Elements<'_, 'c> {
    /// The elements of some results that are all as large as `shape`.
    pub fn of_roots(&mut self, roots: &[Root<'c>], shape: &[Expr], position: &[Index]) -> Vec<Reg<'c>> {
        let indexing = self.kernel.indexing();
        roots.iter().map(|root| self.at(root.value, &indexing.reshape(position, shape, &root.value.shape()))).collect()
    }

    /// A result may lie over an operand, so all are computed before any is stored.
    pub fn write(&mut self, roots: &[Root<'c>], shape: &[Expr], position: &[Index]) {
        let (computed, flat) = (self.of_roots(roots, shape, position), self.kernel.indexing().flatten(position, shape));
        roots
            .iter()
            .zip(computed)
            .for_each(|(root, element)| self.kernel.store(root.buffer, &flat, element, self.lanes));
    }
}

impl<'c> Kernel<'c> {
    /// Computes elements of some results that are all as large as `shape`, and stores them.
    pub fn write(&self, roots: &[Root<'c>], shape: &[Expr], position: &[Index], lanes: Lanes<'c>, given: &Given<'c>) {
        self.elements(lanes, given).write(roots, shape, position);
    }

    /// Runs the rest of the group on elements that its anchor has computed.
    pub fn write_epilogue(&self, anchor: Value<'c>, position: &[Index], elements: Reg<'c>, lanes: Lanes<'c>) {
        self.write(&self.roots, &anchor.shape(), position, lanes, &Given::from([(anchor, elements)]));
    }

    /// For an anchor with no epilogue: the order in which the result holds its axes, of which the last stays last. It
    /// may be stored as another type.
    pub fn stored_order(&self, op: Op<'c>) -> Result<Vec<usize>> {
        let uncast = |value: Value<'c>| value.made_by(Opcode::Cast).map_or(value, Op::input);
        let (root, rank) = (uncast(self.roots[0].value), op.result().rank());
        match root.definition() {
            _ if root == op.result() => Ok((0..rank).collect()),
            Some((Kind::Transpose(order), inputs))
                if uncast(inputs[0]) == op.result() && order[rank - 1] == rank - 1 =>
            {
                Ok(order)
            }
            _ => Err(unsuitable(op)),
        }
    }

    /// Stores elements of such an anchor.
    pub fn write_in_order(&self, order: &[usize], position: &[Index], elements: Reg<'c>, lanes: Lanes<'c>) {
        let (root, stored) =
            (self.roots[0].value, order.iter().map(|&axis| position[axis].clone()).collect::<Vec<_>>());
        let given = Given::from([(self.anchor.expect("there is one").result(), elements)]);
        self.write(&self.roots, &root.shape(), &stored, lanes, &given);
    }

    /// `None` unless this is a row group.
    pub fn rows(&self) -> Option<Rows<'c>> {
        let (axes, mut sets) = (row_axes(self.group)?, Vec::<(Vec<Root<'c>>, usize)>::new());
        for (&root, &axes) in self.roots.iter().zip(&axes) {
            match sets.iter_mut().find(|set| set.0[0].value.shape() == root.value.shape() && set.1 == axes) {
                Some(set) => set.0.push(root),
                None => sets.push((vec![root], axes)),
            }
        }
        Some(Rows { shape: self.roots[0].value.shape()[..axes[0]].to_vec(), sets })
    }

    /// The values of a row group that a row has one of. `fold` reduces the part of a value that starts at a position.
    pub fn row_values(
        &self,
        rows: &Rows<'c>,
        row: &[Index],
        fold: impl Fn(Value<'c>, &[Index], Combiner, &Given<'c>) -> Reg<'c>,
    ) -> Given<'c> {
        let mut given = Given::new();
        for op in self.group.blocks()[0].ops().into_iter().filter(|op| op.has(ROW_AXES)) {
            let position = self.indexing().reshape(row, &rows.shape, &op.result().shape());
            let value = match op.kind() {
                Some(Kind::Reduce { combiner, .. }) => fold(op.input(), &position, combiner, &given),
                _ => self.element(op.result(), &position, Lanes::ONE, &given),
            };
            given.insert(op.result(), value);
        }
        given
    }

    /// The number of elements in the largest result.
    pub fn most_elements(&self) -> Expr {
        let mut counts: Vec<_> = self.roots.iter().map(|root| self.product(&root.value.shape())).collect();
        counts.dedup();
        counts.into_iter().reduce(|most, count| most.maximum(count)).expect("a group has a result")
    }

    /// That number, or the steps of a reduction if they are more.
    pub fn work(&self) -> Expr {
        let costs = self.group.blocks()[0].ops().into_iter().filter(|op| op.is_reduction()).filter_map(Op::cost);
        costs.fold(self.most_elements(), |work, cost| work.maximum(self.product(cost.factors().unwrap_or_default())))
    }
}

/// One row of an anchor that works along the last axis of its input.
pub(super) struct Row<'k, 'c> {
    kernel: &'k Kernel<'c>,
    op: Op<'c>,
    leading: Vec<Index>,
    pub length: Expr,
}

impl<'k, 'c> Row<'k, 'c> {
    /// The sizes that number the rows.
    pub fn all(op: Op<'c>) -> Vec<Expr> {
        op.result().shape().split_last().expect("the op has a last axis").1.to_vec()
    }

    pub fn at(kernel: &'k Kernel<'c>, op: Op<'c>, digits: &[Reg<'c>]) -> Self {
        let length = op.result().shape().pop().expect("the op has a last axis");
        Self { kernel, op, leading: kernel.bind_all(digits, &Self::all(op)), length }
    }

    pub fn numbered(kernel: &'k Kernel<'c>, op: Op<'c>, number: Reg<'c>) -> Self {
        Self::at(kernel, op, &kernel.digits(number, &Self::all(op)))
    }

    pub fn position(&self, column: &Index) -> Vec<Index> {
        [&self.leading, std::slice::from_ref(column)].concat()
    }

    pub fn read(&self, column: Reg<'c>) -> Reg<'c> {
        let position = self.position(&self.kernel.bind(column, &self.length));
        self.kernel.element(self.op.input(), &position, Lanes::ONE, &Given::new())
    }

    pub fn write(&self, column: Reg<'c>, element: Reg<'c>) {
        let position = self.position(&self.kernel.bind(column, &self.length));
        self.kernel.write_epilogue(self.op.result(), &position, element, Lanes::ONE);
    }
}
