//! A right operand that is not stored as panels, because it is no weight. Each task copies a K block of its own panel
//! into scratch just before it needs it, so the operand is read once from memory, and never written back.

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Opcode, ProductOperands};
use dynopt_passes::index::{Index, view_chain};

use super::product_task::Task;
use super::transposes::transposed;
use crate::code::Reg;
use crate::kernels::elements::Given;
use crate::kernels::positions::Lanes;
use crate::kernels::regularity::Walk;
use crate::kernels::{Kernel, last_two};

/// With this many rows to a task, the copy is a few percent of its work.
pub(super) const MOST_ROWS: i64 = 384;
const ROWS_AHEAD: i64 = 8;

#[derive(Clone, Copy)]
pub(super) struct Unpacked<'c> {
    matrix: Value<'c>,
    buffer: Reg<'c>,
    /// The elements of a column lie side by side, and those of a row do not.
    pub is_transposed: bool,
}

impl<'c> Unpacked<'c> {
    /// `None` unless the right operand is a view of one of the kernel's.
    pub fn of(kernel: &Kernel<'c>, op: Op<'c>) -> Option<Self> {
        let matrix = ProductOperands::of(op.operands()).rhs;
        let buffer = *kernel.operands.get(view_chain(matrix).last()?).filter(|_| op.is(Opcode::Matmul))?;
        let walk = |axis: usize| kernel.walk(&[matrix], &matrix.shape(), axis..axis + 1, &Given::new());
        let [down, along] = [2, 1].map(|from_end| walk(matrix.rank() - from_end));
        let is_transposed = down == Walk::Adjacent && along != Walk::Adjacent && matrix.element().bytes() >= 4;
        Some(Self { matrix, buffer, is_transposed })
    }

    fn element(self, task: &Task<'_, 'c>, step: Index, column: Index) -> Index {
        task.kernel.indexing().address(&view_chain(self.matrix), &[&task.batch[..], &[step, column]].concat())
    }

    /// It may lie outside the matrix, for a prefetch.
    pub fn address(self, task: &Task<'_, 'c>, step: Reg<'c>, column: Reg<'c>) -> Reg<'c> {
        let (kernel, [depth, columns]) = (task.kernel, last_two(self.matrix));
        let element = self.element(task, kernel.bind(step, &depth), kernel.bind(column, &columns));
        self.buffer.offset(task.tile.num, kernel.first_lane(&element))
    }

    /// Fills `panel`, which has room for a vector's length of lines more. Gives the memory that is likely to be read next.
    pub fn pack(self, task: &Task<'_, 'c>, first_step: Reg<'c>, steps: Reg<'c>, panel: Reg<'c>) -> Reg<'c> {
        let Task { kernel, tile, first_column, .. } = *task;
        let (code, lanes, [_, columns]) = (kernel.code, tile.lanes as i64, last_two(self.matrix));
        let end = kernel.size(&columns);
        code.each(first_column..first_column + tile.width(), lanes, |column| {
            let (strip, zeros) =
                (panel.offset(tile.num, column - first_column), code.number(tile.num, 0.0).splat(tile.lanes));
            code.when(column.ge(end), || code.repeat(steps, |step| strip.set(step * tile.width(), zeros)));
            if self.is_transposed {
                code.when(column.lt(end), || self.transpose_strip(task, first_step, steps, column, strip));
            }
        });
        if self.is_transposed {
            return self.address(task, first_step, first_column + tile.width());
        }
        code.repeat(steps, |step| self.copy_line(task, first_step + step, panel.offset(tile.num, step * tile.width())));
        panel
    }

    fn copy_line(self, task: &Task<'_, 'c>, step: Reg<'c>, line: Reg<'c>) {
        let (&Task { kernel, tile, first_column, .. }, [depth, columns]) = (task, last_two(self.matrix));
        let end = (first_column + tile.width()).min(kernel.size(&columns));
        kernel.each_vector(&columns, first_column..end, tile.lanes, &|column, lanes| {
            let (first, element) =
                (kernel.first_lane(column), self.element(task, kernel.bind(step, &depth), column.clone()));
            self.address(task, step + ROWS_AHEAD, first).prefetch();
            line.set(first - first_column, kernel.load(self.buffer, tile.num, &element, lanes).splat(tile.lanes));
        });
    }

    /// Past the last column, it repeats that.
    fn transpose_strip(
        self,
        task: &Task<'_, 'c>,
        first_step: Reg<'c>,
        steps: Reg<'c>,
        column: Reg<'c>,
        strip: Reg<'c>,
    ) {
        let (&Task { kernel, tile, .. }, [depth, columns]) = (task, last_two(self.matrix));
        let (code, last) = (kernel.code, kernel.size(&columns) - 1);
        code.each(code.int(0)..steps, tile.lanes as i64, |step| {
            let lanes = Lanes { count: tile.lanes, mask: Some(code.first_lanes(steps - step, tile.lanes)) };
            let down = kernel.indexing().add(&kernel.bind(first_step, &depth), &kernel.bind_lanes(step, &depth));
            let load = |lane: usize| {
                let element = self.element(task, down.clone(), kernel.bind((column + lane as i64).min(last), &columns));
                kernel.load(self.buffer, tile.num, &element, lanes).splat(tile.lanes)
            };
            for (lane, line) in (0..).zip(transposed((0..tile.lanes).map(load).collect())) {
                strip.set((step + code.int(lane)) * tile.width(), line);
            }
        });
    }
}
