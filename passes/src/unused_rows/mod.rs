//! Computes only the rows that a result depends on.
//!
//! A *row* is all that belongs to one position of one sequence. A sweep from the results back to the inputs finds the
//! values of which only some rows are read. Their ops are then made again on tensors that hold only those rows, and the
//! old ones die. [`narrow_rows`] does that for a few positions of each sequence, and [`remove_padding`] for the
//! positions that masks choose as the program runs.

mod flow;
mod layout;
mod narrow;
mod needs;
mod padding;
mod program;
mod unwanted;

use dynopt_dialects::Origin;
use dynopt_dialects::ir::Op;

pub use narrow::narrow_rows;
pub use padding::{PADDING_OPTIONS, remove_padding};
pub use unwanted::zero_padding;

/// What became of some rows, for `--explain`.
#[derive(Clone, Debug)]
pub struct RowsNote {
    pub outcome: RowsOutcome,
    pub text: String,
    pub function: String,
    /// The name of the op that it is about.
    pub op: String,
    pub origins: Vec<Origin>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RowsOutcome {
    Packed,
    Narrowed,
    Kept,
}

impl RowsNote {
    fn new(outcome: RowsOutcome, op: Op<'_>, text: String) -> Self {
        let origins = if op.is_ours() { op.origins() } else { Vec::new() };
        let function = op.block().and_then(|body| body.parent().get("sym_name")).unwrap_or_default();
        Self { outcome, text, function, op: op.name().to_owned(), origins }
    }
}

fn products(count: usize) -> String {
    if count == 1 { "1 product runs".to_owned() } else { format!("{count} products run") }
}
