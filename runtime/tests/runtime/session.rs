use dynopt_runtime::{DType, Program, Session, Tensor};
use serde_json::json;

use crate::support::{accumulator, dim, tensor, with};
use crate::{assert_fails, int, ints, load, start};

fn accumulating() -> Session {
    start(&Program::load(accumulator(tempfile::tempdir().unwrap().path())).unwrap(), 2)
}

#[test]
fn state_carries_over_and_a_mutated_input_comes_last() {
    let mut session = accumulating();
    assert_eq!(session.run(&[int(1)]).unwrap(), [int(101), int(-1)]);
    assert_eq!(session.run(&[int(20).convert(DType::U8).unwrap()]).unwrap(), [int(121), int(-20)]);
    session.reset_state().unwrap();
    assert_eq!(session.state("total").unwrap(), Some(int(100)));
    assert_eq!(session.state("step").unwrap(), None);
}

#[test]
fn state_can_be_set_to_a_value_that_would_do_as_an_input() {
    let mut session = accumulating();
    session.set_state("total", &int(4)).unwrap();
    session.set_state("total", &Tensor::from_slice(&[], &[5i8]).unwrap()).unwrap();
    assert_fails(session.set_state("total", &ints(&[1], &[9])), "no state called 'total' of shape [1]");
    assert_fails(
        session.set_state("total", &Tensor::zeros(DType::F64, vec![]).unwrap()),
        "has dtype float64, but must be int64",
    );
    assert_fails(session.set_state("step", &int(9)), "no state called 'step'");
    assert_eq!(session.run(&[int(1)]).unwrap()[0], int(6));
}

#[test]
fn a_failed_call_leaves_the_state_alone() {
    let mut session = accumulating();
    assert_fails(session.run(&[int(13)]), "step 13 is unlucky");
    assert_fails(session.run(&[int(1), int(1)]), "takes 1 input, but got 2");
    assert_eq!(session.run(&[int(1)]).unwrap()[0], int(101));
}

#[test]
fn kernels_are_timed_only_on_request() {
    let mut session = accumulating();
    session.run(&[int(1)]).unwrap();
    assert_eq!(session.profile(), []);
    session.start_profile();
    (0..3).for_each(|_| drop(session.run(&[int(1)]).unwrap()));
    let counts: Vec<_> = session.profile().iter().map(|time| (time.launches, time.tasks)).collect();
    assert_eq!(counts, [(3, 3), (0, 0)]);
}

#[test]
fn a_data_dependent_dim_sizes_its_output_and_explains_a_check() {
    let source = "MAIN {
        const int64_t *x = call->inputs[0];
        for (int64_t i = 0; i < call->dims[1]; i++) call->dims[0] += x[i] > 0;
        if (call->dims[0] == call->dims[1]) { call->fail(call->context, 0, 0, 0); return 1; }
        OUTPUT(int64_t, out, 0);
        for (int64_t i = 0; i < call->dims[1]; i++) if (x[i] > 0) { *out++ = i; *out++ = x[i]; }
        return 0;
    }";
    let fields = json!({
        "dims": [with(dim("k", "dynamic"), "data_dependent", true), dim("n", "dynamic")],
        "inputs": [tensor("x", "i64", &["n"])],
        "outputs": [tensor("pairs", "i64", &["2*k"])],
        "checks": [{"message": "all are positive", "claim": "k < n"}],
    });
    let mut session = start(&load(fields, source), 1);
    assert_eq!(session.run(&[ints(&[3], &[7, 0, 9])]).unwrap(), [ints(&[4], &[0, 7, 2, 9])]);
    assert_eq!(session.run(&[ints(&[3], &[0, 0, 0])]).unwrap(), [ints(&[0], &[])]);
    let expected = "all are positive, where k = 2 (from the data), n = 2 (from x[0])";
    assert_fails(session.run(&[ints(&[2], &[1, 1])]), expected);
}

#[test]
fn bytes_are_copied_and_read_on_a_cpu_too() {
    let source = "MAIN {
        OUTPUT(int64_t, out, 0);
        int64_t second;
        COPY(out, call->inputs[0], 16);
        READ(&second, out + 1, 8);
        out[2] = -second;
        return 0;
    }";
    let fields = json!({"inputs": [tensor("x", "i64", &["2"])], "outputs": [tensor("y", "i64", &["3"])]});
    let results = start(&load(fields, source), 1).run(&[ints(&[2], &[4, 5])]);
    assert_eq!(results.unwrap(), [ints(&[3], &[4, 5, -5])]);
}

#[test]
fn code_that_breaks_the_protocol_is_an_error() {
    let source = "MAIN {
        if (SCALAR(0) == 2) call->output(call->context, 1);
        if (SCALAR(0) == 3) call->fail(call->context, 0, 0, 0);
        if (SCALAR(0) == 4) call->reserve(call->context, -1, 0);
        return SCALAR(0);
    }";
    let fields = json!({"inputs": [tensor("x", "i64", &[])], "outputs": [tensor("y", "i64", &[])]});
    let mut session = start(&load(fields, source), 1);
    let faults = ["did not make output 0", "gave no reason", "named output 1", "named check 0", "named arena -1"];
    for (fault, expected) in (0..).zip(faults) {
        assert_fails(session.run(&[int(fault)]), expected);
    }
}
