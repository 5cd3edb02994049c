"""Sizes stay symbolic, and every broadcast and reshape that ONNX allows is right."""

import numpy as np
import pytest
from onnx_models import integers, normal, parse

import binaries

HEADS = """
heads (float[batch, seq, 12] x) => (float[1, 2] y) {
    shape = Shape(x)
    batch = Gather(shape, zero)
    seq = Gather(shape, one)
    tokens = Mul(batch, seq)
    listed = Unsqueeze(tokens, first)
    sizes = Concat<axis = 0>(listed, rest)
    split = Reshape(x, sizes)
    y = Relu(split)
}"""


def test_a_chain_of_shape_ops_leaves_no_kernel(saved, agrees):
    model = parse(HEADS, zero=0, one=1, first=[0], rest=[3, -1])
    text = binaries.run("dynopt", saved(model), "--emit=mlir")
    assert "[batch*seq, 3, 4]" in text
    assert not any(op in text for op in ("dyn.item", "dyn.concat", "dyn.size", "dyn.mul"))
    # The recorded shape of the result is stale, and ONNX Runtime needs none.
    model.graph.output[0].type.tensor_type.ClearField("shape")
    agrees(model, {"x": normal(2, 5, 12)}, {"x": normal(1, 1, 12)})


def test_expressions_in_dim_names_are_checked(saved, compile_model, run_artifact):
    text = """g (float["n"] a, float["2*n + 1"] b, float["batch size"] c, float[?] d) => (float[] y) {
        y = Concat<axis = 0>(a, b, c, d)
    }"""
    artifact = compile_model(saved(parse(text)))
    inputs = {"a": normal(2), "b": normal(5), "c": normal(3), "d": normal(0)}
    assert run_artifact(artifact, inputs)["y"].shape == (10,)
    with pytest.raises(binaries.ToolError, match="2\\*n \\+ 1"):
        run_artifact(artifact, inputs | {"b": normal(4)})


SUM = "g (float[a, 3] x, float[b, c] y) => (float[] z) { sum = Add(x, y)  z = Mul(sum, x) }"


def test_either_of_two_dynamic_sizes_may_be_one(agrees):
    sizes = [(4, 4, 3), (1, 4, 3), (4, 1, 1), (1, 1, 1), (0, 1, 3), (1, 0, 1), (0, 0, 3)]
    agrees(parse(SUM), *({"x": normal(a, 3), "y": normal(b, c)} for a, b, c in sizes))


def test_sizes_that_do_not_broadcast_fail_the_call(saved, compile_model, run_artifact):
    with pytest.raises(binaries.ToolError, match="must broadcast"):
        run_artifact(compile_model(saved(parse(SUM))), {"x": normal(2, 3), "y": normal(4, 3)})


def test_an_assumption_leaves_one_version(saved):
    path = saved(parse(SUM))
    assert "dyn.if" in binaries.run("dynopt", path, "--emit=mlir")
    assert "dyn.if" not in binaries.run("dynopt", path, "--emit=mlir", "--assume", "a == b and c == 3")


def test_a_reshape_by_data_may_copy_and_infer(agrees):
    model = parse("g (float[a, b, 2] x, int64[3] shape) => (float[] y) { y = Reshape(x, shape) }")
    shapes = [[2, 3, 4], [0, -1, 1], [-1, 0, 0], [1, 1, -1], [0, 0, 0]]
    agrees(model, *({"x": normal(3, 4, 2), "shape": shape} for shape in shapes))


def test_a_dim_in_a_reshape_may_be_zero_or_minus_one(agrees):
    text = """g (float[a, b] x, float[n] like) => (float[] y) {
        size = Shape(like)
        entry = Sub(size, one)
        shape = Concat<axis = 0>(entry, two)
        y = Reshape(x, shape)
    }"""
    agrees(parse(text, one=[1], two=[2]), *({"x": normal(3, 2), "like": normal(n)} for n in (0, 1, 4)))


def test_slices_and_reductions_take_axes_as_the_program_runs(agrees):
    text = """g (float[a, b, c] x, int64[1] start, int64[1] end, int64[1] axes, int64[1] step)
            => (float[] y) {
        part = Slice(x, start, end, axes, step)
        y = ReduceSum<keepdims = 0>(part, axes)
    }"""
    calls = [(1, 3, 0, 1), (-1, -100, 1, -2), (0, 2**63 - 1, -1, 3), (3, 1, 2, 1)]
    names = ["start", "end", "axes", "step"]
    agrees(
        parse(text),
        *({"x": normal(4, 5, 6)} | {n: [v] for n, v in zip(names, c, strict=True)} for c in calls),
    )


def test_a_size_from_the_data_is_one_dim(agrees):
    text = """g (int64[batch] lengths) => (bool[] mask) {
        longest = ReduceMax<keepdims = 0>(lengths)
        positions = Range(zero, longest, one)
        column = Unsqueeze(lengths, last)
        mask = Less(positions, column)
    }"""
    agrees(parse(text, zero=0, one=1, last=[1]), {"lengths": integers(0, 9, 5)}, {"lengths": [0]})


def test_sizes_that_pass_through_floats_stay_symbolic(saved, agrees):
    text = """g (float[1, 1, h, w] x) => (float[] y) {
        shape = Shape<start = 2>(x)
        real = Cast<to = 1>(shape)
        scaled = Mul(real, factor)
        whole = Floor(scaled)
        sizes = Cast<to = 7>(whole)
        y = Resize<mode = "linear", axes = [2, 3]>(x, , , sizes)
    }"""
    model = parse(text, factor=np.float32(1.5))
    assert "dyn.item" not in binaries.run("dynopt", saved(model), "--emit=mlir")
    agrees(model, {"x": normal(1, 1, 5, 8)}, {"x": normal(1, 1, 1, 3)})


def test_the_guarded_softmax_of_pytorch_reaches_the_attention_kernel(saved, agrees):
    text = """g (float[2, n, 8] x, float[n, n] mask) => (float[] y) {
        keys = Transpose<perm = [0, 2, 1]>(x)
        scores = MatMul(x, keys)
        masked = Add(scores, mask)
        shares = Softmax(masked)
        is_hidden = IsNaN(shares)
        guarded = Where(is_hidden, zero, shares)
        y = MatMul(guarded, x)
    }"""
    model, mask = parse(text, zero=np.float32(0)), np.triu(np.full((5, 5), -np.inf, np.float32))
    assert "dyn.attention" in binaries.run("dynopt", saved(model), "--match-attention", "--emit=mlir")
    agrees(model, {"x": normal(2, 5, 8), "mask": mask})
    for length, spoiler in [(2, np.inf), (70, np.nan)]:
        mask = np.zeros((length, length), np.float32)
        mask[1, 1] = spoiler
        agrees(model, {"x": normal(2, length, 8), "mask": mask})


@pytest.mark.parametrize("gain", [[0.5, -2, 3], [1.5, 1.5, 1.5]])
def test_a_group_norm_as_exporters_write_it(agrees, gain):
    text = """g (float[b, 12, h, w] x) => (float[] y, float[] across) {
        groups = Reshape(x, by_group)
        normal = InstanceNormalization(groups, gain, bias)
        shape = Shape(x)
        y = Reshape(normal, shape)
        pairs = Reshape(x, by_pair)
        across = InstanceNormalization(pairs, gain, bias)
    }"""
    model = parse(text, by_group=[0, 3, -1], by_pair=[-1, 3, 2], gain=np.float32(gain), bias=normal(3))
    agrees(model, {"x": normal(2, 12, 5, 3)}, {"x": normal(1, 12, 1, 20)}, error=1e-3)
