//! The backward pass of attention, and both passes with dropout. No scores are stored.
//!
//! A first kernel notes what the softmax of each query divides by. The others compute each tile of weights again. A
//! block takes a tile of queries through the keys, or for the gradients of keys and values a tile of keys through the
//! queries, so no two blocks add to one result.

use dynopt_dialects::ir::Value;
use dynopt_dialects::{Result, TrainedAttention, TrainedAttentionOperands};
use dynopt_passes::index::Index;
use dynopt_shapes::Expr;

use super::Kernels;
use super::tiles::{RUN, STRIPE, Stage, THREADS_ACROSS, TILE_ROWS, Tiling, Window, in_lanes};
use crate::code::{Num, Reg};
use crate::kernels::elements::Given;
use crate::kernels::positions::Lanes;
use crate::kernels::{Argument, Kernel, Launch, Schedule, dropout_factor, last_two, raised_peak};
use crate::math;

#[derive(Clone, Copy, PartialEq)]
enum Pass {
    Notes,
    /// Gives the attention's result, or the gradients of the queries.
    Queries,
    Keys,
}

/// One square tile of scores after another. Its rows are keys in [`Pass::Keys`], and otherwise queries.
struct Block<'k, 'c> {
    kernel: &'k Kernel<'c>,
    form: TrainedAttention,
    operands: TrainedAttentionOperands<Value<'c>>,
    pass: Pass,
    tiling: Tiling<'k, 'c>,
    batch: Vec<Index>,
    first_row: Reg<'c>,
    /// For each of the head's queries: its peak score, the reciprocal of the sum of its powers, and the mean
    /// gradient of its weights.
    notes: [Reg<'c>; 3],
    slices: [Stage<'c>; 2],
}

/// A run of a tile's row.
struct Run<'c> {
    /// -inf where the query does not see the key, or either does not exist.
    scores: Reg<'c>,
    /// The gradients of the weights before dropout.
    slopes: Reg<'c>,
    /// What dropout multiplies by.
    kept: Reg<'c>,
}

pub(super) fn emit(kernels: &Kernels<'_, '_>, form: TrainedAttention) -> Result<Vec<Launch>> {
    let passes = [("_notes", Pass::Notes), ("_queries", Pass::Queries), ("_keys", Pass::Keys)];
    let passes = passes.into_iter().filter(|&(_, pass)| form.is_gradient || pass != Pass::Keys);
    let add = |(suffix, pass)| kernels.add(suffix, &Expr::int(1), |kernel| emit_pass(kernel, form, pass)).transpose();
    passes.filter_map(add).collect()
}

fn emit_pass(kernel: &Kernel<'_>, form: TrainedAttention, pass: Pass) -> Result<Schedule> {
    let (op, order) = (kernel.op(), kernel.stored_order(kernel.op())?);
    let (operands, num) = (form.operands(op.operands()), Num::of(op.result().element()));
    let own = if pass == Pass::Keys { operands.key } else { operands.query };
    let (shape, [rows, depth], [queries, _]) = (own.shape(), last_two(own), last_two(operands.query));
    let heads = &shape[..shape.len() - 2];
    let stripes = if pass == Pass::Notes { Expr::int(1) } else { depth.ceil_div(STRIPE) };
    let grid = [kernel.product(heads), rows.ceil_div(TILE_ROWS), stripes].map(|size| kernel.facts.simplify(&size));
    let (tiling, all_queries) = (Tiling { kernel, num, rows: RUN as i64, stripes: 1 }, &grid[0] * &queries);
    let scratch = kernel.argument(Argument::Scratch(kernel.facts.simplify(&(&all_queries * (3 * num.bytes())))));
    Ok(kernel.each_task(kernel.product(&shape), kernel.product(&grid), tiling.threads(), |task| {
        let [head, tile, stripe] = kernel.digits(task, &grid)[..] else { unreachable!("the grid has three axes") };
        let notes = [0, 1, 2].map(|note| {
            scratch.offset(num, kernel.wide_size(&all_queries) * note).offset(num, head * kernel.size(&queries))
        });
        let batch = kernel.bind_all(&kernel.digits(head, heads), heads);
        let slices = [(); 2].map(|()| tiling.stage(tiling.depth(), STRIPE));
        let block = Block { kernel, form, operands, pass, tiling, batch, first_row: tile * TILE_ROWS, notes, slices };
        if pass == Pass::Notes {
            return block.take_notes();
        }
        let [result_rows, _] = last_two(op.result());
        let mut first_row = if pass == Pass::Keys { queries.clone() } else { Expr::int(0) };
        for sums in block.sums(stripe * STRIPE).chunks(RUN) {
            tiling.each_run(own, [block.first_row, stripe * STRIPE], &|number, [row, column], lanes| {
                let row = kernel.bind(kernel.first_lane(&row) + kernel.size(&first_row), &result_rows);
                let position = [&block.batch[..], &[row, column]].concat();
                kernel.write_in_order(&order, &position, in_lanes(sums[number], lanes), lanes);
            });
            first_row = kernel.facts.simplify(&(&first_row + &rows));
        }
    }))
}

impl<'c> Block<'_, 'c> {
    /// A pair for a query and a key, as one for a row and a column, or the reverse.
    fn oriented<T>(&self, [one, other]: [T; 2]) -> [T; 2] {
        if self.pass == Pass::Keys { [other, one] } else { [one, other] }
    }

