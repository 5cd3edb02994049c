//! What the later ops need of each value, during a sweep from the last op to the first.

use std::collections::HashMap;

use dynopt_dialects::Scope;
use dynopt_dialects::ir::{Op, Value};

use super::flow::Sources;
use super::layout::Layout;

/// Some rows of a value.
#[derive(Clone)]
pub(super) struct Rows {
    pub layout: Layout,
    /// The sweep numbers the sets of rows that it finds.
    pub set: usize,
}

/// An op that can be made again on some rows.
pub(super) struct Step {
    pub rows: Rows,
    pub sources: Sources,
}

#[derive(Default)]
pub(super) struct Needs<'c> {
    parts: HashMap<Value<'c>, Vec<Rows>>,
    /// The last op that reads all of the value.
    whole: HashMap<Value<'c>, Op<'c>>,
}

impl<'c> Needs<'c> {
    pub fn ask(&mut self, value: Value<'c>, layout: Layout, set: usize) {
        self.parts.entry(value).or_default().push(Rows { layout, set });
    }

    pub fn ask_whole(&mut self, value: Value<'c>, user: Op<'c>) {
        self.whole.entry(value).or_insert(user);
    }

    /// Asks for all that an op reads, in its regions too, but for the operands with these numbers.
    pub fn ask_whole_except(&mut self, op: Op<'c>, excepted: &[usize]) {
        let own = op.operands().into_iter().enumerate().filter(|(number, _)| !excepted.contains(number));
        let inner = op.descendants().into_iter().flat_map(Op::operands);
        own.map(|(_, operand)| operand).chain(inner).for_each(|value| self.ask_whole(value, op));
    }

    pub fn pass_on(&mut self, op: Op<'c>, step: &Step) {
        for (operand, source) in op.operands().into_iter().zip(&step.sources) {
            match source {
                Some(layout) => self.ask(operand, layout.clone(), step.rows.set),
                None => self.ask_whole(operand, op),
            }
        }
    }

    pub fn parts(&self, value: Value<'c>) -> &[Rows] {
        self.parts.get(&value).map_or(&[], Vec::as_slice)
    }

    pub fn whole_user(&self, value: Value<'c>) -> Option<Op<'c>> {
        self.whole.get(&value).copied()
    }

    /// What each user asks of an op's result, if all ask for rows in one layout. Call it once they have all asked.
    pub fn agreed(&self, op: Op<'c>, scope: &Scope) -> Option<&[Rows]> {
        let value = op.is_pure().then(|| op.result()).filter(|value| !self.whole.contains_key(value))?;
        let parts = self.parts(value);
        let layout = &parts.first()?.layout;
        (parts.iter().all(|part| part.layout == *layout) && layout.fits(&value.shape(), scope)).then_some(parts)
    }
}
