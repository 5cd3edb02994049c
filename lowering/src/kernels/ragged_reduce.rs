//! Reductions over each sequence.

use std::ops::Range;

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Combiner, GatherOperands, Opcode};
use dynopt_passes::index::Index;
use dynopt_passes::memory::buffer_of;
use dynopt_shapes::Expr;

use super::elements::{Given, leaves};
use super::loops::SUM_BLOCK;
use super::positions::Lanes;
use super::sequences::Offsets;
use super::{Kernel, Schedule};
use crate::code::{Code, Num, Reg, Sizes};
use crate::math;

struct Reduction<'k, 'c> {
    kernel: &'k Kernel<'c>,
    op: Op<'c>,
    combiner: Combiner,
    offsets: Offsets<'k, 'c>,
    sequences: Expr,
    /// The shape of a row, and its number of elements.
    row: Vec<Expr>,
    columns: Expr,
}

impl<'k, 'c> Reduction<'k, 'c> {
    fn new(kernel: &'k Kernel<'c>, op: Op<'c>, combiner: Combiner) -> Self {
        let mut row = op.result().shape();
        let (sequences, offsets) = (row.remove(0), Offsets::of_reduction(kernel, op));
        Self { kernel, op, combiner, offsets, sequences, columns: kernel.product(&row), row }
    }

    fn position(&self, first: Index, column: &Index) -> Vec<Index> {
        [vec![first], self.kernel.indexing().unflatten(column, &self.row)].concat()
    }

    fn combine(&self, a: Reg<'c>, b: Reg<'c>) -> Reg<'c> {
        math::combine(self.combiner, self.op.result().element(), a, b)
    }

    /// Where the rows are looked up in a table, a CPU cannot foresee them. So this asks for those of a later row.
    fn prefetch_lookups(&self, row: Reg<'c>, column: &Index, lanes: Lanes<'c>) {
        const ROWS_AHEAD: i64 = 16;
        const LINE_BYTES: usize = 64;
        let (kernel, shape) = (self.kernel, self.op.operand(0).shape());
        let stored = |value| kernel.operands.get(&buffer_of(value)).copied();
        let lookups = leaves(vec![self.op.operand(0)]).into_iter().filter(|leaf| leaf.shape() == shape);
        for lookup in lookups.filter_map(|leaf| leaf.made_by(Opcode::Gather)).filter(|_| !kernel.device.is_gpu()) {
            let GatherOperands { source, indices } = GatherOperands::of(lookup.operands());
            let is_by_row = indices.len() == 1 && indices[0].rank() == 1;
            let Some((table, numbers)) = stored(source).zip(stored(indices[0])).filter(|_| is_by_row) else { continue };
            let later = numbers.get(Num::I64, (row + ROWS_AHEAD).min(kernel.size(&shape[0]) - 1));
            let num = Num::of(source.element());
            let start = table.offset(num, later * kernel.size(&self.columns) + kernel.first_lane(column));
            for line in (0..lanes.count as i64 * num.bytes()).step_by(LINE_BYTES) {
                start.offset(Num::I8, line).prefetch_close();
            }
        }
    }

    /// Combines every `step`-th of some rows.
    fn fold(&self, rows: Range<Reg<'c>>, step: i64, column: &Index, lanes: Lanes<'c>) -> Reg<'c> {
        let (kernel, code, input) = (self.kernel, self.kernel.code, self.op.operand(0));
        let identity = math::constant(code, &self.combiner.identity(input.element())).splat(lanes.count);
        let part = |rows| {
            code.fold(rows, step, &[identity], |row, total| {
                self.prefetch_lookups(row, column, lanes);
                let position = self.position(kernel.bind(row, &input.shape()[0]), column);
                vec![self.combine(total[0], kernel.element(input, &position, lanes, &Given::new()))]
            })[0]
        };
        if self.combiner != Combiner::Add || !identity.num.is_float() {
            return part(rows);
        }
        let (end, block) = (rows.end, SUM_BLOCK * step);
        let add_block = |start: Reg<'c>, total: &[Reg<'c>]| {
            vec![total[0] + part(start..(start + block).min(end)).to_float(Num::F64)]
        };
        code.fold(rows, block, &[identity.to_float(Num::F64)], add_block)[0].to_float(identity.num)
    }

    fn write(&self, sequence: Reg<'c>, column: &Index, total: Reg<'c>, lanes: Lanes<'c>) {
        let position = self.position(self.kernel.bind(sequence, &self.sequences), column);
        self.kernel.write_epilogue(self.op.result(), &position, total, lanes);
    }
}

