//! How attention's heads, queries and keys are shared among blocks, whatever the kernel.
//!
//! Where few queries have many keys, each block takes a part of the keys. It leaves its totals in scratch, with each
//! query's peak score and weight, and a second kernel merges the parts.

use std::ops::Range;

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Attention, Result};
use dynopt_passes::index::Index;
use dynopt_shapes::{Expr, Facts};

use super::Kernels;
use super::split::Split;
use crate::code::{Num, Reg};
use crate::kernels::positions::Lanes;
use crate::kernels::sequences::Sequence;
use crate::kernels::{Argument, Kernel, Launch, Schedule, last_two, normalised, normaliser};
use crate::math;

const WANTED_BLOCKS: i64 = 512;
const FEWEST_KEYS: i64 = 256;

#[derive(Clone)]
pub(super) struct Heads {
    pub options: Attention,
    /// The most that a sequence has.
    pub queries: Expr,
    /// Those of all sequences together.
    all_queries: Expr,
    batch: Vec<Expr>,
    keys: Expr,
    width: Expr,
    split: Split,
}

/// Where one block works.
pub(super) struct Head<'k, 'c> {
    kernel: &'k Kernel<'c>,
    heads: &'k Heads,
    order: &'k [usize],
    part: Reg<'c>,
    pub batch: Vec<Index>,
    pub sequence: Sequence<'k, 'c>,
    pub first_query: Reg<'c>,
    pub first_column: Reg<'c>,
    pub query_count: Reg<'c>,
    pub key_count: Reg<'c>,
}

/// What one part of the keys gives: the totals, then a peak and a weight for each query.
struct Partial<'c> {
    totals: Reg<'c>,
    peaks: Reg<'c>,
    weights: Reg<'c>,
}

impl Heads {
    /// The keys are split where tiles of `tile_queries` would be few.
    pub fn of(op: Op<'_>, options: Attention, tile_queries: i64, facts: &Facts) -> Self {
        let ([queries, keys], [all_queries, width]) = (Sequence::longest(op), last_two(op.result()));
        let batch = op.result().shape()[..op.result().rank() - 2].to_vec();
        let heads = Self { options, queries, all_queries, batch, split: Split::none(&keys), keys, width };
        if op.takes_offsets() {
            return heads;
        }
        Self { split: Split::of(&heads.keys, FEWEST_KEYS, &heads.tiles(tile_queries), WANTED_BLOCKS, facts), ..heads }
    }

    pub fn whole(&self) -> Self {
        Self { split: Split::none(&self.keys), ..self.clone() }
    }

    pub fn tiles(&self, tile_queries: i64) -> Expr {
        Expr::product(&self.batch) * self.all_queries.ceil_div(tile_queries)
    }

    /// A tile of the result has so many queries and columns.
    pub fn each_block<'c>(
        &self,
        kernel: &Kernel<'c>,
        tile: [i64; 2],
        threads: i64,
        body: impl FnOnce(&Head<'_, 'c>),
    ) -> Result<Schedule> {
        let (order, axes) = (kernel.stored_order(kernel.op())?, self.batch.len());
        // Offsets are checked even if the values are empty.
        let may_be_empty = kernel.op().takes_offsets() && !kernel.facts.holds_quickly(&self.width.above(0));
        let width = if may_be_empty { self.width.maximum(1) } else { self.width.clone() };
        let tiles = [Sequence::tiles(kernel.op(), tile[0]), width.ceil_div(tile[1])];
        let grid = [&self.batch[..], &tiles].concat();
        let schedule = self.split.each_task(kernel, &grid, threads, |part, digits| {
            // Causal attention has the most work for the last queries, so they start first.
            let number = kernel.size(&tiles[0]) - 1 - digits[axes];
            Sequence::with_tile(kernel, kernel.op(), number, tile[0], |sequence, first_query| {
                let head = Head {
                    kernel,
                    heads: self,
                    order: &order,
                    part,
                    batch: kernel.bind_all(digits, &self.batch),
                    sequence,
                    first_query,
                    first_column: digits[axes + 1] * tile[1],
                    query_count: sequence.queries,
                    key_count: sequence.keys,
                };
                match may_be_empty {
                    true => kernel.code.when(kernel.size(&self.width).gt(0), || body(&head)),
                    false => body(&head),
                }
            });
        });
        Ok(Schedule { elements: Sequence::elements(kernel, kernel.op()), ..schedule })
    }

    fn rows(&self) -> Expr {
        Expr::product(&self.batch) * &self.queries
    }

    fn partial<'c>(&self, kernel: &Kernel<'c>, part: Reg<'c>) -> Partial<'c> {
        let num = Num::of(kernel.op().result().element());
        let (rows, parts) = (self.rows(), &self.split.parts);
        let bytes = &self.split.is_split * parts * &rows * (&self.width + 2) * num.bytes();
        let (start, totals) = (kernel.argument(Argument::Scratch(bytes)), kernel.size(&(&rows * &self.width)));
        let peaks = start.offset(num, kernel.size(parts) * totals).offset(num, part * kernel.size(&rows) * 2);
        Partial { totals: start.offset(num, part * totals), peaks, weights: peaks.offset(num, kernel.size(&rows)) }
    }

    pub fn merge_parts(&self, kernels: &Kernels<'_, '_>) -> Result<Option<Launch>> {
        kernels.add("_merge", &self.split.is_split, |kernel| {
            let (code, shape) = (kernel.code, kernel.op().result().shape());
            let (order, num) = (kernel.stored_order(kernel.op())?, Num::of(kernel.op().result().element()));
            let count = kernel.product(&shape);
            Ok(kernel.each_item(count.clone(), &count, 1, |number| {
                let (row, parts) = (number.div_rem(kernel.size(&self.width)).0, kernel.size(&self.split.parts));
                let lowest = code.number(num, f64::NEG_INFINITY);
                let peak = code.fold(kernel.index(0)..parts, 1, &[lowest], |part, peak| {
                    vec![self.partial(kernel, part).peaks.get(num, row).max(peak[0])]
                })[0];
                let shift = peak.unless(peak.eq(lowest), 0.0);
                let sums = code.fold(kernel.index(0)..parts, 1, &[code.number(Num::F64, 0.0); 2], |part, sums| {
                    let Partial { totals, peaks, weights } = self.partial(kernel, part);
                    let factor = math::exp_of_negative(peaks.get(num, row) - shift);
                    let terms = [weights.get(num, row), totals.get(num, number)];
                    sums.iter().zip(terms).map(|(&sum, term)| sum + (term * factor).to_float(Num::F64)).collect()
                });
                let factor = normaliser(sums[0].to_float(num), kernel.size(&self.keys), self.options.guard);
                let position = kernel.indexing().unflatten(&kernel.bind(number, &count), &shape);
                let result = normalised(sums[1].to_float(num), factor, self.options.guard);
                kernel.write_in_order(&order, &position, result, Lanes::ONE);
            }))
        })
    }
}

