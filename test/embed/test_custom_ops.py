"""Exports that call `torch.library` ops, run with plugins in C."""

import numpy as np
import pytest
import torch

import binaries
from accuracy import mismatch

STRETCH = "mylib::stretch=* n^, 1 -> * {n*times}"


@torch.library.custom_op("mylib::above", mutates_args=())
def above(x: torch.Tensor, limit: float) -> torch.Tensor:
    return x[x > limit]


@above.register_fake
def _(x, limit):
    return x.new_empty(torch.library.get_ctx().new_dynamic_size())


@torch.library.custom_op("mylib::stretch", mutates_args=())
def stretch(x: torch.Tensor, scale: float, shift: torch.Tensor, times: int) -> torch.Tensor:
    return (x * scale + shift).repeat_interleave(times, -1)


@stretch.register_fake
def _(x, scale, shift, times):
    return x.new_empty(*x.shape[:-1], x.shape[-1] * times)


@torch.library.custom_op("mylib::report", mutates_args=())
def report(
    all: list[torch.Tensor], sizes: list[int], weights: list[float], mode: str, flag: bool, extra: int | None
) -> None:
    pass


report.register_fake(lambda *arguments: None)


@torch.library.custom_op("mylib::clear", mutates_args=["x"])
def clear(x: torch.Tensor) -> None:
    x.zero_()


class Mixed(torch.nn.Module):
    """The weight feeds both a matrix product, which packs it, and a custom op, which needs it plain."""

    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.randn(12, 4))

    def forward(self, x):
        wide = stretch(x.t().cos().t(), 0.3, x.sum(), 3) @ self.weight
        kept = above(wide.flatten(), 0.1)
        again = torch.cond(x.sum() > 0, lambda y: stretch(y, 2.0, y.sum(), 1), lambda y: -y, (wide,))
        return again + x, kept * 2, kept.sum(), stretch(self.weight, 1.0, x.sum(), x.shape[0])


class Calling(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


def export(model, folder, rows=5, is_dynamic=True):
    dynamic = {"x": {0: torch.export.Dim.DYNAMIC}} if is_dynamic else None
    with torch.no_grad():
        program = torch.export.export(model, (torch.randn(rows, 4),), dynamic_shapes=dynamic)
    torch.export.save(program, folder / "model.pt2")
    return folder / "model.pt2"


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    """The model, its export, and inputs with their results."""
    torch.manual_seed(0)
    model = Mixed()
    inputs = [torch.randn(rows, 4) + shift for rows, shift in [(2, 3), (33, -1), (7, 1)]]
    with torch.no_grad():
        results = [{f"out{number}": y.numpy() for number, y in enumerate(model(x))} for x in inputs]
    cases = [({"x": x.numpy()}, result) for x, result in zip(inputs, results, strict=True)]
    return export(model, tmp_path_factory.mktemp("mixed")), cases


@pytest.mark.parametrize(
    "options",
    [
        ["--custom-op", STRETCH],
        ["--custom-op", STRETCH, "--target=sm_80"],
        ["--custom-op", "mylib::stretch=* n^, ?, 1, ? -> * {n*times}"],
        ["--custom-op", "mylib::stretch"],
    ],
    ids=["cpu", "gpu", "every-argument-listed", "no-annotation"],
)
def test_results_match_eager(mixed, options, plugins, compile_model, run_artifact, gpu):
    path, cases = mixed
    artifact = compile_model(path, *plugins, *options)
    for inputs, expected in cases:
        assert mismatch(run_artifact(artifact, inputs, *plugins), expected) is None


def test_the_interpreter_calls_plugins(mixed, plugins, tmp_path):
    path, [(inputs, expected), *_] = mixed
    np.savez(tmp_path / "in.npz", **inputs)
    files = ["--input", tmp_path / "in.npz", "-o", tmp_path / "out.npz"]
    binaries.run("dynopt", path, *plugins, "--custom-op", STRETCH, "--interpret", *files)
    assert mismatch(dict(np.load(tmp_path / "out.npz")), expected) is None


def test_missing_pieces_are_named(mixed, plugins, compile_model, run_artifact):
    path, [(inputs, _), *_] = mixed
    with pytest.raises(binaries.ToolError, match="--custom-op 'mylib::stretch=ANNOTATION'"):
        compile_model(path)
    with pytest.raises(binaries.ToolError, match="annotation of custom op `mylib::stretch` is malformed"):
        compile_model(path, *plugins, "--custom-op", "mylib::stretch=(a")
    artifact = compile_model(path, *plugins, "--custom-op", STRETCH)
    for options, words in [
        (plugins[:2], "custom op `mylib::stretch` has no function"),
        (["--plugin", "no-such.so"], "cannot load plugin no-such.so"),
        (["--plugin", artifact], "cannot load plugin"),
        (["--plugin", binaries.path_of("libdynopt_rt.so")], "does not define dynopt_plugin_v1"),
    ]:
        with pytest.raises(binaries.ToolError, match=f"(?s)exited with 1.*{words}"):
            run_artifact(artifact, inputs, *options)


@pytest.mark.parametrize(
    "is_dynamic, declaration, shape",
    [
        (False, "mylib::stretch", "f32[5, 8]"),
        (True, "mylib::stretch", "f32[u0, u1]"),
        (True, "mylib::stretch=a b, ? -> 5!a 8!b,times,scale", "f32[u0, 8]"),
    ],
)
def test_which_sizes_are_dynamic(
    is_dynamic, declaration, shape, plugins, compile_model, run_artifact, tmp_path
):
    path = export(Calling(lambda x: stretch(x, 1.0, x.sum(), 2)), tmp_path, is_dynamic=is_dynamic)
    assert shape in binaries.run("dynopt", path, "--custom-op", declaration, "--explain")
    fixed = compile_model(path, "--custom-op", declaration, "--dim", "x[0]=static")
    result = run_artifact(fixed, {"x": np.ones((5, 4), np.float32)}, *plugins)["out0"]
    assert np.array_equal(result, np.full((5, 8), 21))


def test_an_op_with_effects_gets_every_kind_of_argument(plugins, compile_model, tmp_path):
    def model(x):
        report([x, x + 1], [x.shape[0], -2], [0.5], "edge", True, None)
        return x + 1

    artifact = compile_model(export(Calling(model), tmp_path), "--effectful-op", "mylib::report")
    np.savez(tmp_path / "in.npz", x=np.ones((9, 4), np.float32))
    printed = binaries.run("dynrun", artifact, "--input", tmp_path / "in.npz", *plugins)
    assert "report 2 all:2=2, extra:0= flag:1=1, mode:4=edge sizes:5=9,-2, weights:6=0.5,\n" in printed


def test_an_op_that_only_changes_its_argument_is_refused(compile_model, tmp_path):
    def model(x):
        y = x + 1
        clear(y)
        return y

    with pytest.raises(binaries.ToolError, match="cannot change its arguments"):
        compile_model(export(Calling(model), tmp_path), "--custom-op", "mylib::clear")
