//! Stable sorts of each row.

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Element, MapFn};

use super::results::Row;
use super::{Kernel, Schedule};
use crate::code::{Num, Reg};
use crate::math;

/// Whether one key must come before another in a sorted row.
pub(super) fn precedes<'c>(element: Element, descending: bool, a: Reg<'c>, b: Reg<'c>) -> Reg<'c> {
    let (a, b) = if descending { (b, a) } else { (a, b) };
    let is_less = math::apply(MapFn::Lt, element, &[a, b]);
    if element.is_float() { is_less | (b.is_nan() & !a.is_nan()) } else { is_less }
}

/// A merge sort of positions, bottom up. The scratch holds two arrays of positions, then the keys.
pub(super) fn on_cpu<'c>(kernel: &Kernel<'c>, op: Op<'c>, descending: bool) -> Schedule {
    let (code, element, elements) = (kernel.code, op.input().element(), kernel.most_elements());
    let tasks = kernel.share(&Row::all(op), &elements, &|digits| {
        let row = Row::at(kernel, op, digits);
        let length = kernel.size(&row.length);
        let [first, second, keys] = [0, 1, 2].map(|array: i64| kernel.scratch().offset(Num::I64, length * array));
        code.repeat(length, |column| {
            keys.set(column, row.read(column));
            first.set(column, column);
        });
        let comes_first = |a: Reg<'c>, b: Reg<'c>| {
            precedes(element, descending, keys.get(Num::of(element), a), keys.get(Num::of(element), b))
        };
        let is_unsorted = |state: &[Reg<'c>]| (state[0].lt(length), state.to_vec());
        let sorted = code.repeat_while(&[code.int(1), first, second], is_unsorted, |state| {
            let [run, from, to] = [state[0], state[1], state[2]];
            code.repeat((length + run * 2 - 1) / (run * 2), |pair| {
                let start = pair * run * 2;
                merge(from, to, [start, (start + run).min(length), (start + run * 2).min(length)], &comes_first);
            });
            vec![run * 2, to, from]
        })[1];
        kernel.each_vector(&row.length, code.int(0)..length, kernel.lanes(), &|column, lanes| {
            let positions = kernel.load(sorted, Num::I64, column, lanes);
            kernel.write_epilogue(op.result(), &row.position(column), positions, lanes);
        });
    });
    let length = op.result().shape().pop().expect("the op has a last axis");
    Schedule { elements, tasks, resources: length * (2 * Num::I64.bytes() + element.bytes() as i64) }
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
