//! Tensors made from numbers, and triangular masks. Memory that PyTorch leaves undefined is zero.

use super::prelude::*;
use crate::tensor::number::apply;

pub const OPS: &[Entry] = &[
    op(
        "zeros zeros_like new_zeros zero empty.memory_format empty_like new_empty empty_strided new_empty_strided
         empty_permuted",
        |call| filled(call, 0.into()),
    ),
    op("ones ones_like new_ones", |call| filled(call, 1.into())),
    op("full full_like new_full", |call| filled(call, call.operand("fill_value")?)),
    op("fill.Scalar fill.Tensor", |call| filled(call, call.operand("value")?)),
    op("scalar_tensor", |call| Ok(call.emit.tensor(call.operand("s")?, call.result_element(0)?))),
    op("arange arange.start arange.start_step", arange),
    op("linspace linspace.Tensor_Tensor linspace.Tensor_Scalar linspace.Scalar_Tensor", |call| {
        Ok(linspace(call)?.cast(call.result_element(0)?))
    }),
    op("logspace logspace.Tensor_Tensor logspace.Tensor_Scalar logspace.Scalar_Tensor", |call| {
        let base = call.emit.tensor(call.or("base", 10.0)?, Element::F64);
        Ok(base.zip(MapFn::Pow, linspace(call)?).cast(call.result_element(0)?))
    }),
    op("eye eye.m", |call| {
        let rows: Expr = call.get("n")?;
        Ok(diagonal_numbers(call, &[rows.clone(), call.or("m", rows)?])?.eq(0).cast(call.result_element(0)?))
    }),
    op("tril", |call| triangle(call, MapFn::Le)),
    op("triu", |call| triangle(call, MapFn::Ge)),
];

/// The element type is the recorded one, because it may come from `torch.set_default_dtype`.
fn filled<'e>(call: &Call<'e>, value: Operand<'e>) -> Result<Tensor<'e>> {
    let shape = call.optional::<Vec<Expr>>("size")?.map_or_else(|| call.input().map(Tensor::shape), Ok)?;
    call.emit.full(&shape, value, call.result_element(0)?)
}

fn arange<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let (emit, element) = (call.emit, call.result_element(0)?);
    let (mut start, mut end, mut step) =
        (call.or("start", Operand::from(0))?, call.operand("end")?, call.or("step", Operand::from(1))?);
    // For integers PyTorch cuts the fractions off the arguments: for i64 before it counts, and otherwise after.
    let cut = |number: Operand<'e>| match number {
        Operand::Float(value) => Ok(Operand::from(value as i64)),
        _ if number.element().is_float() => apply(emit, "trunc", &[number]),
        _ => Ok(number),
    };
    if element == Element::I64 {
        (start, end, step) = (cut(start)?, cut(end)?, cut(step)?);
    }
    ensure!(step.constant() != Some(0.0), "the step must not be zero");
    let is_whole = [&start, &end, &step].iter().all(|number| !number.element().is_float());
    let span = if start.constant() == Some(0.0) { end } else { apply(emit, "sub", &[end, start.clone()])? };
    let count = match (&span, &step) {
        (Operand::Int(span), Operand::Int(step)) => span.ceil_div(step),
        _ if is_whole && step.constant() == Some(1.0) => emit.size_of(&span)?,
        _ => emit.size_of(&apply(emit, "ceil", &[apply(emit, "truediv", &[span, step.clone()])?])?)?,
    };
    if element.is_integer() {
        (start, step) = (cut(start)?, cut(step)?);
    }
    let mut values = emit.iota(count)?.cast(if is_whole { Element::I64 } else { Element::F64 });
    if step.constant() != Some(1.0) {
        values = values * step;
    }
    if start.constant() != Some(0.0) {
        values = values + start;
    }
    Ok(values.cast(element))
}

/// In f64, except where PyTorch rounds each step to a half float. Each half is measured from its own end, so both ends
/// are exact.
fn linspace<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let (emit, steps) = (call.emit, call.get::<Expr>("steps")?);
    // The ends are first rounded to the result's type, except for a `logspace` of one element.
    let element = call.result_element(0)?;
    let working = if element.is_half() && call.name() == "linspace" { element } else { Element::F64 };
    let rounded = |name| Ok(emit.tensor(call.operand(name)?, element).cast(working));
    let (mut start, end) = (rounded("start")?, rounded("end")?);
    if call.name() == "logspace" {
        let exact = emit.tensor(call.operand("start")?, Element::F64);
        start = emit.tensor(steps.equals(1), Element::Bool).select(exact, start);
    }
    let (positions, step) = (emit.iota(&steps)?, (end - start) / emit.tensor((&steps - 1).maximum(1), working));
    let from_end = end - step * (Operand::from(&steps - 1) - positions);
    Ok(positions.lt(steps.floor_div(2).maximum(1)).select(start + step * positions, from_end))
}

/// Column minus row, for the last two axes of a shape.
fn diagonal_numbers<'e>(call: &Call<'e>, shape: &[Expr]) -> Result<Tensor<'e>> {
    let matrix = &shape[wrap_axis(-2, shape.len())?..];
    Ok(call.emit.positions(matrix, 1)? - call.emit.positions(matrix, 0)?)
}

fn triangle<'e>(call: &Call<'e>, keeps: MapFn) -> Result<Tensor<'e>> {
    let x = call.input()?;
    Ok(diagonal_numbers(call, &x.shape())?.zip(keeps, call.or("diagonal", Operand::from(0))?).select(x, false))
}
