//! Pooling.

use super::prelude::*;
use super::windows::windows;
use crate::layers::arithmetic::power;
use crate::layers::pooling::{Divisor, Sliding};

pub const OPS: &[Entry] = &[
    many("MaxPool", max_pool),
    op("AveragePool", |node| average(node, node.input()?)),
    op("LpPool", |node| norm(node, |powers| sliding(node, powers)?.average(powers, Divisor::Fixed(1)))),
    op("GlobalAveragePool", |node| over_planes(node.input()?, Tensor::mean)),
    op("GlobalMaxPool", |node| over_planes(node.input()?, |x, axes| x.reduce(Combiner::Max, axes))),
    op("GlobalLpPool", |node| norm(node, |powers| over_planes(powers, Tensor::sum))),
    op("MaxUnpool", unpool),
];

fn kernel(node: &Node<'_>) -> Result<Vec<Expr>> {
    let rank = node.get::<Vec<i64>>("kernel_shape")?.len();
    Ok(node.each("kernel_shape", rank, 1)?.into_iter().map(Expr::int).collect())
}

fn sliding(node: &Node<'_>, x: Tensor<'_>) -> Result<Sliding> {
    Sliding::new(windows(node, x, &kernel(node)?)?, node.or("ceil_mode", false)?)
}

pub fn average<'e>(node: &Node<'e>, x: Tensor<'e>) -> Result<Tensor<'e>> {
    let divisor = if node.or("count_include_pad", false)? { Divisor::ElementsAndPadding } else { Divisor::Elements };
    let is_dilated = node.or("dilations", Vec::<i64>::new())?.iter().any(|&dilation| dilation != 1);
    if is_dilated && node.or("count_include_pad", false)? && node.or("ceil_mode", false)? {
        let [floor, ceil] =
            [false, true].map(|mode| Sliding::new(windows(node, x, &kernel(node)?)?, mode)?.average(x, divisor));
        if !node.emit.same_shape(&floor?.shape(), &ceil?.shape()) {
            let what = "a dilated window that reaches past the padding is not supported with count_include_pad";
            return Err(unsupported(what.to_owned()).with_note("ONNX's tests and its reference differ on the divisor"));
        }
    }
    sliding(node, x)?.average(x, divisor)
}

pub fn over_planes<'e>(x: Tensor<'e>, fold: fn(Tensor<'e>, &[usize]) -> Result<Tensor<'e>>) -> Result<Tensor<'e>> {
    let axes: Vec<_> = (2..x.rank()).collect();
    fold(x, &axes)?.keep(&axes)
}

/// Powers are summed in f64, where they do not overflow.
fn norm<'e>(node: &Node<'e>, sum: impl FnOnce(Tensor<'e>) -> Result<Tensor<'e>>) -> Result<Tensor<'e>> {
    let (x, order) = (node.input()?, node.positive("p", Some(2))? as f64);
    Ok(power(sum(power(x.cast(Element::F64).abs(), &order.into()))?, &(1.0 / order).into()).cast(x.element()))
}

/// A position counts through the whole input.
fn max_pool<'e>(node: &Node<'e>) -> Result<Vec<Tensor<'e>>> {
    let x = node.input()?;
    let mut results = sliding(node, x)?.max(x, node.is_used(1))?;
    if let Some(positions) = results.get_mut(1) {
        let plane = &x.shape()[2..];
        if node.or("storage_order", false)? {
            let by_columns =
                node.emit.iota(Expr::product(plane))?.reshape(&plane.iter().rev().cloned().collect::<Vec<_>>())?;
            let table = by_columns.permute(&(0..plane.len()).rev().collect::<Vec<_>>())?;
            *positions = table.flatten()?.gather(&[*positions], false)?;
        }
        let [batch, channel] = [0, 1].map(|axis| node.emit.positions(&x.shape(), axis));
        *positions = (batch? * x.size(1) + channel?) * Expr::product(plane) + *positions;
    }
    Ok(results)
}

fn unpool<'e>(node: &Node<'e>) -> Result<Tensor<'e>> {
    let [x, positions] = node.tensors()?;
    let mut shape = x.shape();
    for (axis, window) in (2..).zip(windows(node, x, &kernel(node)?)?) {
        shape[axis] = (&shape[axis] - 1) * window.stride + window.size - Expr::sum(&window.padding);
    }
    let shape = node.optional(2)?.map_or(Ok(shape), |listed| node.known.sizes(listed))?;
    let zeros = node.emit.full(&[Expr::product(&shape)], 0, x.element())?;
    zeros.scatter(&[positions], x, None, false)?.reshape(&shape)
}
