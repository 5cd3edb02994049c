//! Scans. As in PyTorch, a running f32 total is kept in f64.

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Combiner, Element};
use dynopt_shapes::Expr;

use super::results::Row;
use super::{Kernel, Schedule};
use crate::code::Code;
use crate::math;

fn total_type(element: Element) -> Element {
    if element.is_float() { Element::F64 } else { element }
}

pub(super) fn on_cpu<'c>(kernel: &Kernel<'c>, op: Op<'c>, combiner: Combiner) -> Schedule {
    let (code, element, elements) = (kernel.code, op.result().element(), kernel.most_elements());
    let tasks = kernel.share(&Row::all(op), &elements, &|digits| {
        let (row, wide) = (Row::at(kernel, op, digits), total_type(element));
        let identity = math::constant(code, &combiner.identity(wide));
        code.fold(code.int(0)..kernel.size(&row.length), 1, &[identity], |column, total| {
            let total = math::combine(combiner, wide, total[0], math::cast(row.read(column), element, wide));
            row.write(column, math::cast(total, wide, element));
            vec![total]
        });
    });
    Schedule { elements, tasks, resources: Expr::int(0) }
}

/// A warp goes along each row, and scans one element for each of its threads by shuffles.
pub(super) fn on_gpu<'c>(kernel: &Kernel<'c>, op: Op<'c>, combiner: Combiner) -> Schedule {
    let (code, element, wide) = (kernel.code, op.result().element(), total_type(op.result().element()));
    kernel.each_item(kernel.most_elements(), &kernel.product(&Row::all(op)), Code::WARP, |number| {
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
