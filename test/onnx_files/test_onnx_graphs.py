"""Functions, control flow, sequences, stored tensors and random numbers."""

import numpy as np
import onnx
import pytest
from onnx_models import normal, parse

import binaries


def test_functions_call_each_other_with_attributes(agrees):
    text = """
    g (float[n] x) => (float[] y) { a = local.Twice<slope = 0.5>(x)  y = local.Leak(a) }
    <domain: "local", opset_import: ["": 21, "local": 1]>
    Twice <slope> (x) => (y) { a = local.Leak<slope: float = @slope>(x)  y = Add(a, a) }
    <domain: "local", opset_import: ["": 21]>
    Leak <slope: float = 0.25> (x) => (y) { y = LeakyRelu<alpha: float = @slope>(x) }"""
    agrees(parse(text), {"x": normal(9)})


def test_branches_read_outer_values_and_differ_in_size(agrees):
    text = """g (float[n] x, bool flag) => (float[] y) {
        y = If(flag) <
            then_branch = a () => (float[] twice) { twice = Concat<axis = 0>(x, x) },
            else_branch = b () => (float[] less) { less = Neg(x) }>
    }"""
    agrees(parse(text), {"x": normal(3), "flag": True}, {"x": normal(4), "flag": False})


def test_a_loop_that_the_data_ends_stacks_its_rows(agrees):
    text = """g (float[n] x, int64 most) => (float[] last, float[] all) {
        last, all = Loop(most, yes, x) <body = b (int64 turn, bool goes, float[] now) => (bool more,
                float[] next, float[] row) {
            next = Add(now, now)
            row = Neg(now)
            top = ReduceMax<keepdims = 0>(next)
            more = Less(top, limit)
        }>
    }"""
    x = np.float32([1, -3])
    agrees(parse(text, yes=True, limit=np.float32(100)), *({"x": x, "most": n} for n in (2, 2**63 - 1)))


def test_a_loop_that_grows_a_sequence_is_unrolled(agrees):
    text = """g (float[n] x) => (float[] y) {
        empty = SequenceEmpty()
        full = Loop(three, yes, empty) <body = b (int64 turn, bool goes, seq(float[]) items) => (bool more,
                seq(float[]) longer) {
            factor = Cast<to = 1>(turn)
            item = Mul(x, factor)
            longer = SequenceInsert(items, item)
            more = Identity(goes)
        }>
        y = ConcatFromSequence<axis = 0>(full)
    }"""
    agrees(parse(text, three=3, yes=True), {"x": normal(2)}, {"x": normal(5)})


@pytest.mark.parametrize("op, gates", [("LSTM", 4), ("GRU", 3)])
def test_recurrent_layers_stop_at_each_length(agrees, op, gates):
    text = f"""g (float[time, batch, 5] x, int32[batch] lengths) => (float[] y, float[] last) {{
        y, last = {op}<hidden_size = 6, direction = "bidirectional">(x, w, r, b, lengths)
    }}"""
    model = parse(text, w=normal(2, 6 * gates, 5), r=normal(2, 6 * gates, 6), b=normal(2, 12 * gates))
    agrees(model, {"x": normal(7, 3, 5), "lengths": np.int32([7, 1, 4])})


def test_nodes_may_come_in_any_order_and_initialisers_be_inputs(agrees):
    model = parse(
        "g (float[n, 20] x, float[20] w) => (float[] y) { y = Relu(a)  a = Mul(x, w) }", w=normal(20)
    )
    agrees(model, {"x": normal(3, 20)})


def test_external_data_is_read_and_saved_ir_keeps_it(tmp_path, compile_model, run_artifact):
    weight, x = normal(30, 40), normal(2, 30)
    model = parse("g (float[n, 30] x) => (float[] y) { y = MatMul(x, w) }", w=weight)
    onnx.save(model, tmp_path / "m.onnx", save_as_external_data=True, location="m.data")
    binaries.run("dynopt", tmp_path / "m.onnx", "-o", tmp_path / "m.mlir")
    for source in ("m.onnx", "m.mlir"):
        y = run_artifact(compile_model(tmp_path / source), {"x": x})["y"]
        np.testing.assert_allclose(y, x @ weight, atol=1e-4)


def test_past_keys_become_state(saved, compile_model, tmp_path):
    text = """g (float[1, new, 4] x, float[1, past, 4] past_0) => (float[] y, float[] present_0) {
        present_0 = Concat<axis = 1>(past_0, x)
        y = ReduceSum<keepdims = 0>(present_0)
    }"""
    artifact = compile_model(saved(parse(text)), "--state", "past_*=present_*", "--dim", "past=max(64)")
    np.savez(tmp_path / "in.npz", x=np.ones((1, 3, 4), np.float32))
    call = ["--input", tmp_path / "in.npz"]
    binaries.run("dynrun", artifact, *call, "--then", *call, "--output", tmp_path / "out.npz")
    assert np.load(tmp_path / "out.npz")["out0"] == 24


def test_random_numbers_differ_by_node_and_by_call(saved, compile_model, tmp_path):
    text = """g (float[n] x) => (float[] a, float[] b, float[] c) {
        a = RandomNormalLike<mean = 1.0, scale = 2.0>(x)
        b = RandomNormalLike<mean = 1.0, scale = 2.0>(x)
        c = RandomUniformLike<low = 3.0, high = 5.0>(x)
    }"""
    np.savez(tmp_path / "in.npz", x=normal(100_000))
    first, second = (["--input", tmp_path / "in.npz", "--output", tmp_path / f"{n}.npz"] for n in (0, 1))
    binaries.run("dynrun", compile_model(saved(parse(text))), *first, "--then", *second)
    (a, b, c), (later, *_) = (np.load(tmp_path / f"{n}.npz").values() for n in (0, 1))
    np.testing.assert_allclose([a.mean(), a.std(), c.mean(), c.min(), c.max()], [1, 2, 4, 3, 5], atol=0.03)
    assert np.abs(np.corrcoef([a, b, c, later]) - np.eye(4)).max() < 0.02


@pytest.mark.parametrize("length", ["n", 400, 1031])
def test_fourier_transforms_of_any_length(saved, compile_model, run_artifact, length):
    artifact = compile_model(saved(parse(f"g (float[2, {length}, 2] x) => (float[] y) {{ y = DFT(x) }}")))
    for size in (1, 2, 7, 64, 1000) if length == "n" else (length,):
        x = normal(2, size, 2)
        ours = run_artifact(artifact, {"x": x})["y"].view(np.complex64)
        np.testing.assert_allclose(ours, np.fft.fft(x.view(np.complex64), axis=1), atol=1e-4 * size**0.5)
