//! Where the rows lie in a tensor's shape.

use std::collections::VecDeque;

use dynopt_dialects::ir::Value;
use dynopt_dialects::{Result, Scope};
use dynopt_shapes::{Expr, Facts};

use crate::patterns::{broadcast_input, inverse, is_unit, moving, permuted, stretched_axes};
use crate::simplify::Simplifier;

/// How many rows there are.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Grid {
    pub sequences: Expr,
    pub length: Expr,
}

/// An axis is the product of some of these, as `[batch*length, width]` has two in its first.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Factor {
    /// Left out where there is only ever one sequence.
    Sequence,
    Position,
    Other(Expr),
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Layout {
    pub grid: Grid,
    /// Empty for an axis that lies within a row.
    pub axes: Vec<Vec<Factor>>,
}

impl Grid {
    pub fn new(sequences: impl Into<Expr>, length: impl Into<Expr>) -> Self {
        Self { sequences: sequences.into(), length: length.into() }
    }

    pub fn shape(&self) -> [Expr; 2] {
        [self.sequences.clone(), self.length.clone()]
    }

    fn size(&self, factor: &Factor) -> Expr {
        match factor {
            Factor::Sequence => self.sequences.clone(),
            Factor::Position => self.length.clone(),
            Factor::Other(size) => size.clone(),
        }
    }

    fn product(&self, factors: &[Factor]) -> Expr {
        Expr::product(&factors.iter().map(|factor| self.size(factor)).collect::<Vec<_>>())
    }
}

pub(super) fn quotient(size: &Expr, divisor: &Expr, facts: &Facts) -> Option<Expr> {
    if size == divisor { Some(Expr::int(1)) } else { Some(facts.simplify(&facts.exact_div(size, divisor)?)) }
}

impl Layout {
    /// With the positions, and the sequences if there may be several, each on an axis of its own.
    pub fn on_axes(shape: &[Expr], sequence: Option<usize>, position: usize) -> Self {
        let sequence = sequence.filter(|&axis| !is_unit(&shape[axis]));
        let mut axes = vec![Vec::new(); shape.len()];
        axes[position].push(Factor::Position);
        sequence.into_iter().for_each(|axis| axes[axis].push(Factor::Sequence));
        Self { grid: Grid::new(sequence.map_or(Expr::int(1), |axis| shape[axis].clone()), &shape[position]), axes }
    }

    pub fn with_axes(&self, axes: Vec<Vec<Factor>>) -> Self {
        Self { grid: self.grid.clone(), axes }
    }

    pub fn axis_of(&self, factor: &Factor) -> Option<usize> {
        self.axes.iter().position(|axis| axis.contains(factor))
    }

    pub fn position_axis(&self) -> usize {
        self.axis_of(&Factor::Position).expect("a layout has positions")
    }

    /// Whether it is proved to describe the shape, with sizes that are known here.
    pub fn fits(&self, shape: &[Expr], scope: &Scope) -> bool {
        let fits = |(axis, size): (&Vec<Factor>, &Expr)| {
            let product = self.grid.product(axis);
            axis.is_empty()
                || (product.dims().iter().all(|dim| scope.is_bound(dim))
                    && (product == *size || scope.facts.equal(&product, size)))
        };
        self.axes.len() == shape.len() && self.axes.iter().zip(shape).all(fits)
    }

    /// The shape that a tensor has with other rows.
    pub fn resized(&self, shape: &[Expr], grid: &Grid) -> Vec<Expr> {
        let size =
            |(axis, size): (&Vec<Factor>, &Expr)| if axis.is_empty() { size.clone() } else { grid.product(axis) };
        self.axes.iter().zip(shape).map(size).collect()
    }

    fn factors(&self, shape: &[Expr]) -> Vec<Factor> {
        let of_axis = |(axis, size): (&Vec<Factor>, &Expr)| match axis.is_empty() {
            true => vec![Factor::Other(size.clone())],
            false => axis.clone(),
        };
        self.axes.iter().zip(shape).flat_map(of_axis).collect()
    }

    /// The same rows under another shape. `None` if that splits the sequences or the positions over two axes.
    pub fn reshaped(&self, from: &[Expr], to: &[Expr], facts: &Facts) -> Option<Self> {
        let mut pending = VecDeque::new();
        for factor in self.factors(from) {
            match (pending.back_mut(), factor) {
                (_, Factor::Other(size)) if is_unit(&size) => {}
                (Some(Factor::Other(before)), Factor::Other(size)) => *before = facts.simplify(&(&*before * size)),
                (_, factor) => pending.push_back(factor),
            }
        }
        let mut axes = Vec::new();
        for size in to {
            let (mut left, mut axis) = (size.clone(), Vec::new());
            while !is_unit(&left) {
                let factor = pending.pop_front()?;
                if let Some(rest) = quotient(&left, &self.grid.size(&factor), facts) {
                    axis.push(factor);
                    left = rest;
                } else {
                    let Factor::Other(whole) = factor else { return None };
                    pending.push_front(Factor::Other(quotient(&whole, &left, facts)?));
                    axis.push(Factor::Other(std::mem::replace(&mut left, Expr::int(1))));
                }
            }
            let has_rows = axis.iter().any(|factor| !matches!(factor, Factor::Other(_)));
            axes.push(if has_rows { axis } else { Vec::new() });
        }
        pending.is_empty().then(|| self.with_axes(axes))
    }

