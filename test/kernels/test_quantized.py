"""Quantised weights and int8 products, against NumPy on the same codes."""

import json
import os

import numpy as np
import pytest
import torch
from safetensors.numpy import save_file
from torch import nn

import binaries
import machine
import mpi

FLAGS = machine.cpu_field("flags").split()
# Each way of multiplying integers that this machine can run. `scripts/arm.sh` names a CPU to emulate.
CPUS = [os.environ.get("ARM_CPU", "native"), "x86-64-v3", "x86-64"] + [
    cpu for cpu, flag in [("x86-64-v4", "avx512bw"), ("alderlake", "avx_vnni")] if flag in FLAGS
]
TARGETS = [f"--cpu={cpu}" for cpu in CPUS] + ["--target=sm_80"]
TYPES = {"float32": "f32", "float16": "f16", "uint8": "ui8"}


def type_of(array):
    return f"tensor<{'x'.join(map(str, array.shape))}x{TYPES[array.dtype.name]}>"


def write_program(folder, weights, depth, columns, body):
    """`body` makes the right operand's transpose, `%rows`, from the weights."""
    save_file(weights, folder / "weights.safetensors")
    reads = "\n".join(f'%{name} = dyn.weight "{name}" : {type_of(array)}' for name, array in weights.items())
    matrix, result = f"tensor<{depth}x{columns}xf32>", f"tensor<?x{columns}xf32>"
    (folder / "program.mlir").write_text(f"""
        !x = tensor<?x{depth}xf32, #dyn.shape<[n, {depth}]>>
        module attributes {{dyn.weights = "weights.safetensors"}} {{
          func.func @main(%x: !x) -> {result} {{
            {reads}
            {body}
            %w = dyn.transpose %rows [1, 0] : tensor<{columns}x{depth}xf32> -> {matrix}
            %y = dyn.matmul %x, %w : (!x, {matrix}) -> {result}
            return %y : {result}
          }}
        }}""")
    return folder / "program.mlir"


def with_codes(folder, codes, scales, zeros, bits, block, depth):
    """A program that multiplies by these codes, and the matrix that they stand for."""
    stored = codes if bits == 8 else codes[:, ::2] | codes[:, 1::2] << 4
    weights = {"codes": stored, "scales": scales} | ({} if zeros is None else {"zeros": zeros})
    names, types = ", ".join(f"%{name}" for name in weights), ", ".join(map(type_of, weights.values()))
    result = f"tensor<{len(codes)}x{depth}xf32>"
    body = f"%rows = dyn.dequantize {names} bits {bits} block {block} : ({types}) -> {result}"
    whole = codes.astype(float) - (2 ** (bits - 1) if zeros is None else zeros.repeat(block, 1))
    return write_program(folder, weights, depth, len(codes), body), (whole * scales.repeat(block, 1))[
        :, :depth
    ].T


def rounded(x, block):
    padded = np.pad(x, [(0, 0), (0, -x.shape[1] % block)])
    blocks = padded.reshape(-1, block)
    scales = np.maximum(abs(blocks).max(1, keepdims=True) * np.float32(1 / 127), np.finfo("f4").tiny)
    return (np.rint(blocks * (1 / scales)) * scales.astype(float)).reshape(padded.shape)[:, : x.shape[1]]


def assert_product(found, x, matrix):
    """Within the rounding of an f32 sum, which is far less than one wrong code would change."""
    assert found.shape == (len(x), matrix.shape[1])
    assert (abs(found - x @ matrix) <= 2e-6 * (abs(x) @ abs(matrix))).all()


