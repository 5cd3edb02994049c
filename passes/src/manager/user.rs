//! Passes and checks from outside the compiler.

use std::fmt;
use std::sync::Arc;

use dynopt_dialects::{Function, Result};

use super::PassOption;
use crate::PassContext;

type Run = dyn for<'c> Fn(Function<'c>, &mut PassContext) -> Result<()> + Send + Sync;
type Inspect = dyn for<'c> Fn(Function<'c>) -> Result<()> + Send + Sync;

/// A pass of your own. It runs on each function, whose shapes have been inferred, and its result is verified.
#[derive(Clone)]
pub struct UserPass {
    pub(super) name: String,
    pub(super) summary: String,
    pub(super) options: Vec<PassOption>,
    pub(super) after: Vec<String>,
    pub(super) before: Vec<String>,
    pub(super) is_on_request: bool,
    pub(super) run: Arc<Run>,
}

impl UserPass {
    /// The name is the pass's flag: lower-case letters, digits and dashes.
    pub fn new(
        name: impl Into<String>,
        summary: impl Into<String>,
        run: impl for<'c> Fn(Function<'c>, &mut PassContext) -> Result<()> + Send + Sync + 'static,
    ) -> Self {
        let (name, summary, run) = (name.into(), summary.into(), Arc::new(run));
        Self { name, summary, options: Vec::new(), after: Vec::new(), before: Vec::new(), is_on_request: false, run }
    }

    /// Declares an option, which the pass reads with `context.option(name)`. A value must be of the default's kind.
    #[must_use]
    pub fn option(mut self, name: &str, default: &str, summary: &str) -> Self {
        let [name, default, summary] = [name, default, summary].map(|text| text.to_owned().into());
        self.options.push(PassOption { name, default, summary });
        self
    }

    /// Where both run, this pass must come after that one. A compile runs it as early as such constraints allow.
    #[must_use]
    pub fn after(mut self, pass: impl Into<String>) -> Self {
        self.after.push(pass.into());
        self
    }

    /// Where both run, this pass must come before that one.
    #[must_use]
    pub fn before(mut self, pass: impl Into<String>) -> Self {
        self.before.push(pass.into());
        self
    }

    /// Leaves it out of a compile, so that it runs only where a command line names it.
    #[must_use]
    pub fn on_request(mut self) -> Self {
        self.is_on_request = true;
        self
    }
}

impl fmt::Debug for UserPass {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("UserPass").field(&self.name).finish()
    }
}

/// A condition that each function must meet, at the start and after every pass.
#[derive(Clone)]
pub struct UserCheck {
    pub name: String,
    pub inspect: Arc<Inspect>,
}

impl fmt::Debug for UserCheck {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("UserCheck").field(&self.name).finish()
    }
}
