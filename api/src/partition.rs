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

pub use dynopt_passes::dist::{Dim, Graph, Node, Plan, Policy};
