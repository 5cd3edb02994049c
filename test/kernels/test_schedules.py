"""The CPU's schedules for order, reductions, scans, scatters and views, at sizes that choose among them.

Each program is compiled for the widest vectors and for AVX2. The random programs cover the small sizes.
"""

import numpy as np
import pytest

pytestmark = pytest.mark.parametrize("cpu", ["native", "x86-64-v3"])


def tensor(element, *shape):
    sizes = "".join(f"{size if isinstance(size, int) else '?'}x" for size in shape)
    is_dynamic = "?" in sizes
    return f"tensor<{sizes}{element}{f', #dyn.shape<[{commas(shape)}]>' if is_dynamic else ''}>"


def commas(words):
    return ", ".join(map(str, words))


@pytest.fixture
def program(tmp_path, cpu, compile_model, run_artifact):
    def program(inputs, results, body):
        """`inputs` and `results` give types by name. In the body, `!x` is the type of `%x`."""
        aliases = "".join(f"!{name} = {ty}\n" for name, ty in (inputs | results).items())
        types = commas(f"!{name}" for name in results)
        (tmp_path / "main.mlir").write_text(
            f"{aliases}func.func @main({commas(f'%{name}: !{name}' for name in inputs)}) -> ({types}) {{\n"
            f"{body}\nreturn {commas(f'%{name}' for name in results)} : {types}\n}}"
        )
        artifact = compile_model(tmp_path / "main.mlir", f"--cpu={cpu}")
        return lambda threads=3, **arrays: list(run_artifact(artifact, arrays, "--threads", threads).values())

    return program


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def hard_rows(rng, dtype, length):
    """Distinct keys, many ties, both orders, equal keys, and the extremes."""
    is_float = np.issubdtype(dtype, np.floating)
    limits = np.finfo(dtype) if is_float else np.iinfo(dtype)
    wide = rng.normal(size=length) if is_float else rng.integers(limits.min, limits.max, length)
    ends = [limits.min, limits.max, 0, *([-0.0, np.nan, -np.nan, np.inf, -np.inf] if is_float else [])]
    rows = [wide, rng.integers(5, size=length), np.sort(wide), np.sort(wide)[::-1], np.ones(length)]
    return np.stack([row.astype(dtype) for row in [*rows, rng.choice(np.array(ends, dtype), length)]])


@pytest.mark.parametrize(("element", "dtype"), [("f32", "f4"), ("f64", "f8"), ("i64", "i8"), ("ui8", "u1")])
def test_any_places_of_a_sort(program, rng, element, dtype):
    order = tensor("i64", "m", "n")
    sort = program(
        {"x": tensor(element, "m", "n"), "skipped": tensor("i1", "s"), "wanted": tensor("i1", "k")},
        {"up": tensor("i64", "m", "k"), "down": tensor("i64", "m", "k")},
        f"""%rising = dyn.argsort %x : !x -> {order}
        %falling = dyn.argsort %x descending : !x -> {order}
        %up = dyn.slice %rising axis 1 from "s" step 1 : {order} -> !up
        %down = dyn.slice %falling axis 1 from "s" step 1 : {order} -> !down""",
    )
    for length, start, count in [
        (129, 0, 129),
        (9001, 0, 9001),
        (9001, 0, 10),
        (9001, 3, 200),
        (9001, 4500, 1),
    ]:
        x = hard_rows(rng, np.dtype(dtype), length)
        up, down = sort(x=x, skipped=np.zeros(start, bool), wanted=np.zeros(count, bool))
        ranks = np.unique(x, return_inverse=True)[1].reshape(x.shape)
        for found, keys in [(up, ranks), (down, -ranks)]:
            np.testing.assert_array_equal(found, np.argsort(keys, kind="stable")[:, start : start + count])


@pytest.mark.parametrize("axis", [0, 1])
def test_a_softmax_is_the_same_on_any_threads(program, rng, axis):
    kept, column = tensor("f32", "mn"[1 - axis]), tensor("f32", *[(1, "n"), ("m", 1)][axis])

    def spread(name):
        return f"""%{name}_1 = dyn.reshape %{name} : {kept} -> {column}
        %{name}_2 = dyn.broadcast %{name}_1 : {column} -> !x"""

    softmax = program(
        {"x": tensor("f32", "m", "n")},
        {"y": tensor("f32", "m", "n"), "peak": kept},
        f"""%peak = dyn.reduce max %x axes [{axis}] : !x -> !peak
        {spread("peak")}
        %shifted = dyn.sub %x, %peak_2 : !x
        %powers = dyn.exp %shifted : !x
        %total = dyn.reduce add %powers axes [{axis}] : !x -> !peak
        {spread("total")}
        %y = dyn.div %powers, %total_2 : !x""",
    )
    for shape in [(1, 600_001), (3, 32_769), (9, 40_000), (1100, 300), (70, 128), (70, 127), (5, 1)]:
        x = rng.normal(size=shape if axis else shape[::-1]).astype(np.float32)
        y, peak = softmax(x=x)
        powers = np.exp(x.astype(float))
        np.testing.assert_array_equal(peak, x.max(axis))
        np.testing.assert_allclose(y, powers / powers.sum(axis, keepdims=True), rtol=1e-5)
        np.testing.assert_array_equal(y, softmax(threads=1, x=x)[0])


