//! The backward pass of attention, and both passes with dropout. A task is one head, whose queries go a tile at a time.
//!
//! A tile's weights are computed again, for all the keys that it sees, so scratch grows with the length and not with
//! its square. Every operand is first copied into scratch, padded to whole register tiles, where one routine does all
//! the products.

use dynopt_dialects::ir::Value;
use dynopt_dialects::{Result, TrainedAttention, TrainedAttentionOperands};
use dynopt_passes::index::Index;
use dynopt_shapes::Expr;

use super::transposes::transposed;
use crate::code::{Num, Reg};
use crate::kernels::elements::Given;
use crate::kernels::positions::Lanes;
use crate::kernels::{Kernel, Schedule, dropout_factor, last_two};
use crate::math;

const TILE_QUERIES: i64 = 32;
/// The width of a register tile.
const VECTORS: usize = 2;

/// In scratch.
#[derive(Clone, Copy)]
struct Matrix<'c> {
    start: Reg<'c>,
    /// The elements from one row to the next, and from one column to the next.
    strides: [Reg<'c>; 2],
}

struct Head<'k, 'c> {
    kernel: &'k Kernel<'c>,
    operands: TrainedAttentionOperands<Value<'c>>,
    form: TrainedAttention,
    batch: Vec<Index>,
    num: Num,
    lanes: usize,
}

impl<'c> Matrix<'c> {
    fn at(self, num: Num, row: Reg<'c>, column: Reg<'c>) -> Reg<'c> {
        self.start.offset(num, row * self.strides[0] + column * self.strides[1])
    }

    fn transposed(self) -> Self {
        Self { strides: [self.strides[1], self.strides[0]], ..self }
    }
}

pub(super) fn emit<'c>(kernel: &Kernel<'c>, form: TrainedAttention) -> Result<Schedule> {
    let (op, code) = (kernel.anchor.expect("it is an attention"), kernel.code);
    let (operands, shape, order) = (form.operands(op.operands()), op.result().shape(), kernel.stored_order(op)?);
    let (num, heads) = (Num::of(op.result().element()), &shape[..shape.len() - 2]);
    let batch = kernel.bind_all(&kernel.digits(kernel.task(), heads), heads);
    let head = Head { kernel, operands, form, batch, num, lanes: kernel.lanes_of(num) };
    let TrainedAttentionOperands { query, key, value, gradient, .. } = head.operands;
    let ([queries, depth], [keys, _]) = (last_two(query), last_two(key));

    let (lanes, tile) = (Expr::int(head.lanes as i64), Expr::int(TILE_QUERIES));
    let [padded_keys, padded_depth] = [&keys, &depth].map(|size| size.ceil_div(head.width()) * head.width());
    // Rows whose length is a power of two would all fall in the same sets of the cache.
    let long_row = &padded_keys + &lanes;
    let mut used = Expr::int(0);
    let mut allot = |rows: &Expr, columns: &Expr| {
        let start = kernel.scratch().offset(num, kernel.size(&used));
        used = kernel.facts.simplify(&(&used + rows * columns));
        Matrix { start, strides: [kernel.size(columns), code.int(1)] }
    };
    let [key_rows, of_keys, of_values] = [(); 3].map(|()| allot(&padded_keys, &padded_depth));
    let [query_rows, gradient_rows, of_queries] = [(); 3].map(|()| allot(&tile, &padded_depth));
    let [key_columns, value_columns] = [(); 2].map(|()| allot(&padded_depth, &long_row));
    let [weights, slopes] = [(); 2].map(|()| allot(&tile, &long_row));

    let (zero, all_queries, all_keys, all_depth) =
        (code.int(0), kernel.size(&queries), kernel.size(&keys), kernel.size(&depth));
    head.fill(kernel.scratch(), kernel.size(&((&padded_keys + &tile) * &padded_depth * 3)), 0.0);
    // The forward pass has no gradients of values, and keeps the values themselves in their place.
    let value_rows = if form.is_gradient { key_rows } else { of_values };
    head.copy_in(value, zero, all_keys, value_rows, 1.0);
    if form.is_gradient {
        head.transpose(value_rows, [kernel.size(&padded_keys), all_depth], value_columns);
    }
    head.copy_in(key, zero, all_keys, key_rows, 1.0);
    head.transpose(key_rows, [kernel.size(&padded_keys), all_depth], key_columns);
    let write = |rows: Matrix<'c>, first: Reg<'c>, count: Reg<'c>, factor: f64| {
        code.repeat(count, |row| {
            let position = kernel.bind(first + row, &shape[heads.len()]);
            kernel.each_vector(&depth, zero..all_depth, head.lanes, &|column, lanes| {
                let elements = rows.at(num, row, kernel.first_lane(column)).load(num, lanes.count, None);
                kernel.write_in_order(&order, &head.position(&position, column), elements * factor, lanes);
            });
        });
    };
    code.each(zero..all_queries, TILE_QUERIES, |first| {
        let count = (all_queries - first).min(TILE_QUERIES);
        head.copy_in(query, first, count, query_rows, form.scale);
        let seen = head.write_biases(first, count, weights);
        head.multiply(query_rows, key_columns, weights, [count, seen, all_depth], true);
        if let Some(gradient) = gradient {
            head.copy_in(gradient, first, count, gradient_rows, 1.0);
            head.multiply(gradient_rows, value_columns, slopes, [count, seen, all_depth], false);
        }
        code.repeat(count, |row| head.soften(first + row, weights.at(num, row, zero), slopes.at(num, row, zero), seen));
        let seen = seen.min(all_keys);
        if !form.is_gradient {
            head.multiply(weights, value_rows, of_queries, [count, all_depth, seen], false);
            return write(of_queries, first, count, 1.0);
        }
        head.multiply(slopes, key_rows, of_queries, [count, all_depth, seen], false);
        head.multiply(slopes.transposed(), query_rows, of_keys, [seen, all_depth, count], true);
        head.multiply(weights.transposed(), gradient_rows, of_values, [seen, all_depth, count], true);
        write(of_queries, first, count, form.scale);
    });
    if form.is_gradient {
        write(of_keys, all_queries, all_keys, 1.0);
        write(of_values, all_queries + all_keys, all_keys, 1.0);
    }
    Ok(Schedule { elements: kernel.product(&shape), tasks: kernel.product(heads), resources: used * num.bytes() })
}

