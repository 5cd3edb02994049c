//! How state starts, lies in memory, and gets its next value.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::{Input, Manifest};

/// What a session must know of a state, besides its type.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct StateForm {
    /// For state that has no stored initial value, and holds zeros until it is first written: the size of each axis
    /// until then.
    pub blank: Option<Vec<BlankSize>>,
    /// This axis is stored before the others, so that what is appended along it is contiguous.
    pub outer_axis: usize,
    /// Set where this rank holds only a part of the state.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub piece: Option<Piece>,
}

/// Where one rank's part of a state lies in the whole.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Piece {
    /// The shape of the whole.
    pub whole: Vec<usize>,
    /// The position of the part's first element.
    pub start: Vec<usize>,
}

impl StateForm {
    #[doc(hidden)]
    #[must_use]
    pub fn with_piece(self, whole_and_start: Option<[Vec<i64>; 2]>) -> Self {
        let unsigned = |numbers: Vec<i64>| numbers.into_iter().map(|number| number as usize).collect();
        let piece = |[whole, start]: [Vec<i64>; 2]| Piece { whole: unsigned(whole), start: unsigned(start) };
        Self { piece: whole_and_start.map(piece), ..self }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum BlankSize {
    Zero,
    /// That of an axis of another input, which is not state.
    Like {
        input: usize,
        axis: usize,
    },
    /// Whatever the dims make it. A dim that nothing gives is 0.
    Free,
}

/// Where generated code puts an output that updates an input.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Written {
    /// In a buffer of its own.
    #[default]
    Anew,
    /// After the input's bytes, with which the output's buffer starts.
    Appended,
    /// Over the input. The code does not ask for the output's buffer.
    InPlace,
}

/// The launch of a kernel is only noted. It takes place once the outcome of the call is known, and cannot be cancelled.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Deferred {
    /// Such kernels run in their order if the call succeeds. The others run if it fails, from the last step back.
    pub on_success: bool,
    /// The kernels of one step always run in their order.
    #[serde(default)]
    pub step: usize,
    /// How many arguments it has.
    pub words: usize,
}

impl Deferred {
    #[doc(hidden)]
    pub fn new(on_success: bool, step: usize, words: usize) -> Self {
        Self { on_success, step, words }
    }
}

impl Manifest {
    /// The position of each output that is the new value of a state, and that of the state among the inputs.
    pub(crate) fn state_updates(&self) -> impl Iterator<Item = (usize, usize)> {
        let updates = self.outputs.iter().enumerate().filter_map(|(index, output)| Some((index, output.updates?)));
        updates.filter(|&(_, input)| self.inputs[input].state.is_some())
    }
}

impl Input {
    pub(crate) fn static_shape(&self) -> Option<Vec<usize>> {
        self.shape.iter().map(|size| usize::try_from(size.eval(&|_| None).ok()?).ok()).collect()
    }

    /// Whether a state of this shape has not grown yet.
    pub(crate) fn is_empty_at(&self, shape: &[usize]) -> bool {
        let blank = self.form.blank.iter().flatten().zip(shape);
        let mut growing = blank.filter(|(blank, _)| **blank == BlankSize::Zero).peekable();
        growing.peek().is_some() && growing.all(|(_, &size)| size == 0)
    }

    /// The bytes of the weight section that a state starts out as.
    pub(crate) fn initial_bytes(&self) -> Option<Range<usize>> {
        let start = usize::try_from(self.state.filter(|_| self.form.blank.is_none())?).ok()?;
        Some(start..start.checked_add(self.dtype.bytes_for(&self.static_shape()?)?)?)
    }
}
