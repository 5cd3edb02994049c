"""Python functions that compiled code calls."""

import inspect
import sys
from collections.abc import Callable, Sequence
from typing import Any

from dynopt import _native
from dynopt._arrays import from_exported, to_capsule

# Takes a call's tensors in order, and its other arguments by name.
Implementation = Callable[[list[Any], dict[str, Any]], Any]

_ops: dict[str, _native.CustomOp] = {}


def registered() -> list[_native.CustomOp]:
    return list(_ops.values())


def is_registered(name: str) -> bool:
    return name in _ops


def custom_op(
    name: str, annotation: str, *, dtypes: Sequence[Any] | None = None, effects: bool = False
) -> Callable[[Callable[..., Any]], Any]:
    """Registers a function, which must not change its arguments, as an op with a shape rule.

    A plain function gets NumPy arrays, and is returned as it is. One with `torch.Tensor` type hints gets
    tensors, and is returned as a PyTorch op named like `library::op`; its results have `dtypes`, or else that
    of its first tensor. An op that PyTorch already has may be given too. With `effects`, no call is dropped
    or merged.
    """

    def register(function: Callable[..., Any]) -> Any:
        def plain(tensors: list[Any], keywords: dict[str, Any]) -> Any:
            return function(*tensors, **keywords)

        def call(inputs: list[_native.Exported], keywords: dict[str, Any]) -> list[object]:
            results = implementation([from_exported(each, as_torch) for each in inputs], keywords)
            return [to_capsule(result, f"a result of {name}") for result in _flattened(results)]

        op = _native.CustomOp(name, annotation, effects, call)
        as_torch = "torch" in sys.modules and _is_for_torch(function)
        if as_torch:
            from dynopt._torch import custom

            result, implementation = custom.define(name, annotation, function, dtypes, effects)
        else:
            result, implementation = function, plain
        _ops[name] = op
        return result

    return register


def _is_for_torch(function: Callable[..., Any]) -> bool:
    if type(function).__module__.startswith("torch."):
        return True
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # a builtin
        return False
    return any("Tensor" in str(parameter.annotation) for parameter in parameters)


def _flattened(results: object) -> list[object]:
    if isinstance(results, tuple | list):
        return [leaf for result in results for leaf in _flattened(result)]
    return [] if results is None else [results]
