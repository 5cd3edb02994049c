//! The keys from which a program's random ops draw.

use std::cell::{Cell, OnceCell};

use dynopt_dialects::{Element, Function, Result, TensorType};

use crate::layers::random::{RANDOM_KEY, derive};
use crate::tensor::{Emitter, Tensor};

/// A function gets its key as an input only once some op has drawn from it.
pub struct Noise<'e> {
    function: Function<'e>,
    is_seeded: bool,
    key: OnceCell<Tensor<'e>>,
    draws: Cell<i64>,
}

impl<'e> Noise<'e> {
    pub fn new(function: Function<'e>, is_seeded: bool) -> Self {
        Self { function, is_seeded, key: OnceCell::new(), draws: Cell::new(0) }
    }

    /// A key that no other op or call has.
    pub fn draw(&self, emit: &'e Emitter<'e>) -> Result<Tensor<'e>> {
        ensure!(
            self.is_seeded,
            "this is random: call model.eval() before the export, or let dynopt draw its own numbers with Options::seed(0)"
        );
        ensure!(!emit.is_in_loop(), "a random op cannot be inside a loop");
        let (function, scalar) = (self.function, TensorType::new(Element::I64, Vec::new()));
        let key = self.key.get_or_init(|| emit.wrap(function.add_input(RANDOM_KEY, &scalar, function.op().location())));
        self.draws.set(self.draws.get() + 1);
        Ok(derive(*key, self.draws.get()))
    }

    /// The key of this call and that of the next, if anything is random.
    pub fn keys(&self) -> Option<[Tensor<'e>; 2]> {
        self.key.get().map(|&key| [key, derive(key, 0)])
    }
}
