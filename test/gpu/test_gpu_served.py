"""The served models match eager PyTorch on a GPU, at the first shape of each trace."""

import numpy as np
import pytest

import accuracy
import exports
from gpu.cases import F16, F32, TOLERANCES
from served import SERVED


# tf32 takes the tensor cores, and has as many significant bits as f16.
@pytest.mark.sweep
@pytest.mark.parametrize(("products", "accurate_as"), [("f32", F32), ("tf32", F16)], ids=["f32", "tf32"])
@pytest.mark.parametrize("name", SERVED)
def test_matches_eager(name, products, accurate_as, gpu, compile_model, run_artifact):
    model, (inputs, expected) = exports.pytorch_folder(name) / "model.pt2", exports.trace(name)[0]
    results = run_artifact(compile_model(model, "--target=sm_80", f"--products={products}"), inputs)
    assert not accuracy.mismatch(results, np.load(expected), tolerance=TOLERANCES[accurate_as])
