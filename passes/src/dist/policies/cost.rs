//! Estimates a plan's time at typical sizes, and its memory at the largest.

use std::collections::{HashMap, HashSet};

use dynopt_shapes::Expr;

use crate::dist::graph::{Graph, NodeData};
use crate::dist::plan::{Plan, Role};
use crate::dist::route::{Step, route};
use crate::dist::spread::{Mesh, Share, Spread};

/// Round figures for one rank. Only their ratios matter.
#[derive(Clone, Copy, Debug)]
pub struct Machine {
    flops_per_second: f64,
    memory_bytes_per_second: f64,
    pub(super) link_bytes_per_second: f64,
    message_seconds: f64,
    launch_seconds: f64,
}

impl Machine {
    /// A core, with its peers on shared memory or a fast network.
    pub const CPU: Self = Self {
        flops_per_second: 8e10,
        memory_bytes_per_second: 2e10,
        link_bytes_per_second: 5e9,
        message_seconds: 5e-6,
        launch_seconds: 1e-6,
    };
    pub const GPU: Self = Self {
        flops_per_second: 1.5e13,
        memory_bytes_per_second: 1e12,
        link_bytes_per_second: 1e11,
        message_seconds: 1.5e-5,
        launch_seconds: 5e-6,
    };

    /// Only a product reads all of its weights.
    pub(super) fn op_seconds(&self, node: &NodeData, flops: f64, weight_bytes: f64) -> f64 {
        let fixed =
            if node.is_product { self.launch_seconds + weight_bytes / self.memory_bytes_per_second } else { 0.0 };
        fixed + flops / self.flops_per_second
    }
}

pub(super) struct Cost {
    pub seconds: f64,
    /// On the rank that needs most.
    pub bytes: f64,
}

#[derive(Clone, Default)]
struct StageCost<'g> {
    /// Time that micro-batches overlap with other stages, and time that they do not.
    overlapped: f64,
    serial: f64,
    weights: HashSet<&'g str>,
    weight_bytes: f64,
    /// How the bytes in use change at each op.
    changes: Vec<(usize, f64)>,
}

struct Estimator<'g> {
    graph: &'g Graph,
    machine: &'g Machine,
    mesh: Mesh,
    held: Vec<Vec<Spread>>,
    routes: HashMap<(Vec<Spread>, Spread), Vec<Step>>,
}

pub(super) fn estimate(graph: &Graph, plan: &Plan, machine: &Machine) -> Cost {
    let mesh = plan.mesh();
    let at_root = mesh.at_first();
    let held = vec![vec![at_root.clone()]; graph.tensors.len()];
    let mut estimator = Estimator { graph, machine, mesh, held, routes: HashMap::new() };
    let mut stages = vec![StageCost::default(); plan.stages];
    let mut last_read = vec![0; graph.tensors.len()];
    for (position, node) in graph.nodes.iter().enumerate() {
        node.reads.iter().for_each(|read| last_read[read.tensor] = position);
    }
    for (position, node) in graph.nodes.iter().enumerate() {
        let (roles, stage) = (plan.roles(graph, position), plan.stage_of[position]);
        let is_repeated = plan.micro_roles[position] != Role::Alone;
        let repeats = if is_repeated { plan.micro_batches as f64 } else { 1.0 };
        let cost = &mut stages[stage];
        let mut own_weights = 0.0;
        for weight in &node.weights {
            let bytes = weight.bytes * estimator.fraction(node, &roles, |slot| weight.is_cut[slot]);
            own_weights += bytes;
            cost.weight_bytes += if cost.weights.insert(&weight.key) { bytes } else { 0.0 };
        }
        let flops = node.flops * estimator.fraction(node, &roles, |_| true);
        let mut seconds = repeats * machine.op_seconds(node, flops / repeats, own_weights);
        for read in node.reads.iter().filter(|read| !graph.tensors[read.tensor].is_trained) {
            let wanted = estimator.spread(node, &roles, stage, |slot| read.axes[slot], false);
            seconds += estimator.fetch(read.tensor, wanted, repeats);
        }
        *(if is_repeated { &mut cost.overlapped } else { &mut cost.serial }) += seconds;
        for (number, &tensor) in node.results.iter().enumerate() {
            let axis = |slot: usize| node.slots[slot].results[number];
            estimator.held[tensor] = vec![estimator.spread(node, &roles, stage, axis, true)];
            if graph.tensors[tensor].is_stored {
                let share = estimator.fraction(node, &roles, |slot| axis(slot).is_some()) / repeats;
                let bytes = graph.tensors[tensor].largest_bytes * share;
                cost.changes.extend([(position, bytes), (last_read[tensor].max(position) + 1, -bytes)]);
            }
        }
    }
    let returning: f64 = graph.results.iter().map(|&tensor| estimator.fetch(tensor, at_root.clone(), 1.0)).sum();
    let interface =
        (0..graph.inputs.len()).filter(|&input| !graph.tensors[input].is_trained).chain(graph.results.iter().copied());
    stages[0].weight_bytes += interface.map(|tensor| graph.tensors[tensor].largest_bytes).sum::<f64>();

    let micro_batches = plan.micro_batches as f64;
    let slowest = stages.iter().map(|stage| stage.overlapped).fold(0.0, f64::max);
    let once_through: f64 = stages.iter().map(|stage| stage.serial + stage.overlapped / micro_batches).sum();
    let seconds = once_through + slowest * (micro_batches - 1.0) / micro_batches + returning;
    Cost { seconds, bytes: stages.iter_mut().map(StageCost::peak_bytes).fold(0.0, f64::max) }
}

