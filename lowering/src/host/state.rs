//! State: what the manifest says of it, and the code that appends to it.

use std::collections::{BTreeSet, HashMap};

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Function, Result, Scope};
use dynopt_passes::memory::{Placement, byte_size};
use dynopt_runtime::manifest::{BlankSize, StateForm};
use dynopt_shapes::Expr;

use super::Flow;
use crate::code::Num;

/// For each state with no initial value, by name, the axes that are 0 until it is first written.
pub struct EmptyAxes(HashMap<String, BTreeSet<usize>>);

impl EmptyAxes {
    /// They are the axes that change where the state is both read and updated. If it never is, they are all that are
    /// dynamic, so that an entry which runs too early does not read zeros.
    pub fn of(entries: &[Function<'_>]) -> Result<Self> {
        let mut changing = HashMap::<_, BTreeSet<_>>::new();
        for &function in entries {
            let (inputs, results, mut updates) = (function.inputs(), function.results(), function.updates());
            updates.retain(|&(_, input)| function.is_blank(input) && inputs[input].is_used());
            let Some(scope) = (!updates.is_empty()).then(|| scope_at_end(function)).transpose()? else { continue };
            for (result, input) in updates {
                let [old, new] =
                    [inputs[input], results[result]].map(|value| function.in_users_order(input, value.shape()));
                let changed = (0..old.len()).filter(|&axis| !scope.same_shape(&old[axis..=axis], &new[axis..=axis]));
                changing.entry(function.input_name(input)).or_default().extend(changed);
            }
        }
        Ok(Self(changing))
    }

    /// The form of each input. `is_blank` also holds for state that starts as zeros.
    pub fn forms(&self, function: Function<'_>, is_blank: impl Fn(usize) -> bool) -> Result<Vec<StateForm>> {
        let (inputs, mut forms) = (function.inputs(), vec![StateForm::default(); function.inputs().len()]);
        if !(0..inputs.len()).any(&is_blank) {
            return Ok(forms);
        }
        let (scope, mut given, mut found) = (scope_at_end(function)?, Vec::new(), HashMap::new());
        for (input, value) in inputs.iter().enumerate().filter(|&(input, _)| !function.is_state(input)) {
            given.extend(
                value.shape().into_iter().enumerate().map(|(axis, size)| (size, BlankSize::Like { input, axis })),
            );
        }
        // A check may be all that ties the batch of a cache to that of the other inputs.
        let mut follower = |size: Expr| {
            *found.entry(size).or_insert_with_key(|size| {
                given.iter().find(|(own, _)| scope.facts.equal(own, size)).map_or(BlankSize::Free, |&(_, like)| like)
            })
        };
        for (input, form) in forms.iter_mut().enumerate().filter(|&(input, _)| is_blank(input)) {
            let changing = self.0.get(&function.input_name(input));
            let blank_size = |(axis, size): (usize, Expr)| match size.as_int() {
                Some(_) => BlankSize::Free,
                None if changing.is_none_or(|changing| changing.contains(&axis)) => BlankSize::Zero,
                None => follower(size),
            };
            form.blank = Some(
                function.in_users_order(input, inputs[input].shape()).into_iter().enumerate().map(blank_size).collect(),
            );
            form.outer_axis = function.outer_axis(input);
        }
        Ok(forms)
    }
}

fn scope_at_end(function: Function<'_>) -> Result<Scope> {
    let mut scope = Scope::at_entry(function)?;
    function.body().ops().into_iter().try_for_each(|op| scope.advance(op))?;
    Ok(scope)
}

impl<'c> Flow<'_, 'c> {
    /// The runtime gives a buffer that starts with the state, so only the other operands are copied.
    pub(super) fn append(&mut self, concat: Op<'c>) -> Result<()> {
        let (services, buffer) = (self.host.services, self.place(concat, &Placement::of(concat.result())?)?);
        let mut end = buffer.offset(Num::I8, self.sound_size(concat, &byte_size(concat.operand(0))));
        for &part in &concat.operands()[1..] {
            let (from, bytes) = (self.buffer(part), self.sound_size(concat, &byte_size(part)));
            self.attempt(|| services.copy(end, from, bytes));
            end = end.offset(Num::I8, bytes);
        }
        self.set_buffers([(concat.result(), buffer)]);
        Ok(())
    }
}
