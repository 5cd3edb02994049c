//! The passes of a compile in their order, and the table of all passes.

use dynopt_dialects::ir::{Op, UpstreamPass};
use dynopt_dialects::{Function, Result};
use dynopt_lowering as lowering;
use dynopt_passes::manager::{
    Action, FunctionPass, Pass, PassManager, Settings, Step, UserPass, check_names, check_order, schedule,
};
use dynopt_passes::{self as passes, INFER_SHAPES, PassContext, dist};

use crate::weights::is_lowered;

/// From a verified module to kernels and their memory plan.
static OPTIMISE: &[&Pass] = &[
    &INFER_SHAPES,
    &PLACE_CHECKS,
    &UNFUSE,
    &on_graph("widen-halves", "Compute f16 and bf16 in f32", passes::widen_halves),
    &SIMPLIFY,
    &FOLD_CONSTANTS,
    &optional("match-attention", "Find attention that is written out as other ops", passes::match_attention),
    &optional("narrow-rows", "Compute only the few positions that a slice or a gather reads", passes::narrow_rows),
    &REMOVE_PADDING,
    &optional("use-winograd", "Compute 3x3 convolutions with fewer products", passes::use_winograd),
    &on_graph("expand-conv", "Write convolutions as windows and matrix products", passes::expand_conv),
    &optional("sink-transposes", "Move transposes to where they cancel", passes::sink_transposes),
    &on_module("partition", "Write a function for each of --ranks, as --policy plans it", dist::partition),
    &SYNC_SHAPES,
    &on_graph(
        "expand-primitives",
        "Write chunk and vchunk as local ops, and widen narrow sums",
        dist::expand_primitives,
    ),
    &Pass {
        is_optional: true,
        ..on_module("quantize-weights", "With --quantize, store weights in 8 or 4 bits", passes::quantize_weights)
    },
    &optional("round-products", "With --products=bf16 or int8, round the operands of products", passes::round_products),
    &Pass {
        is_optional: true,
        ..on_module("pack-weights", "Lay weights out for the matrix kernels", passes::pack_weights)
    },
    &Pass {
        is_optional: true,
        ..on_module(
            "arrange-state",
            "Lay state out, and rewrite its updates, so that they can be in place",
            passes::arrange_state,
        )
    },
    &optional("recompute", "In training, compute cheap values again instead of keeping them", passes::recompute),
    &on_shapes("canonicalize-sizes", "Write equal sizes in one form, the cheapest", passes::canonicalize_sizes),
    &FUSE,
    &PLAN_MEMORY,
];

/// From there to the `llvm` dialect.
pub(crate) static LOWER: &[&Pass] = &[&LOWER_TO_LOOPS, &LOWER_TO_LLVM];

/// Passes that run only on request.
static ON_REQUEST: &[&Pass] = &[
    &on_shapes("remove-dead-code", "Remove unused ops that have no effect", passes::remove_dead_code),
    &Pass {
        needs: Some(&INFER_SHAPES),
        ..on_module(
            "verify-communication",
            "Check that all ranks communicate alike, in one order",
            dist::verify_communication,
        )
    },
    &optional("match-norms", "Have norms multiply by a reciprocal, instead of dividing", passes::match_norms),
    &on_shapes("print-dims", "Remark on each value's dynamic axes and their origins", passes::print_dims),
];

static PLACE_CHECKS: Pass = Pass {
    options: &passes::CHECK_OPTIONS,
    ..on_shapes("place-checks", "Drop needless checks, hoist the rest, and suggest fixes", passes::place_checks)
};

static SIMPLIFY: Pass = Pass {
    options: &passes::SIMPLIFY_OPTIONS,
    ..optional("simplify", "Apply local rewrites that keep every result", passes::simplify)
};

static FOLD_CONSTANTS: Pass = Pass {
    options: &passes::FOLD_OPTIONS,
    ..optional("fold-constants", "Evaluate ops on constants and weights", passes::fold_constants)
};

static REMOVE_PADDING: Pass = Pass {
    options: &passes::PADDING_OPTIONS,
    ..optional(
        "remove-padding",
        "Pack the rows that masks leave in use, and compute only those",
        passes::remove_padding,
    )
};

pub(crate) static UNFUSE: Pass = on_shapes("unfuse", "Replace each group by the ops in it", passes::unfuse);

static SYNC_SHAPES: Pass =
    on_module("sync-shapes", "Send sizes ahead of a tensor only where a receiver cannot know them", dist::sync_shapes);

