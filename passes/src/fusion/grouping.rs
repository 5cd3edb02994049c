//! Decides which ops share a kernel, in one sweep from the last op of a block to the first.

use std::collections::{HashMap, HashSet};

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Kind, Opcode, RewriteLimit, Role, Scope};
use dynopt_shapes::{Expr, Facts};

use super::Stored;
use super::anchors::{pads_depthwise_input, view_written_by};
use super::rows::{RowSplits, axes_kept_by_broadcast, folds_rows};
use crate::Device;
use crate::index::widened_source;
use crate::memory::appended_result;
use crate::panels::is_widened_unpack;

/// An op is computed at most this many times in its group: a norm reads its input three times.
pub(super) const MOST_PATHS: usize = 3;
/// Counted by [`Group::weight`]. Keeps kernels quick to compile, and their arguments few.
pub(super) const MOST_WEIGHT: usize = 300;
/// How far past a matrix product to look for its epilogue.
const EPILOGUE_REACH: usize = 200;
/// Each reshape of rearranged elements can multiply the size of their index.
pub(super) const MOST_RESHAPES: usize = 4;

#[derive(Default)]
pub(super) struct Group<'c> {
    /// From the root backwards. The group takes the root's place in the block.
    pub ops: Vec<Op<'c>>,
    /// How many leading axes of the root number the rows.
    pub row_axes: Option<usize>,
    /// The splits under which an op has one element for each row.
    pub row_splits: HashMap<Op<'c>, RowSplits>,
    /// Each way in which the root reaches an operand of one of the ops.
    pub reads: Vec<Read<'c>>,
    /// The operands of its ops, which is also a bound on its own.
    pub weight: usize,
    pub anchor: Option<Op<'c>>,
    pub has_reduction: bool,
}

/// What merging needs to know of an [`Access`].
#[derive(Clone, Copy)]
pub(super) struct Read<'c> {
    pub value: Value<'c>,
    pub is_linear: bool,
    pub repeats: bool,
    pub rows: RowSplits,
}

impl<'c> Group<'c> {
    /// Whether the op can be computed once for each row, ahead of the row's elements.
    pub fn is_per_row(&self, op: Op<'c>) -> bool {
        let splits = self.row_splits.get(&op).zip(self.row_axes);
        splits.is_some_and(|(splits, axes)| splits.and(RowSplits::only(axes)) != RowSplits::NONE)
    }
}

/// One way in which a group's root reaches a value.
#[derive(Clone, Copy, PartialEq)]
struct Access<'c> {
    group: usize,
    /// Equal for accesses at the same position: the last op on the way that moved it, and the path to that op.
    path: (Option<Op<'c>>, usize),
    /// Element `i` of the root reads element `i` of the value, and only that.
    is_linear: bool,
    /// An element may be read many times.
    repeats: bool,
    /// Reshapes on the way, not counting those that only regroup the axes of the root.
    reshapes: usize,
    /// The reduction, itself at the root's position, whose input is read here with no view between.
    under: Option<Op<'c>>,
    rows: RowSplits,
}

struct Sweep<'c, 's> {
    groups: Vec<Group<'c>>,
    accesses: HashMap<Value<'c>, Vec<Access<'c>>>,
    paths: HashMap<(Option<Op<'c>>, usize), usize>,
    stored: &'s mut Stored<'c>,
    device: Device,
    limit: &'s RewriteLimit,
}

/// From the last group of the block to the first.
pub(super) fn find_groups<'c>(
    ops: &[(Op<'c>, Scope)],
    stored: &mut Stored<'c>,
    device: Device,
    limit: &RewriteLimit,
) -> Vec<Group<'c>> {
    let mut taken = HashSet::new();
    for (position, (op, _)) in ops.iter().enumerate().rev().filter(|(_, (op, _))| op.is_product()) {
        stored.insert(end_of_epilogue(*op, ops[position + 1..].iter().map(|(later, _)| *later), device, &mut taken));
    }
    stored.extend(ops.iter().filter_map(|(op, _)| view_written_by(*op, device)).map(Op::result));
    let mut sweep =
        Sweep { groups: Vec::new(), accesses: HashMap::new(), paths: HashMap::new(), stored, device, limit };
    for (op, scope) in ops.iter().rev() {
        match op.kind() {
            Some(kind) if is_buffer(&kind) => {}
            Some(kind) if kind.is_pure() && appended_result(*op).is_none() => sweep.place(*op, &kind, &scope.facts),
            _ => sweep.stored.extend(op.operands()),
        }
    }
    sweep.groups
}

fn is_buffer(kind: &Kind) -> bool {
    match kind {
        Kind::Constant { value, .. } => value.count() != 1,
        _ => matches!(kind, Kind::Weight { .. }),
    }
}

/// Ops that cost nothing to repeat. A size as a float, by which a mean divides, is as good as a constant.
pub(super) fn is_free(op: Op<'_>) -> bool {
    match op.role() {
        _ if op.is(Opcode::Dequantize) => true,
        Some(Role::Source) => op.kind().is_some_and(|kind| !is_buffer(&kind)),
        _ => {
            op.is_view() || is_widened_unpack(op) || (op.is(Opcode::Cast) && op.input().made_by(Opcode::Size).is_some())
        }
    }
}

/// A GPU widens half floats as it reads them, which costs less than a wide copy or a kernel to make one.
fn is_left_to_readers(op: Op<'_>, device: Device) -> bool {
    device.is_gpu() && widened_source(op.result()).is_some()
}

fn keeps_order(kind: &Kind) -> bool {
    kind.is_elementwise() || matches!(kind, Kind::Reshape(_))
}

/// The last value that follows from a matrix product elementwise, with no other use of the values between.
/// Storing it keeps those ops in the product's epilogue, and out of a norm that would compute them thrice.
///
/// On a GPU it stops short of the ops that a later product has `taken`, as a kernel must see that its sums are rounded.
fn end_of_epilogue<'c>(
    matmul: Op<'c>,
    later: impl Iterator<Item = Op<'c>>,
    device: Device,
    taken: &mut HashSet<Op<'c>>,
) -> Value<'c> {
    let mut end = matmul.result();
    let mut waiting: HashSet<_> = end.users().into_iter().collect();
    for op in later.take(EPILOGUE_REACH) {
        if !waiting.remove(&op) {
            continue;
        }
        if !op.kind().is_some_and(|kind| keeps_order(&kind)) || (device.is_gpu() && !taken.insert(op)) {
            break;
        }
        if waiting.is_empty() && !is_left_to_readers(op, device) {
            end = op.result();
        }
        waiting.extend(op.result().users());
    }
    end
}

