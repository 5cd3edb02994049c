"""`dynopt.compile` and `dynopt.load`: sources, dims, arrays, threads and errors."""

import contextlib
import ctypes
import io
import json
import mmap
import os
import pickle
import threading
import time
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.export import Dim

import dynopt
from compiling import assert_like_eager, output_of, start_python
from dynopt._options import AHEAD, CompileOptions

EXAMPLE = Path(__file__).parents[2] / "examples/attention_block.mlir"


class Affine(torch.nn.Module):
    def forward(self, x):
        return x * 2 + 1


@pytest.fixture(scope="module")
def affine():
    return dynopt.compile(Affine(), [torch.ones(2, 3), torch.ones(4, 5)], cache=False)


@pytest.fixture(scope="module")
def product():
    return dynopt.compile(lambda a: a @ a, [torch.ones(2, 2), torch.ones(3, 3)], cache=False, threads=2)


def test_a_path_bytes_and_the_cache():
    x = np.random.default_rng(0).standard_normal((2, 7, 64), np.float32)
    first, second = dynopt.compile(EXAMPLE), dynopt.compile(str(EXAMPLE))
    assert (first.was_cached, second.was_cached) == (False, True)
    np.testing.assert_array_equal(first(x), second(x=x))
    assert "kernels" in dynopt.explain(EXAMPLE)

    saved = io.BytesIO()
    torch.export.save(torch.export.export(Affine(), (torch.ones(3),)), saved)
    assert dynopt.compile(saved.getvalue())([1.0, 2.0, 3.0]).tolist() == [3, 5, 7]


def test_dims_and_derived_dims_of_an_export():
    class Pairs(torch.nn.Module):
        def forward(self, x, y):
            return x + y[::2]

    n = Dim("n", min=3, max=9)
    exported = torch.export.export(
        Pairs(), (torch.ones(4), torch.ones(8)), dynamic_shapes=({0: n}, {0: 2 * n})
    )
    program = dynopt.compile(exported)
    assert [each.shape for each in program.inputs] == [("x_0",), ("2*x_0",)]
    assert_like_eager(Pairs(), program, torch.randn(9), torch.randn(18))
    for sizes, complaint in [((10, 20), "max is 9"), ((4, 9), "must be 2.x_0")]:
        with pytest.raises(dynopt.Error, match=complaint) as raised:
            program(*map(torch.ones, sizes))
        assert pickle.loads(pickle.dumps(raised.value)).code == "input_shape"


def test_examples_marks_and_dims_decide_what_is_dynamic():
    def function(x, y, count):
        return x.sum() + y.sum() + torch.arange(count)

    x = torch.ones(1, 7, 4, 8)
    dynopt.mark(x, 3, mul=8)
    examples = [(x, torch.ones(3, 6), 5), (torch.ones(5, 1, 4, 8), torch.ones(3, 6), 2)]
    program = dynopt.compile(function, examples, dims={"y[-1]": dynopt.Constraint(min=2, max=6)})
    assert [each.shape for each in program.inputs] == [("x_0", "x_1", 4, "x_3"), (3, "y_1"), ()]
    assert_like_eager(function, program, torch.randn(1, 1, 4, 16), torch.randn(3, 2), 9)
    with pytest.raises(dynopt.Error, match="multiple of 8"):
        program(torch.ones(1, 1, 4, 9), torch.ones(3, 2), 9)
    assert dynopt.infer_dims(examples) == {0: [0, 1], 1: []}
    with pytest.raises(dynopt.Error, match="different ranks"):
        dynopt.compile(Affine(), [torch.ones(2), torch.ones(2, 2)])


def test_ranks_pool_their_examples(tmp_path):
    code = """
        import sys, torch, torch.distributed as dist, dynopt
        rank = int(sys.argv[1])
        dist.init_process_group("gloo", init_method=f"file://{sys.argv[2]}", rank=rank, world_size=2)
        x, group = torch.ones([(1, 4, 3), (6, 4, 5)][rank]), dist.group.WORLD
        try:
            dynopt.compile(lambda x: x, (x,) * (1 + rank), group=group)
        except dynopt.Error as error:
            print(error.code)
        dims = dynopt.infer_dims([{"x": x}], group=group)
        program = dynopt.compile(lambda x: x.sum(1), x, group=group)
        print(dims, program.inputs[0].shape, program(x).sum().item())
        # Gloo aborts a process that exits while its threads still hold a tensor.
        del group
        dist.destroy_process_group()
    """
    ranks = [start_python(code, rank, tmp_path / "store", GLOO_SOCKET_IFNAME="lo") for rank in range(2)]
    expected = [f"input_count\n{{'x': [0, 2]}} ('x_0', 4, 'x_2') {total}" for total in (12.0, 120.0)]
    assert [*map(output_of, ranks)] == expected


