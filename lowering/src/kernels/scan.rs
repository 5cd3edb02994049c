//! Scans. As in PyTorch, a running f32 total is kept in f64.

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Combiner, Element};
use dynopt_shapes::Expr;

use super::results::Row;
use super::{Kernel, Schedule};
use crate::math;

pub(super) fn total_type(element: Element) -> Element {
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
