//! Flash attention. Each warp takes its own queries through the keys, a tile at a time. The values are on their way
//! while the scores are computed, and the next keys while the values are weighed. The softmax stays in registers.

use std::f64::consts::LOG2_E;

use dynopt_dialects::{Attention, Result};
use dynopt_shapes::Expr;

use super::operand::{Operand, Role, SIDE, STEP_BYTES, Staged};
use super::sums::{Place, Tile};
use super::{MOST_SHARED_BYTES, operands_of};
use crate::code::{Factors, Num, Reg};
use crate::kernels::elements::Given;
use crate::kernels::gpu::heads::{Head, Heads};
use crate::kernels::gpu::{Kernels, unless};
use crate::kernels::positions::Lanes;
use crate::kernels::{Kernel, Launch, Schedule, is_known_above, last_two};

/// A thread shares each of its rows with this many, itself included.
const ROW_TEAM: i64 = 4;
/// With fewer tiles than this, smaller ones keep more of a GPU busy.
const FEWEST_LARGE_TILES: i64 = 256;
/// Longer values would not leave a thread the registers for a large tile.
const MOST_LARGE_BYTES: i64 = 128;

#[derive(Clone, Copy)]
struct Shape {
    suffix: &'static str,
    queries: i64,
    warps: i64,
    most_keys: i64,
}

const FLAT: Shape = Shape { suffix: "_16", queries: 16, warps: 1, most_keys: 32 };
const SMALL: Shape = Shape { suffix: "_64", queries: 64, warps: 4, most_keys: 64 };
const LARGE: Shape = Shape { suffix: "_128", queries: 128, warps: 4, most_keys: 64 };

/// `None` unless fusion has laid the operands out for tensor cores.
pub fn emit(kernels: &Kernels<'_, '_>, options: Attention) -> Result<Option<Vec<Launch>>> {
    let (facts, op) = (kernels.facts, kernels.anchor());
    let operands = operands_of(op, &[1], kernels.products(), facts).filter(|_| kernels.has_tensor_cores());
    let Some(operands) = operands else { return Ok(None) };
    let most = |operand: &Operand<'_>| facts.range(&last_two(operand.chain[0])[1]).max.expect("its size is bounded");
    let sizes = [most(&operands[1]), most(&operands[2])].map(|size| (size as u64).next_multiple_of(SIDE as u64) as i64);

    let heads = Heads::of(op, options, SMALL.queries, facts);
    let above = |size: &Expr, limit: i64| is_known_above(facts, size, limit);
    let is_tall = above(&heads.queries, FLAT.queries);
    let is_large = match sizes[0].max(sizes[1]) * operands[0].element_bytes() {
        ..=MOST_LARGE_BYTES => {
            above(&heads.queries, SMALL.queries) * above(&heads.tiles(LARGE.queries), FEWEST_LARGE_TILES - 1)
        }
        _ => Expr::int(0),
    };
    let mut launches = Vec::new();
    for (shape, is_chosen) in [(FLAT, unless(&is_tall)), (SMALL, is_tall * unless(&is_large)), (LARGE, is_large)] {
        // Where there are enough large tiles, there are too many small ones for a split.
        let heads = if shape.suffix == LARGE.suffix { heads.whole() } else { heads.clone() };
        launches.extend(kernels.add(shape.suffix, &is_chosen, |kernel| {
            let operands = operands_of(kernel.op(), &[1], kernels.products(), facts).expect("they suit");
            attend(kernel, &heads, &operands, shape, sizes)
        })?);
    }
    launches.extend(heads.merge_parts(kernels)?);
    Ok(Some(launches))
}

/// One block's work.
struct Sweep<'a, 'c> {
    kernel: &'a Kernel<'c>,
    head: &'a Head<'a, 'c>,
    options: Attention,
    factors: Factors,
    element_bytes: i64,
    /// The length of a query, rounded up.
    depth: i64,
    scores: Tile,
    totals: Tile,
    /// The queries, a tile of keys, and one of values.
    stages: [Staged<'a, 'c>; 3],
}

