//! Copies of an array's elements in another order.

use super::Output;
use crate::Array;

/// A transpose copies squares with this many elements on a side, so that both sides stay in cache.
const TILE: usize = 32;

/// One axis of a result, and how many input elements lie between its neighbours.
#[derive(Clone, Copy)]
struct Axis {
    size: usize,
    stride: isize,
}

/// How many elements lie between neighbours along each axis.
pub(crate) fn strides_of(array: &Array) -> Vec<isize> {
    let shape = array.shape();
    let stride =
        |axis: usize| shape[axis + 1..].iter().fold(1, |stride: isize, &size| stride.wrapping_mul(size as isize));
    (0..shape.len()).map(stride).collect()
}

/// Fills an output that is not empty. Its first element is number `first` of the input.
pub(crate) fn copy_strided(input: &Array, first: isize, strides: &[isize], output: &mut Output) {
    let axes = merged_axes(&output.shape, strides);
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

/// The bytes at one row-major position of the first `axes` axes.
pub(crate) fn block(array: &Array, axes: usize, position: usize) -> &[u8] {
    let length = array.shape()[axes..].iter().product::<usize>() * array.element().bytes();
    &array.bytes()[position * length..][..length]
}
