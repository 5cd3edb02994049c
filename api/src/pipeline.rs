//! The compiler from top to bottom, and the table of passes.

use dynopt_dialects::{Diagnostic, Result};
use dynopt_passes as passes;
use dynopt_passes::manager::{Action, Pass, PassManager};

use crate::driver::{Emit, Output};

pub(crate) static INFER_SHAPES: Pass = Pass {
    name: "infer-shapes",
    summary: "Fill in and simplify every size, and add a check for each condition that is not proved",
    needs: None,
    action: Action::Function(passes::infer_shapes),
};

static REMOVE_DEAD_CODE: Pass =
    pass("remove-dead-code", "Remove unused ops that have no effect", passes::remove_dead_code);

/// From a verified module to kernels and their memory plan.
static OPTIMISE: &[&Pass] = &[
    &INFER_SHAPES,
    &pass(
        "place-checks",
        "Drop needless checks, hoist the rest, and suggest how to settle them",
        passes::place_checks,
    ),
    &REMOVE_DEAD_CODE,
];

/// Passes that run only on request.
static ON_REQUEST: &[&Pass] = &[&pass(
    "print-dims",
    "Remark on each value's dynamic axes and where they come from",
    passes::print_dims,
)];

pub(crate) fn optimise(manager: &mut PassManager<'_, '_>) -> Result<()> {
    OPTIMISE.iter().try_for_each(|pass| manager.run_ours(pass))
}

/// From an optimised module to LLVM IR, assembly or an artifact.
pub(crate) fn generate(_: &mut PassManager<'_, '_>, _: Emit, _cpu: &str, _: &mut Output) -> Result<()> {
    Err(Diagnostic::error("code generation is not available"))
}

/// Every pass of ours, once, in the order in which a compile runs them.
pub fn pass_table() -> Vec<&'static Pass> {
    let mut table: Vec<&Pass> = Vec::new();
    for &pass in OPTIMISE.iter().chain(ON_REQUEST) {
        if table.iter().all(|listed| listed.name != pass.name) {
            table.push(pass);
        }
    }
    table
}

/// A pass on functions whose shapes have been inferred.
const fn pass(name: &'static str, summary: &'static str, run: passes::manager::FunctionPass) -> Pass {
    Pass { name, summary, needs: Some(&INFER_SHAPES), action: Action::Function(run) }
}
