//! A ring of stages in shared memory. It holds slices of a product's operands, of which one is multiplied while others
//! are on their way.

use std::ops::Range;

use crate::code::{Num, Reg};
use crate::kernels::Kernel;

#[derive(Clone, Copy)]
pub(super) struct Ring {
    pub stages: i64,
    /// How many slices are asked for before their turn. The other stages are still being read.
    pub ahead: i64,
    /// The terms of the sum in a slice, and the bytes of its stage.
    pub depth: i64,
    pub slice_bytes: i64,
}

/// A slice of which this thread's copies have arrived.
pub(super) struct Turn<'a, 'c> {
    pub first_term: Reg<'c>,
    /// Where its stage is in the ring.
    pub offset: Reg<'c>,
    /// Asks for a later slice. It must be called once, after a barrier.
    pub refill: &'a dyn Fn(),
}

impl Ring {
    pub fn bytes(self) -> i64 {
        self.stages * self.slice_bytes
    }

    /// Gives each slice to `add`, with the sums so far. `start_copy` takes a slice's first term and its stage's offset.
    pub fn sum<'c>(
        self,
        kernel: &Kernel<'c>,
        terms: &Range<Reg<'c>>,
        zeros: Vec<Reg<'c>>,
        start_copy: &dyn Fn(Reg<'c>, Reg<'c>),
        add: impl FnOnce(Turn<'_, 'c>, &[Reg<'c>]) -> Vec<Reg<'c>>,
    ) -> Vec<Reg<'c>> {
        let (code, Self { stages, ahead, depth, slice_bytes }) = (kernel.code, self);
        let number = |value| code.integer(Num::I32, value);
        let ask_for = |start: Reg<'c>, offset| {
            code.when(start.lt(terms.end), || start_copy(start, offset));
            code.commit_copies();
        };
        code.repeat(number(ahead), |slice| {
            ask_for(terms.start + slice.resize(kernel.index_type, true) * depth, slice * slice_bytes);
        });
        let after = |offset: Reg<'c>| (offset + slice_bytes).unless(offset.eq((stages - 1) * slice_bytes), 0);
        let initial = [vec![number(0), number(ahead * slice_bytes)], zeros].concat();
        let mut state = code.fold(terms.clone(), depth, &initial, |first_term, state| {
            let (full, spent) = (state[0], state[1]);
            code.wait_for_copies(ahead - 1);
            let refill = || ask_for(first_term + ahead * depth, spent);
            let sums = add(Turn { first_term, offset: full, refill: &refill }, &state[2..]);
            [vec![after(full), if ahead + 1 == stages { full } else { after(spent) }], sums].concat()
        });
        state.split_off(2)
    }
}
