"""A sample of the `onnx` package's node tests. scripts/onnx_conformance.sh runs them all."""

from node_cases import Outcome, all_cases, judge_all


def test_a_sample_is_right_or_refused():
    verdicts = judge_all(list(all_cases())[::25])
    assert {name: why for name, (outcome, why) in verdicts.items() if outcome >= Outcome.WRONG} == {}
    assert sum(outcome == Outcome.RIGHT for outcome, _ in verdicts.values()) >= 0.75 * len(verdicts)


def test_gelu_is_accurate_in_its_tail():
    verdicts = judge_all(["geglu", "geglu_float16"])
    assert {outcome for outcome, _ in verdicts.values()} == {Outcome.RIGHT}, verdicts
