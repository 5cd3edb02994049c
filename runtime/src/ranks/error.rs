//! What can go wrong between ranks.

use std::time::Duration;

/// Why ranks could not work together. A rank that fails for a reason of its own gets that error instead.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RankError {
    #[error("this process is not one of several ranks; start it with `mpirun`")]
    NotLaunched,
    /// MPI or NCCL is missing, or is not one that the runtime can use.
    #[error("{0}")]
    Unavailable(String),
    #[error("{library} cannot {action}: {cause}")]
    Library { library: &'static str, action: &'static str, cause: String },
    #[error("stopped because rank {rank} failed: {message}")]
    Failed { rank: usize, message: String },
    /// `ranks` is empty where there is no telling which are to blame.
    #[error("{} did not answer within the time limit of {} s", list(ranks), limit.as_secs_f64())]
    Stalled { ranks: Vec<usize>, limit: Duration },
    /// The ranks hold different artifacts, or do not agree on what to do next.
    #[error("{0}")]
    Mismatch(String),
    #[error("the ranks have finished, or lost touch after an earlier failure")]
    Closed,
}

fn list(ranks: &[usize]) -> String {
    match ranks {
        [] => "another rank".to_owned(),
        [rank] => format!("rank {rank}"),
        _ => format!("ranks {}", ranks.iter().map(usize::to_string).collect::<Vec<_>>().join(", ")),
    }
}
