//! Ops on sequences of unequal lengths that lie end to end. Sequence `i` is the rows from `offsets[i]` up to
//! `offsets[i + 1]`. An offset that is less than the one before it, or past the last row, fails the run.

use std::ops::Range;

use super::definition::prelude::*;
use super::{AttentionOp, AttentionOperands, Opcode, RaggedAttentionOp, RaggedReduceOp};
use crate::ir::{Op, Value};
use crate::reference::{DimValues, evaluate, matrix_sizes};

named_operands!(RaggedAttentionOperands { query, key, value, query_offsets, key_offsets; optional mask });
named_operands!(RaggedReduceOperands { input, offsets });

impl<T> RaggedAttentionOperands<T> {
    fn matrices(self) -> AttentionOperands<T> {
        AttentionOperands { query: self.query, key: self.key, value: self.value, mask: self.mask }
    }
}

impl<'c> Op<'c> {
    pub fn takes_offsets(self) -> bool {
        self.is(Opcode::RaggedAttention) || self.is(Opcode::RaggedReduce)
    }

    pub fn is_attention(self) -> bool {
        self.is(Opcode::Attention) || self.is(Opcode::RaggedAttention)
    }

    /// The operands of either kind of attention, without the offsets.
    pub fn attention_operands(self) -> Option<AttentionOperands<Value<'c>>> {
        match self.opcode()? {
            Opcode::Attention => Some(AttentionOperands::of(self.operands())),
            Opcode::RaggedAttention => Some(RaggedAttentionOperands::of(self.operands()).matrices()),
            _ => None,
        }
    }
}

impl Stored for RaggedAttentionOp {
    fn read(op: Reader<'_>) -> Result<Self> {
        Ok(Self { options: AttentionOp::read(op)?.options })
    }

    fn write(&self, attributes: &mut Writer<'_>) {
        AttentionOp { options: self.options }.write(attributes);
    }

    fn sizes(&mut self) -> Vec<&mut Expr> {
        Vec::new()
    }
}

impl PureOp for RaggedAttentionOp {
    fn flags() -> Flags {
        Flags { operands: 5..=6, ..AttentionOp::flags() }
    }

    fn computes(&self) -> bool {
        true
    }

    fn rule(&self, operands: &[TensorType], facts: &Facts) -> Result<Rule> {
        let all = RaggedAttentionOperands::of(operands);
        let matrices: Vec<_> = all.clone().matrices().into_vec().into_iter().cloned().collect();
        AttentionOp { options: self.options }.rule(&matrices, facts)?;
        let sequences = sequence_count(all.query_offsets)?;
        sequence_count(all.key_offsets)?;
        let mask = if all.mask.is_some() { ", s^ * i^ j^" } else { "" };
        let rule = Rule::new(all.query.element, format!("* q^ d^, * k^ d^, * k^ e, n^, n^{mask} -> * q^ e"))
            .needs(sequences.at_least(0), NO_OFFSETS);
        Ok(match all.mask.and_then(|mask| mask.shape.first()) {
            Some(masks) => rule.needs(masks.equals(sequences), "needs a mask for each sequence"),
            None => rule,
        })
    }

    fn evaluate(&self, operands: &[Array], result: Blank) -> Result<Array> {
        let RaggedAttentionOperands { query, key, value, query_offsets, key_offsets, mask } =
            RaggedAttentionOperands::of(operands);
        let (axis, [all_queries, _], [all_keys, width]) =
            (query.shape().len() - 2, matrix_sizes(query), matrix_sizes(value));
        let pairs = sequences(query_offsets, all_queries)?.into_iter().zip(sequences(key_offsets, all_keys)?);
        let (mut output, row_bytes) = (result.start()?, width * query.element().bytes());
        output.bytes.resize(output.count * output.element.bytes(), 0);
        for (number, (queries, keys)) in pairs.enumerate() {
            let mut own = vec![slice(query, axis, &queries)?, slice(key, axis, &keys)?, slice(value, axis, &keys)?];
            own.extend(mask.map(|masks| own_mask(masks, number, [queries.len(), keys.len()])).transpose()?);
            let attended = evaluate(&Kind::Attention(self.options), &own, &DimValues::new())?;
            for (head, rows) in attended.bytes().chunks((queries.len() * row_bytes).max(1)).enumerate() {
                output.bytes[(head * all_queries + queries.start) * row_bytes..][..rows.len()].copy_from_slice(rows);
            }
        }
        Ok(output.finish())
    }

