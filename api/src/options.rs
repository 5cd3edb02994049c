//! What a user may choose about a compile.

use std::sync::Arc;

use dynopt_dialects::{Function, Result};
use dynopt_options::Choices;
use dynopt_passes::dist::Policy;
use dynopt_passes::manager::{UserCheck, UserPass};
use dynopt_runtime::{CancelToken, CustomOp};

/// Choices for [`compile`](crate::compile). Each is checked then.
#[derive(Clone, Debug, Default)]
pub struct Options {
    /// The options that are plain values.
    pub(crate) choices: Choices,
    pub(crate) custom_ops: Vec<CustomOp>,
    pub(crate) custom_policy: Option<Arc<dyn Policy>>,
    pub(crate) passes: Vec<UserPass>,
    pub(crate) checks: Vec<UserCheck>,
    pub(crate) cancel: CancelToken,
}

impl Options {
    dynopt_options::option_methods!();

    /// Declares a custom op, so that a `.pt2` file may call it. If it has a function,
    /// [`Artifact::load`](crate::Artifact::load) gives that to the program.
    #[must_use]
    pub fn custom_op(mut self, op: &CustomOp) -> Self {
        self.custom_ops.push(op.clone());
        self
    }

    /// Partitions by a policy of your own, instead of [`policy`](Self::policy). Such a compile is never cached.
    #[must_use]
    pub fn custom_policy(mut self, policy: impl Policy + 'static) -> Self {
        self.custom_policy = Some(Arc::new(policy));
        self
    }

    /// Adds a pass to every compile, which is then never cached.
    #[must_use]
    pub fn pass(mut self, pass: UserPass) -> Self {
        self.passes.push(pass);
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
        self.checks.push(UserCheck { name: name.into(), inspect: Arc::new(inspect) });
        self
    }

    /// Once the token is cancelled, a compile with these options fails at once with
    /// [`ErrorCode::Cancelled`](crate::ErrorCode::Cancelled), and writes nothing.
    #[must_use]
    pub fn cancel_token(mut self, token: &CancelToken) -> Self {
        self.cancel = token.clone();
        self
    }

    /// For the command, C and Python, which set options by name.
    #[doc(hidden)]
    pub fn choices_mut(&mut self) -> &mut Choices {
        &mut self.choices
    }

    /// Whether the compile runs a pass, a check or a policy of the user's. No cache key or flag can stand for those.
    pub(crate) fn has_user_code(&self) -> bool {
        !self.passes.is_empty() || !self.checks.is_empty() || self.custom_policy.is_some()
    }
}