def test_sums_over_alternating_axes_and_scans(program, rng):
    turned = tensor("i32", "a", "c", 6, "b")
    fold = program(
        {"x": tensor("i32", "a", "b", "c", 6)},
        {
            "groups": tensor("i32", "a", "c"),
            "channels": tensor("i32", "b"),
            "running": tensor("i32", "a", "b", "c", 6),
            "along": turned,
        },
        f"""%groups = dyn.reduce add %x axes [1, 3] : !x -> !groups
        %channels = dyn.reduce add %x axes [0, 2, 3] : !x -> !channels
        %turned = dyn.transpose %x [0, 2, 3, 1] : !x -> {turned}
        %sums = dyn.scan add %turned : {turned} -> {turned}
        %running = dyn.transpose %sums [0, 3, 1, 2] : {turned} -> !running
        %along = dyn.scan max %turned : {turned} -> !along""",
    )
    for shape in [(1, 3000, 11, 6), (3, 5, 200, 6)]:
        x = rng.integers(-99, 99, shape, np.int32)
        expected = [
            x.sum((1, 3)),
            x.sum((0, 2, 3)),
            x.cumsum(1),
            np.maximum.accumulate(x.transpose(0, 2, 3, 1), 3),
        ]
        for found, wanted in zip(fold(x=x), expected, strict=True):
            np.testing.assert_array_equal(found, wanted)


