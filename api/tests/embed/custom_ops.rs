use std::num::NonZeroUsize;
use std::sync::{Arc, Mutex};

use dynopt::{
    CustomCall, CustomError, CustomOp, ErrorCode, Keyword, Options, Program, RunError, Runner, Source, Tensor,
};

use crate::{floats, uncached};

/// Twice the positive elements, of which there may be four at most, and an even number.
const POSITIVES: &str = r#"
!all = tensor<?xf32, #dyn.shape<[n]>>
!some = tensor<?xf32, #dyn.shape<[u]>>
func.func @main(%x: !all) -> (!some, !all) attributes {dyn.dims = {u = #dyn.dim<mul = 2, max = 4>}} {
  %twice = dyn.add %x, %x : !all
  %y:2 = dyn.custom "positives"(%twice) "n -> ?, n" : (!all) -> (!some, !all)
  %negated = dyn.neg %y#0 : !some
  return %negated, %y#1 : !some, !all
}"#;

fn load(text: &str, options: Options) -> Program {
    uncached(options).compile(&Source::text(text)).unwrap().load().unwrap()
}

fn start(program: &Program, ops: &[CustomOp]) -> Runner {
    Runner::new(&program.with_custom_ops(ops), NonZeroUsize::MIN).unwrap()
}

fn vector(values: &[f32]) -> Tensor {
    floats(&[values.len()], values)
}

fn positives() -> CustomOp {
    CustomOp::new("positives").function(|mut call| {
        let kept: Vec<f32> = call.inputs[0].to_vec().unwrap().into_iter().filter(|&x| x > 0.0).collect();
        Ok(vec![vector(&kept), call.inputs.remove(0)])
    })
}

#[test]
fn data_dependent_sizes_are_bound_and_checked() {
    let runner = start(&load(POSITIVES, Options::default()), &[positives()]);
    let run = |values: &[f32]| runner.run(&[vector(values)]);
    assert_eq!(run(&[1.0, -2.0, 3.0]).unwrap(), [vector(&[-2.0, -6.0]), vector(&[2.0, -4.0, 6.0])]);
    for (count, rule) in [(3, "multiple of 2"), (6, "max is 4")] {
        let error = run(&vec![1.0; count]).unwrap_err();
        assert_eq!(error.code(), ErrorCode::CustomOpResult);
        assert!(error.to_string().contains(rule) && error.to_string().contains("<memory>:6"), "{error}");
    }
    assert_eq!(run(&[]).unwrap(), [vector(&[]), vector(&[])]);
    assert_eq!(run(&[1.0; 4]).unwrap(), [vector(&[-2.0; 4]), vector(&[2.0; 4])]);
}

#[test]
fn a_bad_function_is_an_error_of_the_call() {
    let program = load(POSITIVES, Options::default());
    let unbound = Runner::new(&program.with_custom_ops(&[CustomOp::new("positives")]), NonZeroUsize::MIN);
    assert_eq!(unbound.err().unwrap().code(), ErrorCode::CustomOpMissing);

    let failure = |op: CustomOp| start(&program, &[positives(), op]).run(&[vector(&[1.0, 2.0])]).unwrap_err();
    let returning = |make: fn() -> Vec<Tensor>| failure(CustomOp::new("positives").function(move |_| Ok(make())));
    let cases = [
        (returning(|| vec![vector(&[])]), "returned 1 result, but `n -> ?, n` has 2"),
        (returning(|| vec![vector(&[]), vector(&[1.0])]), "float32 [1] as result 1, but `n -> ?, n` needs float32 [2]"),
        (returning(|| vec![floats(&[0, 2], &[]), vector(&[1.0; 2])]), "needs float32 [?]"),
        (returning(|| vec![vector(&[]), Tensor::from_slice(&[2], &[1, 2]).unwrap()]), "returned int32 [2]"),
    ];
    for (error, words) in cases {
        assert_eq!(error.code(), ErrorCode::CustomOpResult);
        assert!(error.to_string().contains(words), "{error}");
    }
    let panicked = returning(|| panic!("out of ink"));
    assert_eq!(panicked.code(), ErrorCode::CustomOpFailed);
    assert!(panicked.to_string().contains("`positives` panicked: out of ink"), "{panicked}");
    let failed = failure(CustomOp::new("positives").function(|_| Err(std::fmt::Error.into())));
    assert!(
        matches!(failed, RunError::Custom { cause: CustomError::Failed(cause), .. } if cause.is::<std::fmt::Error>())
    );
}

#[test]
fn ops_get_their_arguments_in_order_and_only_where_control_reaches() {
    let text = r#"
      !all = tensor<?xf32, #dyn.shape<[n]>>
      func.func @main(%x: !all) -> !all {
        dyn.custom "note"() " -> " with {k = "2*n", m = -1}
          {arguments = {a = 0.1, b = true, c = "x\22", d, e = [1, "n"], f = [0x7FF0000000000000 : f64]}} : () -> ()
        dyn.if holds "n > 1" {
          dyn.custom "note"(%x) "n -> " with {k = 1} : (!all) -> ()
          dyn.yield
        } else {
          dyn.yield
        }
        %unused = dyn.custom "note"(%x) "n -> n" with {k = 2} : (!all) -> !all
        return %x : !all
      }"#;
    let seen = Arc::new(Mutex::new(Vec::new()));
    let notes = Arc::clone(&seen);
    let note = CustomOp::new("note").effects(true).function(move |call: CustomCall| {
        notes.lock().unwrap().push(call.keywords.into_iter().map(|(_, value)| value).collect::<Vec<_>>());
        Ok(call.inputs.into_iter().take(call.results.len()).collect())
    });
    assert_eq!(load(text, Options::default()).manifest().custom_calls.len(), 2, "%unused needs effects to stay");
    let runner = start(&load(text, Options::default().custom_op(&note)), &[]);
    for (n, later) in [(3, &[1, 2][..]), (1, &[2])] {
        runner.run(&[vector(&vec![0.0; n as usize])]).unwrap();
        use Keyword::*;
        let (text, list, infinity) = (Text("x\"".into()), Ints(vec![1, n]), Floats(vec![f64::INFINITY]));
        let mut expected = vec![vec![Float(0.1), Bool(true), text, None, list, infinity, Int(2 * n), Int(-1)]];
        expected.extend(later.iter().map(|&k| vec![Int(k)]));
        assert_eq!(std::mem::take(&mut *seen.lock().unwrap()), expected);
    }
}

#[test]
fn results_stay_whole_while_later_ops_reuse_memory() {
    let text = r#"
      !all = tensor<?xf32, #dyn.shape<[n]>>
      func.func @main(%x: !all) -> (!all, !all) {
        %a = dyn.custom "next"(%x) "n -> n" : (!all) -> !all
        %b = dyn.custom "next"(%a) "n -> n" : (!all) -> !all
        %c = dyn.custom "next"(%b) "n -> n" : (!all) -> !all
        %d = dyn.custom "next"(%c) "n -> n" : (!all) -> !all
        %e = dyn.custom "next"(%d) "n -> n" : (!all) -> !all
        %sum = dyn.add %a, %e : !all
        return %sum, %d : !all, !all
      }"#;
    let next = CustomOp::new("next").function(|call| {
        Ok(vec![vector(&call.inputs[0].to_vec::<f32>().unwrap().iter().map(|x| x + 1.0).collect::<Vec<_>>())])
    });
    let program = load(text, Options::default());
    let arenas: std::collections::BTreeSet<_> =
        program.manifest().custom_calls.iter().map(|site| site.arenas[0]).collect();
    assert_eq!(arenas.len(), 3);
    let runner = start(&program, &[next]);
    for n in [1, 5000, 2] {
        assert_eq!(runner.run(&[vector(&vec![10.0; n])]).unwrap(), [vector(&vec![26.0; n]), vector(&vec![14.0; n])]);
    }
}

#[test]
fn a_dependent_size_is_free_only_while_what_it_depends_on_is() {
    let text = r#"
      !all = tensor<?xf32, #dyn.shape<[n]>>
      !some = tensor<?xf32, #dyn.shape<[u]>>
      func.func @main(%x: !all) -> (!some, !all) {
        %y:2 = dyn.custom "positives"(%x) "n -> 2!n, n" : (!all) -> (!some, !all)
        %negated = dyn.neg %y#0 : !some
        return %negated, %y#1 : !some, !all
      }"#;
    let [free, fixed] =
        ["dynamic", "and(min(3),max(3))"].map(|n| start(&load(text, Options::default().dim("n", n)), &[positives()]));
    let (two, three) = ([vector(&[1.0, 0.0, 2.0])], [vector(&[1.0; 3])]);
    assert_eq!(free.run(&three).unwrap()[0], vector(&[-1.0; 3]));
    assert_eq!(fixed.run(&two).unwrap()[0], vector(&[-1.0, -2.0]));
    assert_eq!(fixed.run(&three).unwrap_err().code(), ErrorCode::CustomOpResult);
}