def run_calls(artifact, calls):
    options, files = mpi.call_options(artifact, [{"x": x} for x in calls])
    binaries.run("dynrun", artifact, *options)
    return [np.load(file)["out0"] for file in files]


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize(("bits", "block"), [(8, 32), (4, 32), (4, 256)])
def test_sums_never_saturate(bits, block, target, gpu, tmp_path, compile_model):
    top, depth = 2**bits - 1, 512
    patterns = [[top] * 4, [0] * 4, [top, top, 0, 0], [top, 0, top, 0]]
    codes = np.tile(np.array(patterns, "u1"), (5, depth // 4))
    program, matrix = with_codes(
        tmp_path, codes, np.ones((20, depth // block), "f4"), None, bits, block, depth
    )
    x = np.tile(
        np.array([[1, 1, 1, 1], [-1, -1, -1, -1], [1, 1, -1, -1], [-1, 1, -1, 1]], "f4"), (2, depth // 4)
    )
    calls = [127 * x, 127 * x[:1]]
    for x, found in zip(
        calls, run_calls(compile_model(program, target, "--products=int8"), calls), strict=True
    ):
        np.testing.assert_array_equal(found, x @ matrix)


# Bits, block, depth, columns, the type of the scales, and whether there are zeros.
FORMATS = [
    (8, 32, 1100, 77, "f4", False),
    (4, 32, 1088, 130, "f2", False),
    (8, 128, 300, 16, "f4", True),
    (4, 16, 48, 33, "f4", True),
    (4, 64, 7, 2, "f4", False),
]


def format_case(format_number, target_number, products):
    is_quick = (format_number + target_number + (products == "f32")) % 3 == 0
    marks = [] if is_quick else [pytest.mark.sweep]
    return pytest.param(*FORMATS[format_number], TARGETS[target_number], products, marks=marks)


@pytest.mark.parametrize(
    ("bits", "block", "depth", "columns", "scale_type", "has_zeros", "target", "products"),
    [
        format_case(format_number, target_number, products)
        for format_number in range(len(FORMATS))
        for target_number in range(len(TARGETS))
        for products in ("f32", "int8")
    ],
)
def test_each_format(
    bits, block, depth, columns, scale_type, has_zeros, target, products, gpu, tmp_path, compile_model
):
    random, blocks = np.random.default_rng(0), -(-depth // block)
    codes = random.integers(2**bits, size=(columns, blocks * block), dtype="u1")
    scales = random.normal(size=(columns, blocks)).astype(scale_type)
    zeros = random.integers(2**bits, size=(columns, blocks), dtype="u1") if has_zeros else None
    program, matrix = with_codes(tmp_path, codes, scales, zeros, bits, block, depth)

    x = random.normal(size=(203, depth)).astype("f4")
    x[1], x[2, depth // 2], x[3] = 0, 1e6, x[3] * 1e-25
    calls = [x[:rows] for rows in ([0, 5] if "sm" in target else [0, 1, 2, 3, 4, 5, 6, 7, 50, 203])]
    results = run_calls(compile_model(program, target, f"--products={products}"), calls)
    for x, found in zip(calls, results, strict=True):
        assert_product(found, rounded(x, block) if products == "int8" else x, matrix)
        # A row's result has the same bits, whatever else is in the call.
        np.testing.assert_array_equal(found, results[-1][: len(x)])


def linear(folder, weight):
    """A program that multiplies by the transpose of a weight."""
    body = f"%rows = dyn.cast %weight : {type_of(weight)} -> {type_of(weight.astype('f4'))}"
    return write_program(folder, {"weight": weight}, weight.shape[1], len(weight), body)


@pytest.mark.parametrize("target", ["--cpu=native", "--cpu=x86-64-v3", "--target=sm_80"])
def test_a_number_that_is_not_finite_spoils_only_its_row(target, gpu, tmp_path, compile_model):
    random = np.random.default_rng(0)
    program = linear(tmp_path, random.normal(size=(40, 70)).astype("f2"))
    clean = random.normal(size=(8, 70)).astype("f4")
    x = clean.copy()
    x[0, 0], x[2, 69], x[3, 40], x[5] = np.nan, np.inf, -np.inf, 0
    found, expected = run_calls(compile_model(program, target, "--products=int8"), [x, clean])
    expected[[0, 2, 3]], expected[5] = np.nan, 0
    np.testing.assert_array_equal(found, expected)


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        self.words, self.places = nn.Embedding(1001, 72), nn.Embedding(64, 72)
        self.conv = nn.Conv1d(72, 96, 3, padding=1)
        self.layers = nn.Sequential(nn.Linear(96, 640), nn.ReLU(), nn.Linear(640, 72))
        self.small = nn.Linear(72, 1)
        self.head = nn.Linear(72, 1001, bias=False)
        self.head.weight = self.words.weight

    def forward(self, ids):
        x = self.words(ids) + self.places(ids % 64)
        x = x + self.layers(self.conv(x.mT).mT)
        return self.head(x) + self.small(x)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    """The exported file, some inputs, and their result."""
    torch.manual_seed(0)
    model, ids, path = Model(), torch.randint(1001, (2, 9)), tmp_path_factory.mktemp("model") / "model.pt2"
    sizes = {0: torch.export.Dim.AUTO, 1: torch.export.Dim.AUTO}
    with torch.no_grad():
        torch.export.save(torch.export.export(model, (ids,), dynamic_shapes=(sizes,)), path)
        return path, {"ids": ids.numpy()}, model(ids).numpy()


def relative_error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def explained(program, *options):
    return json.loads(binaries.run("dynopt", program, "--explain", "--json", *options))


@pytest.mark.parametrize(
    ("options", "error"),
    [
        (["--quantize=int8"], 0.01),
        (["--products=int8"], 0.015),
        (["--quantize=int4", "--products=int8"], 0.1),
    ],
)
def test_a_model_on_each_device(options, error, model, gpu, compile_model, run_artifact):
    path, inputs, expected = model
    found = run_artifact(compile_model(path, *options), inputs)["out0"]
    assert error / 4 < relative_error(found, expected) < error
    # The others have the same codes. Only a rare activation rounds the other way.
    for other in ["--cpu=x86-64-v3", "--target=sm_80"]:
        assert (
            relative_error(run_artifact(compile_model(path, other, *options), inputs)["out0"], found) < 1e-3
        )
    on_ranks = compile_model(path, "--ranks=2", "--policy=tensor", *options)
    assert relative_error(mpi.run(2, on_ranks, [inputs])[0][0]["out0"], expected) < error


def test_the_report_has_each_weight_once(model):
    report = explained(model[0], "--quantize=int4", "--keep-float=layers.2", "--keep-float=pl*s")
    weights = {weight["name"].removesuffix(".weight"): weight for weight in report["weights"]}
    tied = "words" if "words" in weights else "head"
    assert len(weights) == len(report["weights"])
    assert {name: (weight["format"], weight["kept"]) for name, weight in weights.items()} == {
        tied: ("int8", None),
        "places": ("f32", "kept by name"),
        "conv": ("int4", None),
        "layers.0": ("int4", None),
        "layers.2": ("f32", "kept by name"),
        "small": ("f32", "too small"),
    }
    assert (weights["layers.0"]["bytes"], weights["layers.0"]["float_bytes"]) == (640 * 3 * 18, 640 * 96 * 4)
    assert 0.05 < weights["layers.0"]["error"] < 0.07
    listed = sum(weight["bytes"] for weight in weights.values())
    # Biases and the padding of panels come on top, but no second copy of the tied table.
    assert 0 < report["memory"]["weights"]["worst_case"] - listed < weights[tied]["bytes"]


def test_a_weight_that_is_not_finite_stays(tmp_path, compile_model):
    weight = np.random.default_rng(0).normal(size=(64, 64)).astype("f4")
    weight[3, 5] = np.inf
    program = linear(tmp_path, weight)
    assert "weight: f32, 16384 bytes, not finite" in binaries.run(
        "dynopt", program, "--explain", "--quantize=int8"
    )
    [found] = run_calls(compile_model(program, "--products=int8"), [np.ones((1, 64), "f4")])
    np.testing.assert_allclose(found[0], weight.sum(1), atol=1e-5)


@pytest.mark.parametrize("products", ["bf16", "tf32"])
def test_tensor_cores_take_a_quantised_weight(products, gpu, tmp_path, compile_model):
    random = np.random.default_rng(0)
    weight, x = random.normal(size=(64, 96)).astype("f4"), random.normal(size=(20, 96)).astype("f4")
    options = ["--target=sm_80", "--quantize=int8", f"--products={products}"]
    [found] = run_calls(compile_model(linear(tmp_path, weight), *options), [x])
    assert 0.003 < relative_error(found, x @ weight.T) < 0.007
