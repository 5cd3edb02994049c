//! Tensor parallelism: the weights are split, along dims that need little communication.

use super::TENSOR_AXIS;
use crate::dist::graph::{Dim, Graph, Phase};
use crate::dist::plan::{Plan, Role};

/// A narrower dim does too little work to pay for gathering it.
const NARROWEST: f64 = 32.0;
/// An op with more weights than this that cannot be split runs on one rank, which alone then holds them.
const MOST_COPIED_BYTES: f64 = (1 << 20) as f64;

/// From best to worst.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Merit {
    /// The columns of some products and the rows of others, with nothing between that needs the whole: heads, or the
    /// width of a feed-forward block. It costs one all-reduce.
    Closed,
    /// Columns that go out as they are.
    Columns,
    /// Columns that are gathered or summed along the way.
    Leaky,
    /// Rows alone, whose whole result is summed.
    Rows,
}

pub(super) fn split(plan: &mut Plan, graph: &Graph) {
    let mut dims: Vec<_> = graph.dims().filter_map(|dim| Some((merit(dim)?, dim))).collect();
    dims.sort_by_key(|&(rank, _)| rank);
    for (_, dim) in dims {
        if plan.is_free(TENSOR_AXIS, dim) {
            plan.split(TENSOR_AXIS, dim);
        }
    }
    // A trained weight stays with its gradient, which every rank computes.
    for node in graph.nodes().filter(|_| !graph.trains()) {
        let bytes: f64 = graph.nodes[node.index].weights.iter().map(|weight| weight.bytes).sum();
        if bytes > MOST_COPIED_BYTES && plan.role(TENSOR_AXIS, node.index) == Role::Replica {
            plan.run_alone(TENSOR_AXIS, node);
        }
    }
}

/// With the first product whose weight it cuts, so that a chain of products alternates from its start.
fn merit(dim: Dim<'_>) -> Option<(Merit, usize)> {
    // The backward pass mirrors the forward one, which so decides alone.
    let slots = || dim.data().slots.iter().zip(dim.slots()).filter(|(_, (node, _))| node.phase == Phase::Forward);
    let cuts = slots().filter(|(_, (node, slot))| node.is_product && slot.cuts_parameter);
    let (rows, columns): (Vec<_>, Vec<_>) = cuts.map(|(at, (_, slot))| (at.0, slot.is_summed)).partition(|cut| cut.1);
    let first = columns.first().or(rows.first())?.0;
    let is_leaky = dim.data().is_needed_whole || slots().any(|(_, (node, slot))| slot.is_summed && !node.is_product);
    let merit = match (is_leaky, columns.is_empty(), rows.is_empty()) {
        (true, false, _) if dim.data().typical_blocks >= NARROWEST => Merit::Leaky,
        (true, ..) => return None,
        (false, false, false) => Merit::Closed,
        (false, false, true) => Merit::Columns,
        (false, true, _) => Merit::Rows,
    };
    Some((merit, first))
}
