//! Radii after ops over offsets, from those of the plain op on each sequence.

use dynopt_dialects::{Attention, Combiner, Interpreted, Kind, Result, TensorType};
use dynopt_shapes::Expr;

use super::{ANY_ZERO, Applied, Bounded};

/// The start and the length of each sequence.
fn sequences(offsets: &Bounded) -> impl Iterator<Item = (i64, i64)> {
    let at = |number| offsets.value.i64_at(number);
    (1..offsets.value.count()).map(move |end| (at(end - 1), at(end) - at(end - 1)))
}

fn slice(op: &Applied<'_>, whole: &Bounded, axis: usize, (start, size): (i64, i64)) -> Result<Bounded> {
    let kind = Kind::Slice { axis, start: start.into(), size: size.into(), step: 1 };
    Bounded::evaluate(&kind, std::slice::from_ref(whole), op.dims)
}

pub(super) fn reduction_radii(op: &Applied<'_>, combiner: Combiner) -> Result<Vec<f64>> {
    let mut radii = Vec::new();
    for rows in sequences(&op.data[1]) {
        let rows = [slice(op, &op.data[0], 0, rows)?];
        radii.extend(Bounded::evaluate(&Kind::Reduce { combiner, axes: vec![0] }, &rows, op.dims)?.radii);
    }
    Ok(radii)
}

pub(super) fn attention_radii(op: &Applied<'_>, options: Attention) -> Result<Vec<f64>> {
    let (mut radii, axis) = (vec![ANY_ZERO; op.value.count()], op.value.shape().len() - 2);
    let [all_queries, width] = [axis, axis + 1].map(|axis| op.value.shape()[axis]);
    for (number, (queries, keys)) in (0..).zip(sequences(&op.data[3]).zip(sequences(&op.data[4]))) {
        let matrices = op.data.iter().zip([queries, keys, keys]).map(|(whole, rows)| slice(op, whole, axis, rows));
        let mut operands = matrices.collect::<Result<Vec<_>>>()?;
        if let Some(masks) = op.data.get(5) {
            let corner = [(0, (number, 1)), (axis + 1, (0, queries.1)), (axis + 2, (0, keys.1))];
            let mask =
                corner.into_iter().try_fold(masks.clone(), |mask, (axis, range)| slice(op, &mask, axis, range))?;
            let shape: Vec<Expr> = TensorType::of_array(&mask.value).shape.split_off(1);
            operands.push(Bounded::evaluate(&Kind::Reshape(shape), &[mask], op.dims)?);
        }
        let own = Bounded::evaluate(&Kind::Attention(options), &operands, op.dims)?.radii;
        for (head, own) in own.chunks((queries.1 as usize * width).max(1)).enumerate() {
            radii[(head * all_queries + queries.0 as usize) * width..][..own.len()].copy_from_slice(own);
        }
    }
    Ok(radii)
}
