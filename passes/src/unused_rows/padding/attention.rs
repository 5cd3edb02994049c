//! Attention on packed rows.

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{AttentionOperands, Kind, MapFn, RaggedAttentionOperands, Result};
use dynopt_shapes::Expr;

use super::Packer;
use super::packing::Packing;
use super::sweep::Attending;
use crate::patterns::is_unit;
use crate::simplify::Simplifier;
use crate::unused_rows::layout::{Grid, Layout, unstretched};
use crate::unused_rows::needs::Rows;

impl<'p, 'c> Packer<'p, 'c> {
    /// `rows` are those of the queries and the result, if they are packed.
    pub(super) fn attend(
        &mut self,
        emit: &mut Simplifier<'_, 'c>,
        op: Op<'c>,
        attending: &Attending,
        rows: Option<&'p Rows>,
    ) -> Result<()> {
        let result = match (attending.keys.as_ref().filter(|keys| self.plan.is_packed(keys.set)), rows) {
            (Some(keys), _) => self.attend_by_offsets(emit, op, &attending.queries, rows, keys)?,
            (None, Some(rows)) => {
                let mut operands = AttentionOperands::of(op.operands());
                operands.query = self.padded(emit, op, operands.query)?;
                let padded = emit.build(Kind::of(op)?, &operands.into_vec())?;
                self.packing(emit, op, rows.set)?.pack(emit, padded, &rows.layout)?
            }
            (None, None) => return Ok(()),
        };
        match rows {
            Some(rows) => drop(self.packed.insert(op.result(), (result, rows))),
            None => self.new_results.push((op.result(), result)),
        }
        Ok(())
    }

    fn attend_by_offsets(
        &mut self,
        emit: &mut Simplifier<'_, 'c>,
        op: Op<'c>,
        layout: &Layout,
        queries: Option<&Rows>,
        keys: &Rows,
    ) -> Result<Value<'c>> {
        let Some(Kind::Attention(options)) = op.kind() else { unreachable!("the op is an attention") };
        let AttentionOperands { query, key, value, mask } = AttentionOperands::of(op.operands());
        let (key, value) = (self.rows_of(emit, op, key, keys)?, self.rows_of(emit, op, value, keys)?);
        let of_keys = self.packing(emit, op, keys.set)?;
        let of_queries = queries.map(|rows| self.packing(emit, op, rows.set)).transpose()?;
        let (grid, joined) = (&layout.grid, Grid::new(1, Expr::product(&layout.grid.shape())));
        let (query, query_offsets) = match queries.zip(of_queries.as_ref()) {
            Some((rows, packing)) => (self.rows_of(emit, op, query, rows)?, packing.offsets),
            None => {
                let count = [&grid.sequences + 1];
                let terms = [emit.positions(&count, 0)?, emit.size(&grid.length, &count)?];
                (regrouped(emit, query, layout, grid, &joined)?, emit.map(MapFn::Mul, &terms)?)
            }
        };
        let heads = &query.shape()[..query.rank() - 2];
        let mask = mask.map(|mask| packed_mask(emit, mask, layout, heads, [of_queries.as_ref(), Some(&of_keys)]));
        let (key_offsets, mask) = (of_keys.offsets, mask.transpose()?);
        let operands = RaggedAttentionOperands { query, key, value, query_offsets, key_offsets, mask };
        let result = emit.build(Kind::RaggedAttention(options), &operands.into_vec())?;
        if queries.is_some() { Ok(result) } else { regrouped(emit, result, layout, &joined, grid) }
    }
}

/// The same rows in the same order, in other sequences.
fn regrouped<'c>(
    emit: &mut Simplifier<'_, 'c>,
    value: Value<'c>,
    layout: &Layout,
    from: &Grid,
    to: &Grid,
) -> Result<Value<'c>> {
    let rows = layout.rows_first(emit, value, from)?;
    let rows = emit.reshape(rows, &[&to.shape(), &rows.shape()[2..]].concat())?;
    layout.rows_back(emit, rows, &value.shape())
}

/// Moves the entries of the queries and the keys that are kept to the start of their axes.
fn packed_mask<'c>(
    emit: &mut Simplifier<'_, 'c>,
    mask: Value<'c>,
    queries: &Layout,
    heads: &[Expr],
    packings: [Option<&Packing<'c>>; 2],
) -> Result<Value<'c>> {
    let whole = queries.mask_by_sequence(emit, mask)?;
    let mut small = unstretched(emit, whole)?;
    let (rank, mut shape) = (small.rank(), small.shape());
    let axes = (rank - 2..).zip(packings).filter(|&(axis, _)| !is_unit(&shape[axis]));
    let moved: Vec<_> = axes.filter_map(|(axis, packing)| Some((axis, packing?))).collect();
    if !moved.is_empty() {
        shape[0] = queries.grid.sequences.clone();
        let mut indices: Vec<_> = (0..rank).map(|axis| emit.positions(&shape, axis)).collect::<Result<_>>()?;
        for (axis, packing) in moved {
            let mut matrix = vec![Expr::int(1); rank];
            (matrix[0], matrix[axis]) = (shape[0].clone(), shape[axis].clone());
            let positions = packing.kept_positions(emit)?;
            let positions = emit.reshape(positions, &matrix)?;
            indices[axis] = emit.broadcast(positions, &shape)?;
        }
        let source = emit.broadcast(small, &shape)?;
        small = emit.build(Kind::Gather { wrap: false }, &[vec![source], indices].concat())?;
    }
    let packed = emit.broadcast(small, &whole.shape())?;
    emit.reshape(packed, &[&whole.shape()[..1], heads, &whole.shape()[rank - 2..]].concat())
}
