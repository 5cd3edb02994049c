//! The entries of a pipeline.

use dynopt_dialects::ir::{Op, UpstreamPass};
use dynopt_dialects::{Function, Result};

use super::{PassOption, Settings, UserPass};
use crate::PassContext;

/// An entry of the pass table.
pub struct Pass {
    pub name: &'static str,
    pub summary: &'static str,
    /// The pass that puts the IR in the form that this one takes. It runs first, unless it has already.
    pub needs: Option<&'static Pass>,
    /// A pass whose work this one undoes.
    pub undoes: Option<&'static Pass>,
    pub options: &'static [PassOption],
    /// The program is correct without any of its rewrites, so a limit on rewrites may stop it anywhere.
    pub is_optional: bool,
    pub action: Action,
}

pub type FunctionPass = fn(Function<'_>, &mut PassContext) -> Result<()>;

pub enum Action {
    /// Runs on each `dyn` function.
    Function(FunctionPass),
    Module(fn(Op<'_>, &mut PassContext) -> Result<()>),
}

impl Pass {
    /// What it needs, what that needs, and so on.
    pub fn builds_on(&self) -> impl Iterator<Item = &'static Pass> + use<> {
        std::iter::successors(self.needs, |needed| needed.needs)
    }
}

#[derive(Clone)]
pub enum Step {
    Ours(&'static Pass, Settings),
    User(UserPass, Settings),
    Upstream(UpstreamPass),
    /// Runs the steps until a round changes nothing, or `limit` rounds have run.
    Repeat {
        steps: Vec<Step>,
        limit: u64,
    },
}

impl Step {
    pub(super) const REPEAT: &str = "repeat";

    pub fn name(&self) -> &str {
        match self {
            Self::Ours(pass, _) => pass.name,
            Self::User(pass, _) => &pass.name,
            Self::Upstream(pass) => pass.name(),
            Self::Repeat { .. } => Self::REPEAT,
        }
    }

    pub fn summary(&self) -> &str {
        match self {
            Self::Ours(pass, _) => pass.summary,
            Self::User(pass, _) => &pass.summary,
            Self::Upstream(_) | Self::Repeat { .. } => "",
        }
    }

    pub fn options(&self) -> &[PassOption] {
        match self {
            Self::Ours(pass, _) => pass.options,
            Self::User(pass, _) => &pass.options,
            Self::Upstream(_) | Self::Repeat { .. } => &[],
        }
    }

    /// The passes in some steps, with each repetition written once.
    pub fn flatten(steps: &[Self]) -> Vec<&Self> {
        let mut passes = Vec::new();
        for step in steps {
            match step {
                Self::Repeat { steps, .. } => passes.extend(Self::flatten(steps)),
                pass => passes.push(pass),
            }
        }
        passes
    }
}
