//! Ops that only move bytes. Their results are not empty.

use super::{Output, known};
use crate::{Array, Kind};

/// A transpose copies squares with this many elements on a side, so that both sides stay in cache.
const TILE: usize = 32;

/// One axis of a result, and how many input elements lie between its neighbours.
#[derive(Clone, Copy)]
struct Axis {
    size: usize,
    stride: isize,
}

pub(super) fn view(kind: &Kind, input: &Array, output: &mut Output) {
    let shape = input.shape();
    let mut strides: Vec<isize> =
        (0..shape.len()).map(|axis| shape[axis + 1..].iter().product::<usize>() as isize).collect();
    let mut first = 0;
    // A stride can overflow only on an axis of size 1, where it is never used.
    match kind {
        Kind::Broadcast(_) => {
            let kept = strides.iter().zip(shape).map(|(&stride, &size)| if size == 1 { 0 } else { stride });
            strides = std::iter::repeat_n(0, output.shape.len() - shape.len()).chain(kept).collect();
        }
        Kind::Transpose(order) => strides = order.iter().map(|&axis| strides[axis]).collect(),
        Kind::Slice { axis, start, step, .. } => {
            first = known(start) as isize * strides[*axis];
            strides[*axis] = strides[*axis].wrapping_mul(*step as isize);
        }
        Kind::Window { axis, stride, dilation, .. } => {
            strides.push(strides[*axis].wrapping_mul(*dilation as isize));
            strides[*axis] = strides[*axis].wrapping_mul(*stride as isize);
        }
        _ => unreachable!("dyn.{} is not a strided view", kind.mnemonic()),
    }
    let axes = merged_axes(&output.shape, &strides);
    let width = output.element.bytes();
    output.bytes.resize(output.count * width, 0);
    let (from, to) = (input.bytes(), &mut output.bytes);
    match width {
        1 => copy::<1>(from.as_chunks().0, first, &axes, to.as_chunks_mut().0),
        2 => copy::<2>(from.as_chunks().0, first, &axes, to.as_chunks_mut().0),
        4 => copy::<4>(from.as_chunks().0, first, &axes, to.as_chunks_mut().0),
        _ => copy::<8>(from.as_chunks().0, first, &axes, to.as_chunks_mut().0),
    }
}

/// Leaves out axes of size 1, and joins neighbours that read like one axis.
fn merged_axes(shape: &[usize], strides: &[isize]) -> Vec<Axis> {
    let mut axes: Vec<Axis> = Vec::new();
    for (&size, &stride) in shape.iter().zip(strides).filter(|&(&size, _)| size != 1) {
        match axes.last_mut() {
            Some(outer) if outer.stride == stride * size as isize => *outer = Axis { size: outer.size * size, stride },
            _ => axes.push(Axis { size, stride }),
        }
    }
    axes
}

fn copy<const WIDTH: usize>(from: &[[u8; WIDTH]], first: isize, axes: &[Axis], to: &mut [[u8; WIDTH]]) {
    match axes {
        [] | [Axis { stride: 1, .. }] => to.copy_from_slice(&from[first as usize..][..to.len()]),
        [rows, columns] if columns.stride != 1 => {
            for (band_number, band) in to.chunks_mut(TILE * columns.size).enumerate() {
                for left in (0..columns.size).step_by(TILE) {
                    for (row, line) in band.chunks_mut(columns.size).enumerate() {
                        let start = first + (band_number * TILE + row) as isize * rows.stride;
                        for column in left..columns.size.min(left + TILE) {
                            line[column] = from[(start + column as isize * columns.stride) as usize];
                        }
                    }
                }
            }
        }
        [outer, inner @ ..] => {
            let length = to.len() / outer.size;
            for (index, part) in to.chunks_mut(length).enumerate() {
                copy(from, first + index as isize * outer.stride, inner, part);
            }
        }
    }
}

pub(super) fn pad(operands: &[Array], axis: usize, before: usize, after: usize, output: &mut Output) {
    let (input, fill) = (&operands[0], operands[1].bytes());
    let inner: usize = output.shape[axis + 1..].iter().product();
    for outer in 0..output.shape[..axis].iter().product() {
        output.repeat(fill, before * inner);
        output.bytes.extend_from_slice(block(input, axis, outer));
        output.repeat(fill, after * inner);
    }
}

pub(super) fn concat(parts: &[Array], axis: usize, output: &mut Output) {
    for outer in 0..output.shape[..axis].iter().product() {
        parts.iter().for_each(|part| output.bytes.extend_from_slice(block(part, axis, outer)));
    }
}

/// The bytes at one row-major position of the first `axes` axes.
pub(super) fn block(array: &Array, axes: usize, position: usize) -> &[u8] {
    let length = array.shape()[axes..].iter().product::<usize>() * array.element().bytes();
    &array.bytes()[position * length..][..length]
}
