//! Matches what a caller gives with what a program takes, and explains any difference.

use std::fmt;

use dynopt_shapes::{Claim, Comparison, Expr, SolveError, SolveFailure, solve_dims};

use crate::manifest::{Check, Dim, Input};
use crate::{ConvertError, Manifest, RunError, Tensor};

/// Why some inputs do not suit a program.
// Callers may match all its variants, so it gains none. `RunError` can.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum InputError {
    #[error("missing input {}{}; it takes\n  {}", quoted(missing), unused_note(unused), expected.join("\n  "))]
    Missing { missing: Vec<String>, unused: Vec<String>, expected: Vec<String> },
    #[error("the program takes {expected} input{}, but got {given}", if *expected == 1 { "" } else { "s" })]
    Count { expected: usize, given: usize },
    #[error(
        "input '{name}' has rank {} (shape {given:?}), but must have rank {} (shape [{}])",
        given.len(), expected.len(), expected.join(", ")
    )]
    Rank { name: String, given: Vec<usize>, expected: Vec<String> },
    #[error("input '{name}' {cause}")]
    Type { name: String, cause: ConvertError },
    /// A size breaks a constraint or an assumption, or disagrees with another.
    #[error("{0}")]
    Size(String),
}

fn quoted(names: &[String]) -> String {
    names.iter().map(|name| format!("'{}'", name.escape_debug())).collect::<Vec<_>>().join(", ")
}

fn unused_note(unused: &[String]) -> String {
    const SHOWN: usize = 8;
    match unused.len() {
        0 => String::new(),
        1..=SHOWN => format!(" (given {}, which the program does not take)", quoted(unused)),
        _ => format!(" (given {} and more, which the program does not take)", quoted(&unused[..SHOWN])),
    }
}

/// One axis of an input. Prints as `input_ids[1]`, or as `state cache[2]`.
#[derive(Clone, Copy)]
pub(crate) struct Axis<'a> {
    input: &'a Input,
    number: usize,
}

impl<'a> Axis<'a> {
    pub fn size(self) -> &'a Expr {
        &self.input.shape[self.number]
    }
}

impl fmt::Display for Axis<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}[{}]", self.input.state.map_or("", |_| "state "), self.input.name, self.number)
    }
}

impl Input {
    /// [`Tensor::convert`] to this input's type, with an error that names the input.
    pub fn convert(&self, tensor: &Tensor) -> Result<Tensor, InputError> {
        tensor.convert_to(self.element_type()).map_err(|cause| InputError::Type { name: self.name.clone(), cause })
    }

    /// As [`Self::convert`], with an error that can name the wider unsigned integers too.
    #[doc(hidden)]
    pub fn admit(&self, tensor: &Tensor) -> Result<Tensor, RunError> {
        let (from, to) = (tensor.element_type(), self.element_type());
        self.convert(tensor).map_err(|error| match error {
            InputError::Type { name, cause } if from.is_wide_unsigned() || to.is_wide_unsigned() => {
                RunError::InputType { name, problem: cause.between(from, to) }
            }
            error => error.into(),
        })
    }

    fn sizes_as_text(&self) -> Vec<String> {
        self.shape.iter().map(Expr::to_string).collect()
    }
}

/// Prints as `input_ids: int64 [batch, seq]`.
impl fmt::Display for Input {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {} [{}]", self.name, self.element_type(), self.sizes_as_text().join(", "))
    }
}

impl Manifest {
    /// The position in `names` of each user input; `None` for one that is left to its default. Other names matter
    /// only to explain a missing input.
    pub fn find_inputs(&self, names: &[&str]) -> Result<Vec<Option<usize>>, InputError> {
        let position = |input: &Input| names.iter().position(|name| *name == input.name);
        let missing = self.user_inputs().filter(|input| position(input).is_none() && input.default.is_none());
        let missing: Vec<_> = missing.map(|input| input.name.clone()).collect();
        if missing.is_empty() {
            return Ok(self.user_inputs().map(position).collect());
        }
        let unused = names.iter().filter(|&&name| self.user_inputs().all(|input| input.name != name));
        Err(InputError::Missing {
            missing,
            unused: unused.map(|name| name.to_string()).collect(),
            expected: self.user_inputs().map(Input::to_string).collect(),
        })
    }

