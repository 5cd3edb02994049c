//! Attention for a few queries over many keys, at the speed of reading the keys and values once.
//!
//! The first kernel shares chunks of keys among the threads. For each query it leaves a *part*: the chunk's weighted
//! sum of values, its peak score and the sum of its weights. Heads that share their keys meet a chunk together. The
//! second kernel joins the parts of each query. Chunks have a fixed size, so no result depends on the threads.

use dynopt_dialects::ir::Value;
use dynopt_dialects::{Attention, AttentionOperands, Result};
use dynopt_passes::index::{Atom, Index};
use dynopt_shapes::Expr;

use super::{StoredRows, shift};
use crate::code::{Num, Reg};
use crate::kernels::cpu::loops::next_position;
use crate::kernels::cpu::tile::CACHE_LINE;
use crate::kernels::cpu::transposes::sums_of_lanes;
use crate::kernels::elements::Given;
use crate::kernels::loops::SUM_BLOCK;
use crate::kernels::positions::Lanes;
use crate::kernels::{Argument, Kernel, Schedule, last_two, normalised, normaliser};
use crate::math;

const CHUNK_KEYS: i64 = 128;
/// Heads in one register tile.
const MOST_HEADS: i64 = 4;
/// The most lines of one row that are prefetched. The processor follows a longer row by itself.
const PREFETCHED_LINES: i64 = 8;
/// A multiply-add on operands in the cache costs this much less than an element of a plain kernel.
const PRODUCTS_PER_ELEMENT: i64 = 16;

/// The memory that the two kernels share. Each query has a part for each chunk, in order.
struct Parts<'k, 'c> {
    kernel: &'k Kernel<'c>,
    operands: AttentionOperands<Value<'c>>,
    num: Num,
    lanes: usize,
    /// The batch axes and the queries.
    rows: Vec<Expr>,
    chunks: Expr,
    /// The vectors of a sum that are computed together, and its elements when it is padded to such runs.
    run_vectors: usize,
    width: Expr,
}

impl<'k, 'c> Parts<'k, 'c> {
    fn new(kernel: &'k Kernel<'c>) -> Self {
        let op = kernel.anchor.expect("it is the attention");
        let (operands, num, mut rows) =
            (AttentionOperands::of(op.operands()), Num::of(op.result().element()), op.result().shape());
        let (size, lanes) = (rows.pop().expect("it is a matrix"), kernel.lanes_of(num));
        let vectors = size.as_int().map_or(usize::MAX, |size| (size as usize).div_ceil(lanes).max(1));
        let run_vectors = vectors.min(kernel.unit().registers / 2 / MOST_HEADS as usize);
        let run = (run_vectors * lanes) as i64;
        let width = kernel.facts.simplify(&(size.ceil_div(run) * run));
        let chunks = kernel.facts.simplify(&last_two(operands.key)[0].ceil_div(CHUNK_KEYS));
        Self { kernel, operands, num, lanes, rows, chunks, run_vectors, width }
    }

    /// Where a part's sum, peak and weight are. Parts are whole cache lines, since different threads write them.
    fn at(&self, row: &[Index], chunk: Reg<'c>) -> [Reg<'c>; 3] {
        let (kernel, num) = (self.kernel, self.num);
        let bytes = kernel.facts.simplify(&(((&self.width + 2) * num.bytes()).ceil_div(CACHE_LINE) * CACHE_LINE));
        let all = kernel.argument(Argument::Scratch(Expr::product(&self.rows) * &self.chunks * &bytes));
        let number = kernel.first_lane(&kernel.indexing().flatten(row, &self.rows)) * kernel.size(&self.chunks) + chunk;
        let sum = all.offset(Num::I8, number * kernel.size(&bytes));
        let peak = sum.offset(num, kernel.size(&self.width));
        [sum, peak, peak.offset(num, 1)]
    }

    fn filled(&self, value: f64) -> Reg<'c> {
        self.kernel.code.number(self.num, value).splat(self.lanes)
    }

    /// How many neighbours along the last batch axis read the same elements of these.
    fn heads_sharing(&self, stored: &StoredRows<'c>) -> i64 {
        let batch = &self.rows[..self.rows.len() - 1];
        let Some(heads) = batch.last().and_then(Expr::as_int).filter(|&heads| heads > 1) else { return 1 };
        let position: Vec<_> = batch.iter().enumerate().map(|(axis, size)| Index::variable(axis, size)).collect();
        let (address, head) = (stored.address(self.kernel, &position, &Index::constant(0)), batch.len() - 1);
        let moving: Vec<_> = address.terms.iter().map(|(atom, _)| atom).filter(|atom| atom.mentions(head)).collect();
        match moving[..] {
            [] => heads,
            [Atom::Quotient(whole, divisor)] if **whole == position[head] => {
                divisor.as_int().filter(|&sharing| sharing > 0 && heads % sharing == 0).unwrap_or(1)
            }
            _ => 1,
        }
    }
}

