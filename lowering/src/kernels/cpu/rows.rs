//! Groups with no anchor: elementwise ops, views and reductions.

use dynopt_shapes::Expr;

use crate::kernels::elements::Given;
use crate::kernels::results::{Rows, values};
use crate::kernels::{Kernel, Schedule};

/// A long axis is shared among tasks in pieces of this many elements.
const PIECE: i64 = 1024;

pub fn emit(kernel: &Kernel<'_>) -> Schedule {
    let tasks = match kernel.rows() {
        Some(rows) => by_rows(kernel, &rows, &kernel.work()),
        None => by_elements(kernel, &kernel.work()),
    };
    Schedule { elements: kernel.most_elements(), tasks, resources: Expr::int(0) }
}

fn by_elements(kernel: &Kernel<'_>, work: &Expr) -> Expr {
    let (shape, given) = (kernel.roots[0].value.shape(), Given::new());
    let (outer, merged) = shape.split_at(kernel.first_merged_axis(&values(&kernel.roots), 0, &given));
    let extent = kernel.product(merged);
    let pieces = kernel.facts.simplify(&extent.ceil_div(PIECE));
    kernel.share(&[outer, &[pieces]].concat(), work, &|digits| {
        let leading = kernel.bind_all(digits, outer);
        let start = if kernel.is_at_most(&extent, PIECE) { kernel.code.int(0) } else { digits[outer.len()] * PIECE };
        // A masked vector of so few elements is slower than scalars.
        let lanes = if kernel.is_at_most(&extent, 3) { 1 } else { kernel.lanes() };
        kernel.each_vector(&extent, start..(start + PIECE).min(kernel.size(&extent)), lanes, &|index, lanes| {
            let position = [leading.clone(), kernel.indexing().unflatten(index, merged)].concat();
            kernel.write(&kernel.roots, &shape, &position, lanes, &given);
        });
    })
}

fn by_rows<'c>(kernel: &Kernel<'c>, rows: &Rows<'c>, work: &Expr) -> Expr {
    kernel.share(&rows.shape, work, &|digits| {
        let row = kernel.bind_all(digits, &rows.shape);
        let given = kernel
            .row_values(rows, &row, |value, leading, combiner, given| kernel.fold_row(value, leading, combiner, given));
        for (roots, axes) in &rows.sets {
            let shape = roots[0].value.shape();
            let leading = kernel.indexing().reshape(&row, &rows.shape, &shape[..*axes]);
            kernel.sweep(&values(roots), &leading, &given, &|position, lanes| {
                kernel.write(roots, &shape, position, lanes, &given)
            });
        }
    })
}
