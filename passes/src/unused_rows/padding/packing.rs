//! The ways between padded rows and packed ones.

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Combiner, Element, Kind, MapFn, Result};
use dynopt_shapes::{Constraint, Expr};

use crate::simplify::Simplifier;
use crate::unused_rows::layout::{Factor, Grid, Layout};

/// Packed rows keep their order.
#[derive(Clone)]
pub(super) struct Packing<'c> {
    grid: Grid,
    total: Expr,
    /// For each padded row: whether it is kept, and some packed row, which is its own if it has one.
    kept: Value<'c>,
    places: Value<'c>,
    /// For each packed row, the number of its padded row. One spare entry follows.
    origins: Value<'c>,
    /// For each packed row, its sequence and its position.
    coordinates: [Value<'c>; 2],
    /// Where each sequence starts, and where the last ends.
    pub offsets: Value<'c>,
}

impl<'c> Packing<'c> {
    pub fn of(emit: &mut Simplifier<'_, 'c>, kept: Value<'c>, grid: &Grid) -> Result<Self> {
        let all = [emit.facts().simplify(&Expr::product(&grid.shape()))];
        let (zero, ones) = (emit.size(0, &[])?, emit.build(Kind::Cast(Element::I64), &[kept])?);
        let lengths = emit.0.reduce(Combiner::Add, ones, &[1])?;
        let ends = emit.build(Kind::Scan(Combiner::Add), &[lengths])?;
        let offsets = emit.build(Kind::Pad { axis: 0, before: 1.into(), after: 0.into() }, &[ends, zero])?;

        // With nothing to keep there is still one row, in no sequence, so that every place is in range.
        let counts = [emit.0.reduce(Combiner::Add, lengths, &[0])?, emit.size(all[0].minimum(1), &[])?];
        let count = emit.map(MapFn::Max, &counts)?;
        let least = emit.facts().range(&all[0]).min.unwrap_or(0).clamp(0, 1);
        let constraint = Constraint { min: least, max: emit.facts().range(&all[0]).max, ..Constraint::default() };
        let total = emit.0.item(count, constraint, Some(all[0].clone()))?;

        let (is_kept, ones) = (emit.reshape(kept, &all)?, emit.reshape(ones, &all)?);
        let terms = [emit.build(Kind::Scan(Combiner::Add), &[ones])?, emit.size(1, &all)?];
        let (places, spare, first) = (emit.map(MapFn::Sub, &terms)?, emit.size(&total, &all)?, emit.size(0, &all)?);
        let targets = emit.map(MapFn::Select, &[is_kept, places, spare])?;
        let operands = [emit.positions(&all, 0)?, emit.size(0, &[&total + 1])?, targets];
        let origins = emit.build(Kind::Scatter { combiner: None, wrap: false }, &operands)?;
        let places = emit.map(MapFn::Max, &[places, first])?;

        let (packed, rows) = ([Expr::int(1), total.clone()], emit.0.slice(origins, 0, 0.into(), total.clone())?);
        let terms = [emit.reshape(rows, &packed)?, emit.size(&grid.length, &packed)?];
        let coordinates = [emit.map(MapFn::Div, &terms)?, emit.map(MapFn::Rem, &terms)?];
        let places = emit.reshape(places, &grid.shape())?;
        Ok(Self { grid: grid.clone(), total, kept, places, origins, coordinates, offsets })
    }

    pub fn packed_grid(&self) -> Grid {
        Grid::new(1, &self.total)
    }

