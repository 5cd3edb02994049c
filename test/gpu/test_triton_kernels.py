"""Triton's kernels are right on real GPUs, so the stand-in must get their results too."""

import dataclasses
import re

import numpy as np
import pytest
from ml_dtypes import bfloat16

import binaries
from gpu import stand_in, triton_kernels

TYPES = {"fp16": np.float16, "bf16": bfloat16, "fp32": np.float32, "i8": np.int8, "i32": np.int32}


def multiplied(kernel, operands, sums):
    """The kernel's result and the exact one, for whole numbers that every type holds."""
    (rows, columns, depth), random = kernel.sizes, np.random.default_rng(0)
    a, b = random.integers(-128, 128, (rows, depth)), random.integers(-128, 128, (depth, columns))
    result = np.empty((rows, columns), TYPES[sums])
    stand_in.run_kernel(kernel, [a.astype(TYPES[operands]), b.astype(TYPES[operands])], result)
    return result, a @ b


@pytest.mark.parametrize(
    ("operands", "sums", "form"),
    [("fp16", "fp32", "f16.f16"), ("bf16", "fp32", "bf16"), ("fp32", "fp32", "tf32"), ("i8", "i32", "s8")],
)
def test_products(operands, sums, form):
    kernel = triton_kernels.compile_product(operands, sums, [80, 144, 208], [64, 64, 32])
    assert all(re.search(word, kernel.ptx) for word in [rf"mma\.sync\S*{form}", "ldmatrix", r"cp\.async"])
    np.testing.assert_array_equal(*multiplied(kernel, operands, sums))


def test_a_wait_that_is_too_short_is_found(capfd):
    kernel = triton_kernels.compile_product("bf16", "fp32", [80, 144, 208], [64, 64, 32])
    hasty = dataclasses.replace(kernel, ptx=re.sub(r"wait_group\s+2", "wait_group 3", kernel.ptx))
    with pytest.raises(binaries.ToolError):
        multiplied(hasty, "bf16", "fp32")
    assert "no one has waited for the copy" in capfd.readouterr().err


def test_flash_attention():
    heads, length, size = 2, 256, 64
    kernel = triton_kernels.compile_attention("fp16", heads, length, size, [64, 32])
    operands = np.random.default_rng(0).normal(size=(3, heads, length, size)).astype(np.float16)
    result = np.empty_like(operands[0])
    stand_in.run_kernel(kernel, list(operands), result)
    query, key, value = operands.astype(np.float64)
    weights = np.tril(np.exp(query @ key.mT / size**0.5))
    np.testing.assert_allclose(result, weights @ value / weights.sum(-1, keepdims=True), atol=2e-3)
