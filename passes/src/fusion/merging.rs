//! Merges groups that can share their loops into one group with several results: a maximum and its position, a mean
//! and a variance, sorted values and their indices.
//!
//! A group is merged into a later one, so nothing between the two may read it.

use std::collections::{HashMap, HashSet};

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Opcode, RewriteLimit, Scope};
use dynopt_shapes::{Expr, Facts};

use super::grouping::{Group, MOST_PATHS, MOST_WEIGHT, Read, is_free};
use super::rows::RowSplits;
use crate::memory::{appended_result, buffer_of};
use crate::patterns::is_unit;

/// A reduction computes again any whole rows that it needs of an earlier group, if that takes this few operands.
const MOST_REPEATED_WEIGHT: usize = 8;
/// Bounds the results and reductions of a group that is no row kernel, as its reductions may nest.
const MOST_LOOPS: usize = 12;

pub(super) struct Merged<'c> {
    pub group: Group<'c>,
    /// The last is the root's.
    pub results: Vec<Value<'c>>,
    /// In a row group, how many leading axes of each result number the rows.
    pub row_axes: HashMap<Value<'c>, usize>,
    /// Reshapes of the results, which stand before the root and must follow the group.
    pub early_reshapes: Vec<Op<'c>>,
    /// Those that have been passed since the root.
    late_reshapes: Vec<Op<'c>>,
    /// The numbers of elements that its loops go through: those of its results, and of the inputs of its reductions.
    extents: Vec<Expr>,
}

#[derive(Default)]
struct Merger<'c> {
    /// `None` for a group that has been merged into another.
    groups: Vec<Option<Merged<'c>>>,
    /// The groups that can still move.
    movable: HashSet<usize>,
    writers: HashMap<Value<'c>, usize>,
    /// For each buffer, the last group that went through all of it.
    sweepers: HashMap<Value<'c>, usize>,
    /// The buffers that are read outside the group that writes them.
    needed: HashSet<Value<'c>>,
}

/// Takes the groups from last to first, and gives them in the order of the block.
pub(super) fn merge<'c>(ops: &[(Op<'c>, Scope)], mut groups: Vec<Group<'c>>, limit: &RewriteLimit) -> Vec<Merged<'c>> {
    let mut merger = Merger::default();
    for &(op, ref scope) in ops {
        if let Some(group) = groups.pop_if(|group| group.ops[0] == op) {
            merger.add(Merged::new(group, &scope.facts), &scope.facts, limit);
        } else if op.is(Opcode::Reshape) {
            let writer = merger.writers.get(&buffer_of(op.result()));
            if let Some(writer) = writer.and_then(|&writer| merger.groups[writer].as_mut()) {
                writer.late_reshapes.push(op);
            }
        } else if !op.is_pure() || appended_result(op).is_some() {
            op.descendants().into_iter().chain([op]).flat_map(Op::operands).for_each(|value| merger.note_read(value));
        }
        // A group that moved past one of these would keep its operands from being updated in place, or from overlapping
        // a transfer.
        if op.is(Opcode::Scatter) || !op.blocks().is_empty() || op.opcode().is_none() {
            merger.movable.clear();
        }
    }
    let Merger { groups, needed, .. } = merger;
    let without_inner_results = |mut merged: Merged<'c>| {
        let root = merged.root();
        merged.results.retain(|result| *result == root || needed.contains(result));
        merged.early_reshapes.retain(|reshape| needed.contains(&buffer_of(reshape.result())));
        merged
    };
    groups.into_iter().flatten().map(without_inner_results).collect()
}

impl<'c> Merger<'c> {
    fn add(&mut self, mut later: Merged<'c>, facts: &Facts, limit: &RewriteLimit) {
        let (number, reads, swept) = (self.groups.len(), later.group.reads.clone(), later.swept_buffers(facts));
        let producers = reads.iter().filter_map(|read| self.writers.get(&buffer_of(read.value)));
        let candidates: Vec<_> =
            producers.chain(swept.iter().filter_map(|buffer| self.sweepers.get(buffer))).copied().collect();
        let mut tried = HashSet::new();
        for candidate in
            candidates.into_iter().filter(|candidate| self.movable.contains(candidate) && tried.insert(*candidate))
        {
            let Some(earlier) = &self.groups[candidate] else { continue };
            if let Some(row_axes) =
                later.loops_shared_with(earlier, facts).filter(|_| limit.permit(earlier.group.ops[0]))
            {
                later.absorb(self.groups[candidate].take().expect("it was just read"), row_axes, facts);
            }
        }
        let outside: Vec<_> = reads.iter().filter(|read| !later.results.contains(&buffer_of(read.value))).collect();
        outside.into_iter().for_each(|read| self.note_read(read.value));
        self.writers.extend(later.results.iter().map(|&result| (result, number)));
        self.sweepers.extend(swept.into_iter().map(|buffer| (buffer, number)));
        self.movable.insert(number);
        self.groups.push(Some(later));
    }

    fn note_read(&mut self, value: Value<'c>) {
        self.needed.insert(buffer_of(value));
        self.writers.get(&buffer_of(value)).map(|writer| self.movable.remove(writer));
    }
}

fn count(value: Value<'_>, facts: &Facts) -> Expr {
    facts.simplify(&value.ty().count())
}

/// The size of the axis along which a kernel's vectors run.
fn innermost(value: Value<'_>) -> Option<Expr> {
    value.shape().into_iter().rfind(|size| !is_unit(size))
}

fn splits_into(rows: &Expr, value: Value<'_>, facts: &Facts) -> RowSplits {
    RowSplits::all(value.rank()).with_count(rows, &value.shape(), facts)
}

