//! Made-up values, the same in every run.

use std::path::PathBuf;

use dynopt_dialects::ir::Value;
use dynopt_dialects::{
    Array, Diagnostic, DimDeclaration, DimValues, Element, Function, Kind, Result, TensorType, Weights, evaluate,
};
use dynopt_shapes::Expr;

use crate::driver::interpret::arguments;

/// Tried in turn for dims that have no example. The first has tails, and is quick to interpret.
const SIZES: [i64; 8] = [5, 8, 2, 1, 16, 64, 3, 0];
const MOST_ELEMENTS: usize = 1 << 28;

/// A value for each input: from the files, or made up if there are none.
pub(super) fn inputs(function: Function<'_>, weights: &Weights, files: &[PathBuf]) -> Result<Vec<Array>> {
    if !files.is_empty() {
        return arguments(&[function], weights, files);
    }
    let dims = dims(function)?;
    let input = |(index, value): (usize, Value<'_>)| {
        let state =
            function.input_attribute::<String>(index, Function::STATE).and_then(|key| weights.get(&key).cloned());
        let given = state.or_else(|| function.input_attribute(index, Function::DEFAULT));
        given.map_or_else(|| array(&TensorType::from_mlir(value.mlir_type())?, &dims, index as u64), Ok)
    };
    function.inputs().into_iter().enumerate().map(input).collect()
}

/// Each dim's example, or else a small size that its constraint allows, and the assumptions too if one is found.
pub(super) fn dims(function: Function<'_>) -> Result<DimValues> {
    let (declared, mut assumptions) = (function.dims()?, function.assumptions()?);
    // A state must have room to grow.
    for (result, input) in function.updates() {
        let [old, new] = [function.inputs()[input], function.results()[result]];
        let sizes =
            TensorType::as_written(old.mlir_type())?.1.into_iter().zip(TensorType::as_written(new.mlir_type())?.1);
        assumptions
            .extend(sizes.filter_map(|(old, new)| Some(new?.at_most(declared.get(old?.as_dim()?)?.constraint.max?))));
    }
    let near = |wanted: i64| -> DimValues {
        let size = |dim: &DimDeclaration| {
            let (mul, max) = (dim.constraint.mul, dim.constraint.max.unwrap_or(i64::MAX));
            let above = (wanted.max(dim.constraint.min).saturating_add(mul - 1) / mul) * mul;
            dim.example.unwrap_or(above.min(max / mul * mul))
        };
        declared.iter().map(|(name, dim)| (name.clone(), size(dim))).collect()
    };
    let is_legal =
        |dims: &DimValues| assumptions.iter().all(|claim| claim.eval(&|dim| dims.get(dim).copied()) == Ok(true));
    Ok(SIZES.into_iter().map(near).find(is_legal).unwrap_or_else(|| near(SIZES[0])))
}

/// Floats are between -1 and 1. Integers are 0 or 1, which suits most indices and masks.
pub(super) fn array(ty: &TensorType, dims: &DimValues, seed: u64) -> Result<Array> {
    let size = |size: &Expr| usize::try_from(size.eval(&|dim| dims.get(dim).copied()).ok()?).ok();
    let shape = ty.shape.iter().map(size).collect::<Option<Vec<_>>>();
    let count = shape.as_ref().and_then(|shape| shape.iter().copied().try_fold(1, usize::checked_mul));
    let Some((shape, count)) = shape.zip(count).filter(|&(_, count)| count <= MOST_ELEMENTS) else {
        return Err(
            Diagnostic::error(format!("cannot make up a value of type {ty}")).with_note("give one with --input")
        );
    };
    let mut random = fastrand::Rng::with_seed(seed);
    let mut number = || if ty.element.is_float() { 2.0 * random.f32() - 1.0 } else { f32::from(random.bool()) };
    let bytes = (0..count).flat_map(|_| number().to_le_bytes()).collect();
    let numbers = Array::new(Element::F32, shape, bytes);
    if ty.element == Element::F32 { Ok(numbers) } else { evaluate(&Kind::Cast(ty.element), &[numbers], dims) }
}
