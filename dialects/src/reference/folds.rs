//! Reductions, scans and sorts. Their results are not empty.

use super::elementwise::apply;
use super::{DimValues, Number, Output, evaluate};
use crate::{Array, Combiner, Kind, Result};

pub(super) fn reduce(input: &Array, combiner: Combiner, axes: &[usize], output: &mut Output) -> Result<()> {
    let kept = (0..input.shape().len()).filter(|axis| !axes.contains(axis));
    let folded_last = Kind::Transpose(kept.chain(axes.iter().copied()).collect());
    let rows = evaluate(&folded_last, std::slice::from_ref(input), &DimValues::new())?;
    let (element, length) = (input.element(), input.count() / output.count);
    let identity = Number::at(&combiner.identity(element), 0);
    for row in 0..output.count {
        let numbers = (0..length).map(|column| Number::at(&rows, row * length + column));
        output.push(numbers.fold(identity, |total, number| apply(combiner.function(), element, total, number)));
    }
    Ok(())
}

pub(super) fn scan(input: &Array, combiner: Combiner, output: &mut Output) {
    let identity = Number::at(&combiner.identity(input.element()), 0);
    for row in rows(input) {
        let mut total = identity;
        for number in row {
            total = apply(combiner.function(), input.element(), total, number);
            output.push(total);
        }
    }
}

pub(super) fn argsort(input: &Array, descending: bool, output: &mut Output) {
    for row in rows(input) {
        let mut positions: Vec<_> = (0..row.len()).collect();
        positions.sort_by(|&a, &b| if descending { row[b].sort_order(row[a]) } else { row[a].sort_order(row[b]) });
        positions.into_iter().for_each(|position| output.push(Number::Integer(position as i64)));
    }
}

fn rows(input: &Array) -> impl Iterator<Item = Vec<Number>> {
    let length = input.shape().last().copied().unwrap_or(1);
    let row = move |start| (start..start + length).map(|position| Number::at(input, position)).collect();
    (0..input.count()).step_by(length).map(row)
}
