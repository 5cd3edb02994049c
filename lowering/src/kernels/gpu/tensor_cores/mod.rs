//! Products and attention on tensor cores.
//!
//! A block copies tiles of its operands to shared memory (`stage`), without passing them through registers. Each warp
//! loads fragments from there (`operand`), and multiplies them into its own part of the block's sums (`sums`).

pub(super) mod attention;
mod codes;
mod groups;
mod operand;
pub(super) mod product;
mod ring;
mod slice;
mod stage;
mod sums;

use dynopt_dialects::Element;
use dynopt_dialects::ir::{Op, Value};
use dynopt_passes::Products;
use dynopt_passes::tensor_cores::{chains_of, has_chunks};
use dynopt_shapes::Facts;

use crate::code::Factors;
use operand::Operand;

/// What a block may declare of shared memory.
const MOST_SHARED_BYTES: i64 = 48 << 10;

/// The operands of an anchor, if fusion has laid them out for tensor cores. Their chunks lie along one of `axes`.
fn operands_of<'c>(op: Op<'c>, axes: &[usize], products: Products, facts: &Facts) -> Option<Vec<Operand<'c>>> {
    let (element, chains) = chains_of(op, products, facts)?;
    let factors = match element {
        Element::F16 => Factors::F16,
        Element::BF16 => Factors::BF16,
        _ => Factors::TF32,
    };
    let operand = |chain: Vec<Value<'c>>| {
        let along = *axes.iter().find(|&&along| has_chunks(&chain, along, facts))?;
        chain[chain.len() - 1].producer().is_none().then_some(Operand { chain, along, factors, terms: 1 })
    };
    chains.into_iter().map(operand).collect()
}
