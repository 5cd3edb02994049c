//! Matrix products, convolution and attention. Their results are not empty.

use super::elementwise::apply;
use super::{Number, Output, coordinates};
use crate::{Array, Attention, Conv, Element, MapFn};

/// The sum of the products of `a` and `b` at pairs of positions.
fn dot(a: &Array, b: &Array, pairs: impl Iterator<Item = (usize, usize)>) -> Number {
    let element = a.element();
    pairs.fold(Number::zero(element), |sum, (in_a, in_b)| {
        apply(MapFn::Add, element, sum, apply(MapFn::Mul, element, Number::at(a, in_a), Number::at(b, in_b)))
    })
}

fn matrix_sizes(array: &Array) -> [usize; 2] {
    *array.shape().last_chunk().expect("the op's rule asks for a matrix")
}

pub(super) fn matmul(lhs: &Array, rhs: &Array, output: &mut Output) {
    let ([rows, depth], [_, columns]) = (matrix_sizes(lhs), matrix_sizes(rhs));
    for position in 0..output.count {
        let (row, column) = (position / columns, position % columns);
        let matrix = row / rows;
        let pairs = (0..depth).map(|step| (row * depth + step, (matrix * depth + step) * columns + column));
        output.push(dot(lhs, rhs, pairs));
    }
}

pub(super) fn convolve(input: &Array, filter: &Array, conv: &Conv, output: &mut Output) {
    let (filters, one_filter) = (filter.shape()[0], &filter.shape()[1..]);
    let filters_per_group = filters / conv.groups as usize;
    let taps: Vec<_> = (0..filter.count() / filters).map(|tap| coordinates(tap, one_filter)).collect();
    for position in 0..output.count {
        let index = coordinates(position, &output.shape);
        let (image, out_channel, place) = (index[0], index[1], &index[2..]);
        let first_channel = out_channel / filters_per_group * one_filter[0];
        let pairs = taps.iter().enumerate().map(|(number, tap)| {
            let mut in_input = image * input.shape()[1] + first_channel + tap[0];
            for (axis, size) in input.shape()[2..].iter().enumerate() {
                let (stride, dilation) = (conv.strides[axis] as usize, conv.dilations[axis] as usize);
                in_input = in_input * size + place[axis] * stride + tap[axis + 1] * dilation;
            }
            (in_input, out_channel * taps.len() + number)
        });
        output.push(dot(input, filter, pairs));
    }
}

pub(super) fn attend(operands: &[Array], attention: &Attention, output: &mut Output) {
    let (query, key, value) = (&operands[0], &operands[1], &operands[2]);
    let ([queries, depth], [keys, width]) = (matrix_sizes(query), matrix_sizes(value));
    for row in 0..output.count / width {
        let first_key = row / queries * keys;
        let score = |column: usize| {
            let product = |step| query.f64_at(row * depth + step) * key.f64_at((first_key + column) * depth + step);
            let score = attention.scale * (0..depth).map(product).sum::<f64>();
            match operands.get(3).map(|mask| (mask.element(), mask.f64_at(row * keys + column))) {
                _ if attention.causal && column > row % queries => f64::NEG_INFINITY,
                Some((Element::Bool, 0.0)) => f64::NEG_INFINITY,
                Some((Element::Bool, _)) | None => score,
                Some((_, bias)) => score + bias,
            }
        };
        let shares = softmax(&(0..keys).map(score).collect::<Vec<_>>(), attention.unguarded);
        for column in 0..width {
            let term = |(key, share): (usize, &f64)| share * value.f64_at((first_key + key) * width + column);
            output.push(Number::Float(shares.iter().enumerate().map(term).fold(0.0, |sum, term| sum + term)));
        }
    }
}

/// Without scores there are no shares, so attention over no keys gives zeros.
fn softmax(scores: &[f64], unguarded: bool) -> Vec<f64> {
    if !unguarded && scores.iter().all(|&score| score == f64::NEG_INFINITY) {
        return vec![0.0; scores.len()];
    }
    let largest = scores.iter().copied().fold(f64::NEG_INFINITY, f64::max);
    let powers: Vec<_> = scores.iter().map(|score| libm::exp(score - largest)).collect();
    let total: f64 = powers.iter().sum();
    powers.into_iter().map(|power| power / total).collect()
}
