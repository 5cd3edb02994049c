//! `state[:, a:b] = part` arrives as a concat of the part and of the state's other slices, which copies all of the
//! state. A scatter writes only the part.

use std::collections::HashSet;

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Builder, Function, Kind, MapFn, Opcode, Result, ScatterOperands, rewrite};
use dynopt_shapes::{Expr, Facts};

use crate::memory::buffer_of;
use crate::patterns::is_unit;
use crate::simplify::Simplifier;

pub(super) fn write_as_scatters(function: Function<'_>) -> Result<()> {
    let (inputs, results) = (function.inputs(), function.results());
    let mut on_the_way = HashSet::new();
    for (result, input) in function.updates() {
        let versions: Vec<_> = std::iter::successors(Some(buffer_of(results[result])), earlier_version).collect();
        if versions.last() == Some(&inputs[input]) {
            on_the_way.extend(versions);
        }
    }
    if on_the_way.iter().all(|version| version.made_by(Opcode::Concat).is_none()) {
        return Ok(());
    }
    rewrite(function, &mut |builder, op| {
        let patch = on_the_way.contains(&op.result()).then(|| Patch::of(op.result(), builder.facts())).flatten();
        let Some(patch) = patch else { return Ok(None) };
        if let Some(scatter) = patch.inner_scatter() {
            return patch.widen(scatter, builder, op).map(Some);
        }
        (!patch.is_most_of_base(builder.facts())).then(|| patch.scatter(builder)).transpose()
    })
    .map(drop)
}

/// The tensor of which a value may be a copy with a part changed.
fn earlier_version<'c>(value: &Value<'c>) -> Option<Value<'c>> {
    let op = value.producer()?;
    let earlier = match op.opcode()? {
        Opcode::Scatter => ScatterOperands::of(op.operands()).base,
        Opcode::Concat => {
            let mut sliced = op.operands().into_iter().filter_map(|part| part.made_by(Opcode::Slice)).map(Op::input);
            sliced.find(|whole| whole.shape() == value.shape())?
        }
        _ => return None,
    };
    Some(buffer_of(earlier))
}

/// A concat that is `whole`, but for `part`, which lies along one axis from `start`.
struct Splice<'c> {
    whole: Value<'c>,
    axis: usize,
    start: Expr,
    part: Value<'c>,
}

impl<'c> Splice<'c> {
    fn of(joined: Value<'c>, facts: &Facts) -> Option<Self> {
        let (Kind::Concat { axis }, parts) = joined.definition()? else { return None };
        let (mut start, mut whole, mut changed) = (Expr::int(0), None, Vec::new());
        for part in parts {
            let is_own = |source: &Value<'c>| {
                whole.is_none_or(|whole| whole == *source) && facts.equal(&source.shape()[axis], &joined.shape()[axis])
            };
            match sliced_from(part, axis, &start, facts).filter(is_own) {
                Some(source) => whole = Some(source),
                None => changed.push((start.clone(), part)),
            }
            start = facts.simplify(&(start + &part.shape()[axis]));
        }
        let [(start, part)] = <[_; 1]>::try_from(changed).ok()?;
        Some(Self { whole: whole?, axis, start, part })
    }
}

/// The tensor of which `part` is the run along `axis` from `start`.
fn sliced_from<'c>(part: Value<'c>, axis: usize, start: &Expr, facts: &Facts) -> Option<Value<'c>> {
    match part.definition()? {
        (Kind::Slice { axis: own, start: from, step: 1, .. }, whole) if own == axis && facts.equal(&from, start) => {
            Some(whole[0])
        }
        _ => None,
    }
}

/// `base`, with the box at `starts` of `sizes` replaced by the elements of `part`.
struct Patch<'c> {
    base: Value<'c>,
    starts: Vec<Expr>,
    sizes: Vec<Expr>,
    part: Value<'c>,
    /// A scatter that makes the part from the same box of `base`.
    scatter: Option<Op<'c>>,
}

impl<'c> Patch<'c> {
    /// An index with several slices gives a splice within a splice, perhaps with axes of size 1 left out.
    fn of(joined: Value<'c>, facts: &Facts) -> Option<Self> {
        let mut splice = Splice::of(joined, facts)?;
        let (base, mut axis) = (splice.whole, splice.axis);
        let starts = vec![Expr::int(0); base.rank()];
        let mut patch = Self { base, starts, sizes: base.shape(), part: base, scatter: None };
        loop {
            patch.starts[axis] = &patch.starts[axis] + &splice.start;
            patch.sizes[axis] = splice.part.shape().swap_remove(splice.axis);
            patch.part = splice.part;
            let is_slab =
                |value| sliced_from(buffer_of(value), splice.axis, &splice.start, facts) == Some(splice.whole);
            let scatter = buffer_of(splice.part).made_by(Opcode::Scatter);
            patch.scatter = scatter.filter(|scatter| is_slab(ScatterOperands::of(scatter.operands()).base));
            let Some(inner) = Splice::of(buffer_of(splice.part), facts) else { return Some(patch) };
            match same_axis(&inner.whole.shape(), inner.axis, &patch.sizes).filter(|_| is_slab(inner.whole)) {
                Some(found) => (splice, axis) = (inner, found),
                None => return Some(patch),
            }
        }
    }

