//! Sequences that lie end to end, and the offsets that mark them out.
//!
//! A bad offset is reported, but kernels go on until they end. So each is clamped before it is used.

use std::ops::Range;

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Causal, RaggedAttentionOperands, RaggedReduceOperands};
use dynopt_passes::index::Index;
use dynopt_shapes::Expr;

use super::elements::Given;
use super::positions::Lanes;
use super::{Kernel, index_checks, last_two};
use crate::code::Reg;

/// The messages of the checks that follow a group's [`index_checks`], if its anchor takes offsets.
pub const OFFSET_CHECKS: [&str; 3] = [
    "offsets must not be negative or decrease, but {value} follows {limit}",
    "offset {value} is past the end of {limit} rows",
    "a sequence has {value} rows, but its mask has only {limit}",
];
const DECREASES: i64 = 0;
const PASSES_END: i64 = 1;
const PASSES_MASK: i64 = 2;

/// They cut the rows into *runs*. Run `i + 1` is sequence `i`. The first and the last are the rows in no sequence.
pub(super) struct Offsets<'k, 'c> {
    kernel: &'k Kernel<'c>,
    value: Value<'c>,
    pub count: Expr,
    rows: Expr,
}

impl<'k, 'c> Offsets<'k, 'c> {
    fn new(kernel: &'k Kernel<'c>, value: Value<'c>, rows: Expr) -> Self {
        Self { kernel, value, count: value.shape().swap_remove(0), rows }
    }

    pub fn of_reduction(kernel: &'k Kernel<'c>, op: Op<'c>) -> Self {
        let RaggedReduceOperands { input, offsets } = RaggedReduceOperands::of(op.operands());
        Self::new(kernel, offsets, input.shape().swap_remove(0))
    }

