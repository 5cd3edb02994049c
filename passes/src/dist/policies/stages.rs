//! Pipeline parallelism: each stage is a run of the program, of about equal time, cut where little crosses.

use super::Machine;
use crate::dist::graph::Graph;
use crate::dist::plan::Plan;

/// A cut moves by at most this share of a stage to save traffic.
const MOST_IMBALANCE: f64 = 0.5;

/// More of them keep the stages busier, but each has its own code and reads the weights again.
pub(super) fn usual_micro_batches(stages: usize) -> usize {
    stages.clamp(4, 8)
}

pub(super) fn place(plan: &mut Plan, graph: &Graph, machine: &Machine) {
    if plan.stages == 1 {
        return;
    }
    // Position i is just before op i.
    let mut elapsed = vec![0.0];
    for node in &graph.nodes {
        let bytes = node.weights.iter().map(|weight| weight.bytes).sum();
        elapsed.push(elapsed[elapsed.len() - 1] + machine.op_seconds(node, node.flops, bytes));
    }
    let (crossing, total) = (crossing_bytes(graph), elapsed[graph.nodes.len()]);
    let most_crossing = crossing.iter().copied().fold(1.0, f64::max);
    let seconds_per_byte =
        (MOST_IMBALANCE * total / plan.stages as f64 / most_crossing).min(1.0 / machine.link_bytes_per_second);
    let mut start = 0;
    for stage in 1..plan.stages {
        let ideal = elapsed[start] + (total - elapsed[start]) / (plan.stages - stage + 1) as f64;
        let loss = |&at: &usize| (elapsed[at] - ideal).abs() + crossing[at] * seconds_per_byte;
        start = (start..elapsed.len()).min_by(|a, b| loss(a).total_cmp(&loss(b))).unwrap_or(start);
        plan.stage_of[start..].fill(stage);
    }
}

/// For each position, the bytes that are made before it and read after it. Inputs are on the first stage, and
/// results go back there.
fn crossing_bytes(graph: &Graph) -> Vec<f64> {
    let count = graph.nodes.len();
    let mut lives = vec![(0, 0); graph.tensors.len()];
    for (position, node) in graph.nodes.iter().enumerate() {
        node.reads.iter().for_each(|read| lives[read.tensor].1 = position + 1);
        node.results.iter().for_each(|&tensor| lives[tensor] = (position + 1, position + 1));
    }
    let mut change = vec![0.0; count + 2];
    for (tensor, (from, to)) in graph.tensors.iter().zip(lives) {
        change[from] += tensor.typical_bytes;
        change[to] -= tensor.typical_bytes;
    }
    // Whichever side of a cut makes the results, a stage with no work would gain nothing by keeping them.
    change[count] += graph.results.iter().map(|&tensor| graph.tensors[tensor].typical_bytes).sum::<f64>();
    let running = change.into_iter().scan(0.0, |bytes, change| {
        *bytes += change;
        Some(*bytes)
    });
    running.collect()
}
