//! Groups with no anchor: elementwise ops, views and reductions.

use dynopt_dialects::Kind;
use dynopt_dialects::ir::Value;
use dynopt_passes::ROW_AXES;
use dynopt_passes::index::Index;
use dynopt_shapes::Expr;

use super::elements::Given;
use super::positions::Lanes;
use super::{Kernel, Schedule};

/// A long axis is shared among tasks in pieces of this many elements.
const PIECE: i64 = 1024;

pub(super) fn emit<'c>(kernel: &Kernel<'c>, root: Value<'c>) -> Schedule {
    let elements = kernel.product(&root.shape());
    let reductions = kernel.group.blocks()[0].ops().into_iter().filter(|op| op.name() == "dyn.reduce");
    let work =
        reductions.fold(elements.clone(), |work, op| work.maximum(kernel.product(&op.operand(0).shape())));
    let tasks = match kernel.group.get::<i64>(ROW_AXES).filter(|_| root == kernel.root()) {
        Some(axes) => by_rows(kernel, root, axes as usize, &work),
        None => by_elements(kernel, root, &work),
    };
    Schedule { elements, tasks, scratch_bytes: Expr::int(0) }
}

fn write<'c>(kernel: &Kernel<'c>, root: Value<'c>, position: &[Index], lanes: Lanes<'c>, given: &Given<'c>) {
    let element = kernel.element(root, position, lanes, given);
    kernel.store(&kernel.indexing().flatten(position, &root.shape()), element, lanes);
}

fn by_elements<'c>(kernel: &Kernel<'c>, root: Value<'c>, work: &Expr) -> Expr {
    let (shape, given) = (root.shape(), Given::new());
    let (outer, merged) = shape.split_at(kernel.first_merged_axis(root, 0, &given));
    let extent = kernel.product(merged);
    let pieces = kernel.facts.simplify(&extent.ceil_div(PIECE));
    kernel.share(&[outer, &[pieces]].concat(), work, &|digits| {
        let leading = kernel.bind_all(digits, outer);
        let start =
            if kernel.is_at_most(&extent, PIECE) { kernel.code.int(0) } else { digits[outer.len()] * PIECE };
        kernel.each_vector(
            &extent,
            start..(start + PIECE).min(kernel.size(&extent)),
            kernel.lanes(),
            &|index, lanes| {
                write(
                    kernel,
                    root,
                    &[leading.clone(), kernel.indexing().unflatten(index, merged)].concat(),
                    lanes,
                    &given,
                );
            },
        );
    })
}

fn by_rows<'c>(kernel: &Kernel<'c>, root: Value<'c>, axes: usize, work: &Expr) -> Expr {
    let rows = &root.shape()[..axes];
    kernel.share(rows, work, &|digits| {
        let row = kernel.bind_all(digits, rows);
        let mut given = Given::new();
        for op in kernel.group.blocks()[0].ops().into_iter().filter(|op| op.has(ROW_AXES)) {
            let position = kernel.indexing().reshape(&row, rows, &op.result().shape());
            let value = match op.kind() {
                Some(Kind::Reduce { combiner, .. }) => {
                    kernel.fold_row(op.operand(0), &position, combiner, &given)
                }
                _ => kernel.element(op.result(), &position, Lanes::ONE, &given),
            };
            given.insert(op.result(), value);
        }
        kernel.sweep(root, &row, &given, &|position, lanes| write(kernel, root, position, lanes, &given));
    })
}
