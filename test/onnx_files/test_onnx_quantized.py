"""Quantised files reach the quantised kernels, and still compute what they say."""

import numpy as np
import onnx
import pytest
from onnx_models import integers, normal, parse

import binaries

STEPS = {"step": np.float32(0.02), "middle": np.uint8(120)}
ROUNDING = "codes = QuantizeLinear(x, step, middle)  rounded = DequantizeLinear(codes, step, middle)"


@pytest.fixture
def optimised(saved):
    return lambda model: binaries.run("dynopt", saved(model), "--round-products", "--emit=mlir")


def extremes(dtype, *shape):
    """Half of the numbers are the least or the greatest."""
    limits = np.iinfo(dtype)
    return integers(limits.min - 128, limits.max + 128, *shape).clip(limits.min, limits.max).astype(dtype)


@pytest.mark.parametrize(
    "depth, left, right, options",
    [
        (40, np.uint8, np.int8, []),
        (3000, np.uint8, np.uint8, []),
        (384, np.int8, np.int8, ["--cpu=x86-64-v3"]),
        (100, np.uint8, np.uint8, ["--target=sm_80"]),
    ],
)
def test_integer_products_are_exact(
    saved, optimised, compile_model, run_artifact, gpu, depth, left, right, options
):
    text = (
        f"g ({left.__name__}[b, n, {depth}] x) => (int32[] y) {{ y = MatMulInteger(x, w, x_zero, w_zero) }}"
    )
    weight, zeros = extremes(right, depth, 20), extremes(right, 20)
    model = parse(text, w=weight, x_zero=left(3), w_zero=zeros)
    assert "{unscaled}" in optimised(model)
    artifact = compile_model(saved(model), *options)
    for x in (extremes(left, 2, 9, depth), np.full((1, 1, depth), np.iinfo(left).min, left)):
        exact = (x.astype(np.int32) - 3) @ (weight.astype(np.int32) - zeros)
        np.testing.assert_array_equal(run_artifact(artifact, {"x": x})["y"], exact, strict=True)


@pytest.mark.parametrize("product", ["MatMul(rounded, weight)", "Gemm<transB = 1>(rounded, weight, scales)"])
def test_a_product_of_two_dequantised_operands(agrees, optimised, product):
    is_transposed = "transB" in product
    text = f"""g (float[n, 48] x) => (float[] y) {{
        {ROUNDING}
        weight = DequantizeLinear<axis = {int(not is_transposed)}>(w, scales, zeros)
        y = {product}
    }}"""
    weight, zeros = extremes(np.int8, 48, 24), integers(-5, 5, 24, dtype=np.int8)
    model = parse(text, w=weight.T if is_transposed else weight, scales=normal(24) / 50, zeros=zeros, **STEPS)
    assert "{unscaled}" in optimised(model)
    agrees(model, {"x": normal(1, 48)}, {"x": 3 * normal(50, 48)})


@pytest.mark.parametrize("is_blocked", [False, True])
def test_a_dequantised_weight_stays_small(agrees, optimised, is_blocked):
    grouping = "axis = 0, block_size = 32" if is_blocked else "axis = 1"
    text = f"""g (float[n, 80] x) => (float[] y) {{
        weight = DequantizeLinear<{grouping}>(w, scales, zeros)
        y = MatMul(x, weight)
    }}"""
    shape = (3, 24) if is_blocked else (24,)
    model = parse(text, scales=normal(*shape) / 8)
    kind = onnx.TensorProto.INT4 if is_blocked else onnx.TensorProto.INT8
    for name, codes in {"w": integers(-8, 8, 80, 24), "zeros": integers(-8, 8, *shape)}.items():
        model.graph.initializer.append(onnx.helper.make_tensor(name, kind, codes.shape, codes.flatten()))
    assert f"bits {4 if is_blocked else 8} block 32" in optimised(model)
    agrees(model, {"x": normal(7, 80)})


def test_scales_along_the_sum_are_multiplied_as_floats(agrees):
    text = f"""g (float[n, 32] x) => (float[] y) {{
        {ROUNDING}  weight = DequantizeLinear<axis = 0>(w, scales)  y = MatMul(rounded, weight)
    }}"""
    agrees(parse(text, w=extremes(np.int8, 32, 32), scales=normal(32) / 50, **STEPS), {"x": normal(3, 32)})


def test_convolutions(agrees, optimised):
    window = "pads = [1, 0, 2, 1], strides = [2, 1], dilations = [1, 2]"
    text = f"""g (float[b, 6, h, w] x) => (float[] y, int32[] sums) {{
        {ROUNDING}
        weight = DequantizeLinear<axis = 0>(filter, scales, zeros)
        y = Conv<{window}>(rounded, weight, scales)
        sums = ConvInteger<{window}>(codes, filter, middle, middle)
    }}"""
    weights = {"filter": extremes(np.uint8, 20, 6, 3, 2), "zeros": extremes(np.uint8, 20)}
    model = parse(text, **weights, scales=normal(20) / 100, **STEPS)
    assert optimised(model).count("unscaled") == 2
    agrees(model, {"x": normal(2, 6, 9, 7)}, {"x": normal(1, 6, 1, 2)})
