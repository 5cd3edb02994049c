//! The layouts in which the matrix kernel reads its operands.
//!
//! The right operand is a `dyn.unpack` of panels, whose [`Format`] the kernel reads. The left operand is read in
//! place, through any views that keep runs of a row together.

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Builder, Format, Kind, Opcode, ProductOperands, Result};
use dynopt_shapes::{Expr, Facts};

use crate::Device;
use crate::index::{Atom, Index, Indexing, is_dense, view_chain, widened_source};

/// Panels have one axis more than their matrix, so a product with more axes than this has its batch flattened first.
pub(crate) const MOST_PACKED_AXES: usize = 16;

/// Whether an op casts a matrix of packed half floats to f32. A kernel does that in its registers.
pub(crate) fn is_widened_unpack(op: Op<'_>) -> bool {
    op.is(Opcode::Cast) && widened_source(op.result()).is_some_and(|halves| halves.made_by(Opcode::Unpack).is_some())
}

/// Whether a product on a CPU has so few columns, and such long rows, that each result is best a sum along its row.
pub(crate) fn has_few_columns(product: Op<'_>, facts: &Facts) -> bool {
    const MOST_COLUMNS: i64 = 4;
    /// Adding up a vector's lanes takes nearly as long as this many steps of a register tile.
    const DEPTH_FOR_A_COLUMN: i64 = 64;
    let ProductOperands { lhs, rhs } = ProductOperands::of(product.operands());
    let [Some(depth), Some(columns)] = [2, 1].map(|from_end| rhs.shape()[rhs.rank() - from_end].as_int()) else {
        return false;
    };
    product.is(Opcode::Matmul)
        && product.result().element().is_float()
        && lhs.rank() < MOST_PACKED_AXES
        && (1..=MOST_COLUMNS.min(depth / DEPTH_FOR_A_COLUMN)).contains(&columns)
        && !view_chain(lhs).iter().any(|view| view.made_by(Opcode::Window).is_some())
        && is_dense(&view_chain(lhs), lhs.rank() - 1, facts)
}

/// The right operand of a product, as it is stored.
#[derive(Clone, Copy)]
pub struct Packed<'c> {
    pub panels: Value<'c>,
    pub format: Format,
}

impl<'c> Packed<'c> {
    /// `None` unless the operand is packed as the device's kernel wants it.
    pub fn of(product: Op<'c>, device: Device) -> Option<Self> {
        let rhs = ProductOperands::of(product.operands()).rhs.producer()?;
        let unpack = if is_widened_unpack(rhs) { rhs.input().producer()? } else { rhs };
        let Kind::Unpack { format, .. } = unpack.kind()? else { return None };
        let wanted = device.format_for(product)?;
        // A Winograd filter is a sum of taps, which half floats could not hold.
        let is_widened = product.is(Opcode::Matmul)
            && format.width == wanted.width
            && (format.group == 1 || format.group == device.group_of_halves(format.element));
        let suits = format == wanted || is_widened;
        suits.then(|| Self { panels: unpack.input(), format })
    }

    /// Packs a matrix at run time. The format has groups of one row.
    pub(crate) fn build(builder: &mut Builder<'c>, matrix: Value<'c>, format: Format) -> Result<Self> {
        let mut shape = matrix.shape();
        let columns = shape.pop().expect("a matrix has columns");
        let width = Expr::int(format.width as i64);
        let mut padded = matrix;
        if !builder.facts().divides(&width, &columns) {
            let zero = builder.full(matrix.element(), &[], 0.0)?;
            let pad = Kind::Pad { axis: shape.len(), before: Expr::int(0), after: (-&columns).modulo(&width) };
            padded = builder.build(pad, &[matrix, zero])?;
        }
        shape.extend([columns.ceil_div(&width), width]);
        let mut order: Vec<_> = (0..shape.len()).collect();
        order.swap(shape.len() - 3, shape.len() - 2);
        let split = builder.build(Kind::Reshape(shape), &[padded])?;
        Ok(Self { panels: builder.build(Kind::Transpose(order), &[split])?, format })
    }

    /// The view that has the shape of `matrix`, which the panels hold.
    pub(crate) fn unpack(self, builder: &mut Builder<'c>, matrix: Value<'c>) -> Result<Value<'c>> {
        let columns = matrix.shape().pop().expect("a matrix has columns");
        builder.build(Kind::Unpack { format: self.format, columns }, &[self.panels])
    }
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