impl StageCost<'_> {
    fn peak_bytes(&mut self) -> f64 {
        self.changes.sort_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
        let (mut bytes, mut peak) = (0.0, 0.0_f64);
        for (_, change) in &self.changes {
            bytes += change;
            peak = peak.max(bytes);
        }
        self.weight_bytes + peak
    }
}

impl Estimator<'_> {
    /// The share that the busiest rank has of something that the chosen slots cut.
    fn fraction(&self, node: &NodeData, roles: &[Role], is_cut: impl Fn(usize) -> bool) -> f64 {
        let share = |(role, &ways): (&Role, &usize)| match *role {
            Role::Split(slot) if is_cut(slot) => {
                let blocks = self.graph.dims[node.slots[slot].dim].typical_blocks.max(1.0);
                (blocks / ways as f64).ceil() / blocks
            }
            _ => 1.0,
        };
        roles.iter().zip(&self.mesh.0).map(share).product()
    }

    fn spread(
        &self,
        node: &NodeData,
        roles: &[Role],
        stage: usize,
        axis: impl Fn(usize) -> Option<usize>,
        is_result: bool,
    ) -> Spread {
        let share = |role: &Role| match *role {
            Role::Alone => Share::Alone,
            Role::Split(slot) if let Some(axis) = axis(slot) => Share::Piece { axis, blocks: Expr::int(0) },
            Role::Split(slot) if is_result && node.slots[slot].is_summed => Share::Sum,
            _ => Share::Replica,
        };
        Spread { stage, shares: roles.iter().map(share).collect() }
    }

    /// The time that it takes to get a tensor where it is wanted, in `repeats` parts.
    fn fetch(&mut self, tensor: usize, wanted: Spread, repeats: f64) -> f64 {
        let held = &mut self.held[tensor];
        if held.contains(&wanted) {
            return 0.0;
        }
        let steps = self
            .routes
            .entry((held.clone(), wanted))
            .or_insert_with_key(|(held, wanted)| route(&self.mesh, &held.iter().collect::<Vec<_>>(), wanted).1);
        let mut seconds = 0.0;
        for step in steps.iter() {
            held.push(step.to.clone());
            let Some(primitive) = step.primitive.filter(|primitive| primitive.has_traffic()) else { continue };
            let ways = step.along.map_or(1, |axis| self.mesh.0[axis]);
            // Lines of the mesh work at once, and so do the ranks of a group. But one rank has one link.
            let is_busy = |&axis: &usize| {
                if Some(axis) == step.along {
                    primitive.is_within_group()
                } else {
                    step.to.shares[axis] != Share::Alone
                }
            };
            let links: usize = (0..self.mesh.0.len()).filter(is_busy).map(|axis| self.mesh.0[axis]).product();
            let bytes = self.graph.tensors[tensor].typical_bytes * step.traffic() / links as f64;
            seconds +=
                bytes / self.machine.link_bytes_per_second + repeats * ways as f64 * self.machine.message_seconds;
        }
        seconds
    }
}
