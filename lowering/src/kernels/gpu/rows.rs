//! Groups with no anchor. Neighbouring threads take neighbouring elements, so that their accesses coalesce.

use dynopt_dialects::ir::Value;
use dynopt_dialects::{Combiner, Kind, Opcode, Result};
use dynopt_passes::index::Index;
use dynopt_passes::row_axes;
use dynopt_shapes::Expr;

use super::{Kernels, most_elements, unless};
use crate::code::{Code, Num, Reg};
use crate::kernels::elements::Given;
use crate::kernels::positions::Lanes;
use crate::kernels::results::{Root, values};
use crate::kernels::{Kernel, Launch, Schedule, is_known_above};
use crate::math;

/// A longer row gets a whole block, and a shorter one a warp.
const LONGEST_WARP_ROW: i64 = 2048;
pub(super) const BLOCK_TEAM: i64 = 256;

/// The kernels for the sizes where `runs` is 1.
pub(super) fn emit(kernels: &Kernels<'_, '_>, runs: &Expr) -> Result<Vec<Launch>> {
    let Kernels { facts, job, .. } = kernels;
    let is_long = row_axes(job.group).map_or(Expr::int(0), |axes| {
        let reduced = job.group.blocks()[0].ops().into_iter().filter(|op| op.is(Opcode::Reduce));
        let written = job.roots.iter().zip(axes).map(|(root, axes)| root.shape().split_off(axes));
        let rows = reduced.map(|op| op.input().shape().split_off(op.result().rank())).chain(written);
        most_elements(rows, facts).map_or(Expr::int(0), |longest| is_known_above(facts, &longest, LONGEST_WARP_ROW))
    });
    let short = kernels.add("", &(unless(&is_long) * runs), |kernel| Ok(compute(kernel, Code::WARP)))?;
    let suffix = if short.is_some() { "_wide" } else { "" };
    let long = kernels.add(suffix, &(is_long * runs), |kernel| Ok(compute(kernel, BLOCK_TEAM)))?;
    Ok(short.into_iter().chain(long).collect())
}

/// If the group has rows, each gets `team` threads.
fn compute<'c>(kernel: &Kernel<'c>, team: i64) -> Schedule {
    let elements = kernel.most_elements();
    let Some(rows) = kernel.rows() else {
        let (part, given) = (Part::of(kernel, &values(&kernel.roots), &[], &Given::new()), Given::new());
        let vectors = kernel.facts.simplify(&part.length.floor_div(part.lanes.count as i64));
        return kernel.each_item(elements, &vectors, 1, |vector| {
            let position = part.position(vector * part.lanes.count as i64);
            kernel.write(&kernel.roots, &part.value.shape(), &position, part.lanes, &given);
        });
    };
    let count = kernel.product(&rows.shape);
    kernel.each_item(elements, &count, team, |row| {
        let row = kernel.indexing().unflatten(&kernel.bind(row, &count), &rows.shape);
        let given = kernel.row_values(&rows, &row, |value, leading, combiner, given| {
            Part::of(kernel, &[value], leading, given).fold(team, combiner, given)
        });
        for (roots, axes) in &rows.sets {
            let leading = kernel.indexing().reshape(&row, &rows.shape, &roots[0].value.shape()[..*axes]);
            Part::write(kernel, roots, &leading, &given, |lanes| share(kernel, team, lanes));
        }
    })
}

/// This thread's first element of a row, and the distance to its next.
fn share<'c>(kernel: &Kernel<'c>, team: i64, lanes: Lanes<'c>) -> (Reg<'c>, Reg<'c>) {
    let lanes = lanes.count as i64;
    (kernel.thread().div_rem(team).1 * lanes, kernel.index(team * lanes))
}

/// The elements of a value whose positions start with `leading`, numbered in row-major order.
pub(super) struct Part<'k, 'c> {
    kernel: &'k Kernel<'c>,
    value: Value<'c>,
    leading: &'k [Index],
    length: Expr,
    pub lanes: Lanes<'c>,
}

impl<'k, 'c> Part<'k, 'c> {
    /// Of the first of some values that are walked together.
    pub fn of(kernel: &'k Kernel<'c>, values: &[Value<'c>], leading: &'k [Index], given: &Given<'c>) -> Self {
        let (value, shape) = (values[0], values[0].shape());
        let run = kernel.product(&shape[kernel.first_merged_axis(values, leading.len(), given)..]);
        // The lanes of a padded row are read one by one, so they are better left to neighbouring threads.
        let pads_rows = matches!(value.definition(), Some((Kind::Pad { axis, .. }, _)) if axis + 1 == shape.len());
        let count = if pads_rows { 1 } else { kernel.lanes_for(&run, Num::of(value.element())) };
        let lanes = Lanes { count, mask: None };
        Self { kernel, value, leading, length: kernel.product(&shape[leading.len()..]), lanes }
    }

    fn position(&self, number: Reg<'c>) -> Vec<Index> {
        let number = self.kernel.bind_vector(number, self.lanes, &self.length);
        [self.leading, &self.kernel.indexing().unflatten(&number, &self.value.shape()[self.leading.len()..])].concat()
    }

    /// Writes this thread's elements of some results. `share` gives its first, and the distance to its next.
    pub fn write(
        kernel: &'k Kernel<'c>,
        roots: &[Root<'c>],
        leading: &'k [Index],
        given: &Given<'c>,
        share: impl FnOnce(Lanes<'c>) -> (Reg<'c>, Reg<'c>),
    ) {
        let part = Self::of(kernel, &values(roots), leading, given);
        let (first, step) = share(part.lanes);
        kernel.code.each(first..kernel.size(&part.length), step, |number| {
            kernel.write(roots, &part.value.shape(), &part.position(number), part.lanes, given);
        });
    }

    fn fold(&self, team: i64, combiner: Combiner, given: &Given<'c>) -> Reg<'c> {
        let (kernel, element) = (self.kernel, self.value.element());
        let combine = |a, b| math::combine(combiner, element, a, b);
        let identity = math::constant(kernel.code, &combiner.identity(element)).splat(self.lanes.count);
        let (first, step) = share(kernel, team, self.lanes);
        let own = kernel.fold_in_blocks(&self.length, team as usize * self.lanes.count, combiner, identity, &|range| {
            kernel.code.fold(range.start + first..range.end, step, &[identity], |number, total| {
                vec![combine(total[0], kernel.element(self.value, &self.position(number), self.lanes, given))]
            })[0]
        });
        kernel.combine_in_team(own.fold_lanes(combine), team, &combine)
    }
}
