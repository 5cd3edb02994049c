//! The built-in policies. Each is a choice of stages, and of two mesh axes: one for data and one for weights.

mod cost;
mod data;
mod search;
mod stages;
mod tensor;

use std::str::FromStr;

pub use cost::Machine;

use super::graph::{Dim, Graph};
use super::plan::{Plan, Policy};

const DATA_AXIS: usize = 0;
const TENSOR_AXIS: usize = 1;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Strategy {
    #[default]
    Auto,
    Data,
    Tensor,
    Pipeline,
}

#[derive(Clone, Debug)]
pub struct BuiltIn {
    pub strategy: Strategy,
    pub machine: Machine,
    pub micro_batches: Option<usize>,
    /// For each rank, in bytes.
    pub memory_limit: Option<u64>,
    /// Whether ranks that split the batch also split the updates of a training step.
    pub shards_updates: bool,
}

/// A plan in outline.
#[derive(Clone, Copy)]
struct Outline<'g> {
    stages: usize,
    data: usize,
    tensor: usize,
    batch: Option<Dim<'g>>,
    micro_batches: usize,
}

impl FromStr for Strategy {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        match name {
            "auto" => Ok(Self::Auto),
            "data" => Ok(Self::Data),
            "tensor" => Ok(Self::Tensor),
            "pipeline" => Ok(Self::Pipeline),
            _ => Err(format!("the policy is auto, data, tensor or pipeline, not `{name}`")),
        }
    }
}

impl Policy for BuiltIn {
    fn plan(&self, graph: &Graph) -> Result<Plan, String> {
        let ranks = graph.ranks();
        let alone = Outline {
            stages: 1,
            data: 1,
            tensor: 1,
            batch: data::input_dims(graph).first().copied(),
            micro_batches: 1,
        };
        let outline = match self.strategy {
            Strategy::Auto => return search::best(graph, self),
            Strategy::Data => Outline { data: ranks, ..alone },
            Strategy::Tensor => Outline { tensor: ranks, ..alone },
            Strategy::Pipeline => {
                let micro_batches = self.micro_batches.unwrap_or(stages::usual_micro_batches(ranks));
                Outline { stages: ranks, micro_batches, ..alone }
            }
        };
        search::within_limit(graph, self, [outline.fill_in(graph, self)])
    }
}

impl Outline<'_> {
    fn fill_in(&self, graph: &Graph, policy: &BuiltIn) -> Plan {
        let mut plan = Plan::new(graph, self.stages, &[self.data, self.tensor]);
        if self.data > 1 {
            data::split(&mut plan, graph, self.batch);
        }
        if self.tensor > 1 {
            tensor::split(&mut plan, graph);
        }
        if self.data > 1 {
            data::split_across_sequences(&mut plan, graph);
        }
        if self.data > 1 && policy.shards_updates {
            data::shard_updates(&mut plan, graph);
        }
        stages::place(&mut plan, graph, &policy.machine);
        if let Some(batch) = self.batch.filter(|_| self.stages > 1) {
            // A micro-batch that is always empty would only cost code.
            let most = graph.facts.range(&batch.data().blocks).max.and_then(|most| usize::try_from(most).ok());
            let count = most.map_or(self.micro_batches, |most| self.micro_batches.min(most.max(1)));
            data::alike(graph, batch).for_each(|dim| plan.micro_batch(dim, count));
            stages::count_whole_batch(&mut plan, graph);
        }
        plan
    }
}
