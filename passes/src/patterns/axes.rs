//! How the axes of two shapes relate.

use std::ops::Range;

use dynopt_shapes::{Expr, Facts};

pub(crate) fn is_unit(size: &Expr) -> bool {
    size.as_int() == Some(1)
}

/// Whether two lists of sizes always have one product.
pub(crate) fn same_count(a: &[Expr], b: &[Expr], facts: &Facts) -> bool {
    a == b || facts.simplify(&Expr::product(a)) == facts.simplify(&Expr::product(b))
}

pub(crate) fn permuted<T: Clone>(items: &[T], order: &[usize]) -> Vec<T> {
    order.iter().map(|&axis| items[axis].clone()).collect()
}

/// The order that transposes each matrix.
pub(crate) fn swapping_last_two(rank: usize) -> Vec<usize> {
    moving(rank, rank - 1, rank - 2)
}

/// The order that undoes a transpose. Entry `i` is where input axis `i` went.
pub(crate) fn inverse(order: &[usize]) -> Vec<usize> {
    let mut inverse = vec![0; order.len()];
    for (place, &axis) in order.iter().enumerate() {
        inverse[axis] = place;
    }
    inverse
}

/// For each axis of a broadcast's result, whether it repeats one element. `None` if that depends on the dims.
pub(crate) fn stretched_axes(from: &[Expr], to: &[Expr], facts: &Facts) -> Option<Vec<bool>> {
    let added = to.len() - from.len();
    let is_stretched = |(from, to)| if is_unit(from) { Some(true) } else { facts.equal(from, to).then_some(false) };
    std::iter::repeat_n(Some(true), added).chain(from.iter().zip(&to[added..]).map(is_stretched)).collect()
}

/// The axes of `shape` that a reshape makes of each run of axes. `None` if it mixes the elements of two runs.
pub(crate) fn axes_of_runs(runs: &[Vec<Expr>], shape: &[Expr], facts: &Facts) -> Option<Vec<Range<usize>>> {
    let (mut ranges, mut start) = (Vec::new(), 0);
    for run in runs {
        let mut end = (start..=shape.len()).find(|&end| same_count(run, &shape[start..end], facts))?;
        end += shape[end..].iter().take_while(|size| is_unit(size)).count();
        ranges.push(start..end);
        start = end;
    }
    (start == shape.len()).then_some(ranges)
}

/// The order of a transpose that takes one axis to another place.
pub(crate) fn moving(rank: usize, from: usize, to: usize) -> Vec<usize> {
    let mut order: Vec<_> = (0..rank).filter(|&axis| axis != from).collect();
    order.insert(to, from);
    order
}
