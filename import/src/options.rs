//! What the caller of an import may choose, and what it gets.

use dynopt_dialects::{Diagnostic, Weights};
use dynopt_options::Choices;

#[derive(Clone, Debug, Default)]
pub struct Options {
    pub choices: Choices,
    /// Each becomes a `dyn.custom`, even if dynopt has an op of that name.
    pub custom_ops: Vec<CustomOp>,
}

#[derive(Clone, Debug)]
pub struct CustomOp {
    /// `lib::op`, or `lib::op.overload`.
    pub name: String,
    pub annotation: Option<String>,
    pub has_effects: bool,
}

#[derive(Debug)]
pub struct Imported {
    /// The tensors that the program uses, tied ones once. Those left as inputs are here too, under the inputs' names.
    pub weights: Weights,
    pub warnings: Vec<Diagnostic>,
}
