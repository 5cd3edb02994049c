//! Partitions a program by a plan that is drawn at random. Every plan must keep its results.

use std::sync::Arc;

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Function, Result, verify};
use dynopt_passes::dist::{self, BuiltIn, Graph, Machine, Partitioning, Plan, Policy};
use dynopt_passes::{self as passes, PassContext};
use fastrand::Rng;

/// Stages, and the mesh of each.
const ARRANGEMENTS: [(usize, &[usize]); 7] =
    [(1, &[2]), (1, &[3]), (2, &[]), (3, &[]), (1, &[2, 2]), (2, &[2]), (1, &[3, 2])];
const POLICIES: [&str; 4] = ["auto", "data", "tensor", "pipeline"];

#[derive(Debug)]
struct RandomPolicy {
    seed: u64,
    stages: usize,
    mesh: &'static [usize],
}

impl Policy for RandomPolicy {
    fn plan(&self, graph: &Graph) -> std::result::Result<Plan, String> {
        let (mut random, mut plan) = (Rng::with_seed(self.seed), Plan::new(graph, self.stages, self.mesh));
        for node in graph.nodes() {
            let mut names: Vec<_> = node.dims().map(|(name, _)| name).collect();
            random.shuffle(&mut names);
            for axis in 0..self.mesh.len() {
                match (random.u8(0..8), names.pop()) {
                    (0, _) => plan.run_alone(axis, node),
                    (2.., Some(name)) => plan.split_node(axis, node, name),
                    _ => {}
                }
            }
            plan.place(node, random.usize(0..self.stages));
        }
        let count = random.usize(1..=3);
        graph.dims().filter(|_| random.bool()).for_each(|dim| plan.micro_batch(dim, count));
        Ok(plan)
    }
}

/// One seed in three takes a built-in policy.
pub fn partition(module: Op<'_>, context: &mut PassContext, seed: u64) -> Result<()> {
    let mut random = Rng::with_seed(seed);
    let (stages, mesh) = ARRANGEMENTS[random.usize(..ARRANGEMENTS.len())];
    let policy: Arc<dyn Policy> = match POLICIES.get(random.usize(..3 * POLICIES.len())) {
        Some(name) => {
            let strategy = name.parse().expect("it is built in");
            Arc::new(BuiltIn {
                strategy,
                machine: Machine::CPU,
                micro_batches: None,
                memory_limit: None,
                shards_updates: false,
            })
        }
        None => Arc::new(RandomPolicy { seed, stages, mesh }),
    };
    let ranks = stages * mesh.iter().product::<usize>();
    context.partitioning = Some(Partitioning { ranks, name: "random".to_owned(), policy });
    passes::widen_halves(Function::main(module)?, context)?;
    passes::remove_padding(Function::main(module)?, context)?;
    dist::partition(module, context)?;
    dist::sync_shapes(module, context)?;
    verify(module)?;
    dist::verify_communication(module, context)
}
