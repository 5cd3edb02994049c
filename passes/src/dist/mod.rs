//! Programs for several ranks.
//!
//! `partition` reads a function as a [`Graph`], asks a [`Policy`] for a [`Plan`], and writes a function for each rank.
//! The other passes here work on such functions, whoever wrote them.

mod analysis;
mod exchanges;
mod expand;
mod graph;
mod overlap;
mod partition;
mod plan;
mod policies;
mod route;
mod shared_code;
mod sizes;
mod source;
mod spread;
mod sync_shapes;
mod verify;

pub use exchanges::{Exchange, exchanges};
pub use expand::expand_primitives;
pub use graph::{Dim, Graph, Node};
pub use partition::{PLAN, POLICY, Partitioning, partition};
pub use plan::{Plan, Policy};
pub use policies::{BuiltIn, Machine, Strategy};
pub use shared_code::{Lookalikes, RankConstant, lookalikes};
pub use sync_shapes::sync_shapes;
pub use verify::verify_communication;
