//! Data parallelism: each rank has all the weights, and a part of the batch.

use super::{DATA_AXIS, TENSOR_AXIS};
use crate::dist::graph::{Dim, Graph, Phase};
use crate::dist::plan::{Plan, Role};

/// The dims of the inputs that can be split. The batch comes first: the leading axis of the first input that has a
/// dynamic one, or else of the first input.
pub(super) fn input_dims(graph: &Graph) -> Vec<Dim<'_>> {
    let inputs = graph.inputs.iter().filter(|input| !input.is_state);
    let axes = inputs.flat_map(|input| input.dims.iter().enumerate().map(|(axis, &dim)| (axis, graph.dim(dim))));
    let mut axes: Vec<_> = axes.filter(|(_, dim)| !dim.data().slots.is_empty()).collect();
    axes.sort_by_key(|&(axis, dim)| (axis > 0, !dim.is_dynamic(), axis));
    let mut dims: Vec<Dim<'_>> = Vec::new();
    for (_, dim) in axes {
        if dims.iter().all(|earlier| earlier.index != dim.index) {
            dims.push(dim);
        }
    }
    dims
}

/// The dims of the same dynamic size, which ops that need the whole batch have parted from it, and then `batch`.
pub(super) fn alike<'g>(graph: &'g Graph, batch: Dim<'g>) -> impl Iterator<Item = Dim<'g>> {
    let is_dynamic = batch.is_dynamic();
    let is_alike =
        move |dim: &Dim<'_>| is_dynamic && dim.index != batch.index && dim.data().blocks == batch.data().blocks;
    graph.dims().filter(is_alike).chain([batch])
}

pub(super) fn split(plan: &mut Plan, graph: &Graph, batch: Option<Dim<'_>>) {
    batch.into_iter().flat_map(|batch| alike(graph, batch)).for_each(|dim| plan.split(DATA_AXIS, dim));
    // Rows that the program picks for itself, as a mixture of experts does, are data too. So are packed tokens.
    for dim in graph.dims().filter(|dim| dim.is_dynamic()) {
        let is_rows = dim.slots().any(|(node, slot)| node.is_product && !node.weights.is_empty() && !slot.is_summed);
        if is_rows && plan.is_free(DATA_AXIS, dim) {
            plan.split(DATA_AXIS, dim);
        }
    }
}

/// A sequence may lie across two ranks' tokens. So an op that needs whole sequences trades its rank's tokens for all the
/// tokens of some heads or columns, which gives every rank the same work whatever the lengths.
pub(super) fn split_across_sequences(plan: &mut Plan, graph: &Graph) {
    for (node, data) in graph.nodes.iter().enumerate().filter(|(_, data)| data.takes_offsets) {
        let is_free = |slot: &usize| plan.role(TENSOR_AXIS, node) != Role::Split(*slot);
        if let Some(slot) = (0..data.slots.len()).find(is_free).filter(|_| plan.role(DATA_AXIS, node) == Role::Replica)
        {
            plan.assign(DATA_AXIS, node, Role::Split(slot));
        }
    }
}

/// Gives each rank a share of each matrix's update. Its parameters and optimiser state then live in those shares.
pub(super) fn shard_updates(plan: &mut Plan, graph: &Graph) {
    for (number, node) in graph.nodes.iter().enumerate() {
        let is_repeated = node.phase == Phase::Update && plan.role(DATA_AXIS, number) == Role::Replica;
        let free = (0..node.slots.len()).find(|&slot| plan.role(TENSOR_AXIS, number) != Role::Split(slot));
        if let Some(slot) = free.filter(|_| is_repeated && node.slots.len() > 1) {
            plan.assign(DATA_AXIS, number, Role::Split(slot));
        }
    }
}