    pub fn pack(&self, emit: &mut Simplifier<'_, 'c>, padded: Value<'c>, layout: &Layout) -> Result<Value<'c>> {
        layout.gather(emit, padded, self.coordinates)
    }

    /// As `[total, ...]`.
    fn list(&self, emit: &mut Simplifier<'_, 'c>, packed: Value<'c>, layout: &Layout) -> Result<Value<'c>> {
        let rows = layout.rows_first(emit, packed, &self.packed_grid())?;
        emit.reshape(rows, &rows.shape()[1..])
    }

    /// Rows that are not kept are zeros.
    pub fn unpack(&self, emit: &mut Simplifier<'_, 'c>, packed: Value<'c>, layout: &Layout) -> Result<Value<'c>> {
        let rows = self.list(emit, packed, layout)?;
        let rows = emit.build(Kind::Gather { wrap: false }, &[rows, self.places])?;
        let mut column = self.grid.shape().to_vec();
        column.resize(rows.rank(), Expr::int(1));
        let kept = emit.reshape(self.kept, &column)?;
        let operands = [emit.broadcast(kept, &rows.shape())?, rows, emit.0.full(rows.element(), &rows.shape(), 0.0)?];
        let rows = emit.map(MapFn::Select, &operands)?;
        layout.rows_back(emit, rows, &packed.shape())
    }

    /// The result of a slice or a gather that reads only kept rows, straight from its packed source.
    pub fn pick(
        &self,
        emit: &mut Simplifier<'_, 'c>,
        op: Op<'c>,
        packed: Value<'c>,
        layout: &Layout,
    ) -> Result<Value<'c>> {
        let kind = Kind::of(op)?;
        if let Kind::Slice { start, size, step, .. } = kind {
            let places = emit.build(Kind::Slice { axis: 1, start, size, step }, &[self.places])?;
            let rows = self.list(emit, packed, layout)?;
            let rows = emit.build(Kind::Gather { wrap: false }, &[rows, places])?;
            return layout.rows_back(emit, rows, &packed.shape());
        }
        let (mut operands, position) = (op.operands(), layout.position_axis() + 1);
        let first = emit.size(0, &operands[position].shape())?;
        let sequence = layout.axis_of(&Factor::Sequence).map(|axis| std::mem::replace(&mut operands[axis + 1], first));
        operands[position] = emit.build(kind.clone(), &[self.places, sequence.unwrap_or(first), operands[position]])?;
        operands[0] = packed;
        emit.build(kind, &operands)
    }

    /// Leaves one position in each sequence.
    pub fn reduce(
        &self,
        emit: &mut Simplifier<'_, 'c>,
        combiner: Combiner,
        packed: Value<'c>,
        layout: &Layout,
    ) -> Result<Value<'c>> {
        let rows = self.list(emit, packed, layout)?;
        let totals = emit.build(Kind::RaggedReduce(combiner), &[rows, self.offsets])?;
        let mut shape = totals.shape();
        shape.insert(1, Expr::int(1));
        let totals = emit.reshape(totals, &shape)?;
        layout.rows_back(emit, totals, &packed.shape())
    }

    /// For each sequence, the positions of its kept rows, and after them any other positions.
    pub fn kept_positions(&self, emit: &mut Simplifier<'_, 'c>) -> Result<Value<'c>> {
        let shape = self.grid.shape();
        let starts = emit.0.slice(self.offsets, 0, 0.into(), shape[0].clone())?;
        let starts = emit.reshape(starts, &[shape[0].clone(), Expr::int(1)])?;
        let terms = [emit.broadcast(starts, &shape)?, emit.positions(&shape, 1)?];
        let terms = [emit.map(MapFn::Add, &terms)?, emit.size(&self.total, &shape)?];
        let places = emit.map(MapFn::Min, &terms)?;
        let rows = emit.build(Kind::Gather { wrap: false }, &[self.origins, places])?;
        let terms = [emit.positions(&shape, 0)?, emit.size(&shape[1], &shape)?];
        let firsts = emit.map(MapFn::Mul, &terms)?;
        let terms = [emit.map(MapFn::Sub, &[rows, firsts])?, emit.size(&shape[1] - 1, &shape)?];
        let terms = [emit.map(MapFn::Min, &terms)?, emit.size(0, &shape)?];
        emit.map(MapFn::Max, &terms)
    }
}
