"""Tensors that stay on a GPU: from Python, from C and under torch.compile."""

import ctypes
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import binaries

PROGRAM = """
!x = tensor<?xf32, #dyn.shape<[n]>>
func.func @main(%x: !x, %y: !x) -> !x {
  %0 = dyn.sub %x, %y : !x
  return %0 : !x
}
"""


class Description(ctypes.Structure):
    """The start of a `DLTensor`."""

    _fields_ = [
        ("data", ctypes.c_void_p),
        ("device", ctypes.c_int32 * 2),
        ("rank", ctypes.c_int32),
        ("dtype", ctypes.c_uint32),
        ("shape", ctypes.POINTER(ctypes.c_int64)),
        ("strides", ctypes.POINTER(ctypes.c_int64)),
    ]


class View(ctypes.Structure):
    _fields_ = [
        ("dtype", ctypes.c_int32),
        ("rank", ctypes.c_size_t),
        ("shape", ctypes.POINTER(ctypes.c_int64)),
        ("data", ctypes.c_void_p),
        ("bytes", ctypes.c_size_t),
    ]


def driver():
    cuda, context = ctypes.CDLL("libcuda.so.1"), ctypes.c_void_p()
    assert not (cuda.cuInit(0) or cuda.cuDevicePrimaryCtxRetain(ctypes.byref(context), 0))
    assert not cuda.cuCtxSetCurrent(context)
    return cuda


def download(address, shape):
    array = np.empty(shape, np.float32)
    pointers = map(ctypes.c_void_p, [array.ctypes.data, address, array.nbytes])
    assert not driver().cuMemcpyDtoH_v2(*pointers)
    return array


def download_capsule(capsule):
    pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    found = Description.from_address(
        pointer_of(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, b"dltensor")
    )
    assert list(found.device) == [2, 0]
    shape, strides = found.shape[: found.rank], [4 * stride for stride in found.strides[: found.rank]]
    return np.lib.stride_tricks.as_strided(download(found.data, shape), shape, strides)


def from_python(artifact):
    import dynopt

    program, ones = dynopt.load(artifact), np.ones(3, np.float32)
    [zeros] = program._loaded.runner.run_on_device([ones.__dlpack__(), ones.__dlpack__()], 1)
    result = program(program(zeros, ones), [1.0, 2.0, 3.0])
    assert result.__dlpack_device__() == (2, 0)
    assert download_capsule(result.__dlpack__()).tolist() == [-2, -3, -4]

    [zeros] = program._loaded.runner.run_on_device([ones.__dlpack__(), ones.__dlpack__()], 1)
    with pytest.raises(dynopt.Error, match="compiled for one GPU"):
        dynopt.compile(Path(artifact).with_name("sub.mlir"))(zeros, ones)


def from_c(artifact):
    library, cuda = ctypes.CDLL(str(binaries.path_of("libdynopt_rt.so"))), driver()
    program, results, address, result = ctypes.c_void_p(), ctypes.c_void_p(), ctypes.c_void_p(), View()
    assert not library.dynopt_program_load(artifact.encode(), None, None, ctypes.byref(program))
    assert not cuda.cuMemAlloc_v2(ctypes.byref(address), ctypes.c_size_t(16))
    assert not cuda.cuMemcpyHtoD_v2(address, np.float32([9, 5, 1, 2]).tobytes(), ctypes.c_size_t(16))
    float32, shape = 9, (ctypes.c_int64 * 1)(2)
    inputs = (View * 2)(*(View(float32, 1, shape, address.value + offset, 8) for offset in [0, 8]))
    call = [program, inputs, ctypes.c_size_t(2), None, None, ctypes.byref(results)]
    assert not library.dynopt_program_run_on_device(*call)
    assert not library.dynopt_results_get(results, None, ctypes.byref(result))
    assert download(result.data, result.shape[0]).tolist() == [8, 3]
    inputs[1].data = None
    assert library.dynopt_program_run_on_device(*call) == 301


def under_torch_compile(_):
    """PyTorch cannot use the stand-in, so the graph is traced on fake CUDA tensors, and given host ones."""
    import torch
    from torch._subclasses import FakeTensorMode
    from torch.fx.experimental.proxy_tensor import make_fx

    from dynopt._options import Options
    from dynopt._torch import graph, placement

    def model(x, scale, on_host):
        attended = torch.ops.aten._scaled_dot_product_efficient_attention(
            x, x, x, None, False, is_causal=True
        )
        return [attended[0] * (scale - 1), on_host + 1, scale - 1]

    inputs = [torch.randn(1, 2, 5, 8), torch.tensor(3.0), torch.ones(2)]
    with FakeTensorMode():
        traced = make_fx(model)(torch.empty(1, 2, 5, 8, device="cuda:0"), torch.empty(()), torch.empty(2))
    with (
        mock.patch.multiple(torch.cuda, get_device_capability=lambda _: (8, 9), device=nullcontext),
        mock.patch.object(torch._C, "_cuda_getCurrentRawStream", lambda _: 0, create=True),
        mock.patch.object(
            graph, "_from_capsule", lambda capsule: torch.from_numpy(download_capsule(capsule))
        ),
    ):
        compiled = graph.CompiledGraph(traced, graph.Context(Options(), placement.Exclusions(()), None, {}))
        results = compiled(inputs)
    assert [part.options.target for part in compiled.parts] == ["sm_80"]
    assert list(compiled.reasons) == ["aten.add.Tensor"]
    expected = torch.nn.functional.scaled_dot_product_attention(*[inputs[0]] * 3, is_causal=True) * 2
    torch.testing.assert_close(list(results), [expected, inputs[2] + 1, inputs[1] - 1])


def generating(_):
    """The cache grows on the GPU, past the length at which attention splits its keys."""
    import torch

    from dynopt import generation
    from tiny_decoders import assert_same_tokens, build, padded

    model = build("llama")
    decoder = generation.compile(model, max_length=700, target="sm_80")
    for lengths in ([1], [12, 1, 5], [510]):
        assert_same_tokens(decoder, model, padded(lengths), max_new_tokens=6)
    ids = padded([20])["input_ids"]
    with torch.no_grad():
        expected = model(ids).logits[:, -1].numpy()
    halved = generation.compile(model.half(), max_length=64, target="sm_80")
    halved.step(ids[:, :-1].numpy())
    np.testing.assert_allclose(halved.step(ids[:, -1:].numpy()), expected, atol=0.02 * abs(expected).max())


@pytest.mark.parametrize(
    "child", [from_python, from_c, under_torch_compile, pytest.param(generating, marks=pytest.mark.sweep)]
)
def test_in_a_child(child, stand_in, compile_model, tmp_path):
    stand_in_driver = stand_in()
    (tmp_path / "sub.mlir").write_text(PROGRAM)
    artifact = str(compile_model(tmp_path / "sub.mlir", "--target=sm_80"))
    call = f"import sys; sys.path[:] = {sys.path!r}; from {__name__} import *; {child.__name__}({artifact!r})"
    subprocess.run([sys.executable, "-c", call], check=True)
    assert stand_in_driver.events("launch")