impl<'c> Merged<'c> {
    fn new(mut group: Group<'c>, facts: &Facts) -> Self {
        let (root, inner) = (group.ops[0].result(), group.ops.iter().map(|op| op.result()).collect::<HashSet<_>>());
        group.reads.retain(|read| !inner.contains(&read.value));
        let reduced = group.ops.iter().filter(|op| op.is(Opcode::Reduce)).map(|op| op.input());
        let extents = reduced.chain([root]).map(|value| count(value, facts)).collect();
        let row_axes = group.row_axes.map(|axes| (root, axes)).into_iter().collect();
        Self { group, results: vec![root], row_axes, early_reshapes: Vec::new(), late_reshapes: Vec::new(), extents }
    }

    fn root(&self) -> Value<'c> {
        self.group.ops[0].result()
    }

    fn rows(&self, facts: &Facts) -> Option<Expr> {
        self.group.row_axes.map(|axes| facts.simplify(&Expr::product(&self.root().shape()[..axes])))
    }

    /// The operands that another group would do well to read at the same time.
    fn swept_buffers(&self, facts: &Facts) -> Vec<Value<'c>> {
        let Group { reads, anchor, has_reduction, .. } = &self.group;
        let reduced = &self.extents[..self.extents.len() - 1];
        let is_swept = |read: &&Read<'c>| match has_reduction {
            true => reduced.contains(&count(read.value, facts)),
            false => read.is_linear && anchor.is_none(),
        };
        reads.iter().filter(is_swept).map(|read| buffer_of(read.value)).collect()
    }

    /// The operands of the ops that run for each element, and not just once for each row.
    fn weight_of_elements(&self) -> usize {
        let is_work = |op: &&Op<'c>| !self.group.is_per_row(**op) && !is_free(**op);
        self.group.ops.iter().filter(is_work).map(|op| op.operand_count()).sum()
    }

    fn reads_of(&self, earlier: &Self) -> Vec<Read<'c>> {
        self.group.reads.iter().copied().filter(|read| earlier.results.contains(&buffer_of(read.value))).collect()
    }

    /// If the two can be one kernel, the `row_axes` of that.
    fn loops_shared_with(&self, earlier: &Self, facts: &Facts) -> Option<Option<usize>> {
        let (own, other, reads) = (&self.group, &earlier.group, self.reads_of(earlier));
        if own.anchor.is_some() || own.weight + other.weight >= MOST_WEIGHT {
            return None;
        }
        let is_map = other.anchor.is_none() && !other.has_reduction;
        let Some(rows) = earlier.rows(facts).or_else(|| self.rows(facts).filter(|_| is_map && !reads.is_empty()))
        else {
            let suits = match other.anchor {
                Some(anchor) => anchor.has_epilogue() && !own.has_reduction && !reads.is_empty(),
                None if !is_map && self.extents.len() + earlier.extents.len() > MOST_LOOPS => false,
                None => !reads.is_empty() || own.has_reduction == other.has_reduction,
            };
            let walk = |root| (count(root, facts), innermost(root));
            let is_in_step = reads.iter().all(|read| read.is_linear) && walk(self.root()) == walk(earlier.root());
            return (suits && is_in_step && own.row_axes.is_none()).then_some(None);
        };

        // Work that was shared among threads by elements must not end up in a few long rows.
        let elements = count(self.root(), facts);
        let fits =
            own.row_axes.is_some() || (!reads.is_empty() && (elements == rows || earlier.extents.contains(&elements)));
        let repeated: Vec<_> =
            reads.iter().filter(|read| !read.is_linear && count(read.value, facts) != rows).collect();
        let is_cheap = repeated.is_empty()
            || (repeated.len() <= MOST_PATHS
                && repeated.iter().all(|read| !read.repeats)
                && earlier.weight_of_elements() <= MOST_REPEATED_WEIGHT);
        let has_rows = |&result: &Value<'c>| splits_into(&rows, result, facts) != RowSplits::NONE;
        if !(fits && is_cheap && self.results.iter().chain(&earlier.results).all(has_rows)) {
            return None;
        }
        let splits = splits_into(&rows, self.root(), facts);
        let splits = own.row_axes.map_or(splits, |axes| splits.and(RowSplits::only(axes)));
        reads.iter().fold(splits, |splits, read| splits.and(read.rows)).first().map(Some)
    }

    fn absorb(&mut self, earlier: Self, row_axes: Option<usize>, facts: &Facts) {
        for read in self.reads_of(&earlier) {
            let reshapes =
                std::iter::successors(read.value.made_by(Opcode::Reshape), |op| op.input().made_by(Opcode::Reshape));
            self.group.ops.extend(reshapes);
        }
        self.group.row_axes = row_axes;
        if let Some((axes, rows)) = row_axes.zip(self.rows(facts)) {
            let is_one_per_row = |op: &Op<'c>| {
                earlier.group.is_per_row(*op)
                    || (earlier.results.contains(&op.result()) && count(op.result(), facts) == rows)
            };
            let per_row = earlier.group.ops.iter().copied().filter(is_one_per_row);
            self.group.row_splits.extend(per_row.map(|op| (op, RowSplits::only(axes))));
            let leading = |&result: &Value<'c>| Some((result, splits_into(&rows, result, facts).first()?));
            self.row_axes = self.results.iter().chain(&earlier.results).filter_map(leading).collect();
        }
        self.group.ops.extend(earlier.group.ops);
        self.group.weight += earlier.group.weight + 1;
        self.group.anchor = earlier.group.anchor;
        self.group.has_reduction |= earlier.group.has_reduction;
        let root = self.results.len() - 1;
        self.results.splice(root..root, earlier.results);
        self.early_reshapes.extend(earlier.early_reshapes.into_iter().chain(earlier.late_reshapes));
        self.extents.extend(earlier.extents);
    }
}