    /// As if the sequences were equally long.
    fn cost(&self, operands: &[TensorType], result: &TensorType) -> Cost {
        let all = RaggedAttentionOperands::of(operands);
        let mut value = all.value.clone();
        let keys = &mut value.shape[all.value.shape.len() - 2];
        *keys = keys.floor_div((&all.key_offsets.shape[0] - 1).maximum(1));
        AttentionOp { options: self.options }.cost(&[all.query.clone(), all.key.clone(), value], result)
    }
}

fn own_mask(masks: &Array, number: usize, lengths: [usize; 2]) -> Result<Array> {
    let mut mask = slice(masks, 0, &(number..number + 1))?;
    for (axis, length) in (masks.shape().len() - 2..).zip(lengths) {
        let limit = masks.shape()[axis];
        ensure!(length <= limit, "a sequence has {length} rows, but its mask has only {limit}");
        mask = slice(&mask, axis, &(0..length))?;
    }
    Ok(mask.reshaped(mask.shape()[1..].to_vec()).expect("the first axis has size 1"))
}

impl Stored for RaggedReduceOp {
    fn read(op: Reader<'_>) -> Result<Self> {
        Ok(Self { combiner: op.combiner()? })
    }

    fn write(&self, attributes: &mut Writer<'_>) {
        attributes.text("combiner", &self.combiner);
    }

    fn sizes(&mut self) -> Vec<&mut Expr> {
        Vec::new()
    }
}

impl PureOp for RaggedReduceOp {
    fn flags() -> Flags {
        Flags { role: Role::Anchor { has_epilogue: false }, operands: 2..=2, rereads: false }
    }

    fn computes(&self) -> bool {
        true
    }

    fn rule(&self, operands: &[TensorType], _: &Facts) -> Result<Rule> {
        let RaggedReduceOperands { input, offsets } = RaggedReduceOperands::of(operands);
        let rule = Rule::new(folded_element(input, self.combiner)?, "rows^ *, n^ -> {n - 1} *");
        Ok(rule.needs(sequence_count(offsets)?.at_least(0), NO_OFFSETS))
    }

    fn evaluate(&self, operands: &[Array], result: Blank) -> Result<Array> {
        let (RaggedReduceOperands { input, offsets }, mut output) =
            (RaggedReduceOperands::of(operands), result.start()?);
        let reduce = Kind::Reduce { combiner: self.combiner, axes: vec![0] };
        for rows in sequences(offsets, input.shape()[0])? {
            output.bytes.extend_from_slice(evaluate(&reduce, &[slice(input, 0, &rows)?], &DimValues::new())?.bytes());
        }
        Ok(output.finish())
    }

    fn cost(&self, operands: &[TensorType], _: &TensorType) -> Cost {
        Cost::of_each(&operands[0])
    }
}

const NO_OFFSETS: &str = "needs one more offset than there are sequences";

fn sequence_count(offsets: &TensorType) -> Result<Expr> {
    match &offsets.shape[..] {
        [count] if offsets.element == Element::I64 => Ok(count - 1),
        _ => Err(Diagnostic::error(format!("needs a vector of i64 offsets, not {offsets}"))),
    }
}

fn sequences(offsets: &Array, rows: usize) -> Result<Vec<Range<usize>>> {
    let mut before = 0;
    for offset in (0..offsets.count()).map(|number| offsets.i64_at(number)) {
        ensure!(offset >= before, "offsets must not be negative or decrease, but {offset} follows {before}");
        ensure!(offset <= rows as i64, "offset {offset} is past the end of {rows} rows");
        before = offset;
    }
    Ok((1..offsets.count()).map(|end| offsets.i64_at(end - 1) as usize..offsets.i64_at(end) as usize).collect())
}

fn slice(array: &Array, axis: usize, range: &Range<usize>) -> Result<Array> {
    let [start, size] = [range.start, range.len()].map(|size| Expr::int(size as i64));
    evaluate(&Kind::Slice { axis, start, size, step: 1 }, std::slice::from_ref(array), &DimValues::new())
}
