//! On request, rounds the operands of products with a weight to bf16 or to 8 bits. The sums stay in f32.
//!
//! A device that cannot multiply bf16 gains nothing from a rounded left operand, so there only the weight is rounded.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use dynopt_dialects::ir::Value;
use dynopt_dialects::{Builder, Element, Function, Kind, Opcode, ProductOperands, Result, rewrite};

use crate::index::view_chain;
use crate::rearranged::Rearranged;
use crate::tensor_cores::round_for_tensor_cores;
use crate::{Codes, PassContext, Products, remove_dead_code};

/// With fewer columns, rounding the left operand costs about what it saves.
const FEWEST_COLUMNS: i64 = 16;

pub fn round_products(function: Function<'_>, context: &mut PassContext) -> Result<()> {
    round_for_tensor_cores(function, context)?;
    multiply_codes(function, context)?;
    if context.products == Products::Bf16 { round_to_bf16(function, context) } else { Ok(()) }
}

/// A left operand that is i8 already loses nothing, and so needs no request.
fn multiply_codes(function: Function<'_>, context: &mut PassContext) -> Result<()> {
    let changed = rewrite(function, &mut |builder, op| {
        let Some(Codes { block, .. }) = Codes::of(op).filter(|_| op.is(Opcode::Matmul)) else { return Ok(None) };
        let stored = view_chain(ProductOperands::of(op.operands()).lhs).pop().expect("a chain is not empty");
        let unscaled = stored.made_by(Opcode::Cast).is_some_and(|cast| cast.input().element() == Element::I8);
        let is_wanted = unscaled || context.products == Products::Int8;
        is_wanted.then(|| builder.build(Kind::Int8Matmul { block, unscaled }, &op.operands())).transpose()
    })?;
    if changed { remove_dead_code(function, context) } else { Ok(()) }
}

fn round_to_bf16(function: Function<'_>, context: &mut PassContext) -> Result<()> {
    let mut rounded = HashMap::new();
    rewrite(function, &mut |builder, op| {
        if !op.is(Opcode::Matmul) || op.result().element() != Element::F32 {
            return Ok(None);
        }
        let ProductOperands { lhs, rhs } = ProductOperands::of(op.operands());
        let is_wide = rhs.shape().last().and_then(|columns| columns.as_int()) >= Some(FEWEST_COLUMNS);
        let weight = Rearranged::of(rhs, &context.weights).filter(|_| is_wide && rhs.rank() == 2 && has_pairs(lhs));
        let Some(weight) = weight else { return Ok(None) };
        let mut round = |value| match rounded.entry((op.block(), value)) {
            Entry::Occupied(known) => Ok(*known.get()),
            Entry::Vacant(new) => narrow(builder, value).map(|narrow| *new.insert(narrow)),
        };
        if !context.device.has_bf16_products() {
            if weight.recipe().element.is_half() {
                return Ok(None);
            }
            let rhs = round(rhs)?;
            let rhs = builder.cast(rhs, Element::F32)?;
            return builder.build(Kind::Matmul, &[lhs, rhs]).map(Some);
        }
        // The left operand is rounded behind its views, which may repeat its elements.
        let mut views = view_chain(lhs);
        let (stored, rhs) = (round(views.pop().expect("a chain is not empty"))?, round(rhs)?);
        let mut views = views.iter().rev().filter_map(|view| Some(view.definition()?.0));
        let lhs = views.try_fold(stored, |input, view| builder.build(view, &[input]))?;
        builder.build(Kind::WideMatmul, &[lhs, rhs]).map(Some)
    })?;
    remove_dead_code(function, context)
}

/// Whether each run in which the kernel may read a row has an even length.
fn has_pairs(left: Value<'_>) -> bool {
    let chain = view_chain(left);
    let has_windows = chain.iter().any(|view| view.made_by(Opcode::Window).is_some());
    let is_even =
        |view: &Value<'_>| view.shape().last().and_then(|size| size.as_int()).is_some_and(|size| size % 2 == 0);
    chain.iter().take(if has_windows { 2 } else { 1 }).all(is_even)
}

fn narrow<'c>(builder: &mut Builder<'c>, value: Value<'c>) -> Result<Value<'c>> {
    let original =
        value.made_by(Opcode::Cast).map(|cast| cast.input()).filter(|input| input.element() == Element::BF16);
    original.map_or_else(|| builder.cast(value, Element::BF16), Ok)
}