static FUSE: Pass =
    Pass { undoes: Some(&UNFUSE), ..on_graph("fuse", "Gather ops into groups, each one kernel", passes::fuse) };

static PLAN_MEMORY: Pass = Pass {
    needs: Some(&FUSE),
    ..on_shapes("plan-memory", "Give each buffer an offset, as an expression of the dims", passes::plan_memory)
};

pub(crate) static LOWER_TO_LOOPS: Pass = Pass {
    name: "lower-to-loops",
    summary: "Write each kernel as loops over vectors",
    needs: Some(&PLAN_MEMORY),
    undoes: None,
    options: &[],
    is_optional: false,
    action: Action::Module(lower_to_loops),
};

static LOWER_TO_LLVM: Pass = Pass {
    name: "lower-to-llvm",
    summary: "Convert the loops to the llvm dialect",
    needs: Some(&LOWER_TO_LOOPS),
    undoes: None,
    options: &[],
    is_optional: false,
    action: Action::Module(lower_to_llvm),
};

/// [`OPTIMISE`], with those of the users' passes that have not been `listed` to run before it.
pub(crate) fn optimisation(users: &[UserPass], listed: &[Step]) -> Result<Vec<Step>> {
    check_names(users, &pass_table())?;
    let unfused = OPTIMISE.iter().position(|pass| pass.name == UNFUSE.name).map_or(0, |position| position + 1);
    schedule(OPTIMISE, unfused, users, listed)
}

/// The steps, if they meet the users' constraints on their order when lowering follows them.
pub(crate) fn checked_before_lowering(steps: Vec<Step>) -> Result<Vec<Step>> {
    let lowering = Step::Ours(&LOWER_TO_LLVM, Settings::new());
    check_order(&[&steps[..], &[lowering]].concat(), &LOWER_TO_LOOPS).map(|()| steps)
}

/// Runs as much of a compile as it takes to show each rank's program, unless the listed passes have made them.
pub(crate) fn partition_if_asked(manager: &mut PassManager<'_, '_>, optimisation: &[Step]) -> Result<()> {
    let written = Function::of_ranks(manager.module).len();
    if manager.context.partitioning.as_ref().is_none_or(|asked| asked.ranks == written.max(1))
        || is_lowered(manager.module)
    {
        return Ok(());
    }
    optimisation.iter().take_while(|step| step.name() != SYNC_SHAPES.name).try_for_each(|step| manager.run(step))?;
    manager.run_ours(&SYNC_SHAPES)
}

/// Every pass of ours, once, in the order in which a compile runs them.
pub fn pass_table() -> Vec<&'static Pass> {
    let mut table: Vec<&Pass> = Vec::new();
    for &pass in [OPTIMISE, LOWER, ON_REQUEST].into_iter().flatten() {
        if table.iter().all(|listed| listed.name != pass.name) {
            table.push(pass);
        }
    }
    table
}

fn lower_to_loops(module: Op<'_>, context: &mut PassContext) -> Result<()> {
    if is_lowered(module) { Ok(()) } else { lowering::lower_to_loops(module, context) }
}

fn lower_to_llvm(module: Op<'_>, context: &mut PassContext) -> Result<()> {
    let passes = UpstreamPass::sequence(lowering::LOOPS_TO_LLVM);
    lowering::rank_modules(module).into_iter().try_for_each(|module| passes.run(module, &mut context.diagnostics))
}

/// A pass on functions whose shapes have been inferred.
const fn on_shapes(name: &'static str, summary: &'static str, run: FunctionPass) -> Pass {
    Pass {
        name,
        summary,
        needs: Some(&INFER_SHAPES),
        undoes: None,
        options: &[],
        is_optional: false,
        action: Action::Function(run),
    }
}

/// A pass on all such functions together.
const fn on_module(name: &'static str, summary: &'static str, run: fn(Op<'_>, &mut PassContext) -> Result<()>) -> Pass {
    Pass { action: Action::Module(run), ..on_graph(name, summary, passes::unfuse) }
}

/// A pass on such functions that have no groups.
const fn on_graph(name: &'static str, summary: &'static str, run: FunctionPass) -> Pass {
    Pass { needs: Some(&UNFUSE), ..on_shapes(name, summary, run) }
}

/// Such a pass that only makes the program faster.
const fn optional(name: &'static str, summary: &'static str, run: FunctionPass) -> Pass {
    Pass { is_optional: true, ..on_graph(name, summary, run) }
}
