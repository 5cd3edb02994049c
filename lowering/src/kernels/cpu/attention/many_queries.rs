//! Attention as one kernel with a running softmax. A task is one tile of queries of one head, which meets the keys
//! a block at a time.
//!
//! Scores are held with a query in each lane, so the softmax needs no sum across lanes, and keys and values are read
//! where they lie, unless they are in 16 bits: each block is then widened into scratch. Keys at the end of a block that the mask hides from the whole tile are skipped, which covers
//! both causal masks and padding.

use std::ops::Range;

use dynopt_dialects::ir::Value;
use dynopt_dialects::{Attention, AttentionOperands, Element, Result};
use dynopt_passes::index::Index;
use dynopt_shapes::Expr;

use super::{StoredRows, shift};
use crate::code::{Num, Reg};
use crate::kernels::cpu::tile::CACHE_LINE;
use crate::kernels::cpu::transposes::transposed;
use crate::kernels::elements::Given;
use crate::kernels::loops::SUM_BLOCK;
use crate::kernels::positions::Lanes;
use crate::kernels::sequences::Sequence;
use crate::kernels::{Kernel, Schedule, last_two, normalised, normaliser, raised_peak};
use crate::math;

/// A wider tile would be mostly idle on short sequences.
const MOST_TILE_QUERIES: usize = 32;
/// The values are weighed for at least this many queries at once.
const LEAST_WEIGHED_QUERIES: usize = 4;
const BLOCK_KEYS: i64 = 64;
/// Of a key or a value. The hardware follows a longer one.
const MOST_PREFETCHED_BYTES: i64 = 512;
/// The sums over this many keys are kept in f32, and their totals in f64.
const SEGMENT_KEYS: i64 = 64 * BLOCK_KEYS;

/// One vector of the tile's queries. One that would be past the last query repeats the first.
struct Queries<'c> {
    index: Index,
    first: Reg<'c>,
    lanes: Lanes<'c>,
}

/// The keys or the values.
struct Blocks<'c> {
    stored: StoredRows<'c>,
    /// Scratch for one block of them, if they must be widened.
    widened: Option<Reg<'c>>,
}

struct Head<'k, 'c> {
    kernel: &'k Kernel<'c>,
    options: Attention,
    operands: AttentionOperands<Value<'c>>,
    sequence: Sequence<'k, 'c>,
    keys: Blocks<'c>,
    values: Blocks<'c>,
    batch: Vec<Index>,
    num: Num,
    lanes: usize,
    /// Sums that fit in registers at once.
    sums: usize,
    first_query: Reg<'c>,
    query_count: Reg<'c>,
    queries: Vec<Queries<'c>>,
    /// Scratch, a tile's width to a row: a block's scores, the rescaling of earlier blocks, the scaled queries.
    scores: Reg<'c>,
    factors: Reg<'c>,
    columns: Reg<'c>,
    /// Scratch: each query's weighted sum of values, in `chunks` groups of `chunk_vectors` vectors.
    totals: Reg<'c>,
    /// Scratch: the same in f64, for earlier segments. `None` if there is only ever one.
    far_totals: Option<Reg<'c>>,
    chunks: Expr,
    chunk_vectors: usize,
}