    /// The axes along which the box is not all of `base`.
    fn narrowed_axes(&self) -> Vec<usize> {
        let whole = self.base.shape();
        (0..whole.len()).filter(|&axis| self.sizes[axis] != whole[axis]).collect()
    }

    /// The scatter of `state[layer].index_copy_(...)`, where single indices before its own choose the box.
    fn inner_scatter(&self) -> Option<Op<'c>> {
        let (scatter, narrowed) = (self.scatter?, self.narrowed_axes());
        let indexed = ScatterOperands::of(scatter.operands()).indices.len() + narrowed.len();
        let kept = (0..self.sizes.len()).filter(|axis| !narrowed.contains(axis)).map(|axis| self.sizes[axis].clone());
        let is_chosen = narrowed.iter().all(|&axis| axis < indexed && is_unit(&self.sizes[axis]));
        (is_chosen && kept.eq(scatter.result().shape())).then_some(scatter)
    }

    /// The same scatter, into all of `base`. What reads its result after `concat` reads the new one's instead.
    fn widen(&self, scatter: Op<'c>, builder: &mut Builder<'c>, concat: Op<'c>) -> Result<Value<'c>> {
        let (mut emit, mut operands) = (Simplifier(builder), ScatterOperands::of(scatter.operands()));
        let (positions, mut views) = (operands.indices[0].shape(), Vec::new());
        for axis in self.narrowed_axes() {
            let start = emit.build(Kind::Size(self.starts[axis].clone()), &[])?;
            operands.indices.insert(axis, emit.broadcast(start, &positions)?);
            views.push(Kind::Slice { axis, start: self.starts[axis].clone(), size: Expr::int(1), step: 1 });
        }
        operands.base = self.base;
        let whole = emit.build(Kind::of(scatter)?, &operands.into_vec())?;
        views.push(Kind::Reshape(scatter.result().shape()));
        let (slab, users) = (emit.view(whole, &views)?, scatter.result().users());
        for later in std::iter::successors(concat.next(), |op| op.next()).filter(|op| users.contains(op)) {
            let renewed = |operand| if operand == scatter.result() { slab } else { operand };
            later.set_operands(&later.operands().into_iter().map(renewed).collect::<Vec<_>>());
        }
        Ok(whole)
    }

    /// A scatter saves what it replaces, so a copy is then the cheaper.
    fn is_most_of_base(&self, facts: &Facts) -> bool {
        facts.holds_quickly(&(Expr::product(&self.sizes) * 2).at_least(self.base.ty().count()))
    }

    fn scatter(&self, builder: &mut Builder<'c>) -> Result<Value<'c>> {
        let indexed = self.narrowed_axes().last().map_or(1, |axis| axis + 1);
        let (mut emit, mut indices) = (Simplifier(builder), Vec::new());
        for axis in 0..indexed {
            let mut index = emit.counter(&self.sizes[..indexed], axis)?;
            if self.starts[axis].as_int() != Some(0) {
                let start = emit.build(Kind::Size(self.starts[axis].clone()), &[])?;
                let start = emit.broadcast(start, &self.sizes[..indexed])?;
                index = emit.map(MapFn::Add, &[index, start])?;
            }
            indices.push(index);
        }
        let operands = ScatterOperands { updates: emit.reshape(self.part, &self.sizes)?, base: self.base, indices };
        emit.build(Kind::Scatter { combiner: None, wrap: false }, &operands.into_vec())
    }
}

/// The axis of `to` that an axis of `from` is, if the shapes differ only by axes of size 1.
fn same_axis(from: &[Expr], axis: usize, to: &[Expr]) -> Option<usize> {
    let long = |shape: &[Expr]| (0..shape.len()).filter(|&axis| !is_unit(&shape[axis])).collect::<Vec<_>>();
    let (own, others) = (long(from), long(to));
    let are_alike = own.iter().map(|&axis| &from[axis]).eq(others.iter().map(|&axis| &to[axis]));
    own.iter().position(|&own| own == axis).filter(|_| are_alike).map(|position| others[position])
}
