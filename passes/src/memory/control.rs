//! The buffers of branches and loops.
//!
//! A branch writes each result into an arena of its own. A loop has two for each value that it carries: the body reads
//! one and writes the other, and then they swap. Either is saved where a value is updated in place.

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Diagnostic, Opcode, Result};

const FIRST_ARENA: &str = "first_arena";
const BORROWS: &str = "borrows";
const REUSES: &str = "reuses";

pub struct ControlBuffers {
    pub first_arena: i64,
    /// For each result, whether it lies in the buffer of a value from before the op. In a loop, that is its operand.
    pub borrows: Vec<bool>,
    /// For each result of a loop, the argument of the body whose buffer it is written over. Empty for a branch.
    pub reuses: Vec<Option<usize>>,
}

impl ControlBuffers {
    pub fn of(op: Op<'_>) -> Result<Self> {
        let unplanned = || Diagnostic::error(format!("{} has no place in memory: run --plan-memory first", op.name()));
        let count = op.results().len();
        let listed = |name, absent| op.get::<Box<[i64]>>(name).map_or(vec![absent; count], Vec::from).into_iter();
        let reuses = listed(REUSES, -1).map(|argument| usize::try_from(argument).ok());
        Ok(Self {
            first_arena: op.get(FIRST_ARENA).ok_or_else(unplanned)?,
            borrows: listed(BORROWS, 0).map(|flag| flag != 0).collect(),
            reuses: reuses.filter(|_| op.is(Opcode::While)).collect(),
        })
    }

    pub(super) fn store(&self, op: Op<'_>) {
        op.set(FIRST_ARENA, &self.first_arena);
        let list = |name, absent, numbers: Box<[i64]>| match numbers.iter().all(|&number| number == absent) {
            true => op.unset(name),
            false => op.set(name, &numbers),
        };
        list(BORROWS, 0, self.borrows.iter().map(|&flag| flag.into()).collect());
        list(REUSES, -1, self.reuses.iter().map(|argument| argument.map_or(-1, |number| number as i64)).collect());
    }

    /// How many arena numbers the op takes up.
    pub(super) fn arena_count(&self) -> i64 {
        (self.borrows.len() + self.reuses.len()) as i64
    }

    pub fn arena(&self, result: usize) -> Option<i64> {
        (!self.borrows[result]).then_some(self.first_arena + result as i64)
    }

    /// The second buffer of a value that a loop carries.
    pub fn spare_arena(&self, result: usize) -> Option<i64> {
        self.reuses.get(result)?.is_none().then_some(self.first_arena + (self.borrows.len() + result) as i64)
    }

    /// For each result of a loop that has a spare, the argument whose buffer is its spare in the next turn. That is
    /// its own, unless another result has taken it; then it is that result's, and so on. All have one size.
    pub fn next_spares(&self) -> Vec<Option<usize>> {
        let mut takers = vec![None; self.reuses.len()];
        for (result, argument) in self.reuses.iter().enumerate() {
            argument.inspect(|&argument| takers[argument] = Some(result));
        }
        let untaken = |result| std::iter::successors(Some(result), |&argument| takers[argument]).last();
        (0..self.reuses.len()).map(|result| self.spare_arena(result).and_then(|_| untaken(result))).collect()
    }
}
