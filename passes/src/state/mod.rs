//! Rewrites the updates of state into the forms that the memory plan can write in place.

mod appends;
mod slices;

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Function, Result};

use crate::{PassContext, remove_dead_code};

pub fn arrange_state(module: Op<'_>, context: &mut PassContext) -> Result<()> {
    let limit = context.rewrite_limit.clone();
    let mut functions = Function::all(module);
    functions.retain(|function| {
        !function.updates().is_empty() || (0..function.inputs().len()).any(|input| function.is_state(input))
    });
    appends::move_growing_axes_out(&functions, &limit)?;
    for function in functions {
        slices::write_as_scatters(function.limited_by(&limit))?;
        remove_dead_code(function, context)?;
    }
    Ok(())
}
