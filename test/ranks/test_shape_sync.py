"""Sizes that travel between ranks, the messages that carry them, and transfers that overlap."""

import numpy as np
import pytest

import mpi
from dist_text import Text


def rows(count, offset=0):
    return np.arange(offset, offset + 4 * count, dtype=np.float32).reshape(count, 4)


def counts(traffic, what):
    return [(rank["sent"][what], rank["received"][what]) for rank in traffic]


def there_and_back(text, value):
    """Sends a value through all six primitives that go between groups, on three ranks. Gives it, times 3."""
    shape, size = value.shape, value.shape[0]
    halves = [(size + 1) // 2, size // 2] if isinstance(size, int) else [f"({size} + 1)//2", f"{size}//2"]
    pieces = text.primitive(
        "rdscatter", {0: value}, {1: [halves[0], 4], 2: [halves[1], 4]}, f'cut 0 of "{size}"'
    )
    whole = text.primitive("rdgather", pieces, {0: shape}, "join 0")
    copies = text.primitive("broadcast", whole, {1: shape, 2: shape})
    doubled = text.primitive("rvgather", copies, {0: shape})
    terms = text.primitive("rvscatter", doubled, {1: shape, 2: shape})
    terms[2] = text.move(value, 0, 2)
    return text.primitive("rvgather", terms, {0: shape})[0]


@pytest.mark.parametrize(("size", "told"), [(5, 0), ("n", 1)])
def test_a_dim_reaches_a_rank_once_in_each_call_and_a_static_size_never(size, told, target, compile_text):
    text = Text(3)
    text.give("y", 0, there_and_back(text, text.input("x", [size, 4])))
    calls = [{"x": rows(5)}, {"x": rows(5, 100)}]
    for inputs, (results, traffic) in zip(calls, mpi.run(3, compile_text(text, target), calls), strict=True):
        np.testing.assert_array_equal(results["out0"], 3 * inputs["x"])
        assert counts(traffic, "shape_messages") == [(2 * told, 0), (0, told), (0, told)]
        assert counts(traffic, "tensor_messages") == [(6, 6), (3, 3), (3, 3)]
        assert counts(traffic, "bytes") == [(400, 400), (208, 208), (192, 192)]


def test_a_gather_of_pieces_that_depend_on_the_data(target, compile_text):
    text = Text(3)
    x, pieces = text.input("x", ["n", 4]), {}
    for rank in [2, 0, 1]:
        count = text.move(text.input(f"count{rank}", [], "i64"), 0, rank)
        pieces[rank] = text.first_rows(rank, text.move(x, 0, rank), count, f"kept{rank}")
    text.give("on_one", 1, text.primitive("rdgather", pieces, {1: ["total", 4]}, "join 0")[1])
    for rank, whole in text.primitive(
        "all_gather", pieces, dict.fromkeys(pieces, ["all", 4]), "join 0"
    ).items():
        text.give(f"on_{rank}", rank, whole)

    kept = [(1, 6, 3), (0, 2, 0), (0, 0, 0), (6, 6, 6)]
    calls = [{"x": rows(6)} | {f"count{rank}": np.int64(each[rank]) for rank in range(3)} for each in kept]
    for each, (results, traffic) in zip(kept, mpi.run(3, compile_text(text, target), calls), strict=True):
        assert len(results) == 4
        for result in results.values():
            np.testing.assert_array_equal(
                result, np.concatenate([rows(each[2]), rows(each[0]), rows(each[1])])
            )
        # n goes to two ranks, two pieces to rank 1, the total to rank 0, and then each piece to each rank.
        assert counts(traffic, "shape_messages") == [(5, 3), (3, 5), (3, 3)]


def test_a_received_size_must_meet_its_constraint(target, compile_text):
    text = Text(2)
    text.attributes[1].append("dyn.dims = {m = #dyn.dim<max = 6>}")
    sent = text.move(text.input("x", ["n", 4]), 0, 1, ["m", 4])
    text.give("y", 1, sent)
    artifact = compile_text(text, target)
    options, outputs = mpi.call_options(artifact, [{"x": rows(6)}, {"x": rows(7)}])
    done = mpi.attempt(2, artifact, *options)
    assert done.returncode == 1
    cause = "move: m is 7 according to rank 0, but its max is 6"
    assert f"error: rank 1: {cause}" in done.stderr
    assert f"error: rank 0: in call 2: stopped because rank 1 failed: {cause}" in done.stderr
    assert not any(output.exists() for output in outputs)


def test_transfers_overlap_and_are_waited_for_in_any_order(target, compile_text):
    text = Text(3)
    x, shape = text.input("x", ["n", 4]), ["n", 4]
    copies = {0: x} | text.primitive("broadcast", {0: x}, {1: shape, 2: shape})
    everywhere = dict.fromkeys(copies, shape)
    ring = [
        text.primitive("move", {rank: copies[rank]}, {(rank + 1) % 3: shape}, is_async=True)
        for rank in copies
    ]
    total = text.primitive("all_reduce", copies, everywhere, is_async=True)
    wide = text.primitive("all_gather", copies, dict.fromkeys(copies, ["n", 12]), "join 1", is_async=True)
    negated = {
        rank: text.compute(rank, shape, "f32", f"dyn.neg {copies[rank].name} : {{}}") for rank in copies
    }
    text.give("meanwhile", 0, text.primitive("rvgather", negated, {0: shape})[0])
    text.give("wide", 2, text.wait(wide)[2])
    for rank in [2, 0, 1]:
        text.give(f"ring{rank}", (rank + 1) % 3, text.wait(ring[rank])[(rank + 1) % 3])
    text.give("total", 1, text.wait(total)[1])

    calls = [{"x": rows(count)} for count in [3, 0, 5000, 1]]
    outcomes = mpi.run(3, compile_text(text, target), calls, "--named")
    for x, (results, _) in zip((inputs["x"] for inputs in calls), outcomes, strict=True):
        expected = {
            "meanwhile": -3 * x,
            "wide": np.tile(x, 3),
            "total": 3 * x,
            "ring0": x,
            "ring1": x,
            "ring2": x,
        }
        assert results.keys() == expected.keys()
        for name, result in results.items():
            np.testing.assert_array_equal(result, expected[name], err_msg=name)
