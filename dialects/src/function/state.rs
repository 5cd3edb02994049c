//! A program's entries, and the state that they keep between calls.

use melior::ir::Attribute;

use super::Function;
use crate::Result;
use crate::ir::{Block, Op};

impl<'c> Function<'c> {
    /// On a function: it is one of those that an artifact can run.
    pub const ENTRY: &'static str = "dyn.entry";
    /// On a state input: its first axis is this one of the state that users see.
    pub const OUTER_AXIS: &'static str = "dyn.outer_axis";

    /// The functions that an artifact can run, [`main`](Self::main) first.
    pub fn entries(module: Op<'c>) -> Result<Vec<Self>> {
        let main = Self::main(module)?;
        let others = Self::all(module).into_iter().filter(|&other| other != main && other.op().has(Self::ENTRY));
        Ok(std::iter::once(main).chain(others).collect())
    }

    pub fn with_body(block: Block<'c>) -> Option<Self> {
        Some(Self(block.parent(), None)).filter(|function| function.op().name() == "func.func")
    }

    pub fn is_state(self, input: usize) -> bool {
        self.input_attribute::<Attribute>(input, Self::STATE).is_some()
    }

    /// Whether the input is state with no initial value.
    pub fn is_blank(self, input: usize) -> bool {
        self.input_attribute::<()>(input, Self::STATE).is_some()
    }

    pub fn outer_axis(self, input: usize) -> usize {
        self.input_attribute::<i64>(input, Self::OUTER_AXIS).map_or(0, |axis| axis as usize)
    }

    /// Takes an item for each axis of an input, and orders them as users see its axes.
    pub fn in_users_order<T>(self, input: usize, mut items: Vec<T>) -> Vec<T> {
        if let Some(moved) = items.get_mut(..=self.outer_axis(input)) {
            moved.rotate_left(1);
        }
        items
    }

    /// The input whose new value a result is.
    pub fn updated_input(self, result: usize) -> Option<usize> {
        self.result_attribute::<i64>(result, Self::UPDATES).map(|input| input as usize)
    }

    /// The number of each result that updates an input, and that of the input.
    pub fn updates(self) -> Vec<(usize, usize)> {
        let results = self.body().terminator().map_or(0, Op::operand_count);
        (0..results).filter_map(|result| Some((result, self.updated_input(result)?))).collect()
    }

    /// Each result's own name, or else that of the input that it updates, or else `out0`, `out1` and so on.
    pub fn result_names(self) -> Vec<String> {
        let mut ordinary = 0..;
        let name = |result| {
            let numbered = || format!("out{}", ordinary.next().unwrap_or(0));
            let default = self.updated_input(result).map_or_else(numbered, |input| self.input_name(input));
            self.result_attribute(result, Self::NAME).unwrap_or(default)
        };
        (0..self.results().len()).map(name).collect()
    }
}
