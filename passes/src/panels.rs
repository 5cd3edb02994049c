//! The layouts in which the matrix kernel reads its operands.
//!
//! The right operand, `[batch..., k, n]`, is stored as panels: `[batch..., panel, k, width]`, filled up with zeros.
//! The IR says so with ordinary views, which turn the panels back into the operand. The left operand is read in
//! place, through any views that keep runs of a row together.

use dynopt_dialects::ir::Value;
use dynopt_dialects::{Builder, Element, Kind, Result};
use dynopt_shapes::{Expr, Facts};

use crate::VectorUnit;
use crate::index::{Atom, Index, Indexing};
use crate::patterns::{as_transpose, reshape_input};

/// Rows in one register tile.
pub const TILE_ROWS: usize = 6;

const PAIRS_APART: [usize; 4] = [0, 1, 3, 2];

/// Columns in one panel: as many vectors as leave a register for each accumulator of a tile.
pub(crate) fn panel_width(unit: VectorUnit, element: Element, columns: &Expr) -> usize {
    let lanes = unit.bytes / element.bytes();
    let most = (unit.registers - 2) / (TILE_ROWS + 1);
    let Some(columns) = columns.as_int() else { return most * lanes };
    let vectors = (columns as usize).div_ceil(lanes).max(1);
    vectors.div_ceil(vectors.div_ceil(most)) * lanes
}

/// The order that exchanges the two axes before the last.
pub(crate) fn panel_order(rank: usize) -> Vec<usize> {
    let mut order: Vec<_> = (0..rank).collect();
    order.swap(rank - 3, rank - 2);
    order
}

/// Ops that compute the panels of `matrix`.
pub(crate) fn pack<'c>(builder: &mut Builder<'c>, matrix: Value<'c>, width: usize) -> Result<Value<'c>> {
    let mut shape = matrix.shape();
    let columns = shape.pop().expect("a matrix has columns");
    let width = Expr::int(width as i64);
    let mut padded = matrix;
    if !builder.facts().divides(&width, &columns) {
        let zero = builder.full(matrix.element(), &[], 0.0)?;
        let pad = Kind::Pad { axis: shape.len(), before: Expr::int(0), after: (-&columns).modulo(&width) };
        padded = builder.build(pad, &[matrix, zero])?;
    }
    shape.extend([columns.ceil_div(&width), width]);
    let order = panel_order(shape.len());
    let split = builder.build(Kind::Reshape(shape), &[padded])?;
    builder.build(Kind::Transpose(order), &[split])
}

/// The views that show `panels` as a matrix with `columns` columns.
pub(crate) fn unpack<'c>(builder: &mut Builder<'c>, panels: Value<'c>, columns: &Expr) -> Result<Value<'c>> {
    let rank = panels.rank();
    let split = builder.build(Kind::Transpose(panel_order(rank)), &[panels])?;
    let mut shape = split.shape();
    let padded_columns = Expr::product(&shape.split_off(rank - 2));
    shape.push(padded_columns);
    let padded = builder.build(Kind::Reshape(shape), &[split])?;
    builder.build(Kind::Slice { axis: rank - 2, start: Expr::int(0), size: columns.clone(), step: 1 }, &[padded])
}

/// The panels behind a matrix, if it is what [`unpack`] makes and they suit the vector unit.
pub fn panels_of<'c>(matrix: Value<'c>, unit: VectorUnit, facts: &Facts) -> Option<Value<'c>> {
    panels_for(matrix, matrix.element(), unit, facts)
}

