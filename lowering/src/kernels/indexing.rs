//! Gathers, and the indices of scatters. An index that is out of range is reported, and nothing is read or written for it.

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{GatherOperands, Kind, Opcode, ScatterOperands};
use dynopt_passes::index::{Index, Indexing};
use dynopt_shapes::Expr;

use super::Kernel;
use super::elements::Elements;
use crate::code::Reg;

/// A group's checks, in order: each gather or scatter with each of its index operands.
pub fn index_checks(group: Op<'_>) -> Vec<(Op<'_>, Value<'_>)> {
    let ops = group.blocks()[0].ops().into_iter();
    ops.flat_map(|op| indices_of(op).into_iter().map(move |index| (op, index))).collect()
}

fn indices_of(op: Op<'_>) -> Vec<Value<'_>> {
    match op.opcode() {
        Some(Opcode::Gather) => GatherOperands::of(op.operands()).indices,
        Some(Opcode::Scatter) => ScatterOperands::of(op.operands()).indices,
        _ => Vec::new(),
    }
}

/// The value of an index tensor that is an iota or a number, if it is proved to be below `size`.
pub(super) fn counted_index(
    indexing: Indexing<'_>,
    value: Value<'_>,
    position: &[Index],
    size: &Expr,
) -> Option<Index> {
    let op = value.producer()?;
    let index = match op.kind()? {
        _ if op.is_view() => return counted_index(indexing, op.input(), &indexing.through(value, position), size),
        // Whatever the views did, this position is inside the iota.
        Kind::Iota(count) if indexing.0.holds(&count.at_most(size)) => return Some(position[0].clone()),
        Kind::Size(value) => Index::constant(value),
        Kind::Constant { value, .. } => Index::constant(value.i64_at(0)),
        _ => return None,
    };
    (indexing.is_at_least(&index, &Expr::int(0)) && indexing.is_below(&index, size)).then_some(index)
}

impl<'c> Kernel<'c> {
    pub fn counted_index(&self, value: Value<'c>, position: &[Index], size: &Expr) -> Option<Index> {
        counted_index(self.indexing(), value, position, size)
    }
}

impl<'c> Elements<'_, 'c> {
    pub fn gather(&mut self, op: Op<'c>, wrap: bool, position: &[Index]) -> Reg<'c> {
        let GatherOperands { source, indices } = GatherOperands::of(op.operands());
        let (chosen, rest) = position.split_at(indices[0].rank());
        let (mut found, is_valid) = self.look_up(op, &source.shape(), chosen, wrap);
        found.extend_from_slice(rest);
        match is_valid {
            Some(is_valid) => {
                let zero = self.zero(source).splat(self.lanes_at(position));
                self.only_where(is_valid, zero, |inner| inner.at(source, &found))
            }
            None => self.at(source, &found),
        }
    }

    /// The indices at a position of the index tensors, and whether they are all in range, unless that is proved.
    pub fn look_up(
        &mut self,
        op: Op<'c>,
        shape: &[Expr],
        position: &[Index],
        wrap: bool,
    ) -> (Vec<Index>, Option<Reg<'c>>) {
        let kernel = self.kernel;
        let first = index_checks(kernel.group).iter().position(|(checked, _)| *checked == op).expect("it has checks");
        let (mut found, mut all_valid) = (Vec::new(), None);
        for ((indices, size), check) in indices_of(op).into_iter().zip(shape).zip(first as i64..) {
            if let Some(index) = kernel.counted_index(indices, position, size) {
                found.push(index);
                continue;
            }
            let (written, limit) = (self.at(indices, position), kernel.wide_size(size));
            let index = if wrap { (written + limit).when_or(written.lt(0), written) } else { written };
            let is_valid = index.unsigned_lt(limit);
            self.report(!is_valid, check, written, limit);
            all_valid = Some(all_valid.map_or(is_valid, |all: Reg<'c>| all & is_valid));
            found.push(kernel.bind(index.resize(kernel.index_type, false), size));
        }
        (found, all_valid)
    }

    fn report(&self, is_wrong: Reg<'c>, check: i64, index: Reg<'c>, limit: Reg<'c>) {
        let (kernel, code) = (self.kernel, self.kernel.code);
        let is_wrong = self.lanes.mask.filter(|_| is_wrong.lanes > 1).map_or(is_wrong, |mask| mask & is_wrong);
        code.when(is_wrong.any(), || {
            let worst = index.when_or(is_wrong, i64::MIN).fold_lanes(|a, b| a.max(b));
            kernel.fail(check, worst, limit);
        });
    }
}
