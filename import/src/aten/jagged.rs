//! Ops on sequences that lie end to end: PyTorch's own, and those that the Python package writes for jagged tensors.

use dynopt_dialects::{Attention, Guard};

use super::prelude::*;
use super::segments::{as_offsets, reduce};
use crate::layers::attention::default_scale;
use crate::tensor::Emitter;

pub const OPS: &[Entry] = &[
    op("_jagged_to_padded_dense_forward", |call| {
        let ([offsets], [length]) = (only(call.get("offsets")?)?, only::<Expr>(call.get("max_lengths")?)?);
        let (values, fill) = (call.tensor("values")?, call.or("padding_value", Operand::from(0))?);
        Sequences::new(offsets, values.size(0))?.padded(values, &length, fill)
    }),
    op("_padded_dense_to_jagged_forward", |call| {
        let [offsets] = only::<Tensor>(call.get("offsets")?)?;
        let rows = match call.optional::<Operand>("total_L")? {
            Some(rows) => call.emit.size_of(&rows)?,
            None => call.emit.new_dim(offsets.at(0, offsets.size(0) - 1)?, None)?,
        };
        Sequences::new(offsets, rows)?.packed(call.tensor("dense")?)
    }),
    op("dynopt.ragged_sum.default", |call| reduce(call.tensor("values")?, call.tensor("offsets")?, Combiner::Add)),
    op("dynopt.ragged_max.default", |call| reduce(call.tensor("values")?, call.tensor("offsets")?, Combiner::Max)),
    op("dynopt.ragged_spread.default", |call| {
        let rows = call.emit.size_of(&call.operand("rows")?)?;
        let sequences = Sequences::new(call.tensor("offsets")?, rows)?;
        call.tensor("totals")?.pad(0, 1, 1, 0)?.gather(&[sequences.runs()?], false)
    }),
    op("dynopt.ragged_attention.default", attention),
    many("dynopt.ragged_attention_backward.default", attention_gradients),
];

fn only<T>(list: Vec<T>) -> Result<[T; 1]> {
    let Ok(one) = list.try_into() else { bail!("only one ragged axis is supported") };
    Ok(one)
}

/// Offsets that have been checked.
struct Sequences<'e> {
    emit: &'e Emitter<'e>,
    offsets: Tensor<'e>,
    rows: Expr,
    starts: Tensor<'e>,
    lengths: Tensor<'e>,
}

impl<'e> Sequences<'e> {
    fn new(offsets: Tensor<'e>, rows: Expr) -> Result<Self> {
        let (emit, offsets) = (offsets.emit, as_offsets(offsets)?);
        emit.assert(&offsets.size(0).at_least(1), "there must be one more offset than there are sequences")?;
        let count = offsets.size(0) - 1;
        let (starts, ends) = (offsets.narrow(0, 0, &count)?, offsets.narrow(0, 1, &count)?);
        emit.require(offsets.le(&rows), "an offset is past the end of the rows")?;
        let before = offsets.pad(0, 1, 0, 0)?.narrow(0, 0, offsets.size(0))?;
        emit.require(offsets.ge(before), "offsets must not be negative or decrease")?;
        Ok(Self { emit, offsets, rows, starts, lengths: ends - starts })
    }

    /// For each row, how many offsets are at or before it. That is one more than the number of its sequence.
    fn runs(&self) -> Result<Tensor<'e>> {
        let (none, one) = (self.emit.full(&[&self.rows + 1], 0, Element::I64)?, self.emit.tensor(1, Element::I64));
        none.scatter(&[self.offsets], one, Some(Combiner::Add), false)?.narrow(0, 0, &self.rows)?.scan(Combiner::Add, 0)
    }

    fn longest(&self) -> Result<Expr> {
        self.emit.new_dim(self.lengths.reduce(Combiner::Max, &[0])?.maximum(0), Some(self.rows.clone()))
    }

    /// `[sequences, length]`: whether each position is inside its sequence.
    fn mask(&self, length: &Expr) -> Result<Tensor<'e>> {
        Ok(self.emit.iota(length)?.lt(self.lengths.unsqueeze(1)?))
    }

    /// A sequence that is too long is cut.
    fn padded(&self, values: Tensor<'e>, length: &Expr, fill: Operand<'e>) -> Result<Tensor<'e>> {
        let rows = self.mask(length)?.select(self.starts.unsqueeze(1)? + self.emit.iota(length)?, &self.rows);
        values.pad(0, 0, 1, fill)?.gather(&[rows], false)
    }

    /// A row for which `padded` has no place is zeros.
    fn packed(&self, padded: Tensor<'e>) -> Result<Tensor<'e>> {
        ensure!(padded.rank() >= 2, "a padded tensor needs an axis of sequences and one of positions");
        let (count, length) = (self.starts.size(0), padded.size(1));
        self.emit.assert(&padded.size(0).equals(&count), "there must be one more offset than there are sequences")?;
        let sequence = self.runs()? - 1;
        let position = self.emit.iota(&self.rows)? - self.offsets.gather(&[sequence.maximum(0)], false)?;
        let has_place = sequence.ge(0) & sequence.lt(&count) & position.lt(&length);
        let rows = padded.gather(&[has_place.select(sequence, 0), has_place.select(position, 0)], false)?;
        Ok(has_place.along(0, rows.rank())?.select(rows, self.emit.tensor(0, rows.element())))
    }
}

