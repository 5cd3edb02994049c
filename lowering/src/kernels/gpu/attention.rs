//! Attention with a running softmax. A block takes one tile of queries through the keys, a tile at a time. Scores
//! and totals stay in registers, and weights pass through shared memory. A tile that is wholly masked is skipped.

use dynopt_dialects::ir::Value;
use dynopt_dialects::{Attention, AttentionOperands, Element, Result};
use dynopt_shapes::Expr;

use super::heads::{Head, Heads};
use super::tiles::{RUN, STRIPE, Stage, THREADS_ACROSS, TILE_ROWS, Tiling, Window, in_lanes};
use super::{Kernels, LONG_SUM, tensor_cores};
use crate::code::{Num, Reg};
use crate::kernels::elements::Given;
use crate::kernels::loops::SUM_BLOCK;
use crate::kernels::positions::Lanes;
use crate::kernels::sequences::Sequence;
use crate::kernels::{Kernel, Launch, Schedule, is_known_above, last_two, raised_peak};
use crate::math;

/// Queries for each thread.
const ROWS: usize = RUN;
const TILE_KEYS: i64 = STRIPE;
/// Queries of up to this size are staged once. Longer ones would not fit in shared memory.
const MOST_RESIDENT_BYTES: i64 = 256;

struct Sweep<'k, 'c> {
    kernel: &'k Kernel<'c>,
    scale: f64,
    operands: AttentionOperands<Value<'c>>,
    head: &'k Head<'k, 'c>,
    scores: Tiling<'k, 'c>,
    totals: Tiling<'k, 'c>,
    queries: Stage<'c>,
    queries_are_resident: bool,
    /// Holds a slice of the keys, then one of the values.
    slice: Stage<'c>,
    weights: Stage<'c>,
}

pub(super) fn emit(kernels: &Kernels<'_, '_>, options: Attention) -> Result<Vec<Launch>> {
    if let Some(launches) = tensor_cores::attention::emit(kernels, options)? {
        return Ok(launches);
    }
    let (op, facts) = (kernels.anchor(), kernels.facts);
    let ([_, keys], [_, depth]) = (Sequence::longest(op), last_two(op.operand(0)));
    let heads = Heads::of(op, options, TILE_ROWS, facts);
    let is_f32 = op.result().element() == Element::F32;
    let is_long = if is_f32 { is_known_above(facts, &keys.maximum(depth), LONG_SUM) } else { Expr::int(0) };
    let mut launches = kernels.add_by_length(&is_long, |kernel| attend(kernel, &heads))?;
    launches.extend(heads.merge_parts(kernels)?);
    Ok(launches)
}

fn attend(kernel: &Kernel<'_>, heads: &Heads) -> Result<Schedule> {
    let (result, operands) = (kernel.op().result(), kernel.op().attention_operands().expect("it is an attention"));
    let (num, [_, value_size], [_, depth]) = (Num::of(result.element()), last_two(result), last_two(operands.key));
    let scores = Tiling { kernel, num, rows: ROWS as i64, stripes: 1 };
    let is_wide = num == Num::F32 && !kernel.is_at_most(&value_size, STRIPE);
    let totals = Tiling { stripes: if is_wide { 2 } else { 1 }, ..scores };
    let resident =
        kernel.facts.range(&depth).max.filter(|&most| num == Num::F32 && most * num.bytes() <= MOST_RESIDENT_BYTES);
    let query_lines = resident.map_or(0, |most| (most as u64).next_multiple_of(scores.depth() as u64) as i64);
    heads.each_block(kernel, [TILE_ROWS, totals.columns()], scores.threads(), |head| {
        let sweep = Sweep {
            kernel,
            scale: heads.options.scale,
            operands,
            head,
            scores,
            totals,
            queries: scores.stage(query_lines.max(scores.depth()), TILE_ROWS),
            queries_are_resident: resident.is_some(),
            slice: scores.stage(scores.depth(), totals.columns()),
            weights: scores.stage(TILE_KEYS, TILE_ROWS),
        };
        let (factors, sums) = sweep.run();
        totals.each_run_before(
            result,
            [head.first_row(), head.first_column],
            head.query_end(TILE_ROWS),
            &|number, place, lanes| {
                let factor = factors[number / totals.stripes as usize];
                head.write(&place, head.scaled(in_lanes(sums[number], lanes), factor), lanes);
            },
        );
    })
}

