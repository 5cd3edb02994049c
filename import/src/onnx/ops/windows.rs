//! The attributes that convolutions and pools share: strides, dilations and padding.

use super::prelude::*;
use crate::layers::convolution::Padding;
use crate::layers::pooling::Window;

pub fn kernel_of(filter: Tensor<'_>) -> Vec<Expr> {
    filter.shape().get(2..).unwrap_or_default().to_vec()
}

/// How a kernel slides over the spatial axes of `x`, as the attributes say.
pub fn windows(node: &Node<'_>, x: Tensor<'_>, kernel: &[Expr]) -> Result<Vec<Window>> {
    windows_over(node, &kernel_of(x), kernel)
}

pub fn windows_over(node: &Node<'_>, plane: &[Expr], kernel: &[Expr]) -> Result<Vec<Window>> {
    let rank = kernel.len();
    ensure!(
        rank > 0 && plane.len() == rank,
        "the kernel has {rank} axes, but the input has {} spatial ones",
        plane.len()
    );
    let (strides, dilations, pads) =
        (node.each("strides", rank, 1)?, node.each("dilations", rank, 1)?, node.each("pads", 2 * rank, 0)?);
    let window = |axis: usize| {
        let (stride, dilation) = (strides[axis], dilations[axis]);
        let padding = match node.or("auto_pad", "NOTSET")? {
            "NOTSET" | "" => [pads[axis], pads[rank + axis]].map(Expr::int),
            "VALID" => [0, 0].map(Expr::int),
            "SAME_UPPER" | "SAME_LOWER" => {
                let covered = (plane[axis].ceil_div(stride) - 1) * stride + (&kernel[axis] - 1) * dilation + 1;
                halves(node, &(covered - &plane[axis]).maximum(0))?
            }
            other => bail!("there is no auto_pad called {other}"),
        };
        Ok(Window { size: kernel[axis].clone(), stride, dilation, padding })
    };
    (0..rank).map(window).collect()
}

/// Only `SAME_UPPER` puts the odd zero at the end.
pub fn halves(node: &Node<'_>, total: &Expr) -> Result<Padding> {
    let [less, more] = [total.floor_div(2), total.ceil_div(2)].map(|half| node.emit.simplify(&half));
    Ok(if node.or("auto_pad", "NOTSET")? == "SAME_UPPER" { [less, more] } else { [more, less] })
}
