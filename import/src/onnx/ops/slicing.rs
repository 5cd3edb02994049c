//! Cutting and padding axes.

use super::prelude::*;
use crate::layers::margins::{Margin, extend, reflected, replicated, wrapped};

pub const OPS: &[Entry] = &[
    op("Slice", slice),
    many("Split", |node| {
        let (x, pieces) = (node.input()?, node.uses.len() as i64);
        let axis = node.axis(x, 0)?;
        let listed = optional_list(node, 1, "split")?.filter(|sizes| !sizes.is_empty());
        let sizes = match listed {
            Some(sizes) => sizes.into_iter().map(|size| node.known.size(size)).collect::<Result<_>>()?,
            None => even_pieces(&x.size(axis), &x.size(axis).ceil_div(pieces), pieces),
        };
        ensure!(sizes.len() == node.uses.len(), "there are {pieces} results, but {} sizes", sizes.len());
        x.split(axis, &sizes)
    }),
    op("Pad", pad),
    op("CenterCropPad", |node| {
        let (x, sizes) = (node.input()?, node.known.sizes(node.tensor(1)?)?);
        let dims = node.or("axes", (0..x.rank() as i64).collect::<Vec<_>>())?;
        ensure!(dims.len() == sizes.len(), "there must be one size for each axis");
        dims.into_iter().zip(sizes).try_fold(x, |x, (dim, size)| {
            let (axis, half) = (x.axis(dim)?, |gap: Expr| gap.maximum(0).floor_div(2));
            let added = &size - x.size(axis);
            let before = half(added.clone()) - half(-&added);
            x.pad(axis, &before, added - &before, 0)?.reshape_axes(axis..axis + 1, &[size])
        })
    }),
];

/// No tensor is this long, and "to the end" is written as the largest integer.
const BEYOND_ANY_SIZE: f64 = (1_u64 << 48) as f64;

/// Pieces of one size, but for shorter ones at the end.
pub fn even_pieces(length: &Expr, size: &Expr, count: i64) -> Vec<Expr> {
    (0..count).map(|piece| (length - size * piece).maximum(0).minimum(size)).collect()
}

/// The i64 scalars of a list that was an attribute in older opsets.
fn optional_list<'e>(node: &Node<'e>, input: usize, name: &str) -> Result<Option<Vec<Tensor<'e>>>> {
    match node.attribute::<Vec<i64>>(name)? {
        Some(numbers) => Ok(Some(numbers.into_iter().map(|number| node.emit.tensor(number, Element::I64)).collect())),
        None => node.optional(input)?.map(|listed| node.known.scalars(listed.cast(Element::I64))).transpose(),
    }
}

fn list<'e>(node: &Node<'e>, input: usize, name: &str) -> Result<Vec<Tensor<'e>>> {
    let Some(list) = optional_list(node, input, name)? else { bail!("`{name}` is missing") };
    Ok(list)
}

/// The listed axes, or else the first `count`.
fn axes_or_first<'e>(node: &Node<'e>, rank: usize, count: usize) -> Result<Axes<'e>> {
    node.axes(3, rank)?.map_or_else(|| Axes::fixed(&(0..count as i64).collect::<Vec<_>>(), rank), Ok)
}

fn slice<'e>(node: &Node<'e>) -> Result<Tensor<'e>> {
    let (mut x, starts, ends) = (node.input()?, list(node, 1, "starts")?, list(node, 2, "ends")?);
    let int = |number: i64| node.emit.tensor(number, Element::I64);
    let steps = optional_list(node, 4, "steps")?.unwrap_or_else(|| vec![int(1); starts.len()]);
    let (axes, defaults) = (axes_or_first(node, x.rank(), starts.len())?, [0, i64::MAX, 1].map(int));
    for axis in (0..x.rank()).filter(|&axis| axes.may_include(axis)) {
        let pick = |values, default| axes.pick(axis, values, default);
        x = slice_axis(
            node,
            x,
            axis,
            [pick(&starts, defaults[0])?, pick(&ends, defaults[1])?, pick(&steps, defaults[2])?],
        )?;
    }
    Ok(x)
}

