//! What a user may choose about a compile.

use std::sync::Arc;

use dynopt_runtime::CustomOp;

use crate::partition::{Policy, RankOptions};

/// Choices for [`compile`](crate::compile). Each is checked then.
#[derive(Clone, Debug, Default)]
pub struct Options {
    pub(crate) dims: Vec<(String, String)>,
    pub(crate) assumptions: Vec<String>,
    pub(crate) target: Option<String>,
    pub(crate) cpu: Option<String>,
    pub(crate) weights_as_inputs: bool,
    pub(crate) ignore_size_one_guards: bool,
    pub(crate) custom_ops: Vec<CustomOp>,
    pub(crate) ranks: RankOptions,
    pub(crate) products: Option<String>,
    pub(crate) extensions: crate::extension::Extensions,
}

impl Options {
    /// Adds a constraint, such as `and(mul(8),max(512))`, to a dim or to an input's axis, such as `input_ids[1]`.
    #[must_use]
    pub fn dim(mut self, name: impl Into<String>, constraint: impl Into<String>) -> Self {
        self.dims.push((name.into(), constraint.into()));
        self
    }

    /// Adds a claim that every call must meet, such as `x[0] == y[0]`.
    #[must_use]
    pub fn assume(mut self, claim: impl Into<String>) -> Self {
        self.assumptions.push(claim.into());
        self
    }

    /// Where the kernels run: `cpu`, which is the default, or an NVIDIA GPU such as `sm_80`.
    #[must_use]
    pub fn target(mut self, name: impl Into<String>) -> Self {
        self.target = Some(name.into());
        self
    }

    /// The CPU to compile for, by its LLVM name. The default is `native`.
    #[must_use]
    pub fn cpu(mut self, name: impl Into<String>) -> Self {
        self.cpu = Some(name.into());
        self
    }

    /// Drops the conditions of a `.pt2` file that only keep a size from being 0 or 1. If the model's own code took
    /// another path at such a size, its result there is wrong.
    #[must_use]
    pub fn ignore_size_one_guards(mut self, enabled: bool) -> Self {
        self.ignore_size_one_guards = enabled;
        self
    }

    /// Declares a custom op, so that a `.pt2` file may call it. If it has a function,
    /// [`Artifact::load`](crate::Artifact::load) gives that to the program.
    #[must_use]
    pub fn custom_op(mut self, op: &CustomOp) -> Self {
        self.custom_ops.push(op.clone());
        self
    }

    /// How f32 products are computed: `f32`, the default; `direct`, which rules out Winograd's method for convolutions;
    /// or `bf16`, which rounds their operands to 8 bits, and is faster on a CPU with `avx512_bf16`.
    #[must_use]
    pub fn products(mut self, name: impl Into<String>) -> Self {
        self.products = Some(name.into());
        self
    }

    /// Partitions the program across this many processes.
    #[must_use]
    pub fn ranks(mut self, count: usize) -> Self {
        self.ranks.ranks = Some(count);
        self
    }

    /// How to partition it: `auto`, which is the default, `data`, `tensor` or `pipeline`.
    #[must_use]
    pub fn policy(mut self, name: impl Into<String>) -> Self {
        self.ranks.policy = Some(name.into());
        self
    }

    /// Partitions by a policy of your own instead. Such a compile is never cached.
    #[must_use]
    pub fn custom_policy(mut self, policy: impl Policy + 'static) -> Self {
        self.ranks.custom_policy = Some(Arc::new(policy));
        self
    }

    /// In how many parts the batch goes through the stages of a pipeline.
    #[must_use]
    pub fn micro_batches(mut self, count: usize) -> Self {
        self.ranks.micro_batches = Some(count);
        self
    }

    /// Refuses a plan that is estimated to need more than this on one rank, at the largest sizes.
    #[must_use]
    pub fn memory_limit(mut self, bytes: u64) -> Self {
        self.ranks.memory_limit = Some(bytes);
        self
    }

    /// Makes the weights inputs of the artifact, instead of storing them in it.
    #[must_use]
    pub fn weights_as_inputs(mut self, enabled: bool) -> Self {
        self.weights_as_inputs = enabled;
        self
    }
}
