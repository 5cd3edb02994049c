"""Winograd convolutions and bf16 products."""

import numpy as np
import pytest
import torch
from exported import ANY, save
from torch import nn

import binaries
import machine

IMAGES = ({0: ANY, 2: ANY, 3: ANY},)


class Residual(nn.Module):
    def __init__(self, channels, inner, padding):
        super().__init__()
        self.first = nn.Conv2d(channels, inner, 3, padding=padding)
        self.second = nn.Conv2d(inner, channels, 3, padding=[2 - each for each in padding])

    def forward(self, x):
        return self.second(self.first(x).relu()) + x


def kernels(model, *options):
    return binaries.run("dynopt", model, "--explain", *options)


@pytest.mark.parametrize(
    ("channels", "inner", "padding", "cpu"),
    [(32, 64, (1, 1), "native"), (37, 150, (2, 1), "native"), (41, 270, (1, 2), "x86-64")],
)
def test_winograd_at_odd_sizes(channels, inner, padding, cpu, build_plain, tmp_path):
    sizes = [(2, 6, 7), (1, 1, 1), (1, 2, 9), (3, 13, 12), (1, 31, 4)]
    calls = [(torch.randn(batch, channels, *image),) for batch, *image in sizes]
    options = [f"--cpu={cpu}", "--ignore-size-one-guards"]
    build_plain(Residual(channels, inner, padding), calls[0], IMAGES, *options, on_gpu=False).check(*calls)
    assert kernels(tmp_path / "model.pt2").count("winograd") == 2
    assert "winograd" not in kernels(tmp_path / "model.pt2", "--products=direct")


@torch.no_grad()
def convolve_term_by_term(layer, image):
    """One f32 accumulator for each result, with a fused multiply-add for each term."""
    windows = nn.functional.unfold(image, layer.kernel_size, padding=layer.padding)[0].double()
    sums = torch.zeros(layer.out_channels, windows.shape[1])
    for weights, inputs in zip(layer.weight.flatten(1).T.double(), windows, strict=True):
        sums = (sums + torch.outer(weights, inputs)).float()
    return (sums + layer.bias[:, None]).reshape(1, -1, *image.shape[2:]).numpy()


def test_winograd_is_as_accurate_and_as_local_as_a_running_sum(compile_model, run_artifact, tmp_path):
    layer, image = nn.Conv2d(96, 48, 3, padding=1), torch.randn(1, 96, 11, 10)
    image[0, 5, 4, 7] = torch.nan
    model = save(layer, (image,), None, tmp_path / "model.pt2")
    running = convolve_term_by_term(layer, image)
    exact = layer.double()(image.double()).detach().numpy()
    for products in ("f32", "direct"):
        result = run_artifact(compile_model(model, f"--products={products}"), {"input": image.numpy()})[
            "out0"
        ]
        assert np.array_equal(np.isnan(result), np.isnan(exact))
        assert np.nanmean((result - exact) ** 2) <= np.nanmean((running - exact) ** 2)


def test_the_interpreter_agrees_on_winograd(tmp_path):
    layer, image = nn.Conv2d(32, 33, 3, padding=(0, 2)), torch.randn(1, 32, 5, 2)
    np.savez(tmp_path / "in.npz", input=image.numpy())
    model = save(layer, (image,), None, tmp_path / "model.pt2")
    assert "dyn.winograd" in binaries.run("dynopt", model, "--use-winograd")
    files = ["--input", tmp_path / "in.npz", "-o", tmp_path / "out.npz"]
    binaries.run("dynopt", model, "--use-winograd", "--interpret", *files)
    np.testing.assert_allclose(np.load(tmp_path / "out.npz")["out0"], layer(image).detach(), atol=2e-6)


@pytest.mark.parametrize("cpu", ["native", "x86-64"])
@pytest.mark.parametrize(
    ("channels", "outputs", "window"),
    [(3, 201, (19, 3)), (50, 70, (4, 4)), (130, 9, (2, 5))],
    ids=["more runs than a stretch takes", "two runs in a stretch", "a run in two stretches"],
)
def test_windows_are_cut_into_stretches(channels, outputs, window, cpu, build_plain):
    calls = [(torch.randn(batch, channels, *image),) for batch, *image in [(2, 23, 9), (3, 30, 17)]]
    layer = nn.Conv2d(channels, outputs, window)
    build_plain(layer, calls[0], IMAGES, f"--cpu={cpu}", on_gpu=False).check(*calls)


def rounded(tensor):
    return tensor.detach().bfloat16().float()


@pytest.mark.parametrize(
    ("layer", "shape", "has_pairs"),
    [
        (nn.Linear(1100, 77), (1100,), True),
        (nn.Linear(33, 64), (33,), False),
        (nn.Linear(64, 15), (64,), False),
        (nn.Conv2d(6, 70, 3, stride=2, padding=1), (6, 9, 8), True),
        (nn.Conv2d(3, 8, 2), (3, 5, 5), False),
    ],
)
@pytest.mark.parametrize("cpu", ["native", "x86-64-v3"])
def test_bf16_rounds_the_operands_and_nothing_else(
    layer, shape, has_pairs, cpu, compile_model, run_artifact, tmp_path
):
    is_rounded = has_pairs and cpu == "native" and "avx512_bf16" in machine.cpu_field("flags").split()
    options = ["--products=bf16", f"--cpu={cpu}"]
    model = save(layer, (torch.randn(5, *shape),), ({0: ANY},), tmp_path / "model.pt2")
    assert ("wide_matmul" in kernels(model, *options)) == is_rounded
    artifact, seen = compile_model(model, *options), rounded if is_rounded else torch.Tensor.detach
    weight = rounded(layer.weight) if has_pairs else layer.weight
    for rows in (1, 7, 200):
        x = torch.randn(rows, *shape)
        expected = torch.func.functional_call(layer, {"weight": weight}, seen(x)).detach()
        np.testing.assert_allclose(run_artifact(artifact, {"input": x.numpy()})["out0"], expected, atol=1e-5)
