//! Why a row is kept, and the ops that work that out as the program runs.

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Array, Combiner, Element, Kind, MapFn, Opcode, Result};
use dynopt_shapes::Expr;

use crate::patterns::{behind_views, is_unit, uniform};
use crate::simplify::Simplifier;
use crate::unused_rows::layout::{Grid, Layout, unstretched};
use crate::unused_rows::program::Program;

/// A key with a bias this low gets no weight from a query that has another key with one above [`VISIBLE`].
const HIDDEN: f64 = -1e7;
const VISIBLE: f64 = -1e6;

#[derive(Clone, PartialEq)]
pub(super) enum Reason<'c> {
    Passed(Gate<'c>, Layout),
    /// The position is from the first to the second of these.
    Sliced([Expr; 2]),
    /// The indices are of the sequence, unless there is only one, and of the position.
    Gathered {
        indices: Vec<Value<'c>>,
        wrap: bool,
    },
    /// It is a key that some query sees.
    Seen(Sight<'c>),
    /// It is before a row that is kept, and so a key of a causal attention.
    Earlier,
}

/// A product with a mask, or a choice by one.
#[derive(Clone, PartialEq)]
pub(super) struct Gate<'c> {
    pub mask: Value<'c>,
    /// The number of the operand that the mask may let through.
    pub passed: usize,
    /// That happens where the mask is zero, instead of where it is not.
    is_inverted: bool,
    /// What the other rows become, if it is one number.
    fill: Option<Array>,
}

#[derive(Clone, PartialEq)]
pub(super) struct Sight<'c> {
    pub mask: Value<'c>,
    pub queries: Layout,
    pub is_causal: bool,
    pub unguarded: bool,
    /// Only the rows that are kept as keys are queries. Otherwise every query counts.
    pub is_among_own_rows: bool,
}

/// Gives an early value at the builder's place.
type Early<'e, 'c> = &'e mut dyn FnMut(&mut Simplifier<'_, 'c>, Value<'c>) -> Result<Value<'c>>;

impl<'c> Gate<'c> {
    pub fn of(op: Op<'c>, program: &Program<'c>) -> Option<Self> {
        let (operands, element) = (op.operands(), op.result().element());
        let is_costly = |number: &usize| program.is_costly(operands[*number]);
        let gate = match op.kind()? {
            Kind::Map(MapFn::Mul) => {
                let (passed, fill) = ((0..2).find(is_costly)?, Some(Array::from_f64(element, 0.0)));
                Self { mask: operands[1 - passed], passed, is_inverted: false, fill }
            }
            Kind::Map(MapFn::Select) => {
                let passed = (1..3).find(is_costly)?;
                Self { mask: operands[0], passed, is_inverted: passed == 2, fill: uniform(operands[3 - passed]) }
            }
            _ => return None,
        };
        program.is_early_data(gate.mask).then_some(gate)
    }

    pub fn gives(&self, scalar: &Array) -> bool {
        self.fill.as_ref().is_some_and(|fill| fill.f64_at(0) == scalar.f64_at(0) && fill.i64_at(0) == scalar.i64_at(0))
    }

    fn passes(&self, emit: &mut Simplifier<'_, 'c>, layout: &Layout, early: Early<'_, 'c>) -> Result<Value<'c>> {
        let mask = early(emit, self.mask)?;
        let mask = layout.rows_first(emit, mask, &layout.grid)?;
        let mask = unstretched(emit, mask)?;
        let mut passes = emit.build(Kind::Cast(Element::Bool), &[mask])?;
        if self.is_inverted {
            passes = emit.map(MapFn::Not, &[passes])?;
        }
        any(emit, passes, 2..passes.rank())
    }
}

impl<'c> Reason<'c> {
    /// Whether it is a gate whose mask holds whole numbers. One of floats may well be a weight that is never zero.
    pub fn is_sure_gate(&self) -> bool {
        let Self::Passed(gate, _) = self else { return false };
        let before_cast = |value: &Value<'c>| value.made_by(Opcode::Cast).map(|cast| behind_views(cast.input()).0);
        std::iter::successors(Some(behind_views(gate.mask).0), before_cast).any(|value| !value.element().is_float())
    }

    pub fn values(&self) -> Vec<Value<'c>> {
        match self {
            Self::Passed(Gate { mask, .. }, _) | Self::Seen(Sight { mask, .. }) => vec![*mask],
            Self::Gathered { indices, .. } => indices.clone(),
            Self::Sliced(_) | Self::Earlier => Vec::new(),
        }
    }

    /// The rows that it keeps, whatever other rows are kept. They broadcast to the grid.
    fn rows(&self, emit: &mut Simplifier<'_, 'c>, grid: &Grid, early: Early<'_, 'c>) -> Result<Option<Value<'c>>> {
        Ok(Some(match self {
            Self::Passed(gate, layout) => gate.passes(emit, layout, early)?,
            Self::Sliced([first, last]) => {
                let shape = [grid.length.clone()];
                let (positions, first, last) =
                    (emit.positions(&shape, 0)?, emit.size(first, &shape)?, emit.size(last, &shape)?);
                let bounds = [emit.map(MapFn::Ge, &[positions, first])?, emit.map(MapFn::Le, &[positions, last])?];
                emit.map(MapFn::And, &bounds)?
            }
            Self::Gathered { indices, wrap } => {
                let indices: Vec<_> = indices.iter().map(|&index| early(emit, index)).collect::<Result<_>>()?;
                let none = emit.0.full(Element::Bool, &grid.shape()[2 - indices.len()..], 0.0)?;
                let marks = emit.0.full(Element::Bool, &indices[0].shape(), 1.0)?;
                emit.build(Kind::Scatter { combiner: None, wrap: *wrap }, &[vec![marks, none], indices].concat())?
            }
            Self::Seen(sight) => {
                let mask = sight.small_mask(emit, early)?;
                let hidden = compare(emit, mask, MapFn::Le, HIDDEN)?;
                let may_count = hidden.map_or(Ok(mask), |hidden| emit.map(MapFn::Not, &[hidden]))?;
                any(emit, may_count, 1..mask.rank() - 1)?
            }
            Self::Earlier => return Ok(None),
        }))
    }
}