/// One query of a few heads that share their keys and values, and one chunk of those.
struct Tile<'t, 'k, 'c> {
    parts: &'t Parts<'k, 'c>,
    options: Attention,
    keys: &'t StoredRows<'c>,
    values: &'t StoredRows<'c>,
    /// The position of each head's query.
    rows: Vec<Vec<Index>>,
    chunk: Reg<'c>,
    first_key: Reg<'c>,
    /// How many of the chunk's keys exist, and do not come after the query.
    count: Reg<'c>,
    /// The batch position and the first key of the chunk that this thread is likely to take next.
    next: (&'t [Index], Reg<'c>),
}

pub(super) fn attend_to_chunks<'c>(kernel: &Kernel<'c>, options: Attention) -> Schedule {
    let (parts, code) = (&Parts::new(kernel), kernel.code);
    let (keys, values) = (&StoredRows::of(parts.operands.key), &StoredRows::of(parts.operands.value));
    let sharing =
        Some(parts.heads_sharing(keys)).filter(|&of_keys| of_keys == parts.heads_sharing(values)).unwrap_or(1);
    let tile_heads = (1..=MOST_HEADS).min_by_key(|&heads| (sharing + heads - 1) / heads * (heads + 1)).unwrap_or(1);

    // Heads come last, so that a thread reads adjacent memory where a cache has them inside its positions.
    let (queries, batch) = parts.rows.split_last().expect("there are queries");
    let (heads, outer) = batch.split_last().map_or((Expr::int(1), batch), |(heads, outer)| (heads.clone(), outer));
    let grid = [outer, &[parts.chunks.clone(), kernel.facts.simplify(&heads.floor_div(sharing))]].concat();
    let position = |digits: &[Reg<'c>], head: Reg<'c>| {
        kernel.bind_all(&[&digits[..outer.len()], &[digits[outer.len() + 1] * sharing + head]].concat(), batch)
    };
    let ([key_count, depth], elements) = (last_two(keys.value), kernel.most_elements());
    let work = (Expr::product(&parts.rows) * &key_count * (depth + &parts.width)).floor_div(PRODUCTS_PER_ELEMENT);
    let tasks = kernel.share(&grid, &work, &|digits| {
        let next = next_position(digits, &grid.iter().map(|size| kernel.size(size)).collect::<Vec<_>>());
        let next_batch = position(&next, code.int(0));
        let (chunk, first_key) = (digits[outer.len()], digits[outer.len()] * CHUNK_KEYS);
        code.repeat(kernel.size(queries), |query| {
            let count = (kernel.keys_seen(&parts.operands, options, query) - first_key).min(CHUNK_KEYS).max(0);
            code.each(code.int(0)..code.int(sharing), tile_heads, |first_head| {
                let row = |head| {
                    [position(digits, (first_head + head).min(sharing - 1)), vec![kernel.bind(query, queries)]].concat()
                };
                let (rows, next) =
                    ((0..tile_heads).map(row).collect(), (&next_batch[..], next[outer.len()] * CHUNK_KEYS));
                Tile { parts, options, keys, values, rows, chunk, first_key, count, next }.attend();
            });
        });
    });
    Schedule {
        elements: elements * key_count.minimum(1),
        tasks,
        resources: Expr::int(2 * tile_heads * CHUNK_KEYS * parts.num.bytes()),
    }
}

impl<'c> Tile<'_, '_, 'c> {
    /// Scratch: a head's scores, which become its weights.
    fn scores(&self, head: usize) -> Reg<'c> {
        self.parts.kernel.scratch().offset(self.parts.num, head as i64 * CHUNK_KEYS)
    }

    /// Scratch: what the mask adds to them.
    fn biases(&self, head: usize) -> Reg<'c> {
        self.scores(self.rows.len() + head)
    }

    fn batch(&self) -> &[Index] {
        self.rows[0].split_last().expect("a row has a query").1
    }

    fn attend(&self) {
        let (parts, code) = (self.parts, self.parts.kernel.code);
        let count = self.count.when_or(self.read_mask(), 0);
        self.score(count);
        for (head, row) in self.rows.iter().enumerate() {
            let [_, peak, weight] = parts.at(row, self.chunk);
            [peak, weight].into_iter().zip(self.weigh(head, count)).for_each(|(place, value)| place.store(value, None));
        }
        let run = (parts.run_vectors * parts.lanes) as i64;
        code.each(code.int(0)..parts.kernel.size(&parts.width), run, |start| self.add_values(start, count));
    }

    /// Stores the biases, which are -inf for a hidden key. Returns whether any key is seen.
    fn read_mask(&self) -> Reg<'c> {
        let Parts { kernel, lanes, ref operands, .. } = *self.parts;
        let (code, hidden) = (kernel.code, self.parts.filled(f64::NEG_INFINITY));
        let seen = code.fold(code.int(0)..self.count, lanes as i64, &[code.flag(false).splat(lanes)], |key, seen| {
            let exists = code.first_lanes(self.count - key, lanes);
            let column = kernel.bind_lanes(self.first_key + key, &last_two(operands.key)[0]);
            let given = Given::new();
            let mut elements = kernel.elements(Lanes { count: lanes, mask: Some(exists) }, &given);
            let mut seen = seen[0];
            for (head, row) in self.rows.iter().enumerate() {
                let position = [&row[..], std::slice::from_ref(&column)].concat();
                let mask = operands.mask.map_or(exists, |mask| elements.at(mask, &position));
                let bias =
                    if mask.num == Num::I1 { hidden.unless(mask & exists, 0.0) } else { mask.when_or(exists, hidden) };
                self.biases(head).set(key, bias);
                seen = seen | bias.ne(f64::NEG_INFINITY);
            }
            vec![seen]
        });
        seen[0].any()
    }

    fn prefetch(&self, stored: &StoredRows<'c>, batch: &[Index], key: Reg<'c>) {
        let bytes =
            last_two(stored.value)[1].as_int().map_or(1, |size| size * stored.stored().element().bytes() as i64);
        let start = stored.start(self.parts.kernel, batch, key);
        for line in (0..bytes.min(PREFETCHED_LINES * CACHE_LINE)).step_by(CACHE_LINE as usize) {
            start.offset(Num::I8, line).prefetch();
        }
    }

    /// Stores the products of the queries with the keys, while the values are on their way from memory.
    fn score(&self, count: Reg<'c>) {
        let Parts { kernel, lanes, ref operands, .. } = *self.parts;
        let (code, heads, depth) = (kernel.code, self.rows.len(), &last_two(operands.key)[1]);
        let together = (kernel.unit().registers / 2 / heads.next_power_of_two()).min(lanes).clamp(2, 8);
        let zeros = vec![self.parts.filled(0.0); heads * together];
        code.each(code.int(0)..count, together as i64, |first| {
            let keys: Vec<_> = (0..together as i64).map(|key| self.first_key + (first + key).min(count - 1)).collect();
            keys.iter().for_each(|&key| self.prefetch(self.values, self.batch(), key));
            let step = |column: &Index, active: Lanes<'c>, sums: &[Reg<'c>]| {
                let keys: Vec<_> =
                    keys.iter().map(|&key| self.keys.read(kernel, self.batch(), key, column, active)).collect();
                let mut next = Vec::new();
                for (row, sums) in self.rows.iter().zip(sums.chunks(together)) {
                    let position = [&row[..], std::slice::from_ref(column)].concat();
                    let query = kernel.element(operands.query, &position, active, &Given::new());
                    next.extend(keys.iter().zip(sums).map(|(&key, &sum)| add_product(query, key, sum, active)));
                }
                next
            };
            let block = SUM_BLOCK * lanes as i64;
            let sums =
                kernel.sum_in_blocks(depth, block, &zeros, &|range| kernel.vectors(depth, range, lanes, &zeros, &step));
            let totals = sums_of_lanes(sums);
            for head in 0..heads {
                let (vector, lane) = (totals[head * together / lanes], head * together % lanes);
                self.scores(head).set(first, vector.shuffle(vector, lane..lane + together));
            }
        });
    }

    /// Turns a head's scores into weights. Returns the peak score and the sum of the weights.
    fn weigh(&self, head: usize, count: Reg<'c>) -> [Reg<'c>; 2] {
        let Parts { kernel, num, lanes, .. } = *self.parts;
        let (code, scores) = (kernel.code, self.scores(head));
        let load = |row: Reg<'c>, key| row.offset(num, key).load(num, lanes, None);
        let peaks =
            code.fold(code.int(0)..count, lanes as i64, &[self.parts.filled(f64::NEG_INFINITY)], |key, peaks| {
                let bias = load(self.biases(head), key);
                let score =
                    load(scores, key).mul_add(self.options.scale, bias).when_or(bias.ne(f64::NEG_INFINITY), bias);
                scores.set(key, score);
                vec![score.max(peaks[0])]
            });
        let peak = peaks[0].fold_lanes(|a, b| a.max(b));
        let weights = code.fold(code.int(0)..count, lanes as i64, &[self.parts.filled(0.0)], |key, weights| {
            let weight = math::exp_of_negative(load(scores, key) - shift(peak));
            scores.set(key, weight);
            vec![weights[0] + weight]
        });
        [peak, weights[0].fold_lanes(|a, b| a + b)]
    }

    /// Stores one run of each head's weighted sum, while the next keys are on their way from memory.
    fn add_values(&self, start: Reg<'c>, count: Reg<'c>) {
        let Parts { kernel, num, lanes, run_vectors, .. } = *self.parts;
        let (code, size) = (kernel.code, &last_two(self.values.value)[1]);
        let column = |vector: usize| {
            let first = start + (vector * lanes) as i64;
            if kernel.is_multiple(size, run_vectors * lanes) {
                return (kernel.bind_lanes(first, size), Lanes { count: lanes, mask: None });
            }
            // A vector that is all padding repeats the first.
            let first = first.when_or(first.lt(kernel.size(size)), 0);
            let mask = Some(code.first_lanes(kernel.size(size) - first, lanes));
            (kernel.bind_lanes(first, size), Lanes { count: lanes, mask })
        };
        let columns: Vec<_> = (0..run_vectors).map(column).collect();
        let zeros = vec![self.parts.filled(0.0); self.rows.len() * run_vectors];
        let sums = code.fold(code.int(0)..count, 1, &zeros, |key, sums| {
            self.prefetch(self.keys, self.next.0, self.next.1 + key);
            let read = |(column, active): &(Index, _)| {
                self.values.read(kernel, self.batch(), self.first_key + key, column, *active)
            };
            let values: Vec<_> = columns.iter().map(read).collect();
            let mut next = Vec::new();
            for (head, sums) in sums.chunks(run_vectors).enumerate() {
                let weight = self.scores(head).get(num, key).splat(lanes);
                next.extend(values.iter().zip(sums).map(|(&value, &sum)| weight.mul_add(value, sum)));
            }
            next
        });
        for (row, sums) in self.rows.iter().zip(sums.chunks(run_vectors)) {
            let [total, ..] = self.parts.at(row, self.chunk);
            (0..).step_by(lanes).zip(sums).for_each(|(lane, &sum): (i64, _)| total.set(start + lane, sum));
        }
    }
}

