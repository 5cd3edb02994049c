//! The option `padding` becomes part of the program as that is read, so that the interpreter obeys it too.

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Diagnostic, Fault, Function, Result};
use dynopt_passes::{PassContext, infer_shapes, zero_padding};

pub(super) fn apply(module: Op<'_>, mask: &str, shared: &mut PassContext) -> Result<()> {
    let blame = |message: String| format!("Options::padding({mask:?}): {message}");
    let refuse = |why: String| Err(Diagnostic::error(blame(why)).due_to(Fault::Option));
    if !Function::of_ranks(module).is_empty() {
        return refuse("the program is already written for several ranks".to_owned());
    }
    let (mut names, mut zeroed) = (Vec::new(), None);
    for function in Function::all(module) {
        let own: Vec<_> = (0..function.inputs().len()).map(|number| function.input_name(number)).collect();
        if let Some(number) = own.iter().position(|name| name == mask) {
            infer_shapes(function, shared)?;
            let input = function.inputs()[number];
            if input.rank() == 0 {
                return refuse("a mask needs an axis of positions, but this input is a scalar".to_owned());
            }
            *zeroed.get_or_insert(0) += zero_padding(function, input)?;
        }
        names.extend(own);
    }
    let Some(zeroed) = zeroed else {
        return refuse(format!("there is no such input; the inputs are {}", names.join(", ")));
    };
    if zeroed == 0 {
        let warning = Diagnostic::warning(blame("no result has the positions of this mask".to_owned()));
        shared.diagnostics.push(warning.with_note("a result has them if its shape starts with the mask's"));
    }
    Ok(())
}