/// The width of a panel follows from the type of the sums.
fn panels_for<'c>(matrix: Value<'c>, sums: Element, unit: VectorUnit, facts: &Facts) -> Option<Value<'c>> {
    let behind = |value: Value<'c>| value.definition().and_then(|(kind, operands)| Some((kind, *operands.first()?)));
    let (Kind::Slice { axis, start, size, step: 1 }, padded) = behind(matrix)? else { return None };
    let (Kind::Reshape(_), split) = behind(padded)? else { return None };
    let (Kind::Transpose(order), panels) = behind(split)? else { return None };
    let (whole, parts) = (matrix.shape(), split.shape());
    let width = Expr::int(panel_width(unit, sums, &size) as i64);
    let fits = axis + 1 == whole.len()
        && start.as_int() == Some(0)
        && parts.len() == whole.len() + 1
        && order == panel_order(parts.len())
        && parts[axis + 1] == width
        && facts.equal(&parts[axis], &size.ceil_div(&width))
        && (0..axis).all(|axis| facts.equal(&whole[axis], &parts[axis]));
    fits.then_some(panels)
}

/// The views that show `[panel, k/2, width, 2]` as a matrix. A pair is two numbers of one column, which one
/// instruction multiplies.
pub(crate) fn unpack_pairs<'c>(builder: &mut Builder<'c>, pairs: Value<'c>, columns: &Expr) -> Result<Value<'c>> {
    let shape = pairs.shape();
    let apart = builder.build(Kind::Transpose(PAIRS_APART.to_vec()), &[pairs])?;
    let panels = builder.build(Kind::Reshape(vec![shape[0].clone(), &shape[1] * 2, shape[2].clone()]), &[apart])?;
    unpack(builder, panels, columns)
}

/// The pairs behind a matrix, if it is what [`unpack_pairs`] makes and they suit the vector unit.
pub fn pairs_of<'c>(matrix: Value<'c>, unit: VectorUnit, facts: &Facts) -> Option<Value<'c>> {
    let panels = panels_for(matrix, Element::F32, unit, facts).filter(|_| unit.has_bf16_products)?;
    let (pairs, order) = as_transpose(reshape_input(panels)?)?;
    let (shape, whole) = (pairs.shape(), panels.shape());
    let fits = order == PAIRS_APART
        && whole.len() == 3
        && (&shape[0], &shape[2], shape[3].as_int()) == (&whole[0], &whole[2], Some(2));
    fits.then_some(pairs)
}

/// A row of a left operand, as `count` runs of `length` adjacent elements.
pub struct Runs {
    pub count: Expr,
    pub length: Expr,
}

impl Runs {
    /// The longest runs in which a view chain shows its rows, such that each row has its runs at the same distances.
    pub fn of(chain: &[Value<'_>], facts: &Facts) -> Option<Self> {
        let depth = chain[0].shape().pop()?;
        let mut candidates = vec![Self { count: Expr::int(1), length: depth.clone() }];
        if chain.len() > 1 {
            let parts = chain[1].shape();
            let lengths = (0..parts.len()).map(|first| facts.simplify(&Expr::product(&parts[first..])));
            candidates
                .extend(lengths.filter_map(|length| Some(Self { count: facts.exact_div(&depth, &length)?, length })));
        }
        candidates.into_iter().find(|runs| runs.suit(chain, Indexing(facts)))
    }

    fn suit(&self, chain: &[Value<'_>], indexing: Indexing<'_>) -> bool {
        let shape = chain[0].shape();
        let (run, step) = (shape.len(), shape.len() + 1);
        let mut position: Vec<_> = shape.iter().enumerate().map(|(axis, size)| Index::variable(axis, size)).collect();
        let parts = [Index::variable(run, &self.count), Index::variable(step, &self.length)];
        position[shape.len() - 1] = indexing.flatten(&parts, &[self.count.clone(), self.length.clone()]);
        let address = indexing.address(chain, &position);
        let is_separate = |atom: &Atom| !atom.mentions(run) || (0..run).all(|axis| !atom.mentions(axis));
        let stepping: Vec<_> = address.terms.iter().filter(|(atom, _)| atom.mentions(step)).cloned().collect();
        stepping == parts[1].terms && address.terms.iter().all(|(atom, _)| is_separate(atom))
    }
}
