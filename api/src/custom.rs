//! What the options say of custom ops, applied to a program.

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Array, Custom, Diagnostic, DimValues, Fault, Opcode, Result};
use dynopt_lowering::custom_site;
use dynopt_runtime::CustomOp;
use dynopt_runtime::manifest::CustomSite;
use dynopt_shapes::{Annotation, Expr};

use crate::weights::{to_array, to_tensor};

/// Checks each annotation, so that a bad one is blamed on the option, whether or not the program calls its op.
pub(crate) fn check_annotations(ops: &[CustomOp]) -> Result<()> {
    for op in ops {
        if let Some(Err(error)) = op.declaration().0.map(Annotation::parse_alternatives) {
            let message = format!("the annotation of custom op `{}` is malformed: {}", op.name(), error.message);
            return Err(Diagnostic::error(message).due_to(Fault::Option));
        }
    }
    Ok(())
}

/// One op may be given in parts, such as its function by a plugin and its annotation by a flag.
pub(crate) fn for_importer(ops: &[CustomOp]) -> Vec<dynopt_import::CustomOp> {
    let merged = |op: &CustomOp| {
        let parts = || ops.iter().filter(|part| part.name() == op.name()).map(CustomOp::declaration);
        dynopt_import::CustomOp {
            name: op.name().to_owned(),
            annotation: parts().rev().find_map(|(annotation, _)| annotation).map(str::to_owned),
            has_effects: parts().any(|(_, has_effects)| has_effects),
        }
    };
    ops.iter().map(merged).collect()
}

/// A `dyn.custom` brings its own annotation, but has effects if it is declared to.
pub(crate) fn mark_effects(module: Op<'_>, ops: &[CustomOp]) {
    for op in ops.iter().filter(|op| op.declaration().1) {
        let is_call =
            |call: &Op<'_>| call.is(Opcode::Custom) && call.get::<String>("callee").as_deref() == Some(op.name());
        module.descendants().into_iter().filter(is_call).for_each(|call| call.set("effects", &()));
    }
}

/// Makes a call for the reference interpreter, with the checks that compiled code makes.
pub(crate) fn call(
    ops: &[CustomOp],
    op: Op<'_>,
    custom: &Custom,
    inputs: &[&Array],
    dims: &DimValues,
) -> Result<Vec<Array>> {
    let sizes: Vec<Expr> = op.results().into_iter().flat_map(|result| result.shape()).collect();
    let new_dims = sizes.iter().flat_map(Expr::dims).filter(|dim| !dims.contains_key(dim)).collect();
    // The interpreter points at the op itself.
    let site = CustomSite { location: None, ..custom_site(op, custom, new_dims) };
    let inputs = inputs.iter().copied().map(to_tensor).collect::<Result<_>>()?;
    let results = site.call(ops, inputs, &|dim| dims.get(dim).copied()).map_err(Diagnostic::error)?;
    Ok(results.iter().map(to_array).collect())
}
