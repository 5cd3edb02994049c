//! Branches and loops.

use std::cell::RefCell;
use std::collections::HashMap;

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Diagnostic, Result};
use dynopt_passes::memory::{ControlBuffers, byte_size};
use dynopt_shapes::{Claim, Expr};

use super::{Flow, Results};
use crate::code::{Num, Reg};

/// Keeps the first error from a region, whose builder must return registers whatever happens.
#[derive(Default)]
struct FirstError(RefCell<Option<Diagnostic>>);

impl FirstError {
    fn or<T>(&self, result: Result<T>, placeholder: T) -> T {
        result.unwrap_or_else(|error| {
            self.0.borrow_mut().get_or_insert(error);
            placeholder
        })
    }

    fn into_result(self) -> Result<()> {
        self.0.into_inner().map_or(Ok(()), Err)
    }
}

impl<'c> Flow<'_, 'c> {
    fn enter(&self, op: Op<'c>, region: usize, results: Results<'c>) -> Result<Self> {
        let scope = self
            .scope
            .enter(op, region)
            .ok_or_else(|| Diagnostic::error("a branch is never taken: run --infer-shapes first"))?;
        let (sizes, sound_sizes) = (self.sizes.clone(), self.sound_sizes.clone());
        Ok(Self { scope, sizes, sound_sizes, results, result_buffers: HashMap::new(), ..*self })
    }

    pub(super) fn branch(&mut self, op: Op<'c>, claim: Option<Claim>) -> Result<()> {
        let (code, arena, dims) = (self.host.code, ControlBuffers::of(op)?.first_arena, self.scope.dims_defined_by(op));
        let condition = match claim {
            Some(claim) => {
                let is_decided = Claim::Or(vec![claim.clone(), claim.negated()]);
                self.check_claim(op, is_decided, "a branch's condition overflows or divides by zero");
                self.sizes.holds(&claim)
            }
            None => self.read_scalar(op.input()),
        };
        let mut like = vec![self.ok];
        like.extend(op.results().iter().map(|_| code.number(Num::Ptr, 0.0)).chain(dims.iter().map(|_| code.int(0))));
        let errors = FirstError::default();
        let take = |region: usize| -> Result<Vec<Reg<'c>>> {
            let block = op.blocks()[region];
            let end = block.terminator().expect("a verified branch ends in a yield");
            let mut inner = self.enter(op, region, Results::Arenas(arena, end))?;
            inner.run(block)?;
            let written = op.results().into_iter().flat_map(|result| result.shape());
            let actual: HashMap<_, _> =
                written.zip(block.yielded().into_iter().flat_map(|value| value.shape())).collect();
            let sizes: Vec<_> = dims.iter().map(|dim| inner.sizes.value(&actual[&Expr::dim(dim)])).collect();
            Ok([inner.ok]
                .into_iter()
                .chain(block.yielded().into_iter().map(|value| inner.buffer(value)))
                .chain(sizes)
                .collect())
        };
        let state =
            code.branch(condition, &like, || errors.or(take(0), like.clone()), || errors.or(take(1), like.clone()));
        let (buffers, sizes) = state[1..].split_at(op.results().len());
        self.ok = state[0];
        self.set_buffers(op.results().into_iter().zip(buffers.iter().copied()));
        dims.iter().zip(sizes).for_each(|(dim, &size)| self.define(op, dim, size));
        errors.into_result()
    }

    /// The loop's state is `ok`, the buffer of each carried value, and then each one's spare, or null.
    pub(super) fn repeat(&mut self, op: Op<'c>) -> Result<()> {
        let (code, count, plan) = (self.host.code, op.operand_count(), ControlBuffers::of(op)?);
        let (mut current, mut spare) = (Vec::new(), Vec::new());
        for (number, initial) in op.operands().into_iter().enumerate() {
            let (services, bytes, initial) = (self.host.services, byte_size(initial), self.buffer(initial));
            let own = plan.arena(number).map(|arena| self.reserve(op, arena, &bytes));
            if let Some(own) = own {
                let bytes = self.sizes.value(&bytes);
                self.attempt(|| services.copy(own, initial, bytes));
            }
            current.push(own.unwrap_or(initial));
            let second = plan.spare_arena(number).map(|arena| self.reserve(op, arena, &bytes));
            spare.push(second.unwrap_or_else(|| code.number(Num::Ptr, 0.0)));
        }
        let errors = FirstError::default();
        let run = |region: usize, state: &[Reg<'c>]| -> Result<Self> {
            let block = op.blocks()[region];
            let mut inner = self.enter(op, region, Results::Given)?;
            inner.ok = state[0];
            inner.set_buffers(block.arguments().into_iter().zip(state[1..].iter().copied()));
            inner.result_buffers = state[1 + count..].iter().copied().enumerate().collect();
            inner.run(block)?;
            Ok(inner)
        };
        let test = |state: &[Reg<'c>]| {
            let tested = run(0, state).map(|mut inner| (inner.read_scalar(op.blocks()[0].yielded()[0]), inner.ok));
            let (goes_on, ok) = errors.or(tested, (state[0], state[0]));
            (goes_on & ok, [&[ok], &state[1..]].concat())
        };
        let body = |state: &[Reg<'c>]| {
            let ok = errors.or(run(1, state).map(|inner| inner.ok), state[0]);
            let (current, spare) = state[1..].split_at(count);
            let written = plan.reuses.iter().zip(spare).map(|(reused, &spare)| reused.map_or(spare, |n| current[n]));
            let free =
                plan.next_spares().into_iter().zip(spare).map(|(freed, &none)| freed.map_or(none, |n| current[n]));
            [ok].into_iter().chain(written).chain(free).collect()
        };
        let state = code.repeat_while(&[vec![self.ok], current, spare].concat(), test, body);
        self.ok = state[0];
        self.set_buffers(op.results().into_iter().zip(state[1..].iter().copied()));
        errors.into_result()
    }
}
