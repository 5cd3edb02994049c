//! Groups with no anchor: elementwise ops, views and reductions.

use dynopt_dialects::ir::Value;
use dynopt_shapes::Expr;

use crate::kernels::elements::Given;
use crate::kernels::{Kernel, Schedule};

/// A long axis is shared among tasks in pieces of this many elements.
const PIECE: i64 = 1024;

pub(super) fn emit<'c>(kernel: &Kernel<'c>, root: Value<'c>) -> Schedule {
    let work = kernel.work(root);
    let tasks = match kernel.row_axes(root) {
        Some(axes) => by_rows(kernel, root, axes, &work),
        None => by_elements(kernel, root, &work),
    };
    Schedule { elements: kernel.product(&root.shape()), tasks, resources: Expr::int(0) }
}

fn by_elements<'c>(kernel: &Kernel<'c>, root: Value<'c>, work: &Expr) -> Expr {
    let (shape, given) = (root.shape(), Given::new());
    let (outer, merged) = shape.split_at(kernel.first_merged_axis(root, 0, &given));
    let extent = kernel.product(merged);
    let pieces = kernel.facts.simplify(&extent.ceil_div(PIECE));
    kernel.share(&[outer, &[pieces]].concat(), work, &|digits| {
        let leading = kernel.bind_all(digits, outer);
        let start = if kernel.is_at_most(&extent, PIECE) { kernel.code.int(0) } else { digits[outer.len()] * PIECE };
        // A masked vector of so few elements is slower than scalars.
        let lanes = if kernel.is_at_most(&extent, 3) { 1 } else { kernel.lanes() };
        kernel.each_vector(&extent, start..(start + PIECE).min(kernel.size(&extent)), lanes, &|index, lanes| {
            kernel.write(root, &[leading.clone(), kernel.indexing().unflatten(index, merged)].concat(), lanes, &given);
        });
    })
}

fn by_rows<'c>(kernel: &Kernel<'c>, root: Value<'c>, axes: usize, work: &Expr) -> Expr {
    let rows = &root.shape()[..axes];
    kernel.share(rows, work, &|digits| {
        let row = kernel.bind_all(digits, rows);
        let given =
            kernel.row_values(&row, |value, leading, combiner, given| kernel.fold_row(value, leading, combiner, given));
        kernel.sweep(root, &row, &given, &|position, lanes| kernel.write(root, position, lanes, &given));
    })
}
