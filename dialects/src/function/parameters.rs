//! The inputs that are a model's parameters, and the pieces in which ranks hold them.

use super::Function;

impl Function<'_> {
    /// On an input: a policy takes it for a weight. If it is state, it lives on the ranks that update it.
    pub const PARAMETER: &'static str = "dyn.parameter";
    /// On a rank's state input: the shape of the whole state, and then where this piece starts along each axis.
    pub const PIECE: &'static str = "dist.piece";
    /// On a rank's function: it has inputs and results of its own, whose dims need not be those of other ranks.
    pub const LOCAL: &'static str = "dist.local";

    pub fn is_parameter(self, input: usize) -> bool {
        self.input_attribute::<()>(input, Self::PARAMETER).is_some()
    }

    /// Whether the input is a parameter that the function keeps and updates, as training does.
    pub fn is_trained(self, input: usize) -> bool {
        self.is_parameter(input) && self.is_state(input)
    }

    pub fn trains(self) -> bool {
        (0..self.body().argument_count()).any(|input| self.is_trained(input))
    }

    /// The whole shape and the start, as [`Self::PIECE`] has them.
    pub fn piece(self, input: usize) -> Option<[Vec<i64>; 2]> {
        let numbers = self.input_attribute::<Box<[i64]>>(input, Self::PIECE)?;
        let (whole, start) = numbers.split_at(numbers.len() / 2);
        Some([whole.to_vec(), start.to_vec()])
    }
}