fn attend<'c>(
    kernel: &Kernel<'c>,
    heads: &Heads,
    operands: &[Operand<'c>],
    shape: Shape,
    [depth, width]: [i64; 2],
) -> Result<Schedule> {
    let element_bytes = operands[0].element_bytes();
    let [key_line, value_line] = [depth, width].map(|size| (size as u64).next_power_of_two() as i64);
    let bytes_for = |keys: i64| ((shape.queries + keys) * key_line + keys * value_line) * element_bytes;
    let choices = [1, 2, 4].map(|share| shape.most_keys / share);
    let keys = choices.into_iter().find(|&keys| bytes_for(keys) <= MOST_SHARED_BYTES).expect("the fewest fit");
    let scores = Tile { rows: shape.queries, columns: keys, warps_down: shape.warps, warps_across: 1 };
    let totals = Tile { columns: width, ..scores };

    let shared = kernel.code.shared_array(Num::I8, bytes_for(keys).max(totals.handover_bytes()));
    let after = |staged: Staged<'_, 'c>| staged.stage.start.offset(Num::I8, staged.stage.bytes());
    let query = operands[0].staged(kernel, Role::Left, [shape.queries, key_line], shared);
    let key = operands[1].staged(kernel, Role::TransposedRight, [keys, key_line], after(query));
    let value = operands[2].staged(kernel, Role::RightOfSums, [keys, value_line], after(key));
    heads.each_block(kernel, [shape.queries, value_line], scores.threads(), |head| {
        let (options, factors, stages) = (heads.options, operands[0].factors, [query, key, value]);
        Sweep { kernel, head, options, factors, element_bytes, depth, scores, totals, stages }.run(shared);
    })
}

