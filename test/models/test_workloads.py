"""Each workload compiles to one artifact that matches eager PyTorch on every shape of its trace."""

import numpy as np
import pytest

import accuracy
import exports
from workloads import WORKLOADS

# PyTorch cannot decompose its own export of gpt2.
FORMS = [(name, form) for name in WORKLOADS for form in ("model", "core") if (name, form) != ("gpt2", "core")]


@pytest.mark.parametrize(("name", "form"), FORMS)
def test_matches_eager_on_the_whole_trace(name, form, compile_model, run_artifact):
    artifact = compile_model(exports.pytorch_folder(name) / f"{form}.pt2")
    problems = {
        inputs.name: accuracy.mismatch(run_artifact(artifact, inputs), np.load(expected))
        for inputs, expected in exports.trace(name)
    }
    assert problems, "the trace is empty"
    assert {call: problem for call, problem in problems.items() if problem} == {}