def test_nesting_state_and_mutation():
    class Counter(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("total", torch.zeros(2))

        def forward(self, batch, mode=None):
            self.total += batch["a"] - batch["b"]
            batch["a"].mul_(2)
            return {"total": self.total * 1, "rest": (None, batch["b"].shape[0])}

    program = dynopt.compile(Counter(), ({"a": torch.ones(2), "b": torch.ones(2)}, None))
    a = np.float32([5, 0, 7, 0])[::2]
    program({"b": np.ones(2, np.float32), "a": a}, None)
    result = program(mode=None, batch={"a": a, "b": np.ones(2, np.float32)})
    assert (result["total"].tolist(), result["rest"], a.tolist()) == ([13, 19], (None, 2), [20, 28])
    with pytest.raises(dynopt.Error, match="fixed input mode"):
        program({"a": a, "b": a}, "fast")
    a.flags.writeable = False
    with pytest.raises(dynopt.Error, match="writable"):
        program({"a": a, "b": a}, None)
    assert program.state("total").tolist() == [13, 19]
    program.reset_state()
    assert program.state("total").tolist() == [0, 0]


def test_a_program_for_other_machines_is_saved_but_not_run(tmp_path):
    program = dynopt.compile(Affine(), [torch.ones(2, 3), torch.ones(4, 3)], ranks=2, policy="data")
    program.save(tmp_path / "split.dynx")
    for call in (lambda: program(torch.ones(2, 3)), lambda: dynopt.load(tmp_path / "split.dynx")):
        with pytest.raises(dynopt.Error, match="2 ranks"):
            call()


def test_load_needs_no_pytorch(affine, tmp_path):
    affine.save(tmp_path / "a b.dynx")
    code = """
        import sys, numpy, dynopt
        result = dynopt.load(sys.argv[1])(numpy.ones((1, 2), "f"))
        result += 1
        print(result.tolist(), "torch" in sys.modules, bool(dynopt.list_options()), dynopt.reset())
    """
    assert output_of(start_python(code, tmp_path / "a b.dynx")) == "[[4.0, 4.0]] False True None"


BASE = np.arange(120, dtype=np.float32).reshape(10, 12)
LAYOUTS = {
    "transposed": BASE.T,
    "reversed": BASE[::-1, ::-2],
    "rows": BASE[1::3, 2:9],
    "broadcast": np.broadcast_to(BASE[0], (3, 12)),
    "empty": BASE[:0],
    "big-endian": BASE.astype(">f4"),
    "unaligned": np.frombuffer(b"\0" + BASE.tobytes(), np.float32, offset=1).reshape(10, 12),
    "field": np.rec.fromarrays([BASE, BASE.astype(np.uint8)]).f0,
    "narrower": BASE.astype(np.float16),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_any_layout(affine, name):
    np.testing.assert_array_equal(
        affine(LAYOUTS[name]), LAYOUTS[name].astype(np.float32) * 2 + 1, strict=True
    )


def test_nothing_beyond_an_array_is_read(affine):
    pages = np.frombuffer(mmap.mmap(-1, 3 * mmap.PAGESIZE), np.float32).reshape(3, -1)
    pages[1] = np.arange(pages.shape[1])
    for page in (pages[0], pages[2]):
        assert ctypes.CDLL(None).mprotect(ctypes.c_void_p(page.ctypes.data), mmap.PAGESIZE, 0) == 0
    for count in range(1, 40):
        for x in (pages[1, None, :count], pages[1, None, -count:], pages[1, None, -count - 17 : -17]):
            np.testing.assert_array_equal(affine(x), x * 2 + 1)


def test_neither_inputs_nor_results_are_copied():
    seen = np.zeros(5000, np.float32)[:1000]
    dynopt.custom_op("overwrite", "1 -> 1", effects=True)(lambda x: seen.fill(7) or x)
    program = dynopt.compile("""
        func.func @main(%x: tensor<?xf32>, %one: tensor<1xf32>) -> tensor<?xf32> {
          %late = dyn.custom "overwrite"(%one) "1 -> 1" : (tensor<1xf32>) -> tensor<1xf32>
          %y = dyn.concat %x, %late axis 0 : (tensor<?xf32>, tensor<1xf32>) -> tensor<?xf32>
          return %y : tensor<?xf32>
        }""")
    # An array that ends just before a page does is copied, so this one ends just after.
    seen = seen.base[(-seen.ctypes.data % 4096) // 4 + 32 :][:1000]
    result = program(seen, np.ones(1, np.float32))
    assert result.tolist() == [7] * 1000 + [1], (
        "a write during the call shows that the input was read in place"
    )
    assert not result.flags.owndata


@pytest.mark.parametrize(
    ("arguments", "keywords", "code", "complaint"),
    [
        ((np.ones((2, 2)),), {}, "input_type", "float64, but must be float32"),
        ((np.ones(2, np.float32),), {}, "input_shape", "rank 1"),
        ((np.ones((2, 2), complex),), {}, "input_type", "complex128"),
        (("text",), {}, "input_type", "not str"),
        ((torch.ones(2, 2, device="meta"),), {}, "input_type", "on the CPU"),
        ((), {}, "input_count", "the model was compiled for the arguments x"),
        ((BASE,), {"y": BASE}, "input_count", "no input 'y'"),
    ],
)
def test_bad_inputs(affine, arguments, keywords, code, complaint):
    with pytest.raises(dynopt.Error, match=complaint) as raised:
        affine(*arguments, **keywords)
    assert raised.value.code == code


def test_bad_sources_and_options(tmp_path):
    for call, code in [
        (lambda: dynopt.compile(tmp_path / "missing.pt2"), "io"),
        (lambda: dynopt.compile("func.func @main( {"), "invalid_program"),
        (lambda: dynopt.compile(3), "misuse"),
        (lambda: dynopt.compile(Affine()), "misuse"),
        (lambda: dynopt.compile(EXAMPLE, strict=True), "invalid_option"),
        (lambda: dynopt.compile(EXAMPLE, dims={"x[7]": "mul(2)"}), "invalid_option"),
        (lambda: dynopt.compile(EXAMPLE, products="f64"), "invalid_option"),
        (lambda: dynopt.compile(EXAMPLE, ranks=2, policy="best"), "invalid_option"),
        (lambda: dynopt.compile(EXAMPLE, ranks=5000), "invalid_option"),
        (lambda: dynopt.load(EXAMPLE), "invalid_artifact"),
    ]:
        with pytest.raises(dynopt.Error) as raised:
            call()
        assert raised.value.code == code
    assert {name for name, text in dynopt.list_options().items() if AHEAD in text} == {
        *CompileOptions.__annotations__
    }


@pytest.mark.parametrize(
    ("version", "complaint"), [((9, 0), r"schema version 9\.0, but only 8\.x"), ((8, 99), r"8\.99, is newer")]
)
def test_an_unknown_schema(version, complaint):
    saved, changed = io.BytesIO(), io.BytesIO()
    torch.export.save(torch.export.export(Affine(), (torch.ones(3),)), saved)
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(changed, "w") as new:
        for name in old.namelist():
            contents = old.read(name)
            if name.endswith("models/model.json"):
                model = json.loads(contents.replace(b'"as_tensor"', b'"as_something_new"'))
                contents = json.dumps(
                    model | {"schema_version": dict(zip(("major", "minor"), version, strict=True))}
                )
            new.writestr(name, contents)
    with pytest.raises(dynopt.Error, match=f"(?s){complaint}.*PyTorch 2.13 to"):
        dynopt.compile(changed.getvalue())


def test_python_runs_during_a_call(product):
    matrix, span, ticks = np.ones((1500, 1500), np.float32), [], []

    def call():
        span.append(time.monotonic())
        product(matrix)
        span.append(time.monotonic())

    caller = threading.Thread(target=call)
    caller.start()
    while caller.is_alive():
        ticks.append(time.monotonic())
        time.sleep(0.0005)
    start, end = span
    assert any(abs(tick - (start + end) / 2) < (end - start) / 4 for tick in ticks)


def test_many_threads_and_a_fork(product):
    def is_right(size):
        matrix = (torch.ones if size % 2 else np.ones)((size, size), dtype=torch.float32 if size % 2 else "f")
        return bool((np.asarray(product(matrix)) == size).all())

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(is_right, range(100, 180)))
    if (child := os.fork()) == 0:
        try:
            os._exit(0 if is_right(150) and is_right(151) else 1)
        finally:
            os._exit(2)
    assert os.waitpid(child, 0)[1] == 0


def test_calls_follow_the_number_of_pytorch_threads():
    def workers():
        return {task for task in os.listdir("/proc/self/task") if name_of(task).startswith("dynopt-")}

    def name_of(task):
        with contextlib.suppress(OSError):  # it has just ended
            return Path("/proc/self/task", task, "comm").read_text()
        return ""

    program, before, threads = dynopt.compile(EXAMPLE), workers(), torch.get_num_threads()
    x, results = torch.randn(4, 50, 64), []
    try:
        for count in (3, 1):
            torch.set_num_threads(count)
            results.append(program(x))
            assert len(workers() - before) < count
    finally:
        torch.set_num_threads(threads)
    torch.testing.assert_close(results, [torch.from_numpy(program(x.numpy()))] * 2)
