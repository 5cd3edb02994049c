//! Functions of the host that compiled code calls.

pub mod foreign;
mod invoke;
mod plugin;

use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

pub(crate) use invoke::perform;
pub use plugin::PluginError;

use crate::{DType, Tensor};

type AnyError = Box<dyn std::error::Error + Send + Sync>;
type Function = dyn Fn(CustomCall) -> Result<Vec<Tensor>, AnyError> + Send + Sync;

/// An op that dynopt does not have. The compiler needs its annotation, and the runtime its function.
#[derive(Clone)]
pub struct CustomOp {
    name: String,
    annotation: Option<String>,
    has_effects: bool,
    function: Option<Arc<Function>>,
}

// A panic of the function is caught where it is called.
impl UnwindSafe for CustomOp {}
impl RefUnwindSafe for CustomOp {}

impl CustomOp {
    /// `name` is the one that `dyn.custom` gives, or PyTorch's, such as `mylib::blur`.
    pub fn new(name: impl Into<String>) -> Self {
        Self { name: name.into(), annotation: None, has_effects: false, function: None }
    }

    /// How the shapes of its results follow from those of its inputs, such as `m k+, k+ n -> m n`.
    #[must_use]
    pub fn annotation(mut self, annotation: impl Into<String>) -> Self {
        self.annotation = Some(annotation.into());
        self
    }

    /// An op with effects is called even if nothing uses its results.
    #[must_use]
    pub fn effects(mut self, has_effects: bool) -> Self {
        self.has_effects = has_effects;
        self
    }

    /// What computes its results. It runs on the thread that called the program, so perhaps on several at once.
    #[must_use]
    pub fn function(
        mut self,
        function: impl Fn(CustomCall) -> Result<Vec<Tensor>, AnyError> + Send + Sync + 'static,
    ) -> Self {
        self.function = Some(Arc::new(function));
        self
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// The annotation, and whether it has effects.
    #[doc(hidden)]
    pub fn declaration(&self) -> (Option<&str>, bool) {
        (self.annotation.as_deref(), self.has_effects)
    }

    /// The last of `ops` that has a function for this name.
    #[doc(hidden)]
    pub fn implementing<'a>(name: &str, ops: &'a [Self]) -> Option<&'a Self> {
        ops.iter().rfind(|op| op.name == name && op.function.is_some())
    }
}

/// Shows all that matters to a compile, and no more: the cache's key is made of it.
impl fmt::Debug for CustomOp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { name, annotation, has_effects, function: _ } = self;
        f.debug_tuple("CustomOp").field(name).field(annotation).field(has_effects).finish()
    }
}

/// What a custom op's function is given.
#[derive(Debug)]
#[non_exhaustive]
pub struct CustomCall {
    /// Copies in host memory, which the function may change or return.
    pub inputs: Vec<Tensor>,
    /// The other arguments, in the order of their names.
    pub keywords: Vec<(String, Keyword)>,
    /// What it must return.
    pub results: Vec<ResultType>,
}

impl CustomCall {
    pub fn keyword(&self, name: &str) -> Option<&Keyword> {
        self.keywords.iter().find_map(|(key, value)| (key == name).then_some(value))
    }
}

/// An argument of a custom op that is not a tensor.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Keyword {
    None,
    Bool(bool),
    Int(i64),
    Float(f64),
    Text(String),
    Ints(Vec<i64>),
    Floats(Vec<f64>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ResultType {
    pub dtype: DType,
    /// `None` for a size that the op decides.
    pub shape: Vec<Option<usize>>,
}

/// Prints as `float32 [4, ?]`.
impl fmt::Display for ResultType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let size = |size: &Option<usize>| size.map_or("?".to_owned(), |size| size.to_string());
        write!(f, "{} [{}]", self.dtype, self.shape.iter().map(size).collect::<Vec<_>>().join(", "))
    }
}

/// Why a custom op gave no results. Reads as the rest of a sentence about the op.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum CustomError {
    #[error("has no function: register one, or load a plugin that has it")]
    Missing,
    /// With the error that the function returned.
    #[error("failed: {0}")]
    Failed(AnyError),
    #[error("panicked: {0}")]
    Panicked(String),
    /// The results do not fit the annotation, or a size breaks its constraint.
    #[error("{0}")]
    Results(String),
}
