"""Arrays of any library to DLPack capsules, and results back."""

import sys
from typing import Any

import numpy as np

from dynopt._errors import Error
from dynopt._native import Exported


def is_torch(value: object) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(value, torch.Tensor)


def to_capsule(value: Any, name: str, dtype: str | None = None) -> object:
    """`name` is for messages. Python floats, alone or in lists, take on `dtype` if that is a float type."""
    if is_torch(value):
        return _of_torch(value, name)
    if type(value) in (float, list, tuple) and dtype in ("float16", "float32"):
        value = _as_numpy(value, name).astype(dtype)
    if isinstance(value, np.ndarray | np.generic) or not hasattr(value, "__dlpack__"):
        return _as_numpy(value, name).__dlpack__(max_version=(1, 0))
    try:
        return value.__dlpack__(max_version=(1, 0))
    except TypeError:  # from before DLPack had versions
        return value.__dlpack__()


def from_exported(result: Exported, as_torch: bool) -> Any:
    return sys.modules["torch"]._C._from_dlpack(result.capsule()) if as_torch else np.from_dlpack(result)


def _of_torch(tensor: Any, name: str) -> object:
    torch = sys.modules["torch"]
    if not tensor.is_cpu or tensor.layout != torch.strided or tensor.is_quantized or tensor.is_nested:
        raise Error(f"{name} must be a dense tensor on the CPU", "input_type")
    if tensor.is_complex():
        raise Error(f"{name} has dtype {tensor.dtype}, which is not supported", "input_type")
    return torch._C._to_dlpack(tensor.resolve_neg())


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
    if kind == "u" and width > 1:
        if array.size and array.max() > np.iinfo(np.int64).max:
            raise Error(f"{name} holds {array.max()}, which no supported dtype can", "input_type")
        return array.astype(np.int64)
    # DLPack has no byte order, and counts strides in elements.
    if not array.dtype.isnative or any(stride % width for stride in array.strides):
        return array.astype(array.dtype.newbyteorder("="), order="C")
    return array