pub(super) fn emit<'c>(kernel: &Kernel<'c>, options: Attention) -> Result<Schedule> {
    let op = kernel.anchor.expect("it is the attention");
    let (operands, shape) = (op.attention_operands().expect("it is the attention"), op.result().shape());
    let stored_as = kernel.stored_order(op)?;
    let num = Num::of(op.result().element());
    let lanes = kernel.lanes_of(num);
    // With 16 registers, two vectors would give barely enough sums to keep the multipliers busy.
    let query_vectors = (MOST_TILE_QUERIES / lanes).min(3);
    let (width, sums) = ((query_vectors * lanes) as i64, query_vectors * kernel.unit().registers / 4);
    let ([_, depth], [_, value_size]) = (last_two(operands.query), last_two(operands.value));
    let [most_queries, most_keys] = Sequence::longest(op);
    let value_vectors =
        value_size.as_int().map_or(usize::MAX, |size| (size as usize).div_ceil(lanes).next_power_of_two());
    let chunk_vectors = value_vectors.min(1 << (sums / LEAST_WEIGHED_QUERIES).ilog2());
    let chunks = kernel.facts.simplify(&value_size.ceil_div((chunk_vectors * lanes) as i64));

    let batch = &shape[..shape.len() - 2];
    let grid = [batch, &[Sequence::tiles(op, width)]].concat();
    let digits = kernel.digits(kernel.task(), &grid);
    let row = |number: &Expr| kernel.scratch().offset(num, kernel.size(&(number * width)));
    let fixed_rows = Expr::int(BLOCK_KEYS + 1);
    let total_rows = &chunks * (chunk_vectors * lanes) as i64;
    let near_rows = &fixed_rows + &depth + &total_rows;
    let has_segments = num == Num::F32 && !kernel.is_at_most(&most_keys, SEGMENT_KEYS);
    let mut scratch_rows = if has_segments { &near_rows + total_rows * 2 } else { near_rows.clone() };
    let [keys, values] = [operands.key, operands.value].map(|operand| {
        let stored = StoredRows::of(operand);
        let widened = stored.is_widened().then(|| row(&scratch_rows));
        if widened.is_some() {
            scratch_rows = &scratch_rows + (&last_two(operand)[1] * BLOCK_KEYS).ceil_div(width);
        }
        Blocks { stored, widened }
    });
    Sequence::with_tile(kernel, op, digits[batch.len()], width, |sequence, first_query| {
        let queries = |vector: usize| {
            let first = first_query + (vector * lanes) as i64;
            let first = first.when_or(first.lt(sequence.queries), first_query);
            let mask = (!sequence.has_whole(lanes)).then(|| kernel.code.first_lanes(sequence.queries - first, lanes));
            Queries { index: kernel.bind_lanes(first, &most_queries), first, lanes: Lanes { count: lanes, mask } }
        };
        let head = Head {
            kernel,
            options,
            operands,
            sequence,
            keys,
            values,
            batch: kernel.bind_all(&digits, batch),
            num,
            lanes,
            sums,
            first_query,
            query_count: (sequence.queries - first_query).min(width),
            queries: (0..query_vectors).map(queries).collect(),
            scores: kernel.scratch(),
            factors: row(&Expr::int(BLOCK_KEYS)),
            columns: row(&fixed_rows),
            totals: row(&(&fixed_rows + &depth)),
            far_totals: has_segments.then(|| row(&near_rows)),
            chunks,
            chunk_vectors,
        };
        head.prepare();
        let weights = head.attend();
        head.write(&weights, &stored_as);
    });
    Ok(Schedule {
        elements: Sequence::elements(kernel, op),
        tasks: Expr::product(&grid),
        resources: scratch_rows * (width * num.bytes()),
    })
}

