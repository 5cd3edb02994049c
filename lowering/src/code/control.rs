//! Loops and branches.

use dynopt_dialects::ir::{Block, Op, Value};

use super::arithmetic::Operand;
use super::{Code, Reg};

impl<'c> Code<'c> {
    /// Runs `body` for `start`, `start + step`, ... below `end`, handing each call what the last one returned.
    pub fn fold(
        &'c self,
        range: std::ops::Range<Reg<'c>>,
        step: impl Operand<'c>,
        initial: &[Reg<'c>],
        body: impl FnOnce(Reg<'c>, &[Reg<'c>]) -> Vec<Reg<'c>>,
    ) -> Vec<Reg<'c>> {
        let operands = [&[range.start, range.end, step.beside(range.start)], initial].concat();
        let op = self.region_op("scf.for", &operands, initial, 1);
        let block = op.blocks()[0];
        let counter = self.arguments(block, &[range.start])[0];
        let carried = self.arguments(block, initial);
        self.fill(block, initial, || body(counter, &carried));
        retype(initial, op.results())
    }

    pub fn each(&'c self, range: std::ops::Range<Reg<'c>>, step: impl Operand<'c>, body: impl FnOnce(Reg<'c>)) {
        self.fold(range, step, &[], |counter, _| {
            body(counter);
            Vec::new()
        });
    }

    /// Runs `body` for 0, 1, ... below `count`.
    pub fn repeat(&'c self, count: Reg<'c>, body: impl FnOnce(Reg<'c>)) {
        self.each(count.like(0.0)..count, 1, body);
    }

    /// `test` gives the condition, and the values that go on to `body` or out of the loop.
    pub fn repeat_while(
        &'c self,
        initial: &[Reg<'c>],
        test: impl FnOnce(&[Reg<'c>]) -> (Reg<'c>, Vec<Reg<'c>>),
        body: impl FnOnce(&[Reg<'c>]) -> Vec<Reg<'c>>,
    ) -> Vec<Reg<'c>> {
        let op = self.region_op("scf.while", initial, initial, 2);
        let (before, after) = (op.blocks()[0], op.blocks()[1]);
        self.at((before, None), || {
            let (condition, passed) = test(&self.arguments(before, initial));
            self.op("scf.condition", &[vec![condition], passed].concat(), &[], &[], 0);
        });
        self.fill(after, initial, || body(&self.arguments(after, initial)));
        retype(initial, op.results())
    }

    /// The results have the types of `like`.
    pub fn branch(
        &'c self,
        condition: Reg<'c>,
        like: &[Reg<'c>],
        then: impl FnOnce() -> Vec<Reg<'c>>,
        otherwise: impl FnOnce() -> Vec<Reg<'c>>,
    ) -> Vec<Reg<'c>> {
        let op = self.region_op("scf.if", &[condition], like, 2);
        self.fill(op.blocks()[0], like, then);
        self.fill(op.blocks()[1], like, otherwise);
        retype(like, op.results())
    }

    pub fn when(&'c self, condition: Reg<'c>, then: impl FnOnce()) {
        let then = || {
            then();
            Vec::new()
        };
        self.branch(condition, &[], then, Vec::new);
    }

    /// Computes `then` only if the condition holds.
    pub fn when_or(&'c self, condition: Reg<'c>, otherwise: Reg<'c>, then: impl FnOnce() -> Reg<'c>) -> Reg<'c> {
        self.branch(condition, &[otherwise], || vec![then()], || vec![otherwise])[0]
    }

    fn region_op(&self, name: &str, operands: &[Reg<'c>], like: &[Reg<'c>], regions: usize) -> Op<'c> {
        let types: Vec<_> = like.iter().map(|reg| reg.value.mlir_type()).collect();
        self.op(name, operands, &types, &[], regions)
    }

    fn arguments(&self, block: Block<'c>, like: &[Reg<'c>]) -> Vec<Reg<'c>> {
        retype(like, like.iter().map(|reg| block.add_argument(reg.value.mlir_type(), self.location.get())).collect())
    }

    fn fill(&self, block: Block<'c>, like: &[Reg<'c>], body: impl FnOnce() -> Vec<Reg<'c>>) {
        self.at((block, None), || {
            let results: Vec<_> = body().iter().zip(like).map(|(result, like)| result.splat(like.lanes)).collect();
            self.op("scf.yield", &results, &[], &[], 0);
        });
    }
}

fn retype<'c>(like: &[Reg<'c>], values: Vec<Value<'c>>) -> Vec<Reg<'c>> {
    like.iter().zip(values).map(|(like, value)| Reg { value, ..*like }).collect()
}
