//! Comparisons and gathers whose operands are made of `iota` and sizes.

use dynopt_dialects::ir::Value;
use dynopt_dialects::{Element, Kind, MapFn};
use dynopt_shapes::Expr;

use super::{Replacement, Simplifier};
use crate::patterns::{Linear, inverse, is_unit};

/// How a gather reads one axis of its source.
struct Pick {
    /// The axis of the indices along which the index counts up; without one, the index is fixed.
    along: Option<usize>,
    start: Expr,
    size: Expr,
}

impl<'c> Simplifier<'_, 'c> {
    pub(super) fn decide_positions(&mut self, kind: &Kind, operands: &[Value<'c>]) -> Replacement<'c> {
        match (kind, operands) {
            (Kind::Map(function), &[a, b]) if function.is_comparison() && a.element() == Element::I64 => {
                let Some(holds) = self.compare(*function, a, b) else { return Ok(None) };
                self.0.full(Element::Bool, &a.shape(), u8::from(holds).into()).map(Some)
            }
            (Kind::Iota(size), _) if is_unit(size) => self.0.full(Element::I64, &[Expr::int(1)], 0.0).map(Some),
            (Kind::Gather { .. }, [source, indices @ ..]) => self.gather_by_views(*source, indices),
            _ => Ok(None),
        }
    }

    /// The answer of a comparison, if it is the same for every element.
    fn compare(&self, function: MapFn, a: Value<'c>, b: Value<'c>) -> Option<bool> {
        let facts = self.facts();
        let (least, greatest) = Linear::of(a, facts)?.minus(&Linear::of(b, facts)?).bounds(&a.shape());
        let at_least = |limit: i64| match facts.holds(&least.at_least(limit)) {
            true => Some(true),
            false => facts.holds(&greatest.below(limit)).then_some(false),
        };
        let is_equal = || match (at_least(0), at_least(1)) {
            (Some(true), Some(false)) => Some(true),
            (Some(false), _) | (_, Some(true)) => Some(false),
            _ => None,
        };
        match function {
            MapFn::Ge => at_least(0),
            MapFn::Gt => at_least(1),
            MapFn::Lt => at_least(0).map(|holds| !holds),
            MapFn::Le => at_least(1).map(|holds| !holds),
            MapFn::Eq => is_equal(),
            _ => is_equal().map(|holds| !holds),
        }
    }

    fn pick(&self, index: Value<'c>, axis_size: &Expr) -> Option<Pick> {
        let Linear { steps, offset } = Linear::of(index, self.facts())?;
        let along = steps.iter().position(|&step| step != 0);
        let size = along.map_or(Expr::int(1), |axis| index.shape()[axis].clone());
        let counts_up = steps.iter().enumerate().all(|(axis, &step)| step == i64::from(Some(axis) == along));
        let is_in_range =
            || [offset.at_least(0), (&offset + &size).at_most(axis_size)].iter().all(|claim| self.facts().holds(claim));
        (counts_up && is_in_range()).then_some(Pick { along, start: offset, size })
    }

    fn gather_by_views(&mut self, source: Value<'c>, indices: &[Value<'c>]) -> Replacement<'c> {
        let (sizes, positions) = (source.shape(), indices[0].shape());
        let picks: Option<Vec<_>> = indices.iter().zip(&sizes).map(|(&index, size)| self.pick(index, size)).collect();
        let Some(picks) = picks else { return Ok(None) };
        let rest = &sizes[indices.len()..];

        // Once the picked ranges are cut out, each axis of the indices is one of them or is new.
        let mut axes: Vec<usize> = picks.iter().filter_map(|pick| pick.along).collect();
        if (1..axes.len()).any(|later| axes[..later].contains(&axes[later])) {
            return Ok(None);
        }
        let mut shape: Vec<_> = axes.iter().map(|&axis| positions[axis].clone()).collect();
        shape.resize(positions.len(), Expr::int(1));
        let new_axes: Vec<_> = (0..positions.len() + rest.len()).filter(|axis| !axes.contains(axis)).collect();
        axes.extend(new_axes);

        let slice = |(axis, Pick { start, size, .. })| Kind::Slice { axis, start, size, step: 1 };
        let mut views: Vec<_> = picks.into_iter().enumerate().map(slice).collect();
        views.push(Kind::Reshape([&shape, rest].concat()));
        views.push(Kind::Transpose(inverse(&axes)));
        views.push(Kind::Broadcast([&positions, rest].concat()));
        self.view(source, &views).map(Some)
    }
}
