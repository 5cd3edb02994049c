//! Scans, sorts and scatters, which go through their elements in order.

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Combiner, Element};
use dynopt_passes::index::Index;
use dynopt_shapes::Expr;

use crate::code::{Num, Reg};
use crate::kernels::elements::Given;
use crate::kernels::positions::Lanes;
use crate::kernels::{Kernel, Schedule, precedes};
use crate::math;

/// Runs `body` on each row, with its length, a reader of its input and the address of its result.
fn each_row<'c>(
    kernel: &Kernel<'c>,
    op: Op<'c>,
    body: impl Fn(Reg<'c>, &dyn Fn(Reg<'c>) -> Reg<'c>, Reg<'c>),
) -> Schedule {
    let shape = op.result().shape();
    let (length, rows) = shape.split_last().expect("the op has a last axis");
    let elements = kernel.product(&shape);
    let tasks = kernel.share(rows, &elements, &|digits| {
        let row = kernel.bind_all(digits, rows);
        let at = |column: Index| [row.clone(), vec![column]].concat();
        let read = |column| kernel.element(op.operand(0), &at(kernel.bind(column, length)), Lanes::ONE, &Given::new());
        let start = kernel.first_lane(&kernel.indexing().flatten(&at(Index::constant(0)), &shape));
        body(kernel.size(length), &read, kernel.result.offset(Num::of(op.result().element()), start));
    });
    Schedule { elements, tasks, resources: Expr::int(0) }
}

pub(super) fn scan<'c>(kernel: &Kernel<'c>, op: Op<'c>, combiner: Combiner) -> Schedule {
    let (code, element) = (kernel.code, op.result().element());
    // As in PyTorch, a running f32 total is kept in f64.
    let wide = if element.is_float() { Element::F64 } else { element };
    each_row(kernel, op, |length, read, result| {
        code.fold(code.int(0)..length, 1, &[math::constant(code, &combiner.identity(wide))], |column, total| {
            let total = math::combine(combiner, wide, total[0], math::cast(read(column), element, wide));
            result.set(column, math::cast(total, wide, element));
            vec![total]
        });
    })
}

/// A merge sort of positions, bottom up. The scratch holds a second array of positions, then the keys.
pub(super) fn argsort<'c>(kernel: &Kernel<'c>, op: Op<'c>, descending: bool) -> Schedule {
    let (code, element) = (kernel.code, op.operand(0).element());
    let schedule = each_row(kernel, op, |length, read, result| {
        let keys = kernel.scratch().offset(Num::I64, length);
        code.repeat(length, |column| {
            keys.set(column, read(column));
            result.set(column, column);
        });
        let comes_first = |a: Reg<'c>, b: Reg<'c>| {
            precedes(element, descending, keys.get(Num::of(element), a), keys.get(Num::of(element), b))
        };
        let is_unsorted = |state: &[Reg<'c>]| (state[0].lt(length), state.to_vec());
        let sorted = code.repeat_while(&[code.int(1), result, kernel.scratch()], is_unsorted, |state| {
            let [run, from, to] = [state[0], state[1], state[2]];
            code.repeat((length + run * 2 - 1) / (run * 2), |pair| {
                let start = pair * run * 2;
                merge(from, to, [start, (start + run).min(length), (start + run * 2).min(length)], &comes_first);
            });
            vec![run * 2, to, from]
        })[1];
        code.repeat(length, |column| result.set(column, sorted.get(Num::I64, column)));
    });
    let length = op.result().shape().pop().expect("the op has a last axis");
    Schedule { resources: length * 16, ..schedule }
}

fn merge<'c>(
    from: Reg<'c>,
    to: Reg<'c>,
    [start, middle, end]: [Reg<'c>; 3],
    precedes: &dyn Fn(Reg<'c>, Reg<'c>) -> Reg<'c>,
) {
    from.code.fold(start..end, 1, &[start, middle], |next, heads| {
        let [left, right] = [heads[0], heads[1]];
        let [a, b] = [left, right].map(|head| from.get(Num::I64, head.min(end - 1)));
        let takes_right = left.ge(middle) | (right.lt(end) & precedes(b, a));
        to.set(next, b.when_or(takes_right, a));
        vec![(left + 1).unless(takes_right, left), (right + 1).when_or(takes_right, right)]
    });
}

/// Applies the updates to the result, which already holds the base. One task does them all.
pub(super) fn scatter<'c>(kernel: &Kernel<'c>, op: Op<'c>) -> Schedule {
    let updates = op.operand(0);
    kernel.each_position(&op.operand(2).shape(), &|chosen| {
        kernel.scatter_at(op, chosen, |apply| kernel.sweep(updates, chosen, &Given::new(), apply));
    });
    Schedule { elements: kernel.product(&updates.shape()), tasks: Expr::int(1), resources: Expr::int(0) }
}
