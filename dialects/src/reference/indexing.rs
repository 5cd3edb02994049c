//! Gather and scatter.

use std::collections::BTreeMap;

use super::elementwise::apply;
use super::views::block;
use super::{Number, Output};
use crate::{Array, Combiner, Diagnostic, Result};

/// The row-major position, among the leading axes of `indexed`, that the indices name at one of their elements.
fn picked(indexed: &Array, indices: &[Array], element: usize, wrap: bool) -> Result<usize> {
    indices.iter().zip(indexed.shape()).try_fold(0, |position, (indices, &size)| {
        let index = indices.i64_at(element);
        let from_start = if wrap && index < 0 { index + size as i64 } else { index };
        match usize::try_from(from_start) {
            Ok(index) if index < size => Ok(position * size + index),
            _ => Err(Diagnostic::error(format!("index {index} is out of range for an axis of size {size}"))),
        }
    })
}

pub(super) fn gather(source: &Array, indices: &[Array], wrap: bool, output: &mut Output) -> Result<()> {
    for element in 0..indices[0].count() {
        output.bytes.extend_from_slice(block(source, indices.len(), picked(source, indices, element, wrap)?));
    }
    Ok(())
}

pub(super) fn scatter(operands: &[Array], combiner: Option<Combiner>, wrap: bool, output: &mut Output) -> Result<()> {
    let (updates, base, indices) = (&operands[0], &operands[1], &operands[2..]);
    let (element, width) = (base.element(), base.element().bytes());
    let length: usize = base.shape()[indices.len()..].iter().product();
    output.bytes.extend_from_slice(base.bytes());
    // Totals stay unrounded until the last update, as in any fold.
    let mut totals = BTreeMap::new();
    for update in 0..indices[0].count() {
        let first = picked(base, indices, update, wrap)? * length;
        let Some(combiner) = combiner else {
            let bytes = block(updates, indices[0].shape().len(), update);
            output.bytes[first * width..][..bytes.len()].copy_from_slice(bytes);
            continue;
        };
        for offset in 0..length {
            let total = totals.entry(first + offset).or_insert_with(|| Number::at(base, first + offset));
            *total = apply(combiner.function(), element, *total, Number::at(updates, update * length + offset));
        }
    }
    for (position, total) in totals {
        output.bytes[position * width..][..width].copy_from_slice(&total.to_bits(element).to_le_bytes()[..width]);
    }
    Ok(())
}
