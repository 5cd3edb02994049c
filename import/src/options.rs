//! What the caller of an import may choose.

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
