"""Ops with few long rows share them among many blocks, and get the same results as with many short ones."""

import numpy as np
import pytest

from gpu_programs import TYPES, attention_of, tensor

ROWS = tensor("m n", "f32")


def test_a_product_with_one_row(program, random):
    inputs, result = {"a": ROWS, "b": tensor("n 70", "f32")}, tensor("m 70", "f32")
    body = f"%0 = dyn.matmul %a, %b : ({ROWS}, {inputs['b']}) -> {result}\n%result = dyn.abs %0 : {result}"
    built = program(inputs, body, result)
    for depth, blocks in [(63, 1), (3001, 93), (9000, 281), (40_000, 512)]:
        a, b = (random.integers(-4, 5, shape).astype("f") for shape in [(1, depth), (depth, 70)])
        np.testing.assert_array_equal(built(a, b), abs(a @ b))
        assert built.most_blocks() == blocks


@pytest.mark.parametrize("element", ["f32", "f64"])
def test_one_query_over_a_long_cache(element, program, random):
    query, cache = tensor("2 q 8", element), tensor("2 k 8", element)
    body = f"""%result = dyn.attention %q, %k, %v scale 0.125 causal after_cache
        : ({query}, {cache}, {cache}) -> {query}"""
    built = program({"q": query, "k": cache, "v": cache}, body, query)
    for queries, keys, blocks in [(1, 511, 2), (3, 1030, 8), (1, 5000, 38)]:
        operands = [
            (3 * random.normal(size=(2, rows, 8))).astype(TYPES[element]) for rows in [queries, keys, keys]
        ]
        np.testing.assert_allclose(built(*operands), attention_of(*operands, "after_cache"), atol=2e-5)
        assert built.most_blocks() == blocks


@pytest.mark.parametrize(("axis", "long"), [(1, (3, 50_001)), (0, (50_001, 3))])
@pytest.mark.parametrize("centres", [False, True])
def test_dependent_reductions(axis, long, centres, program, random):
    """The sum of the distances from the greatest element, or each distance over that sum."""
    kept, unit = (tensor(shape, "f32") for shape in (["m", "m 1"] if axis else ["n", "1 n"]))

    def spread(name):
        return f"""%{name}1 = dyn.reshape %{name} : {kept} -> {unit}
            %{name}2 = dyn.broadcast %{name}1 : {unit} -> {ROWS}"""

    body = f"""%peak = dyn.reduce max %x axes [{axis}] : {ROWS} -> {kept}
        {spread("peak")}
        %gaps = dyn.sub %peak2, %x : {ROWS}
        %sum = dyn.reduce add %gaps axes [{axis}] : {ROWS} -> {kept}
        {spread("sum")}
        %result = {f"dyn.div %gaps, %sum2 : {ROWS}" if centres else f"dyn.abs %sum : {kept}"}"""
    built = program({"x": ROWS}, body, ROWS if centres else kept)
    for shape in [(7, 9), long]:
        x = random.normal(size=shape).astype("f")
        gaps = np.float64(x.max(axis, keepdims=True) - x)
        expected = gaps / gaps.sum(axis, keepdims=True) if centres else gaps.sum(axis)
        np.testing.assert_allclose(built(x), expected, rtol=1e-6)
    assert built.ran()[0] == "parts0" and built.launches[0]["grid"][0] >= 10


def test_the_length_of_a_row_chooses_a_warp_or_a_block(program, random):
    sums = tensor("m", "f32")
    built = program({"x": ROWS}, f"%result = dyn.reduce add %x axes [1] : {ROWS} -> {sums}", sums)
    for length, blocks in [(24, 10), (2048, 10), (2049, 40)]:
        x = random.integers(-99, 99, (40, length)).astype("f")
        np.testing.assert_array_equal(built(x), x.sum(1))
        assert built.most_blocks() == blocks


def test_scan(program, random):
    rows = tensor("m n", "i32")
    built = program({"x": rows}, f"%result = dyn.scan add %x : {rows} -> {rows}", rows)
    for shape in [(5, 70), (2, 0), (3, 2048), (1, 70_001)]:
        x = random.integers(-99, 99, shape, np.int32)
        np.testing.assert_array_equal(built(x), x.cumsum(1))
    assert built.most_blocks() == 17