impl<'c> Sight<'c> {
    /// `[sequences, ..., queries, keys]`, with size 1 where it does not change.
    fn small_mask(&self, emit: &mut Simplifier<'_, 'c>, early: Early<'_, 'c>) -> Result<Value<'c>> {
        let mask = early(emit, self.mask)?;
        let mask = self.queries.mask_by_sequence(emit, mask)?;
        unstretched(emit, mask)
    }

    /// A query from which a finite bias hides every key gives them all weight. One that is unguarded gives NaN only if
    /// it has a key. Returns whether each sequence has such a query.
    fn has_blind_query(
        &self,
        emit: &mut Simplifier<'_, 'c>,
        kept: Value<'c>,
        early: Early<'_, 'c>,
    ) -> Result<Value<'c>> {
        let mask = self.small_mask(emit, early)?;
        let (key_axis, mut shape) = (mask.rank() - 1, mask.shape());
        let sees = compare(emit, mask, MapFn::Gt, VISIBLE)?.unwrap_or(mask);
        shape.pop();
        (shape[0], shape[key_axis - 1]) = (self.queries.grid.sequences.clone(), self.queries.grid.length.clone());
        let is_blind = if self.is_causal {
            let none = emit.size(&self.queries.grid.length, &mask.shape())?;
            let operands = [sees, emit.positions(&mask.shape(), key_axis)?, none];
            let seen = emit.map(MapFn::Select, &operands)?;
            let first = emit.0.reduce(Combiner::Min, seen, &[key_axis])?;
            let operands = [emit.broadcast(first, &shape)?, emit.positions(&shape, key_axis - 1)?];
            emit.map(MapFn::Gt, &operands)?
        } else {
            let sees_any = any(emit, sees, key_axis..key_axis + 1)?;
            let is_blind = emit.map(MapFn::Not, &[sees_any])?;
            emit.broadcast(is_blind, &shape)?
        };
        let mut is_blind = any(emit, is_blind, 1..key_axis - 1)?;
        if self.is_among_own_rows {
            is_blind = emit.map(MapFn::And, &[is_blind, kept])?;
        }
        any(emit, is_blind, 1..2)
    }
}

/// An i1 for each row of the grid.
pub(super) fn kept_rows<'c>(
    emit: &mut Simplifier<'_, 'c>,
    grid: &Grid,
    reasons: &[Reason<'c>],
    early: Early<'_, 'c>,
) -> Result<Value<'c>> {
    let (shape, column) = (grid.shape(), [grid.sequences.clone(), Expr::int(1)]);
    let add = |emit: &mut Simplifier<'_, 'c>, kept, more| {
        let more = emit.broadcast(more, &shape)?;
        emit.map(MapFn::Or, &[kept, more])
    };
    let mut kept = emit.0.full(Element::Bool, &shape, 0.0)?;
    for reason in reasons {
        if let Some(rows) = reason.rows(emit, grid, early)? {
            kept = add(emit, kept, rows)?;
        }
    }
    // The last two steps depend on the rows so far. In this order, neither leaves more for the other to do.
    if reasons.contains(&Reason::Earlier) {
        let (positions, none) = (emit.positions(&shape, 1)?, emit.size(-1, &shape)?);
        let own = emit.map(MapFn::Select, &[kept, positions, none])?;
        let last = emit.0.reduce(Combiner::Max, own, &[1])?;
        let last = emit.reshape(last, &column)?;
        let last = emit.broadcast(last, &shape)?;
        kept = emit.map(MapFn::Le, &[positions, last])?;
    }
    for reason in reasons {
        if let Reason::Seen(sight) = reason
            && (sight.unguarded || sight.mask.element().is_float())
        {
            let needs_all = sight.has_blind_query(emit, kept, early)?;
            let needs_all = emit.reshape(needs_all, &column)?;
            kept = add(emit, kept, needs_all)?;
        }
    }
    Ok(kept)
}

/// `None` for a mask that is no bias.
fn compare<'c>(emit: &mut Simplifier<'_, 'c>, mask: Value<'c>, how: MapFn, limit: f64) -> Result<Option<Value<'c>>> {
    if mask.element() == Element::Bool {
        return Ok(None);
    }
    let limit = emit.0.full(mask.element(), &mask.shape(), limit)?;
    emit.map(how, &[mask, limit]).map(Some)
}

/// Folds some axes away. Those of size 1 take no work.
fn any<'c>(emit: &mut Simplifier<'_, 'c>, flags: Value<'c>, axes: std::ops::Range<usize>) -> Result<Value<'c>> {
    let mut shape = flags.shape();
    let long: Vec<_> = axes.clone().filter(|&axis| !is_unit(&shape[axis])).collect();
    let folded = emit.0.reduce(Combiner::Or, flags, &long)?;
    shape.drain(axes);
    emit.reshape(folded, &shape)
}
