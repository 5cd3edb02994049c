//! Replaces ops, so that their origins survive and a run can stop after any number of rewrites.

pub mod limit;
mod replacements;

pub use replacements::Replacements;

use crate::ir::{Op, Value};
use crate::{Builder, Function, Result, walk};

/// Offers each op to `replace`, with a builder placed before it. A value that it returns takes over the uses and the
/// origins of the op's result; the op itself is left for dead-code removal. Tells whether anything was replaced.
///
/// Within [`limit::skippable`], each replacement counts as a rewrite, and no op is offered once the limit is reached.
pub fn rewrite<'c>(
    function: Function<'c>,
    replace: &mut dyn FnMut(&mut Builder<'c>, Op<'c>) -> Result<Option<Value<'c>>>,
) -> Result<bool> {
    let (mut replacements, is_counted) = (Replacements::default(), limit::is_skippable());
    walk(function, &mut |op, scope| {
        if op.results().len() == 1
            && op.result().is_used()
            && !(is_counted && limit::is_reached())
            && let Some(replacement) = replace(&mut Builder::before(function, op, scope.clone()), op)?
            && replacement != op.result()
            && (!is_counted || limit::permit(op))
        {
            replacements.replace(op.result(), replacement);
        }
        Ok(())
    })?;
    function.update_signature();
    Ok(replacements.finish(function))
}
