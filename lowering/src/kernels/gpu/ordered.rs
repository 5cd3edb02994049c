//! Scans, sorts and scatters: the ops whose results depend on an order, which is kept here as on the CPU.

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Combiner, Element};
use dynopt_passes::index::Index;
use dynopt_shapes::Expr;

use crate::code::{Code, Num, Reg};
use crate::kernels::elements::Given;
use crate::kernels::positions::Lanes;
use crate::kernels::{Kernel, Schedule, precedes};
use crate::math;

/// One row of an op that works along the last axis.
struct Row<'k, 'c> {
    kernel: &'k Kernel<'c>,
    op: Op<'c>,
    leading: Vec<Index>,
    length: Expr,
}

impl<'k, 'c> Row<'k, 'c> {
    fn numbered(kernel: &'k Kernel<'c>, op: Op<'c>, number: Reg<'c>) -> Self {
        let mut rows = op.result().shape();
        let length = rows.pop().expect("the op has a last axis");
        Self { kernel, op, leading: kernel.bind_all(&kernel.digits(number, &rows), &rows), length }
    }

    fn position(&self, column: Reg<'c>) -> Vec<Index> {
        [&self.leading[..], &[self.kernel.bind(column, &self.length)]].concat()
    }

    fn read(&self, column: Reg<'c>) -> Reg<'c> {
        self.kernel.element(self.op.operand(0), &self.position(column), Lanes::ONE, &Given::new())
    }

    fn write(&self, column: Reg<'c>, value: Reg<'c>) {
        let element = self.kernel.indexing().flatten(&self.position(column), &self.op.result().shape());
        self.kernel.store(&element, value, Lanes::ONE);
    }
}

/// A warp goes along each row, and scans one element for each of its threads by shuffles.
pub(super) fn scan<'c>(kernel: &Kernel<'c>, op: Op<'c>, combiner: Combiner) -> Schedule {
    let (code, shape, element) = (kernel.code, op.result().shape(), op.result().element());
    let wide = if element.is_float() { Element::F64 } else { element };
    kernel.each_item(kernel.product(&shape), &kernel.product(&shape[..shape.len() - 1]), Code::WARP, |number| {
        let (row, thread) = (Row::numbered(kernel, op, number), kernel.thread().div_rem(Code::WARP).1);
        let (length, identity) = (kernel.size(&row.length), math::constant(code, &combiner.identity(wide)));
        code.fold(kernel.index(0)..length, Code::WARP, &[identity], |start, carried| {
            let column = start + thread;
            let mut total = code.when_or(column.lt(length), identity, || math::cast(row.read(column), element, wide));
            for distance in (0..Code::WARP.ilog2()).map(|bit| 1 << bit) {
                total =
                    math::combine(combiner, wide, total.behind(distance), total).when_or(thread.ge(distance), total);
            }
            let total = math::combine(combiner, wide, carried[0], total);
            code.when(column.lt(length), || row.write(column, math::cast(total, wide, element)));
            vec![total.in_thread(Code::WARP - 1)]
        });
    })
}

/// Each thread counts the elements that come before its own. That is quadratic work, but all of it parallel.
pub(super) fn argsort<'c>(kernel: &Kernel<'c>, op: Op<'c>, descending: bool) -> Schedule {
    let (element, shape) = (op.operand(0).element(), op.result().shape());
    let elements = kernel.product(&shape);
    kernel.each_item(elements.clone(), &elements, 1, |number| {
        let length = kernel.size(&shape[shape.len() - 1]);
        let (row, own) = number.div_rem(length);
        let row = Row::numbered(kernel, op, row);
        let key = row.read(own);
        let rank = kernel.code.fold(kernel.index(0)..length, 1, &[kernel.index(0)], |other, rank| {
            let other_key = row.read(other);
            let is_tied_before = other.lt(own) & !precedes(element, descending, key, other_key);
            vec![
                rank[0]
                    + (precedes(element, descending, other_key, key) | is_tied_before).resize(kernel.index_type, true),
            ]
        })[0];
        row.write(rank, own.resize(Num::I64, false));
    })
}

/// Threads never meet, because each has its own element of the updated slices, and its own position along every
/// axis that an index merely counts. It goes through the other positions in order.
pub(super) fn scatter<'c>(kernel: &Kernel<'c>, op: Op<'c>) -> Schedule {
    let (shape, indices) = (op.operand(0).shape(), op.operands().split_off(2));
    let positions = indices[0].rank();
    let symbols: Vec<_> = (0..positions).map(|axis| Index::variable(axis, &shape[axis])).collect();
    let counted = indices
        .iter()
        .zip(op.result().shape())
        .filter_map(|(&index, size)| kernel.counted_index(index, &symbols, &size));
    let counted: Vec<_> = counted.collect();
    let (parallel, ordered): (Vec<_>, Vec<_>) =
        (0..shape.len()).partition(|&axis| axis >= positions || counted.contains(&symbols[axis]));
    let sizes = |axes: &[usize]| axes.iter().map(|&axis| shape[axis].clone()).collect::<Vec<_>>();
    kernel.each_item(kernel.product(&shape), &kernel.product(&sizes(&parallel)), 1, |number| {
        let own = kernel.bind_all(&kernel.digits(number, &sizes(&parallel)), &sizes(&parallel));
        kernel.each_position(&sizes(&ordered), &|turn| {
            let mut position = own.clone();
            ordered.iter().zip(turn).for_each(|(&axis, index)| position.insert(axis, index.clone()));
            kernel.scatter_at(op, &position[..positions], |apply| apply(&position, Lanes::ONE));
        });
    })
}
