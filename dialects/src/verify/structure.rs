//! Checks that need no reasoning about sizes. After them, every `dyn` op has a [`Kind`], and every value a tensor type.

use melior::ir::{Attribute, AttributeLike};

use super::{dist, fail};
use crate::ir::{Op, Value};
use crate::{Diagnostic, Function, Kind, Opcode, Result, TensorType};

pub const MAX_REGION_DEPTH: usize = 32;

pub(super) fn check_module(module: Op<'_>, functions: &[Function<'_>]) -> Result<()> {
    let others =
        module.blocks()[0].ops().into_iter().filter(|&op| functions.iter().all(|function| function.op() != op));
    let mut outside = others.flat_map(|op| [op].into_iter().chain(op.descendants()));
    match outside.find(|op| op.is_ours()) {
        Some(op) => {
            let message = format!("{} must be in a func.func of the outermost module", op.name());
            Err(Diagnostic::error(message).at(op.location()))
        }
        None => Ok(()),
    }
}

pub(super) fn check_regions(op: Op<'_>, depth: usize) -> Result<()> {
    let at_op = |error: Diagnostic| error.at(op.location());
    if depth == 0 && op.blocks().len() > 1 {
        return fail("a function over dyn tensors must be one block").map_err(at_op);
    }
    for block in op.blocks() {
        if depth > MAX_REGION_DEPTH {
            return fail(format!("regions nest deeper than the limit of {MAX_REGION_DEPTH}")).map_err(at_op);
        }
        for value in block.arguments().into_iter().chain(block.ops().into_iter().flat_map(Op::results)) {
            check_type(value).map_err(|error| error.at(value.location()))?;
        }
        for inner in block.ops().into_iter().filter(|inner| inner.name() != "func.return") {
            check_kind(inner, op).map_err(|error| error.at(inner.location()))?;
            check_regions(inner, depth + 1)?;
        }
    }
    Ok(())
}

fn check_type(value: Value<'_>) -> Result<()> {
    let (element, sizes) = TensorType::as_written(value.mlir_type())?;
    let mut numbers = sizes.iter().flatten().filter_map(|size| size.as_int());
    match numbers.try_fold(element.bytes() as i64, |bytes, size| bytes.checked_mul(size.max(1))) {
        Some(_) => Ok(()),
        None => fail(format!("the size of {} in bytes overflows", value.mlir_type())),
    }
}

fn check_kind(op: Op<'_>, parent: Op<'_>) -> Result<()> {
    if op.name().starts_with("dist.") {
        return dist::check_structure(op, parent);
    }
    let kind = Kind::of(op)?;
    if parent.is(Opcode::Group) && !kind.is_pure() && kind != Kind::Yield {
        return fail(format!("{} cannot be in a dyn.group", op.name()));
    }
    if let (Kind::Constant { .. }, Some(value)) = (&kind, op.get::<Attribute>("value"))
        && TensorType::from_mlir(value.r#type())? != TensorType::from_mlir(op.result().mlir_type())?
    {
        return fail(format!("dyn.constant holds {}, but its result is {}", value.r#type(), op.result().mlir_type()));
    }
    Ok(())
}