fn scale<'e>(call: &Call<'e>) -> Result<Operand<'e>> {
    call.optional("scale")?.map_or_else(|| default_scale(call.tensor("query")?), Ok)
}

/// The last axes of a query, a key or a value are rows and features.
fn attention<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let (query, scale) = (call.tensor("query")?, scale(call)?);
    let query = if scale.constant().is_some() { query } else { query * &scale };
    let [query_offsets, key_offsets] = [call.tensor("query_offsets")?, call.tensor("key_offsets")?].map(as_offsets);
    let operands = [query, call.tensor("key")?, call.tensor("value")?, query_offsets?, key_offsets?];
    let causal = call.get::<bool>("is_causal")?.into();
    let options = Attention { scale: scale.constant().unwrap_or(1.0), causal, guard: Guard::Hidden };
    call.emit.build(Kind::RaggedAttention(options), &operands)
}

/// On sequences that are padded to the longest.
fn attention_gradients<'e>(call: &Call<'e>) -> Result<Vec<Tensor<'e>>> {
    let (element, rank) = (call.tensor("query")?.element(), call.tensor("query")?.rank());
    ensure!(rank >= 2, "the query needs an axis of rows and one of features");
    let sequences = |rows, offsets| Sequences::new(call.tensor(offsets)?, call.tensor(rows)?.size(rank - 2));
    let (queries, keys) = (sequences("query", "query_offsets")?, sequences("key", "key_offsets")?);
    let (most_queries, most_keys) = (queries.longest()?, keys.longest()?);
    let padded = |name, sequences: &Sequences<'e>, length| {
        let rows = call.tensor(name)?;
        ensure!(rows.rank() == rank, "`{name}` must have as many axes as the query");
        sequences.padded(rows.widen().move_axis(rank - 2, 0)?, length, 0.into())?.move_axis(1, rank - 1)
    };
    let (query, gradient) = (padded("query", &queries, &most_queries)?, padded("gradient", &queries, &most_queries)?);
    let (key, value) = (padded("key", &keys, &most_keys)?, padded("value", &keys, &most_keys)?);

    let mut sees = keys.mask(&most_keys)?.reshape_axes(1..1, &vec![Expr::int(1); rank - 1])?;
    if call.get("is_causal")? {
        sees = sees & call.emit.iota(&most_keys)?.le(call.emit.iota(&most_queries)?.unsqueeze(1)?);
    }
    let scores = query.matmul(key.transpose_matrices()?)? * scale(call)?;
    let weights = sees.select(sees.select(scores, f64::NEG_INFINITY).softmax(&[rank])?, 0);
    let of_weights = gradient.matmul(value.transpose_matrices()?)?;
    let of_scores = weights * (of_weights - (weights * of_weights).sum(&[rank])?.keep(&[rank])?) * scale(call)?;
    let packed = |padded: Tensor<'e>, sequences: &Sequences<'e>| {
        sequences.packed(padded.move_axis(rank - 1, 1)?)?.cast(element).move_axis(0, rank - 2)
    };
    Ok(vec![
        packed(of_scores.matmul(key)?, &queries)?,
        packed(of_scores.transpose_matrices()?.matmul(query)?, &keys)?,
        packed(weights.transpose_matrices()?.matmul(gradient)?, &keys)?,
    ])
}
