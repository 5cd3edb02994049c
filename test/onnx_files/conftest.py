import numpy as np
import onnx
import pytest
from onnx_models import runtime


@pytest.fixture
def run_artifact(run_artifact):
    """Results go by the model's own names."""
    return lambda artifact, inputs: run_artifact(artifact, inputs, "--named")


@pytest.fixture
def saved(tmp_path):
    """saved(model) gives the path of a file that holds it."""

    def saved(model):
        onnx.save(model, tmp_path / "model.onnx")
        return tmp_path / "model.onnx"

    return saved


@pytest.fixture
def agrees(saved, compile_model, run_artifact):
    """agrees(model, *calls) compiles once, and holds each call's results to ONNX Runtime's."""

    def agrees(model, *calls, error=1e-4):
        artifact, reference = compile_model(saved(model)), runtime(model)
        for inputs in calls:
            inputs = {name: np.asarray(value) for name, value in inputs.items()}
            ours, theirs = run_artifact(artifact, inputs), reference(inputs)
            assert list(ours) == list(theirs)
            for name in theirs:
                np.testing.assert_allclose(ours[name], theirs[name], error, error, err_msg=name, strict=True)

    return agrees
