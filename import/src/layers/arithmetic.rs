//! Small formulas that many ops share.

use super::prelude::*;

/// In the type of `x`, with PyTorch's short cuts for common exponents.
pub fn power<'e>(x: Tensor<'e>, exponent: &Operand<'e>) -> Tensor<'e> {
    match exponent.constant() {
        Some(1.0) => x,
        Some(2.0) => x * x,
        Some(3.0) => x * x * x,
        Some(0.5) => x.sqrt(),
        Some(-0.5) => x.rsqrt(),
        Some(-1.0) if x.element().is_float() => 1.0 / x,
        Some(-2.0) if x.element().is_float() => 1.0 / (x * x),
        _ => x.zip(MapFn::Pow, x.emit.tensor(exponent, x.element())),
    }
}

/// Zero for a NaN.
pub fn sign(x: Tensor<'_>) -> Tensor<'_> {
    if x.element() == Element::Bool { x } else { x.gt(0).cast(x.element()) - x.lt(0).cast(x.element()) }
}

/// Zero between equal infinities.
pub fn gap<'e>(a: Tensor<'e>, b: Tensor<'e>) -> Tensor<'e> {
    a.eq(b).select(0, (a - b).abs())
}

pub fn log_add_exp<'e>(a: Tensor<'e>, b: Tensor<'e>) -> Tensor<'e> {
    a.maximum(b) + (-gap(a, b)).exp().log1p()
}

pub fn log_sum_exp<'e>(x: Tensor<'e>, axes: &[usize]) -> Result<Tensor<'e>> {
    let greatest = x.reduce(Combiner::Max, axes)?;
    let shift = greatest.is_finite().select(greatest, 0);
    Ok((x - shift.keep(axes)?).exp().sum(axes)?.log() + shift)
}

/// Each turn doubles the number of elements that every partial result covers.
pub fn running_log_sum_exp<'e>(x: Tensor<'e>, axis: usize) -> Result<Tensor<'e>> {
    let emit = x.emit;
    let positions = emit.iota(x.size(axis))?;
    let double = |carried: Vec<Tensor<'e>>| {
        let (reach, partial) = (carried[0], carried[1]);
        let earlier = partial.index_select(axis, (positions - reach).maximum(0))?;
        let has_earlier = positions.ge(reach).along(axis, x.rank())?;
        Ok(vec![reach * 2, has_earlier.select(log_add_exp(earlier, partial), partial)])
    };
    let initial = [emit.tensor(1, Element::I64), x.widen()];
    let last = emit.repeat_while(&initial, |carried| Ok(carried[0].lt(x.size(axis))), double)?;
    Ok(last[1].cast(x.element()))
}

pub fn linear<'e>(x: Tensor<'e>, weight: Tensor<'e>, bias: Option<Tensor<'e>>) -> Result<Tensor<'e>> {
    let weight = if weight.rank() == 1 { weight } else { weight.transpose_matrices()? };
    let Some(bias) = bias else { return x.matmul(weight) };
    Ok((x.widen().matmul(weight.widen())? + bias).cast(x.element()))
}