impl<'c> Sweep<'c, '_> {
    fn place(&mut self, op: Op<'c>, kind: &Kind, facts: &Facts) {
        let value = op.result();
        let mut accesses = self.accesses.remove(&value).unwrap_or_default();
        if accesses.is_empty() && !self.stored.contains(&value) {
            return;
        }
        let joins = !self.stored.contains(&value)
            && self.may_join(op, kind, &accesses, facts)
            && (is_free(op) || self.limit.permit(op));
        if !joins {
            self.stored.insert(value);
            if matches!(kind, Kind::Reshape(_)) {
                self.stored.insert(op.input());
                return;
            }
            let rows = RowSplits::all(value.rank());
            accesses = vec![Access {
                group: self.groups.len(),
                path: (None, 0),
                is_linear: true,
                repeats: false,
                reshapes: 0,
                under: None,
                rows,
            }];
            self.groups.push(Group { ops: vec![op], ..Group::default() });
        }
        for access in &accesses {
            let ops = &mut self.groups[access.group].ops;
            if ops.last() != Some(&op) {
                ops.push(op);
            }
        }
        let row_axes = self.row_split(op, kind, &accesses, facts);
        let is_per_row = kind.is_elementwise() || row_axes.is_some();
        let splits = if is_per_row { self.shared_splits(op, &accesses, facts) } else { RowSplits::NONE };
        let group = &mut self.groups[accesses[0].group];
        group.row_splits.insert(op, splits);
        group.weight += if is_free(op) { 0 } else { op.operands().len() };
        group.anchor = group.anchor.or(kind.is_anchor().then_some(op));
        group.has_reduction |= kind.is_reduction();
        if let Some(axes) = row_axes {
            group.row_axes = Some(axes);
            // It runs once for each row, however many accesses read it.
            accesses = vec![Access {
                path: (None, 0),
                repeats: false,
                reshapes: 0,
                under: None,
                rows: RowSplits::only(axes),
                ..accesses[0]
            }];
        }
        for (number, operand) in op.operands().into_iter().enumerate() {
            if operand.producer().is_some_and(|producer| producer.block() != op.block()) {
                self.stored.insert(operand);
            }
            for access in &accesses {
                let next = self.pass_on(*access, op, kind, number, row_axes.is_some(), facts);
                let known = self.accesses.entry(operand).or_default();
                if !known.contains(&next) {
                    known.push(next);
                    let Access { is_linear, repeats, rows, .. } = next;
                    self.groups[next.group].reads.push(Read { value: operand, is_linear, repeats, rows });
                }
            }
        }
    }

    fn may_join(&self, op: Op<'c>, kind: &Kind, accesses: &[Access<'c>], facts: &Facts) -> bool {
        if is_free(op) || is_left_to_readers(op, self.device) {
            return !matches!(kind, Kind::Reshape(_)) || accesses.iter().all(|access| access.reshapes < MOST_RESHAPES);
        }
        let group = &self.groups[accesses[0].group];
        if accesses.iter().any(|access| access.group != accesses[0].group) || group.weight >= MOST_WEIGHT {
            return false;
        }
        let is_plain = group.anchor.is_none() && !group.has_reduction;
        match kind {
            _ if kind.is_product() => is_plain && accesses.iter().all(|access| access.is_linear),
            Kind::Attention(_) | Kind::RaggedAttention(_) => {
                let keeps_rows = |order: &[usize]| order.last() == Some(&(order.len() - 1));
                // The kernel that reads half floats on tensor cores can write them too.
                let reads_halves = widened_source(op.input()).is_some() && !self.stored.contains(&op.input());
                let (casts, others): (Vec<Op<'c>>, Vec<_>) = group.ops.iter().partition(|op| op.is(Opcode::Cast));
                casts.len() <= usize::from(reads_halves)
                    && others.len() <= 1
                    && others.iter().all(|op| matches!(op.kind(), Some(Kind::Transpose(order)) if keeps_rows(&order)))
            }
            _ if kind.is_anchor() => view_written_by(op, self.device).is_some_and(|view| group.ops == [view]),
            Kind::Pad { .. } if !self.device.is_gpu() && pads_depthwise_input(op) => true,
            // Any cast that an attention or a product reads from memory has been marked as stored.
            _ if widened_source(op.result()).is_some() && group.anchor.is_some_and(Op::is_attention) => true,
            _ if widened_source(op.result()).is_some() && op.result().users().iter().all(|user| user.is_product()) => {
                true
            }
            _ if kind.is_reduction() && group.anchor.is_some() => false,
            _ if folds_rows(op, kind) => self.row_split(op, kind, accesses, facts).is_some(),
            _ if kind.is_reduction() => accesses.iter().all(|access| access.is_linear) && group.row_axes.is_none(),
            _ if self
                .shared_splits(op, accesses, facts)
                .first()
                .is_some_and(|axes| axes < group.ops[0].result().rank()) =>
            {
                true
            }
            _ => accesses.len() <= MOST_PATHS && accesses.iter().all(|access| !access.repeats),
        }
    }

    /// The row splits under which an op has one element for each row, and every access reads its own row's.
    fn shared_splits(&self, op: Op<'c>, accesses: &[Access<'c>], facts: &Facts) -> RowSplits {
        let group = &self.groups[accesses[0].group];
        let result = group.ops[0].result().shape();
        let allowed = group.row_axes.map_or(RowSplits::all(result.len()), RowSplits::only);
        let shared = accesses.iter().fold(allowed, |shared, access| shared.and(access.rows));
        shared.with_count(&op.result().ty().count(), &result, facts)
    }

    fn row_split(&self, op: Op<'c>, kind: &Kind, accesses: &[Access<'c>], facts: &Facts) -> Option<usize> {
        folds_rows(op, kind).then(|| self.shared_splits(op, accesses, facts).first()).flatten()
    }

    /// The access to an operand that follows from an access to an op's result.
    fn pass_on(
        &mut self,
        access: Access<'c>,
        op: Op<'c>,
        kind: &Kind,
        operand: usize,
        by_rows: bool,
        facts: &Facts,
    ) -> Access<'c> {
        let is_whole_index =
            matches!(kind, Kind::Gather { .. }) && operand > 0 && op.operand(operand).rank() == op.result().rank();
        if keeps_order(kind) || is_whole_index {
            let is_counted = matches!(kind, Kind::Reshape(_)) && !access.is_linear;
            let under = access.under.filter(|_| kind.is_elementwise());
            return Access { reshapes: access.reshapes + usize::from(is_counted), under, ..access };
        }
        // As a column's mean is for its variance. The kernel computes this ahead of the reduction's loop.
        if access.under.is_some_and(|reduction| undoes(op, reduction)) && access.reshapes < MOST_RESHAPES {
            let reshapes = access.reshapes + 1;
            return Access { path: (None, 0), is_linear: true, repeats: false, reshapes, under: None, ..access };
        }
        let count = self.paths.len();
        let path = (Some(op), *self.paths.entry(access.path).or_insert(count));
        let result = self.groups[access.group].ops[0].result().shape();
        let (repeats, kept): (bool, Option<Vec<Expr>>) = match kind {
            Kind::Reduce { .. } if by_rows => return Access { path, is_linear: false, ..access },
            Kind::Broadcast(_) => (true, Some(axes_kept_by_broadcast(op))),
            Kind::Gather { .. } if operand > 0 => (true, Some(op.operand(operand).shape())),
            Kind::Pad { .. } => (operand == 1, None),
            _ => (kind.opcode().rereads(), None),
        };
        let rows = kept.map_or(RowSplits::NONE, |kept| access.rows.within(&kept, &result, facts));
        let under = (access.is_linear && op.is(Opcode::Reduce)).then_some(op);
        Access { path, is_linear: false, repeats: access.repeats || repeats, under, rows, ..access }
    }
}

/// Whether an op is a broadcast along just the axes that a reduction of its result folds away.
fn undoes(op: Op<'_>, reduction: Op<'_>) -> bool {
    let (true, Some(Kind::Reduce { axes, .. })) = (op.is(Opcode::Broadcast), reduction.kind()) else { return false };
    let mut kept = op.result().shape();
    axes.into_iter().for_each(|axis| kept[axis] = Expr::int(1));
    [vec![Expr::int(1); kept.len() - op.input().rank()], op.input().shape()].concat() == kept
}
