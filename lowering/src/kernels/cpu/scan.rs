//! Scans, with the lanes along whichever axis the result holds last.

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Combiner, Element, Kind};
use dynopt_passes::index::Index;
use dynopt_shapes::Expr;

use crate::code::{Num, Reg};
use crate::kernels::elements::Given;
use crate::kernels::regularity::Walk;
use crate::kernels::results::{Row, shown};
use crate::kernels::scan::total_type;
use crate::kernels::{Kernel, Schedule};
use crate::math;

/// Across the rows, a task keeps up to this many running totals.
const PIECE: i64 = 256;

pub fn emit<'c>(kernel: &Kernel<'c>, op: Op<'c>, combiner: Combiner) -> Schedule {
    match shown(op).definition() {
        Some((Kind::Transpose(order), _)) => across_rows(kernel, op, combiner, &order),
        _ => along_rows(kernel, op, combiner),
    }
}

/// Sums of neighbours, in steps that double, give each lane the total of a vector's length of terms up to its own. That
/// is combined with the same lane of the vector before, so only one step waits for that vector.
fn along_rows<'c>(kernel: &Kernel<'c>, op: Op<'c>, combiner: Combiner) -> Schedule {
    let (code, element, elements) = (kernel.code, op.result().element(), kernel.most_elements());
    let wide = total_type(element);
    let combine = |a, b| math::combine(combiner, wide, a, b);
    // With no wider type to round in, another order might make the sums of positive terms fall.
    let count = if element == Element::F64 { 1 } else { kernel.lanes_of(Num::of(wide)).min(kernel.lanes()) };
    let tasks = kernel.share(&Row::all(op), &elements, &|digits| {
        let row = Row::at(kernel, op, digits);
        let identity = math::constant(code, &combiner.identity(wide));
        let count = if row.length.as_int() == Some(1) { 1 } else { count };
        let initial = vec![identity.splat(count); count.ilog2() as usize + 1];
        kernel.vectors(
            &row.length,
            code.int(0)..kernel.size(&row.length),
            count,
            &initial,
            &|column, lanes, before| {
                let position = row.position(column);
                let terms = math::cast(kernel.element(op.input(), &position, lanes, &Given::new()), element, wide);
                let (mut total, mut steps) = (terms.splat(count), Vec::new());
                for (step, &before) in before.iter().enumerate() {
                    let reach = 1 << step;
                    let earlier =
                        if reach == count { before } else { before.shuffle(total, count - reach..2 * count - reach) };
                    let next = combine(earlier, total);
                    steps.push(if reach == count { next } else { total });
                    total = next;
                }
                kernel.write_epilogue(op.result(), &position, math::cast(total, wide, element), lanes);
                steps
            },
        );
    });
    Schedule { elements, tasks, resources: Expr::int(0) }
}

/// For a scan whose result is transposed by `order`, which takes the scanned axis away from the end.
fn across_rows<'c>(kernel: &Kernel<'c>, op: Op<'c>, combiner: Combiner, order: &[usize]) -> Schedule {
    let (code, indexing, elements) = (kernel.code, kernel.indexing(), kernel.most_elements());
    let (input, element, wide) = (op.input(), op.result().element(), total_type(op.result().element()));
    let (shape, last) = (input.shape(), order[order.len() - 1]);
    let neighbours = order.iter().rev().zip((0..=last).rev()).take_while(|(axis, wanted)| *axis == wanted).count();
    let axes = kernel.widest_walk(&[input], &shape, last + 1 - neighbours, last..last + 1, Walk::Strided);
    let (length, others) = shape.split_last().expect("the op has a last axis");
    let (outer, extent) = ([&others[..axes.start], &others[axes.end..]].concat(), kernel.product(&shape[axes.clone()]));

    let tasks = kernel.share(&[&outer[..], &[extent.ceil_div(PIECE)]].concat(), &elements, &|digits| {
        let (start, identity) = (digits[outer.len()] * PIECE, math::constant(code, &combiner.identity(wide)));
        let (columns, leading) = (start..(start + PIECE).min(kernel.size(&extent)), kernel.bind_all(digits, &outer));
        let totals = |column: Reg<'c>| kernel.scratch().offset(identity.num, column - start);
        code.each(columns.clone(), kernel.lanes() as i64, |column| {
            totals(column).store(identity.splat(kernel.lanes()), None)
        });
        code.repeat(kernel.size(length), |step| {
            kernel.each_vector(&extent, columns.clone(), kernel.lanes(), &|column, lanes| {
                let mut position = [&leading[..], &[kernel.bind(step, length)]].concat();
                position.splice(axes.start..axes.start, indexing.unflatten(column, &shape[axes.clone()]));
                let term = math::cast(kernel.element(input, &position, lanes, &Given::new()), element, wide);
                let place = totals(kernel.first_lane(column));
                let total = math::combine(combiner, wide, place.load(identity.num, lanes.count, None), term);
                place.store(total, None);
                let stored: Vec<Index> = order.iter().map(|&axis| position[axis].clone()).collect();
                kernel.write_epilogue(shown(op), &stored, math::cast(total, wide, element), lanes);
            });
        });
    });
    Schedule { elements, tasks, resources: Expr::int(PIECE * Num::F64.bytes()) }
}
