//! Attention with a running softmax. A block takes one tile of queries through the keys, a tile at a time. Scores
//! and totals stay in registers, and weights pass through shared memory. A tile that is wholly masked is skipped.

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Attention, AttentionOperands, Result};
use dynopt_passes::index::Index;
use dynopt_shapes::Expr;

use super::tiles::{RUN, STRIPE, Stage, THREADS_ACROSS, TILE_ROWS, Tiling, Window, in_lanes};
use crate::code::{Num, Reg};
use crate::kernels::elements::Given;
use crate::kernels::loops::SUM_BLOCK;
use crate::kernels::positions::Lanes;
use crate::kernels::{Kernel, Schedule, last_two, normaliser, raised_peak};
use crate::math;

/// Queries for each thread.
const ROWS: usize = RUN;
const TILE_KEYS: i64 = STRIPE;
/// Queries of up to this size are staged once. Longer ones would not fit in shared memory.
const MOST_RESIDENT_BYTES: i64 = 256;

struct Head<'k, 'c> {
    kernel: &'k Kernel<'c>,
    options: Attention,
    operands: AttentionOperands<Value<'c>>,
    batch: Vec<Index>,
    scores: Tiling<'k, 'c>,
    totals: Tiling<'k, 'c>,
    first_query: Reg<'c>,
    first_column: Reg<'c>,
    queries: Stage<'c>,
    queries_are_resident: bool,
    /// Holds a slice of the keys, then one of the values.
    slice: Stage<'c>,
    weights: Stage<'c>,
}

pub fn emit<'c>(kernel: &Kernel<'c>, op: Op<'c>, options: Attention) -> Result<Schedule> {
    let (stored_as, shape, num) = (kernel.stored_order(op)?, op.result().shape(), Num::of(op.result().element()));
    let operands = AttentionOperands::of(op.operands());
    let ([query_count, value_size], [key_count, depth]) = (last_two(op.result()), last_two(operands.key));
    let scores = Tiling { kernel, num, rows: ROWS as i64, stripes: 1 };
    let is_wide = num == Num::F32 && !kernel.is_at_most(&value_size, STRIPE);
    let totals = Tiling { stripes: if is_wide { 2 } else { 1 }, ..scores };
    let resident =
        kernel.facts.range(&depth).max.filter(|&most| num == Num::F32 && most * num.bytes() <= MOST_RESIDENT_BYTES);
    let query_lines = resident.map_or(0, |most| (most as u64).next_multiple_of(scores.depth() as u64) as i64);
    let batch = &shape[..shape.len() - 2];
    let grid = [batch, &[query_count.ceil_div(TILE_ROWS), value_size.ceil_div(totals.columns())]].concat();

    Ok(kernel.each_task(kernel.product(&shape), Expr::product(&grid), scores.threads(), |task| {
        let digits = kernel.digits(task, &grid);
        let head = Head {
            kernel,
            options,
            operands,
            batch: kernel.bind_all(&digits, batch),
            scores,
            totals,
            first_query: digits[batch.len()] * TILE_ROWS,
            first_column: digits[batch.len() + 1] * totals.columns(),
            queries: scores.stage(query_lines.max(scores.depth()), TILE_ROWS),
            queries_are_resident: resident.is_some(),
            slice: scores.stage(scores.depth(), totals.columns()),
            weights: scores.stage(TILE_KEYS, TILE_ROWS),
        };
        let (weights, sums) = head.attend();
        totals.each_run(op.result(), [head.first_query, head.first_column], &|number, place, lanes| {
            let weight = weights[number / totals.stripes as usize];
            let factor = normaliser(weight, kernel.size(&key_count), options.unguarded);
            let (position, total) = ([&head.batch[..], &place].concat(), in_lanes(sums[number], lanes));
            kernel.write_in_order(&stored_as, &position, total * factor, lanes);
        });
    }))
}

impl<'c> Head<'_, 'c> {
    fn window(&self, operand: Value<'c>, rows: i64, columns: i64) -> Window<'_, 'c> {
        Window { value: operand, batch: &self.batch, rows, columns }
    }

    fn size(&self, operand: Value<'c>, axis: usize) -> Reg<'c> {
        self.kernel.size(&last_two(operand)[axis])
    }

    fn queries_left(&self) -> Option<Reg<'c>> {
        Some(self.size(self.operands.query, 0) - self.first_query)
    }

    fn stage_queries(&self, start: Reg<'c>, stage: Stage<'c>) {
        let window = self.window(self.operands.query, TILE_ROWS, self.scores.depth());
        let scaled: Vec<_> = self
            .scores
            .fetch(&window, self.first_query, start)
            .into_iter()
            .map(|piece| piece * self.options.scale)
            .collect();
        self.scores.put_transposed(&window, &scaled, stage);
    }

    /// Returns the sum of the weights of each of this thread's queries, and its runs of weighted values.
    fn attend(&self) -> (Vec<Reg<'c>>, Vec<Reg<'c>>) {
        let (kernel, code, num) = (self.kernel, self.kernel.code, self.scores.num);
        if self.queries_are_resident {
            code.barrier();
            code.each(kernel.index(0)..self.size(self.operands.query, 1), self.scores.depth(), |start| {
                self.stage_queries(start, self.queries.skipping(start))
            });
        }
        let keys = kernel.keys_seen(&self.operands, self.options, self.first_query + (TILE_ROWS - 1));
        let total_type = if kernel.has_long_sums() { Num::F64 } else { num };
        let (peaks, weights) =
            (vec![code.number(num, f64::NEG_INFINITY); ROWS], vec![code.number(total_type, 0.0); ROWS]);
        let totals = Tiling { num: total_type, ..self.totals }.zeros();
        let mut state =
            code.fold(kernel.index(0)..keys, TILE_KEYS, &[peaks, weights, totals].concat(), |first_key, state| {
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
        (state[ROWS..].iter().map(|&own| kernel.combine_in_team(own, THREADS_ACROSS, &|a, b| a + b)).collect(), sums)
    }

    /// What to add to this thread's scores for one query: -inf for a key that it does not see or that does not exist.
    fn bias(&self, row: i64, first_key: Reg<'c>) -> Reg<'c> {
        let (kernel, code) = (self.kernel, self.kernel.code);
        let (query, key) = (self.first_query + self.scores.row(row), first_key + self.scores.column(0));
        let visible = kernel.keys_seen(&self.operands, self.options, query);
        let hidden = code.number(self.scores.num, f64::NEG_INFINITY).splat(RUN);
        code.when_or(query.lt(self.size(self.operands.query, 0)) & key.lt(visible), hidden, || {
            let exists = code.first_lanes(visible - key, RUN);
            let bias = match self.operands.mask {
                Some(mask) => {
                    let [queries, keys] = last_two(mask);
                    let position =
                        [&self.batch[..], &[kernel.bind(query, &queries), kernel.bind_lanes(key, &keys)]].concat();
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
                let fetched = tiling.fetch(&keys, first_key, start);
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
        let keys = (self.size(self.operands.key, 0) - first_key).min(TILE_KEYS);
        let sums = code.fold(kernel.index(0)..keys, tiling.depth(), &initial, |start, sums| {
            let values = self.window(self.operands.value, tiling.depth(), tiling.columns());
            let fetched = tiling.fetch(&values, first_key + start, self.first_column);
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