impl<'c> Head<'_, 'c> {
    pub fn keys_seen(&self, query: Reg<'c>) -> Reg<'c> {
        self.sequence.keys_seen(self.heads.options.causal, query)
    }

    /// The keys of this block's part that any of its queries sees. They start at a multiple of any tile's keys.
    pub fn keys_for(&self, tile_queries: i64) -> Range<Reg<'c>> {
        let own = self.heads.split.range(self.kernel, self.part);
        own.start..own.end.min(self.keys_seen(self.first_query + (tile_queries - 1)))
    }

    /// The row of the block's first query.
    pub fn first_row(&self) -> Reg<'c> {
        self.sequence.query_row(self.first_query)
    }

    /// The row after the last query, unless the queries are known to fill whole tiles.
    pub fn query_end(&self, tile_queries: i64) -> Option<Reg<'c>> {
        (!self.sequence.has_whole(tile_queries as usize)).then(|| self.sequence.query_row(self.query_count))
    }

    pub fn key_end(&self, tile_keys: i64) -> Option<Reg<'c>> {
        let is_whole =
            !self.kernel.op().takes_offsets() && self.kernel.is_multiple(&self.heads.keys, tile_keys as usize);
        (!is_whole).then(|| self.sequence.key_row(self.key_count))
    }

    /// What to multiply the totals of one of the block's queries by, before they are written. Of the threads that
    /// share the query, one `leads`.
    pub fn finish_row(&self, row: Reg<'c>, leads: Reg<'c>, peak: Reg<'c>, weight: Reg<'c>) -> Reg<'c> {
        let Self { kernel, heads, .. } = self;
        let factor = normaliser(weight, self.key_count, heads.options.guard);
        if heads.split.is_never() {
            return factor;
        }
        let (is_split, query) = (kernel.size(&heads.split.is_split).ne(0), self.first_query + row);
        kernel.code.when(is_split & leads & self.first_column.eq(0) & query.lt(self.query_count), || {
            let head = kernel.first_lane(&kernel.indexing().flatten(&self.batch, &heads.batch));
            let (partial, row) = (heads.partial(kernel, self.part), head * self.query_count + query);
            partial.peaks.set(row, peak);
            partial.weights.set(row, weight);
        });
        factor.unless(is_split, 1.0)
    }

    /// `factor` is from [`Self::finish_row`].
    pub fn scaled(&self, totals: Reg<'c>, factor: Reg<'c>) -> Reg<'c> {
        normalised(totals, factor, self.heads.options.guard)
    }

    pub fn write(&self, place: &[Index; 2], totals: Reg<'c>, lanes: Lanes<'c>) {
        let (kernel, position) = (self.kernel, [&self.batch[..], place].concat());
        let leave = || {
            let flat = kernel.indexing().flatten(&position, &kernel.op().result().shape());
            kernel.store(self.heads.partial(kernel, self.part).totals, &flat, totals, lanes);
        };
        self.heads.split.either(kernel, leave, || kernel.write_in_order(self.order, &position, totals, lanes));
    }
}