@pytest.mark.parametrize("order", ["", "descending"])
def test_sort(order, program, random):
    positions = tensor("m n", "i64")
    built = program({"x": ROWS}, f"%result = dyn.argsort %x {order} : {ROWS} -> {positions}", positions)
    loaded = {}
    for shape in [
        (3, 0),
        (3, 32),
        (3, 33),
        (3, 65),
        (2, 257),
        (2, 1001),
        *((1, 1 << bits) for bits in (9, 12, 15)),
    ]:
        ranks = random.integers(0, 300, shape)
        x = np.where(ranks == 299, np.nan, ranks).astype("f")
        np.testing.assert_array_equal(built(x), np.argsort(-ranks if order else ranks, stable=True))
        loaded[shape[1]] = sum(launch["loads"]["bytes"] for launch in built.launches) / max(x.size, 1)
    # In n log n, each doubling adds as many loads for each element as the one before.
    assert loaded[1 << 15] - loaded[1 << 12] <= 1.1 * (loaded[1 << 12] - loaded[1 << 9])


@pytest.mark.parametrize(("start", "count"), [(0, 5), (30, 70)])
def test_a_sort_finds_only_the_places_that_are_wanted(start, count, program, random):
    positions, some = tensor("m n", "i64"), tensor(f"m {count}", "i64")
    body = f"""%all = dyn.argsort %x descending : {ROWS} -> {positions}
        %result = dyn.slice %all axis 1 from "{start}" step 1 : {positions} -> {some}"""
    built = program({"x": ROWS}, body, some, f"--dim=n=min({start + count})")
    for shape in [(3, start + count), (2, 1001), (1, 1 << 15)]:
        x = random.integers(0, 3000, shape).astype("f")
        np.testing.assert_array_equal(built(x), np.argsort(-x, stable=True)[:, start : start + count])
    # That is what four of the eleven passes of a whole sort would store.
    assert sum(launch["stores"]["bytes"] for launch in built.launches) < 4 * 12 * x.size


def test_a_run_of_updates_to_one_place_makes_one_claim(program, random):
    inputs = {"x": tensor("n", "f32"), "base": tensor("m", "f32"), "i": tensor("n", "i64")}
    body = f"%result = dyn.scatter %x into %base[%i] : ({', '.join(inputs.values())}) -> {inputs['base']}"
    built, x, expected = program(inputs, body, inputs["base"]), np.arange(5000, dtype="f"), np.zeros(7, "f")
    indices = np.repeat([3, 1, 3, 6, 0], 1000)
    expected[indices] = x
    np.testing.assert_array_equal(built(x, np.zeros(7, "f"), indices), expected)
    assert sum(launch["atomics"]["requests"] for launch in built.launches) == 5


@pytest.mark.parametrize(
    ("combiner", "element"), [(None, "f32"), ("add", "f32"), ("add", "i64"), ("max", "f64"), ("mul", "i32")]
)
def test_scatter(combiner, element, program, random):
    inputs = {"x": tensor("n 3", element), "base": tensor("m 3", element), "i": tensor("n", "i64")}
    by, types = f"by {combiner}" if combiner else "", ", ".join(inputs.values())
    built = program(
        inputs,
        f"%result = dyn.scatter %x into %base[%i] {by} : ({types}) -> {inputs['base']}",
        inputs["base"],
    )
    for count in [0, 32, 33, 2000]:
        x, base = (
            (2 * random.integers(-99, 99, (rows, 3)) + 1).astype(TYPES[element]) for rows in [count, 40]
        )
        indices, expected = random.integers(0, 37, count), base.copy()
        if combiner:
            {"add": np.add, "max": np.maximum, "mul": np.multiply}[combiner].at(expected, indices, x)
        else:
            expected[indices] = x
        np.testing.assert_array_equal(built(x, base, indices), expected)
    assert built.most_blocks() == 47
    indices[1234] = 40
    with pytest.raises(Exception, match="index 40 in i is out of range"):
        built(x, base, indices)