    /// The number is clamped.
    fn read(&self, number: Reg<'c>) -> Reg<'c> {
        let number = self.kernel.bind(number.min(self.kernel.size(&self.count) - 1).max(0), &self.count);
        self.kernel.element(self.value, &[number], Lanes::ONE, &Given::new())
    }

    fn fail_if(&self, is_wrong: Reg<'c>, check: i64, value: Reg<'c>, limit: Reg<'c>) {
        let (kernel, first) = (self.kernel, index_checks(self.kernel.group).len() as i64);
        kernel.code.when(is_wrong, || kernel.fail(first + check, value, limit));
    }

    /// Checks the offset with this number, if there is one.
    pub fn check(&self, number: Reg<'c>) {
        self.kernel.code.when(number.lt(self.kernel.size(&self.count)), || {
            let (offset, rows) = (self.read(number), self.kernel.wide_size(&self.rows));
            let before = self.read(number - 1).unless(number.eq(0), 0);
            // An offset that follows one past the end is not the one to blame.
            self.fail_if(offset.lt(before) & before.le(rows), DECREASES, offset, before);
            self.fail_if(offset.gt(rows), PASSES_END, offset, rows);
        });
    }

    fn start(&self, run: Reg<'c>) -> Reg<'c> {
        let (kernel, rows) = (self.kernel, self.kernel.wide_size(&self.rows));
        let start = self.read(run - 1).min(rows).max(0).unless(run.eq(0), 0);
        start.unless(run.gt(kernel.size(&self.count)), rows).resize(kernel.index_type, false)
    }

    pub fn rows_of(&self, run: Reg<'c>) -> Range<Reg<'c>> {
        let start = self.start(run);
        start..self.start(run + 1).max(start)
    }

    /// Work is shared in *units*: one for each `step` rows, and one more for each run, whose rows may start anywhere.
    pub fn units(rows: &Expr, count: &Expr, step: i64) -> Expr {
        rows.floor_div(step) + count + 1
    }

    fn first_unit(&self, run: Reg<'c>, step: i64) -> Reg<'c> {
        self.start(run).div_rem(step).0 + run
    }

    /// The run that a unit belongs to, found by bisection.
    pub fn run_of(&self, unit: Reg<'c>, step: i64) -> Reg<'c> {
        let all = [self.kernel.index(0), self.kernel.size(&self.count)];
        let halve = |ends: &[Reg<'c>]| {
            let middle = (ends[0] + ends[1] + 1).div_rem(2).0;
            let has_begun = self.first_unit(middle, step).le(unit);
            vec![middle.when_or(has_begun, ends[0]), ends[1].when_or(has_begun, middle - 1)]
        };
        self.kernel.code.repeat_while(&all, |ends| (ends[0].lt(ends[1]), ends.to_vec()), halve)[0]
    }
}

/// The queries and the keys that meet in a task of either kind of attention. Both are numbered from 0.
#[derive(Clone, Copy)]
pub(super) struct Sequence<'k, 'c> {
    kernel: &'k Kernel<'c>,
    op: Op<'c>,
    pub queries: Reg<'c>,
    pub keys: Reg<'c>,
    /// `None` if it is all the rows.
    place: Option<Place<'c>>,
}

#[derive(Clone, Copy)]
struct Place<'c> {
    number: Reg<'c>,
    first_query_row: Reg<'c>,
    first_key_row: Reg<'c>,
}

fn row_counts(op: Op<'_>) -> [Expr; 2] {
    [op.operand(0), op.operand(1)].map(|matrices| last_two(matrices)[0].clone())
}

impl<'k, 'c> Sequence<'k, 'c> {
    /// How many tasks a head takes, each for up to `tile` queries. With offsets, some have none.
    pub fn tiles(op: Op<'_>, tile: i64) -> Expr {
        let [queries, _] = row_counts(op);
        if !op.takes_offsets() {
            return queries.ceil_div(tile);
        }
        Offsets::units(&queries, &RaggedAttentionOperands::of(op.operands()).query_offsets.shape()[0], tile)
    }

    /// No sequence has more queries, and more keys, than these.
    pub fn longest(op: Op<'_>) -> [Expr; 2] {
        op.attention_operands().and_then(|operands| operands.mask).map_or_else(|| row_counts(op), last_two)
    }

    /// The kernel need not run if this is 0. Offsets are checked even if there are no rows.
    pub fn elements(kernel: &Kernel<'c>, op: Op<'c>) -> Expr {
        let shape = op.result().shape();
        kernel.product(if op.takes_offsets() { &shape[..shape.len() - 2] } else { &shape })
    }

    /// Runs `body` with the sequence and the first query of one of those tiles, if it has a query.
    pub fn with_tile(kernel: &'k Kernel<'c>, op: Op<'c>, number: Reg<'c>, tile: i64, body: impl FnOnce(Self, Reg<'c>)) {
        let [query_rows, key_rows] = row_counts(op);
        if !op.takes_offsets() {
            let (queries, keys) = (kernel.size(&query_rows), kernel.size(&key_rows));
            return body(Self { kernel, op, queries, keys, place: None }, number * tile);
        }
        let RaggedAttentionOperands { query_offsets, key_offsets, mask, .. } =
            RaggedAttentionOperands::of(op.operands());
        let offsets = [Offsets::new(kernel, query_offsets, query_rows), Offsets::new(kernel, key_offsets, key_rows)];
        offsets.iter().for_each(|offsets| offsets.check(number));
        let run = offsets[0].run_of(number, tile);
        let is_sequence = run.gt(0) & run.lt(kernel.size(&offsets[0].count));
        let [query_rows, key_rows] = [0, 1].map(|side| offsets[side].rows_of(run));
        let mut counts = [query_rows.end - query_rows.start, (key_rows.end - key_rows.start).when_or(is_sequence, 0)];
        for (count, limit) in counts.iter_mut().zip(mask.into_iter().flat_map(last_two)) {
            let is_too_long = is_sequence & count.gt(kernel.size(&limit));
            let limit = kernel.wide_size(&limit);
            offsets[0].fail_if(is_too_long, PASSES_MASK, count.resize(limit.num, false), limit);
            *count = count.unless(is_too_long, 0);
        }
        let place = Place { number: run - 1, first_query_row: query_rows.start, first_key_row: key_rows.start };
        let first_query = (number - offsets[0].first_unit(run, tile)) * tile;
        kernel.code.when(first_query.lt(counts[0]), || {
            body(Self { kernel, op, queries: counts[0], keys: counts[1], place: Some(place) }, first_query);
        });
    }

    /// Whether the queries are known to come in whole groups of this many.
    pub fn has_whole(&self, queries: usize) -> bool {
        self.place.is_none() && self.kernel.is_multiple(&row_counts(self.op)[0], queries)
    }

    pub fn query_row(&self, query: Reg<'c>) -> Reg<'c> {
        self.place.map_or(query, |place| place.first_query_row + query)
    }

    pub fn key_row(&self, key: Reg<'c>) -> Reg<'c> {
        self.place.map_or(key, |place| place.first_key_row + key)
    }

    /// The indices are of the mask's last two axes.
    pub fn mask_position(&self, head: &[Index], query: Index, key: Index) -> Vec<Index> {
        let masks = || self.op.operand(self.op.operand_count() - 1).shape().swap_remove(0);
        let own = self.place.map(|place| self.kernel.bind(place.number, &masks()));
        own.into_iter().chain(head.iter().cloned()).chain([query, key]).collect()
    }

    /// Query `i` sees the keys up to `i + offset`.
    pub fn causal_offset(&self, causal: Causal) -> Option<Reg<'c>> {
        match causal {
            Causal::No => None,
            Causal::FromStart => Some(self.kernel.index(0)),
            Causal::AfterCache => Some(self.keys - self.queries),
        }
    }

    /// How many keys come no later than a query, or all if the attention is not causal.
    pub fn keys_seen(&self, causal: Causal, query: Reg<'c>) -> Reg<'c> {
        self.causal_offset(causal).map_or(self.keys, |offset| (query + offset + 1).min(self.keys).max(0))
    }
}
