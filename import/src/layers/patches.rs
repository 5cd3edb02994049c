//! im2col and col2im, over any number of last axes.

use super::pooling::{Window, first_axis};
use super::prelude::*;

/// Replaces the last axes by one that runs through a patch, and one that counts the patches.
pub fn cut_patches<'e>(mut x: Tensor<'e>, windows: &[Window], fill: Operand<'e>) -> Result<Tensor<'e>> {
    let (first, rank) = (first_axis(x, windows.len())?, windows.len());
    for (axis, Window { padding: [before, after], .. }) in (first..).zip(windows) {
        x = x.pad(axis, before, after, &fill)?;
    }
    for (axis, window) in (first..).zip(windows) {
        x = x.windows(axis, &window.size, window.stride, window.dilation)?;
    }
    // The axes are moved before they are merged, so that a kernel needs no division to find an element.
    let order: Vec<_> = (0..first).chain(first + rank..first + 2 * rank).chain(first..first + rank).collect();
    x.permute(&order)?.merge_axes(first + rank..first + 2 * rank)?.merge_axes(first..first + rank)
}

/// Adds each element of each patch to the pixel of `plane` that [`cut_patches`] would have read it from.
pub fn sum_patches<'e>(x: Tensor<'e>, plane: &[Expr], windows: &[Window]) -> Result<Tensor<'e>> {
    let (emit, channel, area) = (x.emit, x.axis(-2)?, Expr::product(plane));
    // What falls on the padding goes to a spare pixel.
    let pixels = cut_patches(emit.iota(&area)?.reshape(plane)?, windows, (&area).into())?;
    let leading = [&x.shape()[..channel], &[x.size(channel).floor_div(pixels.size(0))]].concat();
    let updates = x.reshape(&[leading.clone(), vec![pixels.count()]].concat())?.move_axis(leading.len(), 0)?;
    let image = emit.full(&[vec![&area + 1], leading.clone()].concat(), 0, x.element())?;
    let image = image.scatter(&[pixels.flatten()?], updates, Some(Combiner::Add), false)?;
    image.narrow(0, 0, area)?.move_axis(0, leading.len())?.reshape(&[&leading, plane].concat())
}
