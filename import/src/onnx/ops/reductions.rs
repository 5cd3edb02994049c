//! Reductions and running totals.

use super::prelude::*;
use crate::layers::arithmetic::{log_sum_exp, running_log_sum_exp};

pub const OPS: &[Entry] = &[
    op("ReduceSum", |node| reduce(node, Tensor::sum)),
    op("ReduceProd", |node| reduce(node, |x, axes| x.reduce(Combiner::Mul, axes))),
    op("ReduceMax", |node| reduce(node, |x, axes| x.reduce(Combiner::Max, axes))),
    op("ReduceMin", |node| reduce(node, |x, axes| x.reduce(Combiner::Min, axes))),
    op("ReduceMean", |node| reduce(node, |x, axes| Ok(x.widen().sum(axes)?.quotient(x.count_along(axes))))),
    op("ReduceL1", |node| reduce(node, |x, axes| x.abs().sum(axes))),
    op("ReduceL2", |node| reduce(node, |x, axes| Ok(sum_of_squares(real(x), axes)?.sqrt()))),
    op("ReduceSumSquare", |node| reduce(node, |x, axes| sum_of_squares(x.widen(), axes))),
    op("ReduceLogSum", |node| reduce(node, |x, axes| Ok(real(x).sum(axes)?.log()))),
    op("ReduceLogSumExp", |node| reduce(node, |x, axes| log_sum_exp(real(x), axes))),
    op("ArgMax", |node| position_of(node, Combiner::Max)),
    op("ArgMin", |node| position_of(node, Combiner::Min)),
    op("CumSum", |node| running(node, Combiner::Add)),
    op("CumProd", |node| running(node, Combiner::Mul)),
    op("LogCumSumExp", |node| running_log_sum_exp(node.input()?, node.axis(node.input()?, 0)?)),
];

fn real(x: Tensor<'_>) -> Tensor<'_> {
    if x.element().is_float() { x.widen() } else { x.cast(Element::F64) }
}

fn sum_of_squares<'e>(x: Tensor<'e>, axes: &[usize]) -> Result<Tensor<'e>> {
    (x * x).sum(axes)
}

fn reduce<'e>(node: &Node<'e>, fold: impl Fn(Tensor<'e>, &[usize]) -> Result<Tensor<'e>>) -> Result<Tensor<'e>> {
    let (x, keeps) = (node.input()?, node.or("keepdims", true)?);
    let unlisted = if node.or("noop_with_empty_axes", false)? { Vec::new() } else { x.all_axes() };
    let axes = node.axes(1, x.rank())?.filter(|axes| axes.count() > 0).unwrap_or(Axes::Fixed(unlisted));
    axes.apply(
        |_| true,
        |axes| {
            let folded = fold(x, axes)?.cast(x.element());
            if keeps { folded.keep(axes) } else { Ok(folded) }
        },
    )
}

fn position_of<'e>(node: &Node<'e>, combiner: Combiner) -> Result<Tensor<'e>> {
    let x = node.input()?;
    let axis = node.axis(x, 0)?;
    node.emit.assert(&x.size(axis).above(0), "an empty axis has no greatest or least element")?;
    let position = match node.or("select_last_index", false)? {
        true => Operand::from(x.size(axis) - 1) - x.flip(axis)?.extreme(combiner, axis)?.1,
        false => x.extreme(combiner, axis)?.1,
    };
    if node.or("keepdims", true)? { position.unsqueeze(axis) } else { Ok(position) }
}

fn running<'e>(node: &Node<'e>, combiner: Combiner) -> Result<Tensor<'e>> {
    let (x, is_reversed, is_exclusive) = (node.input()?, node.or("reverse", false)?, node.or("exclusive", false)?);
    let along = |axes: &[usize]| {
        let oriented = |x: Tensor<'e>| if is_reversed { x.flip(axes[0]) } else { Ok(x) };
        let mut terms = oriented(x)?;
        if is_exclusive {
            terms = terms.pad(axes[0], 1, -1, node.emit.constant(combiner.identity(x.element())))?;
        }
        oriented(terms.scan(combiner, axes[0])?)
    };
    node.axes_in(node.tensor(1)?.reshape(&[])?, x.rank())?.apply(|_| true, along)
}