impl<'c> Head<'_, 'c> {
    fn vectors(&self) -> usize {
        self.queries.len()
    }

    fn width(&self) -> i64 {
        (self.vectors() * self.lanes) as i64
    }

    fn total_width(&self) -> Reg<'c> {
        self.kernel.size(&(&self.chunks * (self.chunk_vectors * self.lanes) as i64))
    }

    fn filled(&self, value: f64) -> Reg<'c> {
        self.kernel.code.number(self.num, value).splat(self.lanes)
    }

    /// One vector of a row of scratch that has a query in each lane.
    fn place(&self, rows: Reg<'c>, row: Reg<'c>, vector: usize) -> Reg<'c> {
        rows.offset(self.num, row * self.width() + (vector * self.lanes) as i64)
    }

    fn position(&self, row: &Index, column: &Index) -> Vec<Index> {
        [&self.batch[..], &[row.clone(), column.clone()]].concat()
    }

    fn read(&self, operand: Value<'c>, row: &Index, column: &Index, lanes: Lanes<'c>) -> Reg<'c> {
        self.kernel.element(operand, &self.position(row, column), lanes, &Given::new())
    }

    fn query_row(&self, query: Reg<'c>) -> Index {
        self.kernel.bind(self.sequence.query_row(query), &last_two(self.operands.query)[0])
    }

    /// Scales and transposes the queries, a square of vectors at a time, and clears the totals.
    fn prepare(&self) {
        let (kernel, code, count) = (self.kernel, self.kernel.code, self.lanes);
        let [_, depth] = last_two(self.operands.query);
        let (last_query, step) = (self.sequence.queries - 1, count as i64);
        code.each(code.int(0)..kernel.size(&depth), step, |start| {
            let remaining = kernel.size(&depth) - start;
            let lanes =
                Lanes { count, mask: (!kernel.is_multiple(&depth, count)).then(|| code.first_lanes(remaining, count)) };
            let column = kernel.bind_lanes(start, &depth);
            code.each(code.int(0)..code.int(self.width()), step, |first| {
                let query = |lane| self.query_row((self.first_query + first + lane).min(last_query));
                let rows = (0..step).map(|lane| {
                    (self.read(self.operands.query, &query(lane), &column, lanes) * self.options.scale).splat(count)
                });
                for (number, column) in (0..step).zip(transposed(rows.collect())) {
                    let store =
                        || self.place(self.columns, start + number, 0).offset(self.num, first).store(column, None);
                    if lanes.mask.is_some() { code.when(remaining.gt(number), store) } else { store() }
                }
            });
        });
        code.each(code.int(0)..self.total_width() * self.width(), step, |element| {
            self.totals.set(element, self.filled(0.0))
        });
    }

    /// Goes through the keys. Returns the sum of each query's weights.
    fn attend(&self) -> Vec<Reg<'c>> {
        let code = self.kernel.code;
        let keys = self.sequence.keys_seen(self.options.causal, self.first_query + self.query_count - 1);
        let initial = [f64::NEG_INFINITY, 0.0].map(|value| vec![self.filled(value); self.vectors()]).concat();
        let Some(far_totals) = self.far_totals else {
            return self.attend_to(code.int(0)..keys, &initial).split_off(self.vectors());
        };
        let initial = [initial, vec![self.filled(0.0).to_float(Num::F64); self.vectors()]].concat();
        let state = code.fold(code.int(0)..keys, SEGMENT_KEYS, &initial, |first, before| {
            let (near, far_weights) = before.split_at(2 * self.vectors());
            let end = (first + SEGMENT_KEYS).min(keys);
            let after = [&self.attend_to(first..end, near), far_weights].concat();
            let carry = || self.carry(far_totals, near, &after, first.eq(0), end.eq(keys));
            code.branch(keys.gt(SEGMENT_KEYS), &after, carry, || after.clone())
        });
        state[self.vectors()..2 * self.vectors()].to_vec()
    }

    /// The state is each query's peak score, and then the sum of its weights.
    fn attend_to(&self, keys: Range<Reg<'c>>, state: &[Reg<'c>]) -> Vec<Reg<'c>> {
        let (code, end) = (self.kernel.code, keys.end);
        code.fold(keys, BLOCK_KEYS, state, |first, state| {
            let count = self.visible_keys(first, (end - first).min(BLOCK_KEYS));
            let block = || {
                [&self.keys, &self.values].into_iter().for_each(|blocks| self.widen(blocks, first, count));
                let (old_peaks, old_weights) = state.split_at(self.vectors());
                let greatest = self.score(first, count, old_peaks);
                let peaks: Vec<_> = old_peaks.iter().zip(greatest).map(|(&old, new)| raised_peak(old, new)).collect();
                let weights = self.weigh(first, count, old_peaks, &peaks, old_weights);
                self.add_values(first, count);
                [peaks, weights].concat()
            };
            code.branch(count.gt(0), state, block, || state.to_vec())
        })
    }

    fn widen(&self, blocks: &Blocks<'c>, first: Reg<'c>, count: Reg<'c>) {
        let (kernel, size) = (self.kernel, &last_two(blocks.stored.value)[1]);
        let Some(rows) = blocks.widened else { return };
        kernel.code.repeat(count, |key| {
            kernel.each_vector(size, kernel.index(0)..kernel.size(size), self.lanes, &|column, lanes| {
                let place = rows.offset(self.num, key * kernel.size(size) + kernel.first_lane(column));
                let row = self.sequence.key_row(first + key);
                place.store(blocks.stored.read(kernel, &self.batch, row, column, lanes), lanes.mask);
            });
        });
    }

    /// Where a key or a value of the block that starts at `first` is.
    fn row_of(&self, blocks: &Blocks<'c>, first: Reg<'c>, key: Reg<'c>) -> Reg<'c> {
        match blocks.widened {
            Some(rows) => rows.offset(self.num, key * self.kernel.size(&last_two(blocks.stored.value)[1])),
            None => blocks.stored.start(self.kernel, &self.batch, self.sequence.key_row(first + key)),
        }
    }

    /// Moves a segment's sums into f64, and after the last segment brings all back. The state here ends with the
    /// weights of earlier segments.
    fn carry(
        &self,
        far_totals: Reg<'c>,
        old_peaks: &[Reg<'c>],
        state: &[Reg<'c>],
        is_first: Reg<'c>,
        is_last: Reg<'c>,
    ) -> Vec<Reg<'c>> {
        let (code, num, lanes, mut state) = (self.kernel.code, self.num, self.lanes, state.to_vec());
        let join = |far: Reg<'c>, factor: Reg<'c>, near: Reg<'c>| {
            let total = far.unless(is_first, 0.0) * factor.to_float(Num::F64) + near.to_float(Num::F64);
            (total.to_float(num).when_or(is_last, 0.0), total)
        };
        for (vector, &old_peak) in old_peaks[..self.vectors()].iter().enumerate() {
            let (near, far) = (self.vectors() + vector, 2 * self.vectors() + vector);
            let factor = self.rescale(vector, old_peak, state[vector]);
            (state[near], state[far]) = join(state[far], factor, state[near]);
        }
        code.repeat(self.query_count, |query| {
            let (start, factor) = (query * self.total_width(), self.factors.get(num, query));
            code.each(start..start + self.total_width(), lanes as i64, |at| {
                let (near, far) = (self.totals.offset(num, at), far_totals.offset(Num::F64, at));
                let (kept, total) = join(far.load(Num::F64, lanes, None), factor, near.load(num, lanes, None));
                near.store(kept, None);
                far.store(total, None);
            });
        });
        state
    }

    /// Stores and returns the factors that bring earlier sums to a new peak.
    fn rescale(&self, vector: usize, old_peak: Reg<'c>, peak: Reg<'c>) -> Reg<'c> {
        let factor = math::exp_of_negative(old_peak - shift(peak));
        self.place(self.factors, self.kernel.code.int(0), vector).store(factor, None);
        factor
    }

    fn mask(&self, queries: &Queries<'c>, key: Reg<'c>) -> Option<Reg<'c>> {
        let mask = self.operands.mask?;
        let key = self.kernel.bind(key, &last_two(mask)[1]);
        let position = self.sequence.mask_position(&self.batch, queries.index.clone(), key);
        Some(self.kernel.element(mask, &position, queries.lanes, &Given::new()))
    }

    /// How many keys of a block remain once those at its end that no query sees are dropped.
    fn visible_keys(&self, first: Reg<'c>, count: Reg<'c>) -> Reg<'c> {
        let Some(mask_type) = self.operands.mask.map(Value::element) else { return count };
        let code = self.kernel.code;
        let last_is_hidden = |count: Reg<'c>| {
            let sees = |queries: &Queries<'c>| {
                let mask = self.mask(queries, first + count - 1).expect("there is a mask");
                let sees = if mask_type == Element::Bool { mask } else { mask.ne(f64::NEG_INFINITY) };
                queries.lanes.mask.filter(|_| sees.lanes > 1).map_or(sees, |active| sees & active)
            };
            !self.queries.iter().map(sees).reduce(|a, b| a | b).expect("a tile has queries").any()
        };
        let test = |count: &[Reg<'c>]| {
            (code.when_or(count[0].gt(0), code.flag(false), || last_is_hidden(count[0])), count.to_vec())
        };
        code.repeat_while(&[count], test, |count| vec![count[0] - 1])[0]
    }

    /// Stores the masked scores of a block. Returns each query's greatest score so far.
    fn score(&self, first: Reg<'c>, count: Reg<'c>, old_peaks: &[Reg<'c>]) -> Vec<Reg<'c>> {
        let (kernel, code) = (self.kernel, self.kernel.code);
        let depth = &last_two(self.operands.query)[1];
        let group = (self.sums / self.vectors()) as i64;
        code.each(code.int(0)..count, group, |start| {
            let keys: Vec<_> =
                (0..group).map(|key| self.row_of(&self.keys, first, (start + key).min(count - 1))).collect();
            let zeros = vec![self.filled(0.0); self.sums];
            let part = |steps| {
                code.fold(steps, 1, &zeros, |step, sums| {
                    let load = |vector| self.place(self.columns, step, vector).load(self.num, self.lanes, None);
                    let queries: Vec<_> = (0..self.vectors()).map(load).collect();
                    let mut next = Vec::new();
                    for (key, sums) in keys.iter().zip(sums.chunks(self.vectors())) {
                        let factor = key.get(self.num, step).splat(self.lanes);
                        next.extend(queries.iter().zip(sums).map(|(&query, &sum)| factor.mul_add(query, sum)));
                    }
                    next
                })
            };
            let in_blocks = || kernel.sum_in_blocks(depth, SUM_BLOCK, &zeros, &part);
            let sums = match depth.as_int().is_some() || kernel.is_at_most(depth, SUM_BLOCK) {
                true => in_blocks(),
                false => code.branch(kernel.size(depth).gt(SUM_BLOCK), &zeros, in_blocks, || {
                    part(code.int(0)..kernel.size(depth))
                }),
            };
            sums.into_iter()
                .enumerate()
                .for_each(|(vector, sum)| self.place(self.scores, start, vector).store(sum, None));
        });
        code.fold(code.int(0)..count, 1, old_peaks, |key, peaks| {
            let peak = |(vector, queries): (usize, &Queries<'c>)| {
                let place = self.place(self.scores, key, vector);
                let score = self.masked(place.load(self.num, self.lanes, None), queries, first + key);
                place.store(score, None);
                score.max(peaks[vector])
            };
            self.queries.iter().enumerate().map(peak).collect()
        })
    }

    fn masked(&self, score: Reg<'c>, queries: &Queries<'c>, key: Reg<'c>) -> Reg<'c> {
        let score = match self.mask(queries, key) {
            Some(mask) if mask.num == Num::I1 => score.when_or(mask, f64::NEG_INFINITY),
            Some(mask) => score + mask,
            None => score,
        };
        let Some(offset) = self.sequence.causal_offset(self.options.causal) else { return score };
        let too_early = key - queries.first - offset;
        score.unless(self.kernel.code.first_lanes(too_early.max(0), self.lanes), f64::NEG_INFINITY)
    }

    /// Turns the scores into weights, and stores the factors that bring earlier blocks to the new peaks.
    fn weigh(
        &self,
        first: Reg<'c>,
        count: Reg<'c>,
        old_peaks: &[Reg<'c>],
        peaks: &[Reg<'c>],
        old_weights: &[Reg<'c>],
    ) -> Vec<Reg<'c>> {
        let code = self.kernel.code;
        let shifts: Vec<_> = peaks.iter().copied().map(shift).collect();
        let weights = code.fold(code.int(0)..count, 1, &vec![self.filled(0.0); self.vectors()], |key, weights| {
            self.prefetch((first + key + BLOCK_KEYS).min(self.sequence.keys - 1));
            let weigh = |vector: usize| {
                let place = self.place(self.scores, key, vector);
                let weight = math::exp_of_negative(place.load(self.num, self.lanes, None) - shifts[vector]);
                place.store(weight, None);
                weights[vector] + weight
            };
            (0..self.vectors()).map(weigh).collect()
        });
        let total = |v: usize| old_weights[v].mul_add(self.rescale(v, old_peaks[v], peaks[v]), weights[v]);
        (0..self.vectors()).map(total).collect()
    }

    /// Heads often lie side by side, and then the hardware does not foresee the next block of one.
    fn prefetch(&self, key: Reg<'c>) {
        for Blocks { stored, .. } in [&self.keys, &self.values] {
            let start = stored.start(self.kernel, &self.batch, self.sequence.key_row(key));
            let elements = last_two(stored.value)[1].as_int().unwrap_or(1);
            let bytes = elements.saturating_mul(stored.stored().element().bytes() as i64).min(MOST_PREFETCHED_BYTES);
            (0..bytes).step_by(CACHE_LINE as usize).for_each(|line| start.offset(Num::I8, line).prefetch());
        }
    }

    fn add_values(&self, first: Reg<'c>, count: Reg<'c>) {
        let (kernel, code, num, lanes) = (self.kernel, self.kernel.code, self.num, self.lanes);
        let size = &last_two(self.operands.value)[1];
        let chunk = self.chunk_vectors * lanes;
        let most = (self.sums / self.chunk_vectors).min(8) as i64;
        let group = (1..=most).rfind(|group| self.width() % group == 0).unwrap_or(1);
        code.each(code.int(0)..self.total_width(), chunk as i64, |start| {
            let columns: Vec<_> = (0..self.chunk_vectors).map(|vector| start + (vector * lanes) as i64).collect();
            let tail = |&column: &Reg<'c>| {
                (!kernel.is_multiple(size, chunk)).then(|| code.first_lanes(kernel.size(size) - column, lanes))
            };
            let masks: Vec<_> = columns.iter().map(tail).collect();
            code.each(code.int(0)..self.query_count, group, |first_query| {
                let zeros = vec![self.filled(0.0); group as usize * self.chunk_vectors];
                let sums = code.fold(code.int(0)..count, 1, &zeros, |key, totals| {
                    let row = self.row_of(&self.values, first, key);
                    let values: Vec<_> = columns
                        .iter()
                        .zip(&masks)
                        .map(|(&at, &mask)| row.offset(num, at).load(num, lanes, mask))
                        .collect();
                    let weights = self.place(self.scores, key, 0).offset(num, first_query);
                    let mut next = Vec::new();
                    for (query, totals) in (0..group).zip(totals.chunks(self.chunk_vectors)) {
                        let weight = weights.get(num, query).splat(lanes);
                        next.extend(values.iter().zip(totals).map(|(&value, &total)| weight.mul_add(value, total)));
                    }
                    next
                });
                for (query, sums) in (0..group).map(|query| first_query + query).zip(sums.chunks(self.chunk_vectors)) {
                    for (&column, &sum) in columns.iter().zip(sums) {
                        let place = self.totals.offset(num, query * self.total_width() + column);
                        place.store(place.load(num, lanes, None).mul_add(self.factors.get(num, query), sum), None);
                    }
                }
            });
        });
    }

    fn write(&self, weights: &[Reg<'c>], stored_as: &[usize]) {
        let (kernel, code) = (self.kernel, self.kernel.code);
        let size = &last_two(self.operands.value)[1];
        for (vector, &weight) in weights.iter().enumerate() {
            let factor = normaliser(weight, self.sequence.keys, self.options.guard);
            self.place(self.factors, code.int(0), vector).store(factor, None);
        }
        code.repeat(self.query_count, |query| {
            let (totals, factor) =
                (self.totals.offset(self.num, query * self.total_width()), self.factors.get(self.num, query));
            let query = self.query_row(self.first_query + query);
            kernel.each_vector(size, code.int(0)..kernel.size(size), self.lanes, &|column, lanes| {
                let total = totals.offset(self.num, kernel.first_lane(column)).load(self.num, lanes.count, None);
                let result = normalised(total, factor, self.options.guard);
                kernel.write_in_order(stored_as, &self.position(&query, column), result, lanes);
            });
        });
    }
}