/// Tasks share the columns, and then the rows. A sequence goes with its first row.
pub(super) fn on_cpu<'c>(kernel: &Kernel<'c>, op: Op<'c>, combiner: Combiner) -> Schedule {
    const BLOCK_COLUMNS: i64 = 128;
    /// Each block searches the offsets for its first sequence, so blocks grow as long as the threads have enough.
    const LEAST_BLOCK_UNITS: i64 = 64;
    const BLOCKS_PER_THREAD: i64 = 2;
    /// A row is read in runs of this many elements, which is what a lookup in a large table needs, if the registers allow.
    const RUN: usize = 64;
    const MOST_VECTORS: usize = 8;
    let (code, reduction) = (kernel.code, Reduction::new(kernel, op, combiner));
    let (Reduction { offsets, columns, .. }, rows) = (&reduction, op.operand(0).shape().swap_remove(0));
    let units = Offsets::units(&rows, &offsets.count, 1);
    let block_units = units.ceil_div(Sizes::threads() * BLOCKS_PER_THREAD).maximum(LEAST_BLOCK_UNITS);
    let grid = [columns.ceil_div(BLOCK_COLUMNS), units.ceil_div(&block_units)];
    let tasks = kernel.share(&grid, &(units * columns), &|digits| {
        let (first_column, first_unit) = (digits[0] * BLOCK_COLUMNS, digits[1] * kernel.size(&block_units));
        let (all_offsets, end_unit) = (kernel.size(&offsets.count), first_unit + kernel.size(&block_units));
        code.each(first_unit..end_unit.min(all_offsets), 1, |number| offsets.check(number));
        let [first, end] = [first_unit, end_unit].map(|unit| (offsets.run_of(unit - 1, 1) + 1).min(all_offsets));
        code.each(first..end, 1, |run| {
            let (rows, block) =
                (offsets.rows_of(run), first_column..(first_column + BLOCK_COLUMNS).min(kernel.size(columns)));
            kernel.each_wide_vector(columns, block, RUN.min(MOST_VECTORS * kernel.lanes()), &|column, lanes| {
                reduction.write(run - 1, column, reduction.fold(rows.clone(), 1, column, lanes), lanes);
            });
        });
    });
    Schedule { elements: columns.clone(), tasks, resources: Expr::int(0) }
}

/// A thread for each element of the result, or a warp if the rows are too short to keep one busy.
pub(super) fn on_gpu<'c>(kernel: &Kernel<'c>, op: Op<'c>, combiner: Combiner) -> Schedule {
    let (reduction, elements) = (Reduction::new(kernel, op, combiner), kernel.most_elements());
    let team = if kernel.is_at_most(&reduction.columns, Code::WARP / 2) { Code::WARP } else { 1 };
    kernel.each_item(elements.clone(), &elements, team, |number| {
        let digits = kernel.digits(number, &[reduction.sequences.clone(), reduction.columns.clone()]);
        let (sequence, column) = (digits[0], kernel.bind(digits[1], &reduction.columns));
        [sequence, sequence + 1].into_iter().for_each(|number| reduction.offsets.check(number));
        let (rows, member) = (reduction.offsets.rows_of(sequence + 1), kernel.thread().div_rem(team).1);
        let own = reduction.fold(rows.start + member..rows.end, team, &column, Lanes::ONE);
        let total = kernel.combine_in_team(own, team, &|a, b| reduction.combine(a, b));
        kernel.code.when(member.eq(0), || reduction.write(sequence, &column, total, Lanes::ONE));
    })
}
