"""Fixtures that take a PyTorch model all the way to an artifact."""

import pytest
import torch
from exported import Compiled, save


@pytest.fixture(autouse=True)
def fixed_seed():
    torch.manual_seed(0)


@pytest.fixture
def build_plain(tmp_path, compile_model):
    """build_plain(model, example, dynamic_shapes, *options) gives a `Compiled`."""

    def build(model, example, dynamic=None, *options, decomposed=False):
        path = save(model, example, dynamic, tmp_path / "model.pt2", decomposed)
        return Compiled(model, compile_model(path, *options))

    return build


@pytest.fixture(params=["plain", "decomposed"])
def build(request, build_plain):
    """Like `build_plain`, once for each form of export."""
    return lambda *arguments: build_plain(*arguments, decomposed=request.param == "decomposed")
