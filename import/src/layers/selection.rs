//! Picking elements by their values: the true ones, the distinct ones, and the first in order.

use super::prelude::*;

/// The positions of the first `count` true elements of a vector. If it has fewer, the rest mean nothing.
pub fn first_true_positions<'e>(flags: Tensor<'e>, count: &Expr) -> Result<Tensor<'e>> {
    let emit = flags.emit;
    // A false element goes to the slot of the next true one, which then replaces it, or to a spare slot at the end.
    let ones = flags.cast(Element::I64);
    let slots = (ones.scan(Combiner::Add, 0)? - ones).minimum(count);
    let positions =
        emit.full(&[count + 1], 0, Element::I64)?.scatter(&[slots], emit.iota(flags.count())?, None, false)?;
    positions.narrow(0, 0, count)
}

pub fn true_positions(vector: Tensor<'_>) -> Result<Tensor<'_>> {
    let flags = vector.cast(Element::Bool);
    let count = flags.emit.new_dim(flags.cast(Element::I64).sum(&[0])?, Some(flags.count()))?;
    first_true_positions(flags, &count)
}

/// Row-major positions as one vector of coordinates for each axis.
fn coordinates<'e>(mut positions: Tensor<'e>, shape: &[Expr]) -> Vec<Tensor<'e>> {
    let mut all = vec![positions; shape.len()];
    for (axis, size) in shape.iter().enumerate().skip(1).rev() {
        all[axis] = positions.fmod(size);
        positions = positions.quotient(size);
        all[0] = positions;
    }
    all
}

pub fn coordinate_rows<'e>(positions: Tensor<'e>, shape: &[Expr]) -> Result<Tensor<'e>> {
    if shape.is_empty() {
        return positions.emit.full(&[positions.count(), Expr::int(0)], 0, Element::I64);
    }
    positions.emit.stack(&coordinates(positions, shape), 1)
}

pub fn nonzero_coordinates(x: Tensor<'_>) -> Result<Vec<Tensor<'_>>> {
    Ok(coordinates(true_positions(x.flatten()?)?, &x.shape()))
}

/// The order that sorts the rows of a matrix: a stable sort by each column, from the last.
fn row_order(rows: Tensor<'_>) -> Result<Tensor<'_>> {
    let (emit, columns) = (rows.emit, rows.size(1));
    let argsort = |keys| emit.build(Kind::Argsort { descending: false }, &[keys]);
    if columns.as_int() == Some(1) {
        return argsort(rows.squeeze(1)?);
    }
    let order = emit.repeat(&columns, &[emit.iota(rows.size(0))?], |turn, order| {
        let keys = rows.gather(&[order[0], Operand::from(&columns - 1) - turn], false)?;
        Ok(vec![order[0].gather(&[argsort(keys)?], false)?])
    })?;
    Ok(order[0])
}

/// The distinct slices of a tensor along an axis.
pub struct Distinct<'e> {
    /// Where each first occurs.
    pub firsts: Tensor<'e>,
    /// Which of them each slice is.
    pub inverse: Tensor<'e>,
    pub counts: Tensor<'e>,
}

impl<'e> Distinct<'e> {
    /// Without `sorts`, only neighbours count as the same.
    pub fn of(x: Tensor<'e>, axis: usize, sorts: bool) -> Result<Self> {
        let emit = x.emit;
        let length = x.size(axis);
        let rows = x.move_axis(axis, 0)?.merge_axes(1..x.rank())?;
        let (positions, one) = (emit.iota(&length)?, emit.tensor(1, Element::I64));
        let order = if sorts { row_order(rows)? } else { positions };
        let sorted = rows.gather(&[order], false)?;
        let previous = sorted.gather(&[(positions - 1).maximum(0)], false)?;
        let starts_run = sorted.ne(previous).reduce(Combiner::Or, &[1])? | positions.eq(0);
        let firsts = order.gather(&[true_positions(starts_run)?], false)?;
        let runs = starts_run.cast(Element::I64).scan(Combiner::Add, 0)? - 1;

        let inverse = positions.scatter(&[order], runs, None, false)?;
        let counts = emit.full(&firsts.shape(), 0, Element::I64)?.scatter(&[runs], one, Some(Combiner::Add), false)?;
        Ok(Self { firsts, inverse, counts })
    }
}

pub fn order(rows: Tensor<'_>, descending: bool) -> Result<Tensor<'_>> {
    rows.emit.build(Kind::Argsort { descending }, &[rows])
}

/// The first `count` elements of a sorted axis, or all of them, and where they came from.
pub fn first_in_order(input: Tensor<'_>, dim: i64, descending: bool, count: Option<Expr>) -> Result<Vec<Tensor<'_>>> {
    let x = input.at_least_1d()?;
    let (axis, last) = (x.axis(dim)?, x.rank() - 1);
    if input.rank() == 0 {
        return Ok(vec![input, input.emit.tensor(0, Element::I64)]);
    }
    let count = count.unwrap_or(x.size(axis));
    x.emit.assert(&count.at_most(x.size(axis)), "topk needs an axis with at least k elements")?;
    let rows = x.move_axis(axis, last)?;
    let positions = order(rows, descending)?.narrow(last, 0, count)?;
    Ok(vec![rows.take_along(last, positions)?.move_axis(last, axis)?, positions.move_axis(last, axis)?])
}
