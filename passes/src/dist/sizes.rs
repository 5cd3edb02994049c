//! Numbers for symbolic sizes, with which to compare plans. No result depends on them.

use std::collections::HashMap;

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Cost, Opcode, Result};
use dynopt_shapes::{Expr, Splittable};

use super::source::Source;

/// For a dim with neither an upper bound nor an example.
const UNKNOWN_SIZE: i64 = 256;
/// What an element costs in an op that is not a product, whose time goes on memory as much as on arithmetic.
const FLOPS_PER_ELEMENT: f64 = 4.0;

/// A dim is typically in the middle of its range. With no upper bound, it is its example size.
pub(super) struct Estimates {
    typical: HashMap<String, i64>,
    largest: HashMap<String, i64>,
}

impl Estimates {
    pub fn of(source: &Source<'_>) -> Result<Self> {
        let mut estimates = Self { typical: HashMap::new(), largest: HashMap::new() };
        for (name, declaration) in source.function.dims()? {
            let range = source.last_scope().facts.range(&Expr::dim(&name));
            let least = range.min.unwrap_or(0).max(1);
            let unbounded = declaration.example.unwrap_or(UNKNOWN_SIZE).max(least);
            estimates.typical.insert(name.clone(), range.max.map_or(unbounded, |most| least.midpoint(most)));
            estimates.largest.insert(name, range.max.unwrap_or(unbounded));
        }
        Ok(estimates)
    }

    pub fn typical(&self, size: &Expr) -> f64 {
        value(size, &self.typical)
    }

    /// At typical sizes, and at the largest.
    pub fn bytes(&self, tensor: Value<'_>) -> (f64, f64) {
        let bytes = |dims| {
            tensor.shape().iter().map(|size| value(size, dims)).product::<f64>() * tensor.element().bytes() as f64
        };
        (bytes(&self.typical), bytes(&self.largest))
    }

    pub fn flops(&self, op: Op<'_>, names: &[Splittable]) -> f64 {
        let count = |sizes: &[Expr]| sizes.iter().map(|size| self.typical(size)).product::<f64>();
        let inside = op.blocks().into_iter().flat_map(|block| block.ops());
        match op.cost() {
            Some(Cost::MultiplyAdds(factors)) => 2.0 * count(&factors),
            Some(cost) => cost.factors().map_or(0.0, |factors| FLOPS_PER_ELEMENT * count(factors)),
            // All that is known of a custom op is its annotation, so it is taken for a product over those names.
            None if op.is(Opcode::Custom) => {
                let written = op.results().iter().map(|result| count(&result.shape())).sum::<f64>();
                let terms = names.iter().map(|name| self.typical(&name.size)).product::<f64>();
                (2.0 * terms).max(FLOPS_PER_ELEMENT * written)
            }
            None => inside.fold(0.0, |flops, inner| flops + self.flops(inner, &[])),
        }
    }
}

fn value(size: &Expr, dims: &HashMap<String, i64>) -> f64 {
    size.eval(&|dim| dims.get(dim).copied()).unwrap_or(i64::MAX).max(0) as f64
}