impl<'c> Head<'_, 'c> {
    fn width(&self) -> i64 {
        (VECTORS * self.lanes) as i64
    }

    fn filled(&self, value: f64) -> Reg<'c> {
        self.kernel.code.number(self.num, value).splat(self.lanes)
    }

    fn position(&self, row: &Index, column: &Index) -> Vec<Index> {
        [&self.batch[..], &[row.clone(), column.clone()]].concat()
    }

    fn load(&self, start: Reg<'c>, at: Reg<'c>) -> Reg<'c> {
        start.offset(self.num, at).load(self.num, self.lanes, None)
    }

    fn fill(&self, start: Reg<'c>, count: Reg<'c>, value: f64) {
        let code = self.kernel.code;
        code.each(code.int(0)..count, self.lanes as i64, |at| start.set(at, self.filled(value)));
    }

    /// Copies some rows of an operand, times a factor.
    fn copy_in(&self, operand: Value<'c>, first: Reg<'c>, count: Reg<'c>, to: Matrix<'c>, factor: f64) {
        let (kernel, [rows, depth]) = (self.kernel, last_two(operand));
        kernel.code.repeat(count, |row| {
            let position = kernel.bind(first + row, &rows);
            kernel.each_vector(&depth, kernel.index(0)..kernel.size(&depth), self.lanes, &|column, lanes| {
                let elements = kernel.element(operand, &self.position(&position, column), lanes, &Given::new());
                to.at(self.num, row, kernel.first_lane(column))
                    .store((elements * factor).splat(lanes.count), lanes.mask);
            });
        });
    }

    fn transpose(&self, from: Matrix<'c>, [rows, columns]: [Reg<'c>; 2], to: Matrix<'c>) {
        let (code, step) = (self.kernel.code, self.lanes as i64);
        code.each(code.int(0)..rows, step, |row| {
            code.each(code.int(0)..columns, step, |column| {
                let square =
                    (0..step).map(|lane| from.at(self.num, row + lane, column).load(self.num, self.lanes, None));
                for (lane, vector) in (0..step).zip(transposed(square.collect())) {
                    to.at(self.num, column + lane, row).store(vector, None);
                }
            });
        });
    }

    /// Writes what is added to each score of a tile, which is -inf for a hidden key. Returns how many keys remain once
    /// those at the end that no query sees are dropped, rounded up to whole register tiles.
    fn write_biases(&self, first: Reg<'c>, count: Reg<'c>, biases: Matrix<'c>) -> Reg<'c> {
        let (kernel, code, num, width) = (self.kernel, self.kernel.code, self.num, self.width());
        let (zero, [queries, _], [keys, _]) = (code.int(0), last_two(self.operands.query), last_two(self.operands.key));
        let up_to = |end: Reg<'c>| if self.form.causal { end.min(kernel.size(&keys)) } else { kernel.size(&keys) };
        let most = (up_to(first + count) + (width - 1)) & -width;
        code.repeat(count, |row| {
            self.fill(biases.at(num, row, zero), most, f64::NEG_INFINITY);
            let (query, end) = (kernel.bind(first + row, &queries), up_to(first + row + 1));
            kernel.each_vector(&keys, zero..kernel.size(&keys).min(most), self.lanes, &|key, lanes| {
                let none = code.number(num, 0.0).splat(lanes.count);
                let mask = self
                    .operands
                    .mask
                    .map(|mask| kernel.element(mask, &self.position(&query, key), lanes, &Given::new()));
                let bias =
                    mask.map_or(
                        none,
                        |mask| if mask.num == Num::I1 { none.when_or(mask, f64::NEG_INFINITY) } else { mask },
                    );
                let is_early = code.first_lanes((end - kernel.first_lane(key)).max(0), lanes.count);
                biases.at(num, row, kernel.first_lane(key)).store(bias.when_or(is_early, f64::NEG_INFINITY), None);
            });
        });
        if self.operands.mask.is_none() {
            return most;
        }
        let is_hidden = |end: Reg<'c>| {
            let is_seen = code.fold(zero..count, 1, &[code.flag(false).splat(self.lanes)], |row, is_seen| {
                let vectors =
                    (1..=VECTORS).map(|back| self.load(biases.at(num, row, zero), end - (back * self.lanes) as i64));
                vec![vectors.fold(is_seen[0], |is_seen, bias| is_seen | bias.ne(f64::NEG_INFINITY))]
            });
            !is_seen[0].any()
        };
        let test = |end: &[Reg<'c>]| (code.when_or(end[0].gt(0), code.flag(false), || is_hidden(end[0])), end.to_vec());
        code.repeat_while(&[most], test, |end| vec![end[0] - width])[0]
    }

    /// Turns a query's scores into its weights after dropout, and the gradients of those into those of the scores.
    fn soften(&self, query: Reg<'c>, weights: Reg<'c>, slopes: Reg<'c>, count: Reg<'c>) {
        let (kernel, code, step) = (self.kernel, self.kernel.code, self.lanes as i64);
        let seed = self.operands.seeds.map(|seeds| {
            let query = kernel.bind(query, &last_two(self.operands.query)[0]);
            kernel.element(seeds, &[&self.batch[..], &[query]].concat(), Lanes::ONE, &Given::new())
        });
        let kept = |at: Reg<'c>| {
            let keys = || code.lane_numbers(Num::I64, self.lanes) + at;
            self.form.dropout.zip(seed).map(|(dropout, seed)| dropout_factor(dropout, self.num, seed, keys()))
        };
        let times = |number: Reg<'c>, kept: Option<Reg<'c>>| kept.map_or(number, |kept| number * kept);
        let all = || code.int(0)..count;
        let peaks = code.fold(all(), step, &[self.filled(f64::NEG_INFINITY)], |at, peaks| {
            vec![self.load(weights, at).max(peaks[0])]
        });
        let peak = peaks[0].fold_lanes(|a, b| a.max(b));
        let peak = peak.unless(peak.eq(f64::NEG_INFINITY), 0.0);
        let sums = code.fold(all(), step, &[self.filled(0.0); 2], |at, sums| {
            let power = math::exp_of_negative(self.load(weights, at) - peak);
            weights.set(at, power);
            let weighted = match self.form.is_gradient {
                true => times(power, kept(at)).mul_add(self.load(slopes, at), sums[1]),
                false => sums[1],
            };
            vec![sums[0] + power, weighted]
        });
        let [total, weighted] = [sums[0], sums[1]].map(|sum| sum.fold_lanes(|a, b| a + b));
        let factor = (total.like(1.0) / total).unless(total.eq(0.0), 0.0);
        code.each(all(), step, |at| {
            let (weight, kept) = (self.load(weights, at) * factor, kept(at));
            weights.set(at, times(weight, kept));
            if self.form.is_gradient {
                slopes.set(at, weight * (times(self.load(slopes, at), kept) - weighted * factor));
            }
        });
    }

    /// Writes or adds `left` times `right`, in whole register tiles. Only `left` may be transposed.
    fn multiply(
        &self,
        left: Matrix<'c>,
        right: Matrix<'c>,
        to: Matrix<'c>,
        [rows, columns, depth]: [Reg<'c>; 3],
        adds: bool,
    ) {
        let (code, num, lanes) = (self.kernel.code, self.num, self.lanes);
        let (zero, height) = (code.int(0), self.kernel.unit().registers / 2 / VECTORS);
        // A tile must not be higher than the keys are padded.
        let height = height.min(self.width() as usize);
        code.each(zero..columns, self.width(), |column| {
            code.each(zero..rows, height as i64, |first| {
                let sums = code.fold(zero..depth, 1, &vec![self.filled(0.0); height * VECTORS], |step, sums| {
                    let vectors: Vec<_> = (0..VECTORS)
                        .map(|vector| right.at(num, step, column + (vector * lanes) as i64).load(num, lanes, None))
                        .collect();
                    let mut next = Vec::new();
                    for (row, sums) in (0_i64..).zip(sums.chunks(VECTORS)) {
                        let factor = left.at(num, first + row, step).load(num, 1, None).splat(lanes);
                        next.extend(vectors.iter().zip(sums).map(|(&vector, &sum)| factor.mul_add(vector, sum)));
                    }
                    next
                });
                for (number, sum) in sums.into_iter().enumerate() {
                    let place =
                        to.at(num, first + (number / VECTORS) as i64, column + (number % VECTORS * lanes) as i64);
                    place.store(if adds { sum + place.load(num, lanes, None) } else { sum }, None);
                }
            });
        });
    }
}
