//! The transfers between ranks.

use dynopt_dialects::Result;
use dynopt_dialects::ir::Op;

use super::Reporter;
use super::report::Communication;

impl Reporter<'_> {
    /// `None` for a program that is not partitioned.
    pub(super) fn communication(&mut self, _module: Op<'_>) -> Result<Option<Communication>> {
        Ok(None)
    }
}
