//! The classical orthogonal polynomials, by their three-term recurrences in f64.

use super::prelude::*;
use super::special::f64_arguments;

pub const OPS: &[Entry] = &[
    op(
        "special_chebyshev_polynomial_t special_chebyshev_polynomial_t.x_scalar
         special_chebyshev_polynomial_t.n_scalar
         special_shifted_chebyshev_polynomial_t special_shifted_chebyshev_polynomial_t.x_scalar
         special_shifted_chebyshev_polynomial_t.n_scalar",
        |call| chebyshev(call, |x| x),
    ),
    op(
        "special_chebyshev_polynomial_u special_chebyshev_polynomial_u.x_scalar
         special_chebyshev_polynomial_u.n_scalar
         special_shifted_chebyshev_polynomial_u special_shifted_chebyshev_polynomial_u.x_scalar
         special_shifted_chebyshev_polynomial_u.n_scalar",
        |call| chebyshev(call, |x| x * 2),
    ),
    op(
        "special_chebyshev_polynomial_v special_chebyshev_polynomial_v.x_scalar
         special_chebyshev_polynomial_v.n_scalar
         special_shifted_chebyshev_polynomial_v special_shifted_chebyshev_polynomial_v.x_scalar
         special_shifted_chebyshev_polynomial_v.n_scalar",
        |call| chebyshev(call, |x| x * 2 - 1),
    ),
    op(
        "special_chebyshev_polynomial_w special_chebyshev_polynomial_w.x_scalar
         special_chebyshev_polynomial_w.n_scalar
         special_shifted_chebyshev_polynomial_w special_shifted_chebyshev_polynomial_w.x_scalar
         special_shifted_chebyshev_polynomial_w.n_scalar",
        |call| chebyshev(call, |x| x * 2 + 1),
    ),
    op(
        "special_hermite_polynomial_h special_hermite_polynomial_h.x_scalar
         special_hermite_polynomial_h.n_scalar",
        |call| hermite(call, 2),
    ),
    op(
        "special_hermite_polynomial_he special_hermite_polynomial_he.x_scalar
         special_hermite_polynomial_he.n_scalar",
        |call| hermite(call, 1),
    ),
    op(
        "special_laguerre_polynomial_l special_laguerre_polynomial_l.x_scalar
         special_laguerre_polynomial_l.n_scalar",
        |call| evaluate(call, |x| 1.0 - x, |x, k, last, before| ((k * 2 + 1 - x) * last - k * before) / (k + 1)),
    ),
    op(
        "special_legendre_polynomial_p special_legendre_polynomial_p.x_scalar
         special_legendre_polynomial_p.n_scalar",
        |call| evaluate(call, |x| x, |x, k, last, before| ((k * 2 + 1) * x * last - k * before) / (k + 1)),
    ),
];

fn chebyshev<'e>(call: &Call<'e>, first: fn(Tensor<'e>) -> Tensor<'e>) -> Result<Tensor<'e>> {
    let shifted = |x: Tensor<'e>| if call.name().contains("shifted") { x * 2 - 1 } else { x };
    evaluate(call, |x| first(shifted(x)), |x, _, last, before| shifted(x) * 2 * last - before)
}

/// PyTorch gives NaN for a degree so high that the result would overflow.
fn hermite<'e>(call: &Call<'e>, scale: i64) -> Result<Tensor<'e>> {
    let values = evaluate(call, |x| x * scale, |x, k, last, before| (x * last - k * before) * scale)?;
    let greatest_degree = if values.element() == Element::F64 { 512 } else { 128 };
    Ok(call.tensor("n")?.cast(Element::I64).gt(greatest_degree).select(f64::NAN, values))
}

/// The polynomial of degree `n` at `x`, or 0 for a negative degree. `first` is the one of degree 1, and `next` gives
/// that of degree k + 1 from x, k, and those of degrees k and k - 1.
fn evaluate<'e>(
    call: &Call<'e>,
    first: impl FnOnce(Tensor<'e>) -> Tensor<'e>,
    next: impl FnOnce(Tensor<'e>, Tensor<'e>, Tensor<'e>, Tensor<'e>) -> Tensor<'e>,
) -> Result<Tensor<'e>> {
    let emit = call.emit;
    let both = emit.broadcast(&f64_arguments(call, ["x", "n"])?)?;
    let (x, degrees) = (both[0], both[1].cast(Element::I64));
    let greatest = degrees.reduce(Combiner::Max, &degrees.all_axes())?;
    let advance = |carried: Vec<Tensor<'e>>| {
        let (k, last, before) = (carried[0], carried[1], carried[2]);
        Ok(vec![k + 1, k.lt(degrees).select(next(x, k.cast(Element::F64), last, before), last), last])
    };
    let initial = [emit.tensor(1, Element::I64), first(x), emit.full(&x.shape(), 1, Element::F64)?];
    let values = emit.repeat_while(&initial, |carried| Ok(carried[0].lt(greatest)), advance)?[1];
    Ok(degrees.lt(0).select(0, degrees.eq(0).select(1, values)).cast(call.result_element(0)?))
}