impl<'c> Sweep<'_, 'c> {
    fn window(&self, operand: Value<'c>, rows: i64, columns: i64) -> Window<'_, 'c> {
        Window { value: operand, batch: &self.head.batch, rows, columns }
    }

    fn size(&self, operand: Value<'c>, axis: usize) -> Reg<'c> {
        self.kernel.size(&last_two(operand)[axis])
    }

    fn queries_left(&self) -> Option<Reg<'c>> {
        Some(self.head.query_count - self.head.first_query)
    }

    fn stage_queries(&self, start: Reg<'c>, stage: Stage<'c>) {
        let window = self.window(self.operands.query, TILE_ROWS, self.scores.depth());
        let scaled: Vec<_> = self
            .scores
            .fetch_before(&window, [self.head.first_row(), start], self.head.query_end(TILE_ROWS))
            .into_iter()
            .map(|piece| piece * self.scale)
            .collect();
        self.scores.put_transposed(&window, &scaled, stage);
    }

    /// Returns this thread's runs of weighted values, after what to multiply those of each of its queries by.
    fn run(&self) -> (Vec<Reg<'c>>, Vec<Reg<'c>>) {
        let (kernel, code, num) = (self.kernel, self.kernel.code, self.scores.num);
        if self.queries_are_resident {
            code.barrier();
            code.each(kernel.index(0)..self.size(self.operands.query, 1), self.scores.depth(), |start| {
                self.stage_queries(start, self.queries.skipping(start))
            });
        }
        let keys = self.head.keys_for(TILE_ROWS);
        let total_type = if kernel.has_long_sums() { Num::F64 } else { num };
        let (peaks, weights) =
            (vec![code.number(num, f64::NEG_INFINITY); ROWS], vec![code.number(total_type, 0.0); ROWS]);
        let totals = Tiling { num: total_type, ..self.totals }.zeros();
        let mut state = code.fold(keys, TILE_KEYS, &[peaks, weights, totals].concat(), |first_key, state| {
            let biases: Vec<_> = (0..ROWS as i64).map(|row| self.bias(row, first_key)).collect();
            let tile = || self.add_tile(first_key, &biases, state);
            if self.operands.mask.is_none() {
                return tile();
            }
            let sees = biases
                .iter()
                .map(|bias| bias.ne(f64::NEG_INFINITY).any())
                .reduce(|a, b| a | b)
                .expect("there are rows");
            code.branch(kernel.combine_in_team(sees, self.scores.threads(), &|a, b| a | b), state, tile, || {
                state.to_vec()
            })
        });
        state.iter_mut().for_each(|total| *total = total.to_float(num));
        let sums = state.split_off(2 * ROWS);
        let finish = |row: usize| {
            let weight = kernel.combine_in_team(state[ROWS + row], THREADS_ACROSS, &|a, b| a + b);
            self.head.finish_row(self.scores.row(row as i64), self.scores.column(0).eq(0), state[row], weight)
        };
        ((0..ROWS).map(finish).collect(), sums)
    }

    /// What to add to this thread's scores for one query: -inf for a key that it does not see or that does not exist.
    fn bias(&self, row: i64, first_key: Reg<'c>) -> Reg<'c> {
        let (kernel, code) = (self.kernel, self.kernel.code);
        let (query, key) = (self.head.first_query + self.scores.row(row), first_key + self.scores.column(0));
        let visible = self.head.keys_seen(query);
        let hidden = code.number(self.scores.num, f64::NEG_INFINITY).splat(RUN);
        code.when_or(query.lt(self.head.query_count) & key.lt(visible), hidden, || {
            let exists = code.first_lanes(visible - key, RUN);
            let bias = match self.operands.mask {
                Some(mask) => {
                    let [queries, keys] = last_two(mask);
                    let position = self.head.sequence.mask_position(
                        &self.head.batch,
                        kernel.bind(query, &queries),
                        kernel.bind_lanes(key, &keys),
                    );
                    kernel.element(mask, &position, Lanes { count: RUN, mask: Some(exists) }, &Given::new())
                }
                None => code.flag(true),
            };
            if bias.num == Num::I1 { hidden.unless(bias & exists, 0.0) } else { bias.when_or(exists, hidden) }
        })
    }

    fn score(&self, first_key: Reg<'c>) -> Vec<Reg<'c>> {
        let (code, tiling) = (self.kernel.code, self.scores);
        let add_up = |steps| {
            code.fold(steps, tiling.depth(), &tiling.zeros(), |start, sums| {
                let keys = self.window(self.operands.key, TILE_KEYS, tiling.depth());
                let fetched = tiling.fetch_before(
                    &keys,
                    [self.head.sequence.key_row(first_key), start],
                    self.head.key_end(TILE_KEYS),
                );
                code.barrier();
                tiling.put_transposed(&keys, &fetched, self.slice);
                let queries = if self.queries_are_resident { self.queries.skipping(start) } else { self.queries };
                if !self.queries_are_resident {
                    self.stage_queries(start, queries);
                }
                code.barrier();
                tiling.multiply(queries, self.slice, self.queries_left(), sums)
            })
        };
        let [_, depth] = last_two(self.operands.query);
        match self.kernel.has_long_sums() {
            true => self.kernel.sum_in_blocks(&depth, SUM_BLOCK, &tiling.zeros(), &add_up),
            false => add_up(self.kernel.index(0)..self.kernel.size(&depth)),
        }
    }

    /// The state is each query's peak score, this thread's share of each one's weights, and the totals.
    fn add_tile(&self, first_key: Reg<'c>, biases: &[Reg<'c>], state: &[Reg<'c>]) -> Vec<Reg<'c>> {
        let (kernel, code) = (self.kernel, self.kernel.code);
        let (total_type, mut state) = (state[ROWS].num, state.to_vec());
        let mut weights = Vec::new();
        for (row, (score, &bias)) in self.score(first_key).into_iter().zip(biases).enumerate() {
            let score = (score + bias).when_or(bias.ne(f64::NEG_INFINITY), bias);
            let own_peak = score.max(state[row]).fold_lanes(|a, b| a.max(b));
            let peak = raised_peak(state[row], kernel.combine_in_team(own_peak, THREADS_ACROSS, &|a, b| a.max(b)));
            let shift = peak.unless(peak.eq(f64::NEG_INFINITY), 0.0);
            let factor = math::exp_of_negative(std::mem::replace(&mut state[row], peak) - shift).to_float(total_type);
            weights.push(math::exp_of_negative(score - shift));
            state[ROWS + row] = state[ROWS + row] * factor + weights[row].fold_lanes(|a, b| a + b).to_float(total_type);
            let stripes = self.totals.stripes as usize;
            state[2 * ROWS + row * stripes..][..stripes].iter_mut().for_each(|total| *total = *total * factor);
        }
        code.barrier();
        for key in 0..RUN as i64 {
            let gather = |run: Reg<'c>, row: usize| {
                run.with_lane(kernel.index(row as i64), weights[row].lane(kernel.index(key)))
            };
            self.weights
                .at(self.scores.column(0) + key, self.scores.row(0))
                .store_aligned((0..ROWS).fold(weights[0], gather));
        }
        let (tiling, totals) = (self.totals, state.split_off(2 * ROWS));
        let initial = if kernel.has_long_sums() { tiling.zeros() } else { totals.clone() };
        let keys = (self.head.key_count - first_key).min(TILE_KEYS);
        let sums = code.fold(kernel.index(0)..keys, tiling.depth(), &initial, |start, sums| {
            let values = self.window(self.operands.value, tiling.depth(), tiling.columns());
            let corner = [self.head.sequence.key_row(first_key + start), self.head.first_column];
            let fetched = tiling.fetch_before(&values, corner, self.head.key_end(tiling.depth()));
            code.barrier();
            tiling.put(&values, &fetched, self.slice);
            code.barrier();
            tiling.multiply(self.weights.skipping(start), self.slice, self.queries_left(), sums)
        });
        if !kernel.has_long_sums() {
            return [state, sums].concat();
        }
        state
            .into_iter()
            .chain(totals.into_iter().zip(sums).map(|(total, sum)| total + sum.to_float(total_type)))
            .collect()
    }
}