fn slice_axis<'e>(
    node: &Node<'e>,
    x: Tensor<'e>,
    axis: usize,
    [start, end, step]: [Tensor<'e>; 3],
) -> Result<Tensor<'e>> {
    let (emit, known, length) = (node.emit, node.known, x.size(axis));
    let step = step.clamp(-BEYOND_ANY_SIZE as i64, BEYOND_ANY_SIZE as i64);
    let from_start = |index: Tensor<'e>| match known.constant(index) {
        Some(BEYOND_ANY_SIZE..) => emit.tensor(&length, Element::I64),
        Some(far) if far <= -BEYOND_ANY_SIZE => emit.tensor(-1, Element::I64),
        _ => index.lt(0).select(index + &length, index),
    };
    // Going backwards, the bounds are one less.
    let back = step.lt(0).cast(Element::I64);
    let last = Operand::from(&length) - back;
    let (start, end) = (from_start(start).clamp(0, last), from_start(end).clamp(-back, last));
    let span = step.lt(0).select(start - end, end - start).maximum(0);
    let count = known.size_up_to((span + step.abs() - 1).quotient(step.abs()), &length)?;
    match known.ints(step).map(|step| step[0]) {
        Some(0) => bail!("a step is 0"),
        Some(step @ 1..) => x.strided(axis, known.size_up_to(start, &length)?, count, step),
        Some(step) => x.strided(axis, known.size_up_to(start + 1, &length)? - 1, count, step),
        None => {
            emit.require(step.ne(0), "a step of Slice is 0")?;
            x.index_select(axis, emit.iota(count)? * step + start)
        }
    }
}

fn pad<'e>(node: &Node<'e>) -> Result<Tensor<'e>> {
    let (emit, mut x, amounts) = (node.emit, node.input()?, list(node, 1, "pads")?);
    let (axes, zero) = (axes_or_first(node, x.rank(), x.rank())?, emit.tensor(0, Element::I64));
    let fill = match node.optional(2)?.filter(|fill| fill.count().as_int() != Some(0)) {
        Some(fill) => fill.reshape(&[])?.into(),
        None => Operand::from(node.or("value", 0.0)?),
    };
    let (befores, afters) = amounts.split_at(amounts.len() / 2);
    for axis in (0..x.rank()).filter(|&axis| axes.may_include(axis)) {
        let amount = |amounts| node.known.signed(axes.pick(axis, amounts, zero)?);
        let (before, after) = (amount(befores)?, amount(afters)?);
        x = match node.or("mode", "constant")? {
            "constant" => x.pad(axis, before, after, &fill)?,
            mode => {
                let cut = x.pad(axis, before.minimum(0), after.minimum(0), 0)?;
                with_margins(cut, axis, [before, after].map(|amount| emit.simplify(&amount.maximum(0))), mode)?
            }
        };
    }
    Ok(x)
}

fn with_margins<'e>(x: Tensor<'e>, axis: usize, amounts: [Expr; 2], mode: &str) -> Result<Tensor<'e>> {
    let (emit, length) = (x.emit, x.size(axis));
    let margin: Margin = match mode {
        "reflect" => reflected,
        "edge" => replicated,
        "wrap" => wrapped,
        other => bail!("there is no padding mode called {other}"),
    };
    let fits = |amount: &Expr| amount.as_int() == Some(0) || emit.holds(&amount.below(&length));
    if amounts.iter().all(fits) {
        return extend(x, axis, amounts, margin);
    }
    // A margin may be longer than the axis, and then goes round again.
    let positions = emit.iota(&amounts[0] + &length + &amounts[1])? - &amounts[0];
    let sources = match mode {
        "reflect" => {
            let period = (&length * 2 - 2).maximum(1);
            let phase = positions.abs().fmod(&period);
            phase.minimum(Operand::from(period) - phase)
        }
        "edge" => positions.clamp(0, length - 1),
        _ => positions.modulo(length),
    };
    x.index_select(axis, sources)
}