    /// The rows and the columns of all the head's scores.
    fn extents(&self) -> [Expr; 2] {
        self.oriented([self.operands.query, self.operands.key].map(|operand| last_two(operand)[0].clone()))
    }

    fn filled(&self, number: f64) -> Reg<'c> {
        self.kernel.code.number(self.tiling.num, number).splat(RUN)
    }

    /// Carries a state through the tiles in which some query may see some key.
    fn each_tile(&self, initial: &[Reg<'c>], step: impl Fn(Reg<'c>, &[Reg<'c>]) -> Vec<Reg<'c>>) -> Vec<Reg<'c>> {
        let (zero, end) = (self.kernel.index(0), self.kernel.size(&self.extents()[1]));
        let columns = match (self.form.causal, self.pass) {
            (false, _) => zero..end,
            (true, Pass::Keys) => self.first_row..end,
            (true, _) => zero..end.min(self.first_row + TILE_ROWS),
        };
        self.kernel.code.fold(columns, STRIPE, initial, step)
    }

    /// This thread's runs of the product of something that each query has with something that each key has.
    fn product(&self, of_query_and_key: [Value<'c>; 2], first_column: Reg<'c>) -> Vec<Reg<'c>> {
        let (kernel, code, tiling) = (self.kernel, self.kernel.code, self.tiling);
        let window = |value| Window { value, batch: &self.batch, rows: TILE_ROWS, columns: tiling.depth() };
        let (windows, [_, depth]) = (self.oriented(of_query_and_key).map(window), last_two(self.operands.query));
        code.fold(kernel.index(0)..kernel.size(&depth), tiling.depth(), &tiling.zeros(), |start, sums| {
            let fetched =
                [tiling.fetch(&windows[0], self.first_row, start), tiling.fetch(&windows[1], first_column, start)];
            code.barrier();
            (0..2).for_each(|side| tiling.put_transposed(&windows[side], &fetched[side], self.slices[side]));
            code.barrier();
            tiling.multiply(self.slices[0], self.slices[1], None, sums)
        })
    }

    /// Reads something for each score of a run, given their query and key. A lane outside the scores gets `outside`.
    fn read(
        &self,
        [row, first_column]: [Reg<'c>; 2],
        outside: Reg<'c>,
        read: impl FnOnce([Index; 2], Lanes<'c>) -> Reg<'c>,
    ) -> Reg<'c> {
        let (kernel, code, [rows, columns]) = (self.kernel, self.kernel.code, self.extents());
        let (column, end) = (first_column + self.tiling.column(0), kernel.size(&columns));
        code.when_or(row.lt(kernel.size(&rows)) & column.lt(end), outside, || {
            let exists = code.first_lanes(end - column, RUN);
            let place = self.oriented([kernel.bind(row, &rows), kernel.bind_lanes(column, &columns)]);
            read(place, Lanes { count: RUN, mask: Some(exists) }).splat(RUN).when_or(exists, outside)
        })
    }

    fn row(&self, number: usize) -> Reg<'c> {
        self.first_row + self.tiling.row(number as i64)
    }

    fn runs(&self, first_column: Reg<'c>) -> Vec<Run<'c>> {
        let TrainedAttentionOperands { query, key, value, gradient, seeds, mask } = self.operands;
        let (kernel, hidden) = (self.kernel, self.filled(f64::NEG_INFINITY));
        let products = self.product([query, key], first_column);
        let slopes = gradient.map_or_else(|| self.tiling.zeros(), |each| self.product([each, value], first_column));
        let element = |operand, place: &[Index], lanes| {
            kernel.element(operand, &[&self.batch[..], place].concat(), lanes, &Given::new())
        };
        let run = |number: usize| {
            let corner = [self.row(number), first_column];
            let bias = self.read(corner, hidden, |place, lanes| {
                let bias = match mask.map(|mask| element(mask, &place, lanes)) {
                    Some(attends) if attends.num == Num::I1 => hidden.unless(attends.splat(RUN), 0.0),
                    bias => bias.map_or_else(|| self.filled(0.0), |bias| bias.splat(RUN)),
                };
                let [query, key] = place.map(|index| kernel.each_lane(&index, lanes));
                if self.form.causal { bias.when_or(key.le(query), hidden) } else { bias }
            });
            let kept = self.form.dropout.zip(seeds).map_or(self.filled(1.0), |(dropout, seeds)| {
                self.read(corner, self.filled(0.0), |[query, key], lanes| {
                    let seed = element(seeds, &[query], lanes);
                    dropout_factor(dropout, self.tiling.num, seed, kernel.each_lane(&key, lanes))
                })
            });
            let scores = (products[number] * self.form.scale + bias).when_or(bias.ne(f64::NEG_INFINITY), bias);
            Run { scores, slopes: slopes[number] * kept, kept }
        };
        (0..RUN).map(run).collect()
    }

    /// Each thread keeps a running softmax of its own columns, and they are combined at the end.
    fn take_notes(&self) {
        let (kernel, code, num) = (self.kernel, self.kernel.code, self.tiling.num);
        let finite = |peak: Reg<'c>| peak.unless(peak.eq(f64::NEG_INFINITY), 0.0);
        let add = |a: Reg<'c>, b: Reg<'c>| a + b;
        let initial = [f64::NEG_INFINITY, 0.0, 0.0].map(|number| code.number(num, number)).repeat(RUN);
        let state = self.each_tile(&initial, |first_column, state| {
            let advance = |(run, old): (Run<'c>, &[Reg<'c>])| {
                let peak = raised_peak(old[0], run.scores.fold_lanes(|a, b| a.max(b)));
                let [factor, powers] = [old[0], run.scores].map(|score| math::exp_of_negative(score - finite(peak)));
                let weighted = (powers * run.slopes).fold_lanes(add);
                [peak, old[1] * factor + powers.fold_lanes(add), old[2] * factor + weighted]
            };
            self.runs(first_column).into_iter().zip(state.chunks(3)).flat_map(advance).collect()
        });
        for (number, own) in state.chunks(3).enumerate() {
            let peak = finite(kernel.combine_in_team(own[0], THREADS_ACROSS, &|a, b| a.max(b)));
            let factor = math::exp_of_negative(own[0] - peak);
            let [total, weighted] =
                [own[1], own[2]].map(|sum| kernel.combine_in_team(sum * factor, THREADS_ACROSS, &add));
            let (query, reciprocal) = (self.row(number), (total.like(1.0) / total).unless(total.eq(0.0), 0.0));
            code.when(query.lt(kernel.size(&self.extents()[0])) & self.tiling.column(0).eq(0), || {
                let notes = self.notes.into_iter().zip([peak, reciprocal, weighted * reciprocal]);
                notes.for_each(|(place, note)| place.set(query, note));
            });
        }
    }

    /// This thread's runs of one stripe of the result. With [`Pass::Keys`], those of the values follow the keys'.
    fn sums(&self, first_feature: Reg<'c>) -> Vec<Reg<'c>> {
        let (kernel, tiling, operands) = (self.kernel, self.tiling, self.operands);
        let stage = tiling.stage(STRIPE, TILE_ROWS);
        let zeros = tiling.zeros().repeat(if self.pass == Pass::Keys { 2 } else { 1 });
        self.each_tile(&zeros, |first_column, totals| {
            let weigh = |(number, run): (usize, Run<'c>)| {
                let [peak, reciprocal, mean] = self.notes.map(|notes| {
                    self.read([self.row(number), first_column], self.filled(0.0), |[query, _], lanes| {
                        kernel.load(notes, tiling.num, &query, lanes)
                    })
                });
                let weights = math::exp_of_negative(run.scores - peak) * reciprocal;
                (weights * run.kept, weights * (run.slopes - mean) * self.form.scale)
            };
            let (weights, of_scores): (Vec<_>, Vec<_>) =
                self.runs(first_column).into_iter().enumerate().map(weigh).unzip();
            let factors = match (operands.gradient, self.pass) {
                (None, _) => vec![(weights, operands.value)],
                (Some(gradient), Pass::Keys) => vec![(of_scores, operands.query), (weights, gradient)],
                (Some(_), _) => vec![(of_scores, operands.key)],
            };
            let sums =
                factors.iter().flat_map(|(tile, rows)| self.times(tile, stage, *rows, [first_column, first_feature]));
            sums.zip(totals).map(|(sum, &total)| total + sum).collect()
        })
    }

    /// A tile, which passes through `stage`, times the square of an operand that starts at `corner`.
    fn times(&self, tile: &[Reg<'c>], stage: Stage<'c>, value: Value<'c>, corner: [Reg<'c>; 2]) -> Vec<Reg<'c>> {
        let (kernel, code, tiling) = (self.kernel, self.kernel.code, self.tiling);
        code.barrier();
        for column in 0..RUN as i64 {
            let gather = |run: Reg<'c>, row: usize| {
                run.with_lane(kernel.index(row as i64), tile[row].lane(kernel.index(column)))
            };
            stage.at(tiling.column(0) + column, tiling.row(0)).store_aligned((0..RUN).fold(tile[0], gather));
        }
        let window = Window { value, batch: &self.batch, rows: tiling.depth(), columns: STRIPE };
        let lines = (kernel.size(&last_two(value)[0]) - corner[0]).min(STRIPE);
        code.fold(kernel.index(0)..lines, tiling.depth(), &tiling.zeros(), |start, sums| {
            let fetched = tiling.fetch(&window, corner[0] + start, corner[1]);
            code.barrier();
            tiling.put(&window, &fetched, self.slices[0]);
            code.barrier();
            tiling.multiply(stage.skipping(start), self.slices[0], None, sums)
        })
    }
}
