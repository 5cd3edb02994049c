//! Passes and checks of a user's own.

use std::sync::Arc;

use dynopt_dialects::{Function, Result};
use dynopt_passes::manager::{UserCheck, UserPass};

use crate::Options;

#[derive(Clone, Debug, Default)]
pub(crate) struct Extensions {
    pub passes: Vec<UserPass>,
    pub checks: Vec<UserCheck>,
}

impl Extensions {
    /// No hash tells what a closure does, so only then may a compile be cached.
    pub fn is_empty(&self) -> bool {
        self.passes.is_empty() && self.checks.is_empty()
    }
}

impl Options {
    /// Adds a pass to every compile, which is then never cached.
    #[must_use]
    pub fn pass(mut self, pass: UserPass) -> Self {
        self.extensions.passes.push(pass);
        self
    }

    /// Adds a check of each function, made at the start and after every pass. Its error ends the compile, which is
    /// never cached.
    #[must_use]
    pub fn check(
        mut self,
        name: impl Into<String>,
        inspect: impl for<'c> Fn(Function<'c>) -> Result<()> + Send + Sync + 'static,
    ) -> Self {
        self.extensions.checks.push(UserCheck { name: name.into(), inspect: Arc::new(inspect) });
        self
    }
}
