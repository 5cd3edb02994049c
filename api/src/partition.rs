//! Policies of your own, for [`Options::custom_policy`](crate::Options::custom_policy).
//!
//! ```
//! use dynopt::partition::{Graph, Plan, Policy};
//!
//! /// Splits the batch where it is sure to split evenly, and else leaves the program on one rank.
//! #[derive(Debug)]
//! struct EvenBatches;
//!
//! impl Policy for EvenBatches {
//!     fn plan(&self, graph: &Graph) -> Result<Plan, String> {
//!         let batch = graph.input_dim("x", 0).ok_or("there is no input x")?;
//!         let mut plan = Plan::new(graph, 1, &[graph.ranks()]);
//!         if batch.is_multiple_of(graph.ranks()) {
//!             plan.split(0, batch);
//!         } else {
//!             graph.nodes().for_each(|node| plan.run_alone(0, node));
//!         }
//!         Ok(plan)
//!     }
//! }
//!
//! let options = dynopt::Options::default().ranks(2).custom_policy(EvenBatches);
//! ```

use std::sync::Arc;

use dynopt_dialects::{Diagnostic, Fault, Result};
use dynopt_passes::dist::{BuiltIn, Machine, Partitioning};
pub use dynopt_passes::dist::{Dim, Graph, Node, Plan, Policy};

/// The options that concern ranks.
#[derive(Clone, Debug, Default)]
pub(crate) struct RankOptions {
    pub ranks: Option<usize>,
    pub policy: Option<String>,
    pub custom_policy: Option<Arc<dyn Policy>>,
    pub micro_batches: Option<usize>,
    pub memory_limit: Option<u64>,
}

impl RankOptions {
    pub fn partitioning(&self, is_gpu: bool) -> Result<Option<Partitioning>> {
        let name = self.policy.as_deref().unwrap_or("auto");
        let built_in = BuiltIn {
            strategy: name.parse().map_err(|problem| Diagnostic::error(problem).due_to(Fault::Option))?,
            machine: if is_gpu { Machine::GPU } else { Machine::CPU },
            micro_batches: self.micro_batches,
            memory_limit: self.memory_limit,
        };
        let (name, policy) = match self.custom_policy.clone() {
            Some(policy) => ("custom", policy),
            None => (name, Arc::new(built_in) as Arc<dyn Policy>),
        };
        Ok(self.ranks.map(|ranks| Partitioning { ranks, name: name.to_owned(), policy }))
    }
}
