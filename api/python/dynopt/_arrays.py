"""Arrays of any library to DLPack capsules, and results back."""

import sys
from collections.abc import Iterable
from typing import Any

import numpy as np

from dynopt._errors import Error
from dynopt._native import Exported

# DLPack's numbers for an NVIDIA GPU, and for its default stream.
CUDA, DEFAULT_STREAM = 2, 1
# The types of NumPy that DLPack takes as they are.
PLAIN_TYPES = frozenset(map(np.dtype, "?bhilBHILefd"))


def is_torch(value: object) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(value, torch.Tensor)


def is_on_gpu(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return False
    if is_torch(value):
        return bool(value.is_cuda)
    return hasattr(value, "__dlpack_device__") and value.__dlpack_device__()[0] == CUDA


def stream_for(values: Iterable[Any]) -> int | None:
    """The stream that a call on these inputs must follow, if any is on a GPU."""
    stream = None
    for value in filter(is_on_gpu, values):
        if is_torch(value):
            return torch_stream(value.get_device())
        stream = DEFAULT_STREAM
    return stream


def torch_stream(device: int) -> int:
    """PyTorch's current stream on a GPU. Its public function takes longer than a small kernel."""
    return int(sys.modules["torch"]._C._cuda_getCurrentRawStream(device)) or DEFAULT_STREAM


def to_capsule(value: Any, name: str, dtype: str | None = None, stream: int | None = None) -> object:
    """`name` is for messages. Python floats, alone or in lists, take on `dtype` if that is a float type."""
    if type(value) is np.ndarray and value.dtype in PLAIN_TYPES and value.flags.c_contiguous:
        return value.__dlpack__(max_version=(1, 0))
    if is_torch(value):
        return _of_torch(value, name)
    if type(value) in (float, list, tuple) and dtype in ("float16", "float32"):
        value = _as_numpy(value, name).astype(dtype)
    if isinstance(value, np.ndarray | np.generic) or not hasattr(value, "__dlpack__"):
        return _as_numpy(value, name).__dlpack__(max_version=(1, 0))
    # The array's library makes this stream wait until the elements are ready.
    order = {"stream": stream} if is_on_gpu(value) else {}
    try:
        return value.__dlpack__(max_version=(1, 0), **order)
    except TypeError:  # from before DLPack had versions
        return value.__dlpack__(**order)


def from_exported(result: Exported, as_torch: bool) -> Any:
    """A result on a GPU that is not for PyTorch stays as it is, for any library's `from_dlpack`."""
    if as_torch:
        return sys.modules["torch"]._C._from_dlpack(result.capsule())
    return result if result.__dlpack_device__()[0] == CUDA else np.from_dlpack(result)


def _of_torch(tensor: Any, name: str) -> object:
    torch = sys.modules["torch"]
    is_dense = tensor.layout == torch.strided and not tensor.is_quantized and not tensor.is_nested
    if not (is_dense and (tensor.is_cpu or tensor.is_cuda)):
        raise Error(f"{name} must be a dense tensor on the CPU or an NVIDIA GPU", "input_type")
    if tensor.is_complex():
        tensor = torch.view_as_real(tensor.resolve_conj())
    return torch._C._to_dlpack((tensor.contiguous() if tensor.is_cuda else tensor).resolve_neg())


def _as_numpy(value: object, name: str) -> np.ndarray:
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise Error(f"{name} is not an array: {error}", "input_type") from None
    kind, width = array.dtype.kind, array.dtype.itemsize
    if array.dtype.name == "bfloat16":  # that of ml_dtypes, which NumPy cannot export
        return array.astype(np.float32)
    if kind not in "biuf" or width > 8:
        given = f"an array of {array.dtype}" if isinstance(value, np.ndarray) else type(value).__name__
        raise Error(f"{name} must be an array of bools, integers or floats, not {given}", "input_type")
    # DLPack has no byte order, and counts strides in elements.
    if not array.dtype.isnative or any(stride % width for stride in array.strides):
        return array.astype(array.dtype.newbyteorder("="), order="C")
    return array