    /// The value of each dim for user inputs of these shapes, if they meet every constraint and assumption.
    /// Data-dependent dims are 0. So are those that only state gives, and nothing that involves them is checked.
    pub fn solve_dims(&self, shapes: &[impl AsRef<[usize]>]) -> Result<Vec<i64>, InputError> {
        let mut sizes = Vec::new();
        self.user_sizes(shapes.iter().map(AsRef::as_ref), &mut sizes)?;
        sizes.resize(self.axes().count(), None);
        self.solve(&sizes, false)
    }

    /// `sizes` has an item for each of [`axes`](Self::axes). A dim that they leave open is 0, and is checked only if
    /// this is for a call.
    pub(crate) fn solve(&self, sizes: &[Option<i64>], is_call: bool) -> Result<Vec<i64>, InputError> {
        let known: Vec<_> = self.axes().zip(sizes).filter_map(|(axis, &size)| Some((axis, size?))).collect();
        let entries: Vec<_> = known.iter().map(|(axis, size)| (self.without_fixed_dims(axis.size()), *size)).collect();
        let solved = match solve_dims(&entries) {
            Err(SolveError { reason: SolveFailure::Undetermined { .. }, .. })
                if !is_call && known.len() < sizes.len() =>
            {
                Default::default()
            }
            outcome => outcome.map_err(|error| InputError::Size(explain_mismatch(error, &known)))?,
        };
        let is_checked = |dim: &Dim| {
            !dim.data_dependent
                && (is_call || solved.contains_key(&dim.name) || dim.constraint.single_value().is_some())
        };
        let value_for = |dim: &Dim| {
            let fixed = dim.constraint.single_value().filter(|_| !dim.data_dependent);
            let value = solved.get(&dim.name).copied().or(fixed).unwrap_or(0);
            if is_checked(dim) { self.check_constraint(dim, value, sizes).map(|()| value) } else { Ok(value) }
        };
        let dims = self.dims.iter().map(value_for).collect::<Result<Vec<_>, _>>()?;
        let open: Vec<_> = self.dims.iter().filter(|dim| !is_checked(dim)).collect();
        let is_decided = |claim: &&Claim| open.iter().all(|dim| !claim.dims().contains(&dim.name));
        self.assumptions.iter().filter(is_decided).try_for_each(|claim| self.check_assumption(claim, &dims))?;
        Ok(dims)
    }

    /// The sizes of the output or state called `name`.
    pub(crate) fn shape_at(&self, name: &str, shape: &[Expr], dims: &[i64]) -> Result<Vec<usize>, RunError> {
        let evaluate = |(axis, size): (usize, &Expr)| {
            let cause = match size.eval(&|name| self.value_of(name, dims)) {
                Ok(value) if value >= 0 => return Ok(value as usize),
                Ok(value) => format!("it comes to {value}"),
                Err(error) => error.to_string(),
            };
            Err(RunError::OutputSize { name: name.to_owned(), axis, size: size.to_string(), cause })
        };
        shape.iter().enumerate().map(evaluate).collect()
    }

    pub(crate) fn explain_check(&self, check: &Check, value: i64, limit: i64, dims: &[i64]) -> String {
        let message = check.message.replace("{value}", &value.to_string()).replace("{limit}", &limit.to_string());
        message + &check.claim.as_ref().map(|claim| self.where_clause(claim, dims)).unwrap_or_default()
    }

    /// Replaces the dims that can have only one value.
    pub(crate) fn without_fixed_dims(&self, size: &Expr) -> Expr {
        size.substitute(&|name| self.dims[self.position_of(name)?].constraint.single_value().map(Expr::int))
    }

    pub(crate) fn position_of(&self, dim: &str) -> Option<usize> {
        self.dims.iter().position(|candidate| candidate.name == dim)
    }

    pub(crate) fn value_of(&self, dim: &str, dims: &[i64]) -> Option<i64> {
        self.position_of(dim).map(|position| dims[position])
    }

