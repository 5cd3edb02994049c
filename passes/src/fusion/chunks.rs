//! Gives the ops that run on tensor cores operands that lie in aligned chunks, with a padded copy where they do not.

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Builder, Element, Kind, Result};
use dynopt_shapes::Expr;

use super::Stored;
use super::chains::{readable_chain, with_channels_last};
use crate::Products;
use crate::index::{is_dense, view_chain};
use crate::patterns::moving;
use crate::tensor_cores::{CHUNK_BYTES, chains_of, codes_of, has_chunks, show_through};

/// The op's new operands, if it is one for tensor cores. Adds the buffers behind them to `stored`.
pub(super) fn arrange<'c>(
    builder: &mut Builder<'c>,
    op: Op<'c>,
    products: Products,
    stored: &mut Stored<'c>,
) -> Result<Option<Vec<Value<'c>>>> {
    if let Some(sides) = codes_of(op, builder.facts()) {
        stored.extend(sides.into_iter().flat_map(|side| side.operands.into_vec()));
        return Ok(Some(op.operands()));
    }
    let Some((element, chains)) = chains_of(op, products, builder.facts()) else { return Ok(None) };
    // Attention rounds its softmax to the type of its operands, which must not be what limits its accuracy.
    if op.is_attention() && element.is_half() && products != Products::Bf16 && !is_rounded(op.result(), element) {
        return Ok(None);
    }
    let axes: &[usize] = if op.is_attention() { &[1] } else { &[1, 0] };
    let mut operands = op.operands();
    for (operand, chain) in operands.iter_mut().zip(&chains) {
        // These views are the op's own, so no other reader will have one of them stored.
        let mut matrix = show_through(builder, chain, chain[chain.len() - 1])?;
        if let Some((windows, image)) = with_channels_last(builder, matrix)? {
            matrix = windows;
            stored.insert(image);
        }
        let matrix = in_chunks(builder, matrix, axes, stored)?;
        *operand = builder.cast(matrix, Element::F32)?;
    }
    stored.extend(op.attention_operands().and_then(|all| readable_chain(all.mask?).pop()));
    Ok(Some(operands))
}

fn is_rounded(value: Value<'_>, element: Element) -> bool {
    value.users().into_iter().all(|user| match user.kind() {
        Some(Kind::Cast(to)) => to == element,
        _ => user.is_view() && is_rounded(user.result(), element),
    })
}

/// The same matrix, with chunks along one of `axes`.
fn in_chunks<'c>(
    builder: &mut Builder<'c>,
    matrix: Value<'c>,
    axes: &[usize],
    stored: &mut Stored<'c>,
) -> Result<Value<'c>> {
    let (chain, rank) = (readable_chain(matrix), matrix.rank());
    let end = chain.iter().position(|value| stored.contains(value)).unwrap_or(chain.len() - 1);
    let reads_well = |last: &usize| axes.iter().any(|&along| has_chunks(&chain[..=*last], along, builder.facts()));
    if let Some(last) = (0..=end).rev().find(reads_well) {
        stored.insert(chain[last]);
        return Ok(matrix);
    }
    // The copy keeps the order that the elements have in memory.
    let by_columns = axes.contains(&0) && {
        let is_dense = |axis| is_dense(&view_chain(matrix), axis, builder.facts());
        is_dense(rank - 2) && !is_dense(rank - 1)
    };
    let turn = |builder: &mut Builder<'c>, value| match by_columns {
        true => builder.transpose(value, &moving(rank, rank - 2, rank - 1)),
        false => Ok(value),
    };
    let lines = turn(builder, matrix)?;
    let (length, chunk) = (lines.shape().swap_remove(rank - 1), (CHUNK_BYTES / matrix.element().bytes()) as i64);
    let after = builder.facts().simplify(&(length.ceil_div(chunk) * chunk - &length));
    let zero = builder.full(matrix.element(), &[], 0.0)?;
    let padded = builder.build(Kind::Pad { axis: rank - 1, before: Expr::int(0), after }, &[lines, zero])?;
    stored.insert(padded);
    let lines = builder.slice(padded, rank - 1, Expr::int(0), length)?;
    turn(builder, lines)
}
