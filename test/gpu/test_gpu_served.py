"""The served models match eager PyTorch on a GPU, at the first shape of each trace."""

import numpy as np
import pytest

import accuracy
import exports
from models import MODELS
from workloads import WORKLOADS


@pytest.mark.sweep
@pytest.mark.parametrize("name", [name for name in MODELS if name not in WORKLOADS])
def test_matches_eager(name, gpu, compile_model, run_artifact):
    artifact = compile_model(exports.pytorch_folder(name) / "model.pt2", "--target=sm_80")
    inputs, expected = exports.trace(name)[0]
    assert not accuracy.mismatch(run_artifact(artifact, inputs), np.load(expected))