    /// Those of the user's inputs, and then those of the state.
    pub(crate) fn axes(&self) -> impl Iterator<Item = Axis<'_>> {
        let inputs = self.user_inputs().chain(self.inputs.iter().filter(|input| input.state.is_some()));
        inputs.flat_map(|input| (0..input.shape.len()).map(move |number| Axis { input, number }))
    }

    /// Replaces `sizes` by the actual size of each axis of the user's inputs.
    pub(crate) fn user_sizes<'s>(
        &self,
        shapes: impl ExactSizeIterator<Item = &'s [usize]> + Clone,
        sizes: &mut Vec<Option<i64>>,
    ) -> Result<(), InputError> {
        let expected = self.user_inputs().count();
        if shapes.len() != expected {
            return Err(InputError::Count { expected, given: shapes.len() });
        }
        for (input, shape) in self.user_inputs().zip(shapes.clone()) {
            if shape.len() != input.shape.len() {
                let (name, given) = (input.name.clone(), shape.to_vec());
                return Err(InputError::Rank { name, given, expected: input.sizes_as_text() });
            }
        }
        sizes.clear();
        for (&size, axis) in shapes.flatten().zip(self.axes()) {
            let overflows = |_| InputError::Size(format!("{axis} is {size}, which overflows"));
            sizes.push(Some(i64::try_from(size).map_err(overflows)?));
        }
        Ok(())
    }

    /// The axis that best shows where a dim's value comes from, and its position among the axes.
    fn source_of(&self, dim: &str) -> Option<(usize, Axis<'_>)> {
        let carriers = self.axes().enumerate().filter(|(_, axis)| axis.size().dims().contains(dim));
        carriers.min_by_key(|(_, axis)| (axis.size().as_dim().is_none(), axis.size().dims().len()))
    }

    fn check_constraint(&self, dim: &Dim, value: i64, sizes: &[Option<i64>]) -> Result<(), InputError> {
        dim.constraint.check(value).map_err(|violation| {
            let subject = match self.source_of(&dim.name) {
                Some((_, axis)) if axis.size().as_dim().is_some() => format!("{axis} is"),
                Some((position, axis)) if let Some(size) = sizes[position] => {
                    format!("{axis} is {size}, which makes {}", dim.name)
                }
                _ => format!("{} is", dim.name),
            };
            InputError::Size(format!("{subject} {value}, but {violation}"))
        })
    }

    fn check_assumption(&self, claim: &Claim, dims: &[i64]) -> Result<(), InputError> {
        let trouble = match claim.eval(&|name| self.value_of(name, dims)) {
            Ok(true) => return Ok(()),
            Ok(false) if self.is_size_one_guard(claim, dims) => {
                ". If tracing left this guard, and the model itself does not branch on the size, compile with \
                 Options::ignore_size_one_guards(true)"
                    .to_owned()
            }
            Ok(false) => String::new(),
            Err(error) => format!(": {error}"),
        };
        Err(InputError::Size(format!("the program needs {claim}{}{trouble}", self.where_clause(claim, dims))))
    }

    /// Whether a false claim only says that a size is not 0 or 1, as tracing does to settle a layout or a broadcast.
    fn is_size_one_guard(&self, claim: &Claim, dims: &[i64]) -> bool {
        let value_of = |name: &str| self.value_of(name, dims);
        let Claim::Compare(comparison, left, right) = claim else { return false };
        match (comparison, left.as_int(), right.as_int()) {
            (Comparison::Ne, ..) => {
                let mut values = claim.dims().into_iter().filter_map(|dim| value_of(&dim)).chain(left.eval(&value_of));
                values.any(|value| matches!(value, 0 | 1))
            }
            (Comparison::Ge, _, Some(2)) | (Comparison::Gt, _, Some(1)) => true,
            (Comparison::Le, Some(2), _) | (Comparison::Lt, Some(1), _) => true,
            _ => false,
        }
    }

    /// Such as ", where seq = 513 (from input_ids[1])". Empty for a claim without dims.
    fn where_clause(&self, claim: &Claim, dims: &[i64]) -> String {
        let describe = |name: String| {
            let position = self.position_of(&name)?;
            let origin = match self.source_of(&name) {
                Some((_, axis)) => format!(" (from {axis})"),
                None if self.dims[position].data_dependent => " (from the data)".to_owned(),
                None => String::new(),
            };
            Some(format!("{name} = {}{origin}", dims[position]))
        };
        let values: Vec<String> = claim.dims().into_iter().filter_map(describe).collect();
        if values.is_empty() { String::new() } else { format!(", where {}", values.join(", ")) }
    }
}

fn explain_mismatch(SolveError { entry, expr, size, reason }: SolveError, known: &[(Axis, i64)]) -> String {
    let reason = match reason {
        SolveFailure::Conflict { expected, others } => match others[..] {
            [] => format!("must be {expected}"),
            [other] if known[other].0.size() == &expr => format!("must equal {}, which is {expected}", known[other].0),
            _ => {
                let facts = others.iter().map(|&other| format!("{} is {}", known[other].0, known[other].1));
                format!("must be {expr} = {expected}, since {}", facts.collect::<Vec<_>>().join(" and "))
            }
        },
        reason => format!("must be {expr}, and {reason}"),
    };
    format!("{} is {size}, but {reason}", known[entry].0)
}