def test_threads_share_a_scatter_and_keep_its_order(program, rng):
    scatter = program(
        {"base": tensor("f32", "s", "w"), "new": tensor("f32", "n", "w"), "at": tensor("i64", "n")},
        {"last": tensor("f32", "s", "w"), "sums": tensor("f32", "s", "w")},
        """%last = dyn.scatter %new into %base[%at] wrap : (!new, !base, !at) -> !base
        %sums = dyn.scatter %new into %base[%at] by add wrap : (!new, !base, !at) -> !base""",
    )
    for places, count, width in [(1001, 7000, 33), (4, 12_000, 17), (50, 70_000, 3)]:
        base, new = (rng.integers(9, size=(rows, width)).astype(np.float32) for rows in (places, count))
        at, last, sums = rng.integers(-places, places, count), base.copy(), base.copy()
        last[at] = new
        np.add.at(sums, at, new)
        np.testing.assert_array_equal(scatter(base=base, new=new, at=at), [last, sums])
    with pytest.raises(Exception, match="index 7 in .*at.* is out of range for an axis of size 7"):
        scatter(base=np.ones((7, 32), "f4"), new=np.ones((8000, 32), "f4"), at=np.arange(8000) // 7999 * 7)


@pytest.mark.parametrize(("element", "dtype"), [("f32", "f4"), ("i32", "i4")])
def test_picking_near_and_far_elements(program, rng, element, dtype):
    pick = program(
        {"x": tensor(element, "n"), "at": tensor("i64", "k")},
        {"picked": tensor(element, "k")},
        "%picked = dyn.gather %x[%at] : (!x, !at) -> !picked",
    )
    for length in (5, 32, 33, 1000):
        x = rng.integers(1, 1 << 20, length).astype(dtype)
        runs = [np.arange(0, length, step) for step in (0.3, 1, 1.9, 2.06, 2.1, 2.2, 5)]
        for at in (*runs, runs[0][::-1], np.concatenate(runs), rng.integers(length, size=99)):
            np.testing.assert_array_equal(pick(x=x, at=at.astype(int)), [x[at.astype(int)]])
    with pytest.raises(Exception, match="index -3 in .*at.* is out of range"):
        pick(x=x, at=np.array([-3, *range(40)]))


def test_a_scatter_of_rows_that_may_be_narrower_than_the_base(program, rng):
    indices = tensor("i64", "n", "k")
    scatter = program(
        {"base": tensor("f32", "s", "w"), "new": tensor("f32", "n", "k"), "at": tensor("i64", "n", 1)},
        {"sums": tensor("f32", "s", "w")},
        f"""%count = dyn.iota : {tensor("i64", "k")}
        %rows = dyn.broadcast %at : !at -> {indices}
        %columns = dyn.broadcast %count : {tensor("i64", "k")} -> {indices}
        %sums = dyn.scatter %new into %base[%rows, %columns] by add
            : (!new, !base, {indices}, {indices}) -> !base""",
    )
    for places, count, width, used in [(1001, 7000, 33, 33), (4, 12_000, 40, 17), (50, 70_000, 3, 2)]:
        base, new = (rng.integers(9, size=shape).astype("f4") for shape in [(places, width), (count, used)])
        at, sums = rng.integers(places, size=count), base.copy()
        np.add.at(sums[:, :used], at, new)
        np.testing.assert_array_equal(scatter(base=base, new=new, at=at[:, None]), [sums])
    with pytest.raises(Exception, match="is out of range for an axis of size 32"):
        scatter(base=np.ones((7, 32), "f4"), new=np.ones((8000, 33), "f4"), at=np.zeros((8000, 1), int))


@pytest.mark.parametrize(("element", "dtype"), [("f32", "f4"), ("i64", "i8"), ("i1", "?")])
def test_transposes_and_short_strides(program, rng, element, dtype):
    move = program(
        {"x": tensor(element, "a", "b", 3)},
        {
            "tiled": tensor(element, "b", 3, "a"),
            "planes": tensor(element, 3, "a", "b"),
            "mirrored": tensor(element, "a", "b", 3),
            "joined": tensor(element, 3, "a", "2*b"),
        },
        """%tiled = dyn.transpose %x [1, 2, 0] : !x -> !tiled
        %planes = dyn.transpose %x [2, 0, 1] : !x -> !planes
        %mirrored = dyn.slice %x axis 1 from "b - 1" step -1 : !x -> !mirrored
        %back = dyn.slice %planes axis 2 from "b - 1" step -1 : !planes -> !planes
        %joined = dyn.concat %planes, %back axis 2 : (!planes, !planes) -> !joined""",
    )
    for shape in [(300, 37, 3), (17, 1100, 3), (1, 1, 3)]:
        x = rng.integers(2 if dtype == "?" else 1 << 20, size=shape).astype(dtype)
        planes = x.transpose(2, 0, 1)
        expected = [x.transpose(1, 2, 0), planes, x[:, ::-1], np.concatenate([planes, planes[..., ::-1]], 2)]
        for found, wanted in zip(move(x=x), expected, strict=True):
            np.testing.assert_array_equal(found, wanted)


@pytest.mark.parametrize(("element", "dtype"), [("f32", "f4"), ("f64", "f8"), ("i32", "i4")])
def test_few_rows_times_a_transposed_matrix(program, rng, element, dtype):
    columns = tensor(element, "b", "k", "n")
    product = program(
        {"x": tensor(element, "b", "m", "k"), "w": tensor(element, "b", "n", "k")},
        {"y": tensor(element, "b", "m", "n")},
        f"""%columns = dyn.transpose %w [0, 2, 1] : !w -> {columns}
        %sums = dyn.matmul %x, %columns : (!x, {columns}) -> !y
        %y = dyn.add %sums, %sums : !y""",
    )
    sizes = [(1, 1, 1), (1, 1001, 80), (2, 67, 0), (3, 5, 531), (4, 130, 257), (5, 70, 400), (2, 3, 70001)]
    for m, n, k in [*sizes, (1, 20_001, 64), (4, 65, 2049), (3, 9, 4100)]:
        # Small integers, so that every sum is exact.
        x, w = (rng.integers(-3, 4, (2, rows, k)).astype(dtype) for rows in (m, n))
        np.testing.assert_array_equal(product(x=x, w=w)[0], 2 * x @ w.mT)


def test_threads_share_the_long_sum_of_a_small_product(program, rng):
    product = program(
        {"x": tensor("f32", "b", "m", "k"), "w": tensor("f32", "b", "k", "n")},
        {"y": tensor("f32", "b", "m", "n")},
        """%sums = dyn.matmul %x, %w : (!x, !w) -> !y
        %y = dyn.mul %sums, %sums : !y""",
    )
    few = [(1, 16, 50_000, 16), (1, 1, 8192, 5), (3, 7, 12_289, 20), (1, 401, 8200, 17), (1, 3, 700_001, 5)]
    for b, m, k, n in [*few, (9, 2, 9000, 7), (1, 5, 8191, 9), (1, 0, 9000, 3)]:
        shapes = (b, m, k), (b, k, n)
        x, w = (rng.integers(-1, 2, shape).astype(np.float32) for shape in shapes)
        np.testing.assert_array_equal(product(x=x, w=w)[0], np.square(x @ w))
        x, w = (rng.standard_normal(shape, np.float32) for shape in shapes)
        np.testing.assert_array_equal(product(1, x=x, w=w)[0], product(5, x=x, w=w)[0])


def test_many_tiny_products(program, rng):
    product = program(
        {"x": tensor("f32", "b", "m", "k"), "w": tensor("f32", "b", "k", "n")},
        {"y": tensor("f32", "b", "m", "n")},
        "%y = dyn.matmul %x, %w : (!x, !w) -> !y",
    )
    for b, m, k, n in [(20_011, 4, 4, 4), (997, 7, 1, 65), (301, 3, 0, 2), (49, 400, 2, 3)]:
        x, w = (rng.integers(-3, 4, (b, *sizes)).astype(np.float32) for sizes in [(m, k), (k, n)])
        np.testing.assert_array_equal(product(x=x, w=w)[0], x @ w)