impl<'c> Sweep<'_, 'c> {
    /// The state of the loop is each of the thread's queries' peak score, its share of their weights, and its totals.
    fn run(&self, shared: Reg<'c>) {
        let (kernel, code, head, rows) = (self.kernel, self.kernel.code, self.head, self.scores.thread_rows());
        let keys = head.keys_for(self.scores.rows);
        code.when(keys.start.lt(keys.end), || {
            self.start_copy(0, head.first_row(), head.query_end(self.scores.rows));
            self.start_copy(1, head.sequence.key_row(keys.start), head.key_end(self.scores.columns));
        });
        code.commit_copies();

        let [peaks, weights] = [f64::NEG_INFINITY, 0.0].map(|number| vec![code.number(Num::F32, number); rows]);
        let (mut state, mut edge) = ([peaks, weights, self.totals.zeros(kernel)].concat(), keys.start);
        if self.mask().is_none() {
            let seen_by_all = head.keys_seen(head.first_query).min(keys.end) & -self.scores.columns;
            edge = seen_by_all.max(keys.start);
            state = code.fold(keys.start..edge, self.scores.columns, &state, |first, state| {
                self.add_tile(first, keys.end, false, state)
            });
        }
        let state = code.fold(edge..keys.end, self.scores.columns, &state, |first, state| {
            self.add_tile(first, keys.end, true, state)
        });

        let [first_row, _] = self.scores.thread_corner(kernel);
        let finish = |row: usize| {
            let weight = kernel.combine_in_team(state[rows + row], ROW_TEAM, &|a, b| a + b);
            let is_first_of_row = (kernel.thread() & (ROW_TEAM - 1)).eq(0);
            head.finish_row(first_row + 8 * row as i64, is_first_of_row, state[row] * self.late_scale(), weight)
        };
        let factors: Vec<_> = (0..rows).map(finish).collect();
        let totals =
            self.totals.places().zip(&state[2 * rows..]).map(|(place, &total)| head.scaled(total, factors[place.row]));
        let result = kernel.op().result();
        let line = (self.totals.columns as u64).next_power_of_two() as i64;
        let ends = [head.query_end(self.scores.rows), kernel.end_of(&last_two(result)[1], line)];
        let area = (result, [head.first_row(), kernel.index(0)], ends);
        self.totals.each_run(kernel, (&totals.collect::<Vec<_>>(), shared), area, |place, totals, lanes| {
            head.write(&place, totals, lanes);
        });
    }

    fn mask(&self) -> Option<dynopt_dialects::ir::Value<'c>> {
        self.kernel.op().attention_operands()?.mask
    }

    /// Scaling keeps the order of the scores, so it can wait for the exponent, unless a bias comes between.
    fn scales_late(&self) -> bool {
        let is_ordinary = (1e-9..1e9).contains(&self.options.scale);
        is_ordinary && self.mask().is_none_or(|mask| !mask.element().is_float())
    }

    fn late_scale(&self) -> f64 {
        if self.scales_late() { self.options.scale } else { 1.0 }
    }

    /// Of the queries, the keys or the values, by their number among the operands.
    fn start_copy(&self, operand: usize, first: Reg<'c>, end: Option<Reg<'c>>) {
        let (kernel, staged) = (self.kernel, self.stages[operand]);
        let line = staged.stage.bytes() / staged.stage.lines / self.element_bytes;
        let [_, length] = last_two(kernel.op().operand(operand));
        let ends = [end, (length.as_int() != Some(line)).then(|| kernel.size(&length))];
        staged.start_copy(self.scores.threads(), &self.head.batch, [first, kernel.index(0)], ends);
    }

    /// `may_hide` says that some query may not see some key of the tile.
    fn add_tile(&self, first_key: Reg<'c>, end: Reg<'c>, may_hide: bool, state: &[Reg<'c>]) -> Vec<Reg<'c>> {
        let (kernel, code, [queries, keys, values]) = (self.kernel, self.kernel.code, self.stages);
        let (key_end, next) = (self.head.key_end(self.scores.columns), first_key + self.scores.columns);
        let steps = |length: i64| (self.factors, length * self.element_bytes / STEP_BYTES);
        code.wait_for_copies(0);
        code.barrier();
        self.start_copy(2, self.head.sequence.key_row(first_key), key_end.filter(|_| may_hide));
        code.commit_copies();
        let [first_row, _] = self.scores.warp_corner(kernel);
        let left = |row, step| queries.fragments(first_row, row, step);
        let mut scores = self.scores.multiply(kernel, steps(self.depth), left, keys, &self.scores.zeros(kernel));
        code.wait_for_copies(0);
        code.barrier();
        code.when(next.lt(end), || self.start_copy(1, self.head.sequence.key_row(next), key_end));
        code.commit_copies();

        if !self.scales_late() {
            scores.iter_mut().for_each(|score| *score = *score * self.options.scale);
        }
        if may_hide {
            self.hide(&mut scores, first_key);
        }
        let mut state = state.to_vec();
        let weights = self.weigh(&scores, &mut state);
        let totals = state.split_off(2 * self.scores.thread_rows());
        let left = |row, step| self.as_fragment(&weights, row, step);
        [state, self.totals.multiply(kernel, steps(self.scores.columns), left, values, &totals)].concat()
    }

    /// Applies the mask, and gives -inf to the keys that a query does not see or that do not exist.
    fn hide(&self, scores: &mut [Reg<'c>], first_key: Reg<'c>) {
        let (kernel, head, [own_row, own_column]) = (self.kernel, self.head, self.scores.thread_corner(self.kernel));
        let queries: Vec<_> =
            (0..self.scores.thread_rows() as i64).map(|row| head.first_query + own_row + 8 * row).collect();
        let limits: Vec<_> = queries.iter().map(|&query| head.keys_seen(query) - first_key - own_column).collect();
        for (score, Place { row, column }) in scores.iter_mut().zip(self.scores.places()) {
            let mut is_seen = limits[row].gt(column);
            if let Some(mask) = self.mask() {
                // A position outside the mask reads its edge, which takes no branch.
                let key = (first_key + own_column + column).min(head.key_count - 1);
                let (query, [queries, keys]) = (queries[row].min(head.query_count - 1), last_two(mask));
                let position =
                    head.sequence.mask_position(&head.batch, kernel.bind(query, &queries), kernel.bind(key, &keys));
                match kernel.element(mask, &position, Lanes::ONE, &Given::new()) {
                    attends if attends.num == Num::I1 => is_seen = is_seen & attends,
                    bias => (*score, is_seen) = (*score + bias, is_seen & bias.ne(f64::NEG_INFINITY)),
                }
            }
            *score = score.when_or(is_seen, f64::NEG_INFINITY);
        }
    }

    /// Gives each score's weight, and measures the state from the new peaks.
    fn weigh(&self, scores: &[Reg<'c>], state: &mut [Reg<'c>]) -> Vec<Reg<'c>> {
        let (rows, mut weights) = (self.scores.thread_rows(), scores.to_vec());
        // The peak is subtracted before the scaling, whose rounding could else make a weight overflow.
        let power = |score: Reg<'c>, peak: Reg<'c>| ((score - peak) * (self.late_scale() * LOG2_E)).quick_exp2();
        for row in 0..rows {
            let own =
                |tile: Tile| tile.places().enumerate().filter(move |(_, place)| place.row == row).map(|(at, _)| at);
            let highest = own(self.scores).fold(state[row], |highest, at| highest.quick_max(scores[at]));
            let peak = self.kernel.combine_in_team(highest, ROW_TEAM, &Reg::quick_max);
            let shift = peak.unless(peak.eq(f64::NEG_INFINITY), 0.0);
            let factor = power(std::mem::replace(&mut state[row], peak), shift);
            own(self.scores).for_each(|at| weights[at] = power(scores[at], shift));
            let added = own(self.scores).map(|at| weights[at]).reduce(|a, b| a + b).expect("a row has scores");
            state[rows + row] = state[rows + row].mul_add(factor, added);
            own(self.totals).for_each(|at| state[2 * rows + at] = state[2 * rows + at] * factor);
        }
        weights
    }

    /// A thread's sums are just what it needs of a left fragment.
    fn as_fragment(&self, weights: &[Reg<'c>], row: i64, step: i64) -> [Reg<'c>; 4] {
        let row = &weights[(row / SIDE * self.scores.columns / 2) as usize..];
        match self.factors {
            Factors::TF32 => [0, 2, 1, 3].map(|at| Reg::to_factors(&[row[4 * step as usize + at]], self.factors)),
            _ => [0, 2, 4, 6].map(|at| Reg::to_factors(&row[8 * step as usize + at..][..2], self.factors)),
        }
    }
}
