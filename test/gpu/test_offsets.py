"""Attention and reductions over offsets: long sequences, tensor cores, and offsets that are wrong."""

import itertools

import numpy as np
import pytest

import binaries
from gpu_programs import TYPES, attention_of, tensor

OFFSETS = tensor("n", "i64")


def offsets_of(lengths, first=0):
    return np.cumsum([first, *lengths])


def attention(program, element, causal, has_mask):
    inputs = {"query": tensor("2 q 16", element), "key": tensor("2 k 16", element)}
    inputs |= {"value": inputs["key"], "queries": OFFSETS, "keys": OFFSETS}
    inputs |= {"mask": tensor("s 2 i j", "i1")} if has_mask else {}
    operands, types = ", ".join(f"%{name}" for name in inputs), ", ".join(inputs.values())
    body = f"%result = dyn.ragged_attention {operands} scale 0.125 {causal} : ({types}) -> {inputs['query']}"
    return program(inputs, body, inputs["query"])


def sums(program, width):
    rows = tensor(f"q {width}", "f32")
    body = f"%result = dyn.ragged_reduce add %rows, %offsets : ({rows}, {OFFSETS}) -> tensor<?x{width}xf32>"
    return program({"rows": rows, "offsets": OFFSETS}, body, f"tensor<?x{width}xf32>")


@pytest.fixture(params=["cpu", "sm_80"])
def anywhere(request, program):
    return lambda *arguments: program(*arguments, target=request.param)


@pytest.mark.parametrize(
    ("element", "causal", "has_mask"),
    [("f32", "causal after_cache", True), ("f16", "causal", False), ("f16", "", True)],
)
def test_attention(element, causal, has_mask, anywhere, random):
    built = attention(anywhere, element, causal, has_mask)
    for lengths in [([5, 0, 130, 1, 64], [7, 3, 70, 0, 64]), ([2, 9], [9, 2]), ([], [])]:
        queries, keys = offsets_of(lengths[0], 3), offsets_of(lengths[1], 1)
        sizes = [queries[-1] + 2, keys[-1], keys[-1]]
        query, key, value = (random.normal(size=(2, rows, 16)).astype(TYPES[element]) for rows in sizes)
        mask = random.random((len(queries) - 1, 2, *(max(each, default=0) for each in lengths))) < 0.7
        expected = np.zeros(query.shape)
        for number, ends in enumerate(zip(*map(itertools.pairwise, (queries, keys)), strict=True)):
            own, theirs = (slice(*each) for each in ends)
            corner = [mask[number, :, : lengths[0][number], : lengths[1][number]]] * has_mask
            expected[:, own] = attention_of(query[:, own], key[:, theirs], value[:, theirs], causal, *corner)
        actual = built(query, key, value, queries, keys, *[mask] * has_mask)
        np.testing.assert_allclose(actual, expected, atol=2.0**-7 if element == "f16" else 1e-5)


@pytest.mark.parametrize("constraint", ["dynamic", "mul(128)"])
def test_attention_to_empty_values(constraint, anywhere):
    rows, values = tensor("2 q 16", "f32"), tensor("2 q w", "f32")
    body = f"""%result = dyn.ragged_attention %rows, %rows, %values, %offsets, %offsets scale 0.125
        : ({rows}, {rows}, {values}, {OFFSETS}, {OFFSETS}) -> {values}"""
    built = anywhere(
        {"rows": rows, "values": values, "offsets": OFFSETS}, body, values, f"--dim=w={constraint}"
    )
    assert built(np.ones((2, 6, 16), "f"), np.ones((2, 6, 0), "f"), np.array([0, 2, 6])).shape == (2, 6, 0)


@pytest.mark.parametrize("width", [1, 131])
def test_sums(width, anywhere, random):
    built = sums(anywhere, width)
    offsets = offsets_of([*random.integers(0, 3, 150), 200_000 // width, 0, 70], 2)
    rows = (random.random((offsets[-1] + 5, width)) + 0.1).astype("f")
    expected = [rows[start:end].sum(0, dtype="d") for start, end in itertools.pairwise(offsets)]
    np.testing.assert_allclose(built(rows, offsets), expected, rtol=2e-6)


def test_bad_offsets_are_errors(anywhere):
    built, summed = attention(anywhere, "f32", "", True), sums(anywhere, 16)
    rows, good, mask = np.ones((2, 6, 16), "f"), np.array([0, 2, 4, 6]), np.ones((3, 2, 6, 6), bool)
    for offsets, message in [
        ([0, 4, 3, 6], "3 follows 4"),
        ([-(1 << 62), 2, 4, 6], "follows 0"),
        ([0, 2, 4, 7], "offset 7 is past the end of 6 rows"),
        ([0, 1 << 62, 4, 6], "is past the end of 6 rows"),
    ]:
        bad = np.array(offsets)
        for call, *operands in [
            (built, rows, rows, rows, bad, good, mask),
            (built, rows, rows, rows, good, bad, mask),
            (summed, rows[0], bad),
        ]:
            with pytest.raises(binaries.ToolError, match=message):
                call(*operands)
    with pytest.raises(binaries.ToolError, match="a sequence has 2 rows, but its mask has only 1"):
        built(rows, rows, rows, good, good, mask[..., :1])
