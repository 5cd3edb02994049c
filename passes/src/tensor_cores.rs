//! What a GPU's tensor cores need of their operands.
//!
//! No op stands for them. They compute an f32 product or attention whose operands are widened half floats, or under
//! `--products=tf32` any f32 one, if the kernel can copy each operand in aligned chunks. They also multiply the
//! codes of two dequantised operands.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{
    Builder, DequantizeOperands, Diagnostic, Element, Function, Kind, Opcode, PadOperands, Result, rewrite,
};
use dynopt_shapes::Facts;

use crate::index::{Index, Indexing, Variation, view_chain, widening_chain};
use crate::patterns::uniform_number;
use crate::{Codes, PassContext, Products, remove_dead_code};

/// What one thread copies at a time.
pub const CHUNK_BYTES: usize = 16;
/// The longest query, key or value that a block has room for.
pub const MOST_HEAD_BYTES: i64 = 512;
/// A product with a shorter sum, or with fewer columns, would mostly multiply padding.
const FEWEST_TERMS: i64 = 8;
/// The fewest codes with one scale that fill an instruction.
const SHORTEST_BLOCK: usize = 32;

/// Whether tensor cores can multiply the codes of a `dyn.int8_matmul`'s right operand. They read them unpacked.
pub(crate) fn takes_codes(op: Op<'_>) -> bool {
    Codes::of(op).is_some_and(|codes| {
        codes.block >= SHORTEST_BLOCK
            && matches!(op.kind(), Some(Kind::Int8Matmul { block, .. }) if block == codes.block)
    })
}

/// The codes of both operands of a product, if tensor cores can multiply them.
pub fn codes_of<'c>(op: Op<'c>, facts: &Facts) -> Option<[Codes<'c>; 2]> {
    let right = Codes::of(op).filter(|right| op.is(Opcode::Matmul) && right.block >= SHORTEST_BLOCK)?;
    let (Kind::Dequantize { bits: 8, block, depth }, operands) = op.operand(0).definition()? else { return None };
    let left = Codes { bits: 8, block, operands: DequantizeOperands::of(operands) };
    let has_whole_blocks = block == right.block && facts.divides(&(block as i64).into(), &depth);
    (has_whole_blocks && left.operands.zeros.is_none()).then_some([left, right])
}

/// Whether a matrix that a view chain shows lies in aligned chunks along one of its two axes.
pub fn has_chunks(chain: &[Value<'_>], along: usize, facts: &Facts) -> bool {
    let (shape, stored) = (chain[0].shape(), chain[chain.len() - 1]);
    let position: Vec<_> = shape.iter().enumerate().map(|(axis, size)| Index::variable(axis, size)).collect();
    let moving = shape.len() - 2 + along;
    let variation = |axis| if axis == moving { Variation::Consecutive } else { Variation::Uniform };
    let (address, lanes) = (Indexing(facts).address(chain, &position), CHUNK_BYTES / stored.element().bytes());
    Indexing(facts).variation(&address, lanes, &variation) == Variation::Consecutive
}

/// The operands that an op multiplies, if tensor cores suit its type and sizes, given the type that they would read.
pub fn factors_of<'c>(op: Op<'c>, element: Element, facts: &Facts) -> Option<Vec<Value<'c>>> {
    let mut operands = op.operands();
    let last_size = |operand: &Value<'c>| operand.shape().pop().expect("it is a matrix");
    let suits = match op.opcode()? {
        Opcode::Matmul => !operands.iter().any(|operand| facts.holds_quickly(&last_size(operand).below(FEWEST_TERMS))),
        Opcode::Attention | Opcode::RaggedAttention => {
            operands.truncate(3);
            let most = MOST_HEAD_BYTES / element.bytes() as i64;
            let fits = |most_found| (FEWEST_TERMS..=most).contains(&most_found);
            operands.iter().all(|operand| facts.range(&last_size(operand)).max.is_some_and(fits))
        }
        _ => false,
    };
    // A dequantised copy would cost more than it saves.
    let is_quantised =
        |operand: &Value<'c>| view_chain(*operand).iter().any(|view| view.made_by(Opcode::Dequantize).is_some());
    (suits && op.result().element() == Element::F32 && !operands.iter().any(is_quantised)).then_some(operands)
}