    /// A shape with an axis for each factor, and the order that brings the sequences and the positions to its front.
    pub fn factored(&self, shape: &[Expr], grid: &Grid) -> (Vec<Expr>, Vec<usize>) {
        let mut factors = self.factors(shape);
        if !factors.contains(&Factor::Sequence) {
            factors.insert(0, Factor::Sequence);
        }
        let mut order: Vec<_> = (0..factors.len()).collect();
        order.sort_by_key(|&axis| (factors[axis] != Factor::Sequence, factors[axis] != Factor::Position));
        (factors.iter().map(|factor| grid.size(factor)).collect(), order)
    }

    /// A view as `[sequences, length, ...]`, of a tensor that has the rows of `grid`.
    pub fn rows_first<'c>(&self, emit: &mut Simplifier<'_, 'c>, value: Value<'c>, grid: &Grid) -> Result<Value<'c>> {
        let (factored, order) = self.factored(&value.shape(), grid);
        let factored = emit.reshape(value, &factored)?;
        emit.transpose(factored, &order)
    }

    /// A view as `[sequences, ..., queries, keys]`, of the mask of an attention whose queries have this layout.
    pub fn mask_by_sequence<'c>(&self, emit: &mut Simplifier<'_, 'c>, mask: Value<'c>) -> Result<Value<'c>> {
        let rows = self.rows_first(emit, mask, &self.grid)?;
        emit.transpose(rows, &moving(rows.rank(), 1, rows.rank() - 2))
    }

    /// Undoes [`Self::rows_first`]. `like` is the shape that is wanted, but for its rows.
    pub fn rows_back<'c>(&self, emit: &mut Simplifier<'_, 'c>, rows: Value<'c>, like: &[Expr]) -> Result<Value<'c>> {
        let grid = Grid::new(&rows.shape()[0], &rows.shape()[1]);
        let order = self.factored(like, &grid).1;
        let factored = emit.transpose(rows, &inverse(&order))?;
        emit.reshape(factored, &self.resized(like, &grid))
    }

    /// The rows that two index matrices name by their sequence and their position.
    pub fn gather<'c>(
        &self,
        emit: &mut Simplifier<'_, 'c>,
        value: Value<'c>,
        indices: [Value<'c>; 2],
    ) -> Result<Value<'c>> {
        let rows = self.rows_first(emit, value, &self.grid)?;
        let picked = gather_rows(emit, rows, indices)?;
        self.rows_back(emit, picked, &value.shape())
    }

    pub fn transposed(&self, order: &[usize]) -> Self {
        self.with_axes(permuted(&self.axes, order))
    }
}

/// The input of a broadcast, with as many axes as its result. Any other value as it is.
pub(super) fn unstretched<'c>(emit: &mut Simplifier<'_, 'c>, value: Value<'c>) -> Result<Value<'c>> {
    let is_plain = |input: &Value<'c>| stretched_axes(&input.shape(), &value.shape(), emit.facts()).is_some();
    let Some(input) = broadcast_input(value).filter(is_plain) else { return Ok(value) };
    emit.reshape(input, &[vec![Expr::int(1); value.rank() - input.rank()], input.shape()].concat())
}

/// A gather on the first two axes that leaves a broadcast outside, so that it copies nothing twice.
fn gather_rows<'c>(emit: &mut Simplifier<'_, 'c>, rows: Value<'c>, indices: [Value<'c>; 2]) -> Result<Value<'c>> {
    let small = unstretched(emit, rows)?;
    let (shape, mut operands) = (small.shape(), vec![small]);
    let varying: Vec<_> = (0..2).filter(|&axis| !is_unit(&shape[axis])).collect();
    let mut picked = small;
    if !varying.is_empty() {
        operands[0] = emit.reshape(small, &[&permuted(&shape, &varying), &shape[2..]].concat())?;
        operands.extend(permuted(&indices, &varying));
        picked = emit.build(dynopt_dialects::Kind::Gather { wrap: false }, &operands)?;
    }
    emit.broadcast(picked, &[&indices[0].shape(), &rows.shape()[2..]].concat())
}
