//! On request, rounds the operands of products with a weight to bf16. The sums stay in f32.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use dynopt_dialects::ir::Value;
use dynopt_dialects::{Array, Builder, Diagnostic, Element, Function, Kind, Result, evaluate, rewrite};

use crate::index::view_chain;
use crate::pack_weights::{Rearranged, add_weight, to_panels};
use crate::panels::{panel_width, unpack_pairs};
use crate::{PassContext, Products, remove_dead_code};

/// With fewer columns, rounding the left operand costs about what it saves.
const FEWEST_COLUMNS: i64 = 16;

pub fn round_products(function: Function<'_>, context: &mut PassContext) -> Result<()> {
    if context.products != Products::Bf16 {
        return Ok(());
    }
    if !context.vector_unit.has_bf16_products {
        let warning = Diagnostic::warning("products stay in f32: bf16 needs a CPU target with avx512_bf16");
        context.diagnostics.push(warning);
        return Ok(());
    }
    let (mut rounded, mut packed) = (HashMap::new(), HashMap::new());
    rewrite(function, &mut |builder, op| {
        if op.kind() != Some(Kind::Matmul) || op.result().element() != Element::F32 || !has_pairs(op.operand(0)) {
            return Ok(None);
        }
        if op.result().shape().last().and_then(|columns| columns.as_int()) < Some(FEWEST_COLUMNS) {
            return Ok(None);
        }
        let (left, right) = (view_chain(op.operand(0)), (op.block(), op.operand(1)));
        if let Entry::Vacant(new) = packed.entry(right) {
            let Some(weight) = Rearranged::of(right.1, &context.weights).filter(|_| right.1.rank() == 2) else {
                return Ok(None);
            };
            new.insert(pack(builder, &weight, right.1, context)?);
        }
        let stored = (op.block(), left[left.len() - 1]);
        if let Entry::Vacant(new) = rounded.entry(stored) {
            new.insert(narrow(builder, stored.1)?);
        }
        let mut views = left[..left.len() - 1].iter().rev().filter_map(|view| Some(view.definition()?.0));
        let left = views.try_fold(rounded[&stored], |input, view| builder.build(view, &[input]))?;
        builder.build(Kind::WideMatmul, &[left, packed[&right]]).map(Some)
    })?;
    remove_dead_code(function, context)
}

/// Whether each run in which the kernel may read a row has an even length.
fn has_pairs(left: Value<'_>) -> bool {
    let chain = view_chain(left);
    let has_windows = chain.iter().any(|view| view.producer().is_some_and(|op| op.name() == "dyn.window"));
    let is_even =
        |view: &Value<'_>| view.shape().last().and_then(|size| size.as_int()).is_some_and(|size| size % 2 == 0);
    chain.iter().take(if has_windows { 2 } else { 1 }).all(is_even)
}

fn narrow<'c>(builder: &mut Builder<'c>, value: Value<'c>) -> Result<Value<'c>> {
    match value.definition() {
        Some((Kind::Cast(_), operands)) if operands[0].element() == Element::BF16 => Ok(operands[0]),
        _ => builder.cast(value, Element::BF16),
    }
}

fn pack<'c>(
    builder: &mut Builder<'c>,
    weight: &Rearranged<'c>,
    matrix: Value<'c>,
    context: &mut PassContext,
) -> Result<Value<'c>> {
    let wide = weight.evaluate(&context.weights)?;
    let (depth, columns) = (wide.shape()[0], wide.shape()[1]);
    let (numbers, _) = wide.bytes().as_chunks::<4>();
    let narrow = numbers.iter().flat_map(|&bytes| half::bf16::from_f32(f32::from_le_bytes(bytes)).to_le_bytes());
    let halves = Array::new(Element::BF16, vec![depth / 2, 2, columns], narrow.collect());
    let pairs = evaluate(&Kind::Transpose(vec![0, 2, 1]), &[halves], &Default::default())?;

    let column_count = matrix.shape().swap_remove(1);
    let width = panel_width(context.vector_unit, Element::F32, &column_count);
    let panels = to_panels(&pairs.reshaped(vec![depth / 2, 2 * columns]).expect("the count is the same"), 2 * width);
    let panels = panels.reshaped(vec![columns.div_ceil(width), depth / 2, width, 2]).expect("the count is the same");
    let panels = add_weight(builder, &format!("{}.pairs", weight.key), panels, &mut context.weights)?;
    unpack_pairs(builder, panels, &column_count)
}
