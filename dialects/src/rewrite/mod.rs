//! Replaces ops, so that their origins survive and a run can stop after any number of rewrites.

mod limit;
mod replacements;

pub use limit::{RewriteLimit, Tally};
pub use replacements::Replacements;

use crate::ir::{Op, Value};
use crate::{Builder, Function, Result, walk};

/// Offers each op to `replace`, with a builder placed before it. A value that it returns takes over the uses and the
/// origins of the op's result; the op itself is left for dead-code removal. Tells whether anything was replaced.
///
/// If the function is [limited](Function::limited_by), each replacement counts, and no op is offered past the limit.
pub fn rewrite<'c>(
    function: Function<'c>,
    replace: &mut dyn FnMut(&mut Builder<'c>, Op<'c>) -> Result<Option<Value<'c>>>,
) -> Result<bool> {
    let (mut replacements, limit) = (Replacements::default(), function.rewrite_limit());
    walk(function, &mut |op, scope| {
        if op.results().len() == 1
            && op.result().is_used()
            && !limit.is_some_and(RewriteLimit::is_reached)
            && let Some(replacement) = replace(&mut Builder::before(function, op, scope.clone()), op)?
            && replacement != op.result()
            && limit.is_none_or(|limit| limit.permit(op))
        {
            replacements.replace(op.result(), replacement);
        }
        Ok(())
    })?;
    function.update_signature();
    Ok(replacements.finish(function))
}
