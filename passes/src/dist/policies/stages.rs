//! Pipeline parallelism: each stage is a run of the program, of about equal time, cut where little crosses.
//! In a training step it is a run of the forward pass, and each later op goes to the stage whose tensors it reads.

use super::Machine;
use crate::dist::graph::{Graph, NodeData, Phase};
use crate::dist::plan::{Plan, Role};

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
        let seconds = if node.phase == Phase::Forward { machine.op_seconds(node, node.flops, bytes) } else { 0.0 };
        elapsed.push(elapsed[elapsed.len() - 1] + seconds);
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
    follow_forward_pass(plan, graph);
}

/// The backward pass goes from the last stage to the first, so an op belongs to the earliest stage that it reads from.
/// A tensor of the forward pass counts for the stage that read it last.
fn follow_forward_pass(plan: &mut Plan, graph: &Graph) {
    const SCALAR_BYTES: f64 = 8.0;
    let mut stage_of = vec![None; graph.tensors.len()];
    let (forward, later): (Vec<_>, Vec<_>) =
        graph.nodes.iter().enumerate().partition(|(_, node)| node.phase == Phase::Forward);
    for (number, node) in forward {
        let tensors = node.reads.iter().map(|read| read.tensor).chain(node.results.iter().copied());
        tensors.for_each(|tensor| stage_of[tensor] = Some(plan.stage_of[number]));
    }
    let mut undecided: Vec<(usize, &NodeData)> = Vec::new();
    for &(number, node) in &later {
        // A scalar, such as the factor that clips all gradients, says nothing of a larger op.
        let is_scalar = |tensor: &usize| graph.tensors[*tensor].typical_bytes <= SCALAR_BYTES;
        let mut tensors: Vec<_> = node.reads.iter().map(|read| read.tensor).collect();
        if !tensors.iter().all(is_scalar) {
            tensors.retain(|tensor| !is_scalar(tensor));
        }
        // Nor does a parameter alone, which a tied one shares with a stage that does not update it.
        let is_led = tensors.iter().any(|&tensor| stage_of[tensor].is_some() && !graph.tensors[tensor].is_trained);
        match tensors.iter().filter_map(|&tensor| stage_of[tensor]).min().filter(|_| is_led) {
            Some(stage) => {
                plan.stage_of[number] = stage;
                node.results.iter().for_each(|&tensor| stage_of[tensor] = Some(stage));
            }
            None => undecided.push((number, node)),
        }
    }
    // Each of the rest goes beside its first reader.
    let mut wanted_on = vec![0; graph.tensors.len()];
    for &(number, node) in later.iter().rev() {
        if undecided.pop_if(|(own, _)| *own == number).is_some() {
            plan.stage_of[number] = node.results.first().map_or(0, |&tensor| wanted_on[tensor]);
        }
        node.reads.iter().for_each(|read| wanted_on[read.tensor] = plan.stage_of[number]);
    }
}

/// Takes the sums over the batch that need no parameter, such as a count of labels, out of the micro-batches. The first
/// backward pass needs them, and would otherwise wait for the last forward one.
pub(super) fn count_whole_batch(plan: &mut Plan, graph: &Graph) {
    if !graph.trains() {
        return;
    }
    let (mut is_learnt, mut is_counted) = (vec![false; graph.tensors.len()], vec![false; graph.tensors.len()]);
    let learns = |node: &NodeData, is_learnt: &[bool]| {
        !node.weights.is_empty() || node.reads.iter().any(|read| is_learnt[read.tensor])
    };
    for node in &graph.nodes {
        let own = learns(node, &is_learnt);
        node.results.iter().for_each(|&tensor| is_learnt[tensor] = own);
    }
    for (number, node) in graph.nodes.iter().enumerate().rev() {
        let sums = matches!(plan.micro_roles[number], Role::Split(slot) if node.slots[slot].is_summed);
        if (sums && !learns(node, &is_learnt)) || node.results.iter().any(|&tensor| is_counted[tensor]) {
            plan.micro_roles[number] = Role::Alone;
            node.reads.iter().for_each(|read| is_counted[read.tensor] = true);
        }
    }
}

/// For each position, the bytes that are made before it and read after it. Inputs are on the first stage, and
/// results go back there.
fn crossing_bytes(graph: &Graph) -> Vec<f64> {
    let count = graph.nodes.len();
    let mut lives = vec![(0, 0); graph.tensors.len()];
    for (position, node) in graph.nodes.iter().enumerate().filter(|(_, node)| node.phase == Phase::Forward) {
        node.reads.iter().for_each(|read| lives[read.tensor].1 = position + 1);
        node.results.iter().for_each(|&tensor| lives[tensor] = (position + 1, position + 1));
    }
    let mut change = vec![0.0; count + 2];
    for (tensor, (from, to)) in graph.tensors.iter().zip(lives).filter(|(tensor, _)| !tensor.is_trained) {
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
