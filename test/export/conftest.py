"""Fixtures that take a PyTorch model all the way to an artifact."""

import pytest
import torch
from exported import Compiled, save


@pytest.fixture(autouse=True)
def fixed_seed():
    torch.manual_seed(0)


@pytest.fixture
def build_plain(tmp_path, compile_model, gpu):
    """build_plain(model, example, dynamic_shapes, *options) gives a `Compiled`, for the CPU and a GPU."""

    def build(model, example, dynamic=None, *options, decomposed=False, on_gpu=True):
        path = save(model, example, dynamic, tmp_path / "model.pt2", decomposed)
        gpu_artifact = compile_model(path, *options, "--target=sm_80") if on_gpu else None
        return Compiled(model, compile_model(path, *options), gpu_artifact)

    return build


@pytest.fixture(params=["plain", "decomposed"])
def build(request, build_plain):
    """Like `build_plain`, once for each form of export."""
    decomposed = request.param == "decomposed"
    return lambda *arguments: build_plain(*arguments, decomposed=decomposed, on_gpu=not decomposed)
