//! Passes of the host's own.

use std::num::NonZeroUsize;
use std::path::Path;
use std::sync::{Arc, Mutex};

use dynopt::ir::{Builder, Function, Kind, MapFn, Op, Result, rewrite};
use dynopt::{ErrorCode, Options, Runner, Source, UserPass};

use crate::{floats, scale_by, uncached};

fn idle(name: &str) -> UserPass {
    UserPass::new(name, "", |_, _| Ok(()))
}

fn with_passes(passes: impl IntoIterator<Item = UserPass>) -> Options {
    passes.into_iter().fold(Options::default(), Options::pass)
}

/// Builds an op that negates the input, and erases it.
fn erased_op(function: Function<'_>) -> Result<Op<'_>> {
    let op = Builder::new(function)?.map(MapFn::Neg, &function.inputs())?.producer().unwrap();
    op.erase();
    Ok(op)
}

#[test]
fn an_erased_op_can_be_read_but_not_used() {
    let reads = UserPass::new("reads", "", |function, _| {
        let op = erased_op(function)?;
        assert_eq!((op.mnemonic(), op.operands().len()), ("neg", 0));
        assert_eq!(op.result().ty(), function.inputs()[0].ty());
        assert!(op.location().to_string().starts_with("loc("));
        Ok(())
    });
    uncached(with_passes([reads])).compile(&scale_by([2.0, 5.0])).unwrap();

    let uses = UserPass::new("uses", "", |function, _| {
        function.body().terminator().unwrap().set_operands(&[erased_op(function)?.result()]);
        Ok(())
    });
    let error = uncached(with_passes([uses])).compile(&scale_by([2.0, 5.0])).unwrap_err().to_string();
    assert!(error.contains("uses a value of an op that was erased"), "{error}");
    let reproducer = error.lines().find_map(|line| line.split_once("a reproducer is in "));
    reproducer.iter().for_each(|(_, file)| std::fs::remove_dir_all(Path::new(file).parent().unwrap()).unwrap());
}

/// Cargo builds that file with the tests.
#[test]
fn the_manual_shows_the_example_that_compiles() {
    let example = include_str!("../../../tools/dynopt/examples/drop_abs.rs").split_once("\n\n").unwrap().1;
    assert!(include_str!("../../../docs/driver.md").contains(example));
}

#[test]
fn a_pass_changes_what_is_compiled() {
    let mul_to_add = UserPass::new("mul-to-add", "", |function, _| {
        let rewritten = rewrite(function, &mut |builder, op| {
            (op.kind() == Some(Kind::Map(MapFn::Mul))).then(|| builder.map(MapFn::Add, &op.operands())).transpose()
        });
        rewritten.map(drop)
    });
    let program = uncached(with_passes([mul_to_add])).compile(&scale_by([2.0, 5.0])).unwrap().load().unwrap();
    let results = Runner::new(&program, NonZeroUsize::MIN).unwrap().run(&[floats(&[1, 2], &[3.0, 4.0])]);
    assert_eq!(results.unwrap(), [floats(&[1, 2], &[5.0, 9.0])]);
}

#[test]
fn passes_run_in_the_order_of_their_constraints() {
    let seen = Arc::new(Mutex::new(Vec::new()));
    let noting = |name: &'static str| {
        let seen = seen.clone();
        UserPass::new(name, "", move |function, _| {
            let is_fused = function.op().descendants().iter().any(|op| op.name() == "dyn.group");
            seen.lock().unwrap().push((name, is_fused));
            Ok(())
        })
    };
    let passes = [
        noting("last").after("late"),
        noting("late").after("fuse"),
        noting("second"),
        noting("first").before("second"),
        noting("never").on_request(),
    ];
    uncached(with_passes(passes)).compile(&scale_by([2.0, 5.0])).unwrap();
    assert_eq!(*seen.lock().unwrap(), [("first", false), ("second", false), ("late", true), ("last", true)]);
}

#[test]
fn impossible_passes_are_refused_before_any_runs() {
    let cases = [
        (vec![idle("aa").after("bb"), idle("bb").after("aa")], "the order of aa, bb is a cycle"),
        (vec![idle("aa").after("fuse").before("simplify")], "aa must run before simplify"),
        (vec![idle("aa").after("lower-to-loops")], "aa must run after lower-to-loops"),
        (vec![idle("aa").after("nope")], "there is no such pass"),
        (vec![idle("aa"), idle("aa")], "already a pass called aa"),
        (vec![idle("cse")], "already a pass called cse"),
        (vec![idle("a b")], "cannot name a pass"),
    ];
    for (passes, message) in cases {
        let options = with_passes(passes).check("unreached", |_| panic!("the program was read"));
        let error = uncached(options).compile(&scale_by([2.0, 5.0])).unwrap_err();
        assert!(error.to_string().contains(message), "{error}");
        assert_eq!(error.code(), ErrorCode::InvalidOption);
    }
}

#[test]
fn a_panic_leaves_a_reproducer_with_the_weights_that_were_in_memory() {
    let options = with_passes([UserPass::new("fall", "", |_, _| panic!("it fell"))]);
    let error = uncached(options).compile(&scale_by([2.0, 5.0])).unwrap_err();
    assert_eq!(error.code(), ErrorCode::Internal);
    let message = error.to_string();
    let path = message.lines().find_map(|line| Some(line.split_once("a reproducer is in ")?.1)).unwrap();
    let runner = crate::runner(&dynopt::Source::file(path));
    std::fs::remove_dir_all(std::path::Path::new(path).parent().unwrap()).unwrap();
    assert_eq!(runner.run(&[floats(&[1, 2], &[3.0, 4.0])]).unwrap(), [floats(&[1, 2], &[6.0, 20.0])]);
}

#[test]
fn weights_may_change_once_they_have_been_read() {
    let folder = tempfile::tempdir().unwrap();
    let [program, weights] = ["attention_block.mlir", "attention_block.safetensors"].map(|name| {
        std::fs::copy(std::path::Path::new("../examples").join(name), folder.path().join(name)).unwrap();
        folder.path().join(name)
    });
    let compile = |options| uncached(options).compile(&Source::file(&program)).unwrap().bytes().to_vec();
    let expected = compile(Options::default());
    let truncate = UserPass::new("truncate", "", move |_, _| {
        std::fs::write(&weights, []).unwrap();
        Ok(())
    });
    assert!(compile(Options::default().pass(truncate)) == expected);
}