/// The type in which tensor cores would read an op's operands, and the view chain of each, which leaves out a
/// widening cast.
pub fn chains_of<'c>(op: Op<'c>, products: Products, facts: &Facts) -> Option<(Element, Vec<Vec<Value<'c>>>)> {
    let stored_as = |chain: &[Value<'c>]| chain[chain.len() - 1].element();
    let element = stored_as(&widening_chain(*op.operands().first()?));
    let chains: Vec<_> = factors_of(op, element, facts)?.into_iter().map(widening_chain).collect();
    let is_allowed = element.is_half() || products == Products::Tf32;
    (is_allowed && chains.iter().all(|chain| stored_as(chain) == element)).then_some((element, chains))
}

/// Puts the zeros around half floats before those are widened, so that a padded convolution still has half operands.
pub(crate) fn pad_before_widening(function: Function<'_>) -> Result<bool> {
    rewrite(function, &mut |builder, op| {
        let Some(kind @ Kind::Pad { .. }) = op.kind() else { return Ok(None) };
        let PadOperands { input, fill } = PadOperands::of(op.operands());
        let chain = widening_chain(input);
        let source = chain[chain.len() - 1];
        if source.element() == input.element() || uniform_number(fill).is_none_or(|fill| fill.to_bits() != 0) {
            return Ok(None);
        }
        let operands = [show_through(builder, &chain, source)?, builder.full(source.element(), &[], 0.0)?];
        let padded = builder.build(kind, &operands)?;
        builder.cast(padded, input.element()).map(Some)
    })
}

/// Under `--products=bf16`, rounds the operands of each f32 product and attention, and widens them again.
pub fn round_for_tensor_cores(function: Function<'_>, context: &mut PassContext) -> Result<()> {
    if context.products == Products::Tf32 && !context.device.has_tensor_cores() {
        context.diagnostics.push(Diagnostic::warning("products stay in f32: tf32 needs a GPU target from sm_80 on"));
    }
    if context.products != Products::Bf16 || !context.device.has_tensor_cores() {
        return Ok(());
    }
    let mut rounded = HashMap::new();
    rewrite(function, &mut |builder, op| {
        let is_narrow = chains_of(op, context.products, builder.facts()).is_some();
        let Some(factors) = factors_of(op, Element::BF16, builder.facts()).filter(|_| !is_narrow) else {
            return Ok(None);
        };
        let mut operands = op.operands();
        for (operand, factor) in operands.iter_mut().zip(factors) {
            // Each is rounded behind its views, which may repeat its elements.
            let chain = view_chain(factor);
            let source = chain[chain.len() - 1];
            let narrow = match rounded.entry((op.block(), source)) {
                Entry::Occupied(known) => *known.get(),
                Entry::Vacant(new) => *new.insert(to_bf16(builder, source)?),
            };
            let shown = show_through(builder, &chain, narrow)?;
            *operand = builder.cast(shown, Element::F32)?;
        }
        builder.build(Kind::of(op)?, &operands).map(Some)
    })?;
    remove_dead_code(function, context)
}

fn to_bf16<'c>(builder: &mut Builder<'c>, value: Value<'c>) -> Result<Value<'c>> {
    let original = value.made_by(Opcode::Cast).map(Op::input).filter(|input| input.element() == Element::BF16);
    original.map_or_else(|| builder.cast(value, Element::BF16), Ok)
}

/// Builds the views of a chain again, on another source.
pub(crate) fn show_through<'c>(builder: &mut Builder<'c>, chain: &[Value<'c>], source: Value<'c>) -> Result<Value<'c>> {
    let mut views = chain[..chain.len() - 1].iter().rev().filter_map(|view| Some(view.definition()?.0));
    views.try_fold(source, |input, view| builder.build(view, &[input]))
}