/// Adds to only those lanes of `sum` that are active.
fn add_product<'c>(a: Reg<'c>, b: Reg<'c>, sum: Reg<'c>, active: Lanes<'c>) -> Reg<'c> {
    let only_first = || sum.code.first_lanes(sum.code.int(1), sum.lanes);
    let mask = if active.count == 1 { Some(only_first()) } else { active.mask };
    let added = a.mul_add(b, sum);
    mask.map_or(added, |mask| added.when_or(mask, sum))
}

pub(super) fn join_chunks<'c>(kernel: &Kernel<'c>, options: Attention) -> Result<Schedule> {
    let (parts, code) = (Parts::new(kernel), kernel.code);
    let (num, lanes, stored_as) = (parts.num, parts.lanes, kernel.stored_order(kernel.anchor.expect("it is there"))?);
    let ([keys, size], elements) = (last_two(parts.operands.value), kernel.most_elements());
    let tasks = kernel.share(&parts.rows, &(&elements * &parts.chunks).floor_div(lanes as i64), &|digits| {
        let row = kernel.bind_all(digits, &parts.rows);
        let over_chunks = |initial: Reg<'c>, add: &dyn Fn(Reg<'c>, [Reg<'c>; 3]) -> Reg<'c>| {
            let chunks = code.int(0)..kernel.size(&parts.chunks);
            code.fold(chunks, 1, &[initial], |chunk, total| vec![add(total[0], parts.at(&row, chunk))])[0]
        };
        let peak = over_chunks(code.number(num, f64::NEG_INFINITY), &|peak, [_, own, _]| own.get(num, 0).max(peak));
        // Each part's peak makes way for the factor that brings the part to the peak of all.
        let weight = over_chunks(code.number(Num::F64, 0.0), &|total, [_, own_peak, weight]| {
            let factor = math::exp_of_negative(own_peak.get(num, 0) - shift(peak));
            own_peak.store(factor, None);
            total + (weight.get(num, 0) * factor).to_float(Num::F64)
        });
        let factor = normaliser(weight, kernel.size(&keys), options.guard);
        kernel.each_vector(&size, code.int(0)..kernel.size(&size), lanes, &|column, active| {
            let total = over_chunks(code.number(Num::F64, 0.0).splat(active.count), &|total, [sum, factor, _]| {
                let sum = sum.offset(num, kernel.first_lane(column)).load(num, active.count, None);
                total + (sum * factor.get(num, 0)).to_float(Num::F64)
            });
            let position = [&row[..], std::slice::from_ref(column)].concat();
            kernel.write_in_order(
                &stored_as,
                &position,
                normalised(total, factor, options.guard).to_float(num),
                active,
            );
        });
    });
    Ok(Schedule { elements, tasks, resources: Expr::int(0) })
}
