//! A driver with passes and a check of its own, most of them faulty on purpose.

use std::collections::HashSet;
use std::ffi::c_char;
use std::process::ExitCode;
use std::sync::Mutex;
use std::time::Duration;

use dynopt::ir::{
    Diagnostic, Element, Function, Kind, MapFn, Op, Opcode, Origin, PassContext, Result, remove_dead_code, rewrite,
};
use dynopt::{Options, UserPass};

unsafe extern "C" {
    #[link_name = "_ZN4llvm18report_fatal_errorEPKcb"]
    fn report_fatal_error(reason: *const c_char, wants_crash_report: bool) -> !;
}

fn main() -> ExitCode {
    let with_target = |pass: UserPass| pass.option("op", "dyn.tanh", "The op that sets it off").on_request();
    let miscompile = UserPass::new("miscompile", "Scale an op's result", miscompile).option("by", "1.5", "The factor");
    let fail = UserPass::new("fail", "Fail at an op", fail).option(
        "how",
        "panic",
        "panic, abort, llvm, overflow, invalid or hang",
    );
    let nap = UserPass::new("nap", "Take 2.6 seconds", |_, _| {
        std::thread::sleep(Duration::from_millis(2600));
        Ok(())
    });
    let options = Options::default()
        .pass(with_target(miscompile))
        .pass(with_target(fail))
        .pass(nap.on_request())
        .pass(UserPass::new("forget", "Drop each op's origins", forget).on_request())
        .pass(UserPass::new("cos-to-sin", "Replace dyn.cos", cos_to_sin).after("simplify").before("fuse"));
    dynopt_cli::main(match std::env::var("INSPECT").as_deref() {
        Ok("origins") => options.check("origins", origin_check()),
        Ok("no-sin") => options.check("no-sin", no_sin),
        _ => options,
    })
}

fn is_target(op: Op<'_>, context: &PassContext) -> bool {
    context.option::<String>("op").is_some_and(|name| name == op.name())
}

fn miscompile(function: Function<'_>, context: &mut PassContext) -> Result<()> {
    let factor = context.option("by").unwrap_or(1.0);
    rewrite(function, &mut |builder, op| {
        let Some(kind) = op.kind().filter(|_| is_target(op, context)) else { return Ok(None) };
        let result = builder.build(kind, &op.operands())?;
        let factor = builder.full(result.element(), &result.shape(), factor)?;
        builder.map(MapFn::Mul, &[result, factor]).map(Some)
    })?;
    remove_dead_code(function, context)
}

fn fail(function: Function<'_>, context: &mut PassContext) -> Result<()> {
    let Some(op) = function.op().descendants().into_iter().find(|&op| is_target(op, context)) else { return Ok(()) };
    match context.option::<String>("how").as_deref() {
        Some("abort") => std::process::abort(),
        // SAFETY: the reason is a C string.
        Some("llvm") => unsafe { report_fatal_error(c"no libcall".as_ptr(), false) },
        Some("overflow") => return Err(Diagnostic::error(descend(0))),
        Some("invalid") => op.result().set_ty(&dynopt::ir::TensorType::new(Element::Bool, Vec::new())),
        Some("hang") => std::thread::sleep(Duration::from_secs(3600)),
        _ => panic!("{} among {} ops", op.name(), function.op().descendants().len()),
    }
    Ok(())
}

fn descend(depth: u64) -> u64 {
    let frame = std::hint::black_box([depth; 4096]);
    if depth == u64::MAX { 0 } else { descend(depth + 1) + std::hint::black_box(&frame)[1] }
}

fn forget(function: Function<'_>, _: &mut PassContext) -> Result<()> {
    function.op().descendants().into_iter().for_each(|op| op.set_location(function.op().location()));
    Ok(())
}

fn cos_to_sin(function: Function<'_>, context: &mut PassContext) -> Result<()> {
    rewrite(function, &mut |builder, op| {
        if op.kind() != Some(Kind::Map(MapFn::Cos)) {
            return Ok(None);
        }
        let angle = op.input();
        let quarter = builder.full(angle.element(), &angle.shape(), std::f64::consts::FRAC_PI_2)?;
        let shifted = builder.map(MapFn::Add, &[angle, quarter])?;
        builder.map(MapFn::Sin, &[shifted]).map(Some)
    })?;
    remove_dead_code(function, context)
}

fn no_sin(function: Function<'_>) -> Result<()> {
    let found = function.op().descendants().into_iter().find(|op| op.kind() == Some(Kind::Map(MapFn::Sin)));
    found.map_or(Ok(()), |op| Err(Diagnostic::error("there is a sine").at(op.location())))
}

/// Fails if an op that does something has no origin, or if an origin on which a result depended has gone.
fn origin_check() -> impl Fn(Function<'_>) -> Result<()> {
    let needed = Mutex::new(HashSet::<Origin>::new());
    move |function| {
        // Ranks share the work, so their functions are judged together.
        let functions = Function::all(function.module());
        if functions[0] != function {
            return Ok(());
        }
        let ops: Vec<_> = functions.iter().flat_map(|function| function.op().descendants()).collect();
        let is_plain_data = |op: &Op<'_>| op.is(Opcode::Weight) || op.is(Opcode::Constant);
        let (live, mut needed) = (live_ops(&functions), needed.lock().expect("no check panics"));
        let present: HashSet<_> = ops.iter().flat_map(|op| op.origins()).collect();
        if let Some(lost) = needed.difference(&present).next() {
            return Err(Diagnostic::error(format!("an origin was lost: {lost}")));
        }
        // What only rearranges weights or inputs has no line of the model to come from.
        let computes =
            |op: &&Op<'_>| !is_plain_data(op) && op.kind().is_some_and(|kind| kind.is_pure() && !kind.is_view());
        if let Some(op) = live.iter().filter(computes).find(|op| op.origins().is_empty()) {
            return Err(Diagnostic::error(format!("{} has no origin", op.name())));
        }
        *needed = live.into_iter().flat_map(Op::origins).collect();
        Ok(())
    }
}

/// The ops on which the results, or what the ranks send, depend.
fn live_ops<'c>(functions: &[Function<'c>]) -> HashSet<Op<'c>> {
    let (mut pending, mut live) = (Vec::from_iter(functions.iter().flat_map(|it| it.results())), HashSet::new());
    let ops = functions.iter().flat_map(|function| function.op().descendants());
    pending.extend(ops.filter(|op| op.name().starts_with("dist.")).flat_map(Op::operands));
    while let Some(value) = pending.pop() {
        if let Some(op) = value.producer().filter(|&op| live.insert(op)) {
            pending.extend(op.operands());
            pending.extend(op.blocks().into_iter().flat_map(|block| block.yielded()));
        }
    }
    live
}
