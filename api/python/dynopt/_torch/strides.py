"""Makes traced tensors have the strides that eager PyTorch gives.

Tracing predicts each result's strides, and for some ops it is wrong when an argument is transposed or
channels last. So such an op is also run on real tensors, once for each set of layouts.
"""

import functools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch._dispatch.python import no_python_dispatcher
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import _disable_current_modes

from dynopt._torch.patching import replaced

aten = torch.ops.aten

# Tracing is right about these, and they would be slow to run.
NOT_RUN = {
    aten.mm,
    aten.addmm,
    aten.bmm,
    aten.baddbmm,
    aten.convolution,
    aten.convolution_backward,
    aten._scaled_dot_product_flash_attention_for_cpu,
    aten._scaled_dot_product_flash_attention_for_cpu_backward,
    aten.clone,
    aten._to_copy,
}


class Layout(NamedTuple):
    """That of a tensor for the example inputs."""

    shape: tuple[Any, ...]
    strides: tuple[Any, ...]
    dtype: torch.dtype

    def long_strides(self) -> list[int]:
        return [stride for size, stride in zip(self.shape, self.strides, strict=True) if size > 1]

    def is_permuted(self) -> bool:
        strides = [stride for stride in self.long_strides() if stride]
        return strides != sorted(strides, reverse=True)


class _Unknown(Exception):
    """A value has no example, or is not one that a real op could be run on here."""


@contextmanager
def eager_strides(fake_mode: Any) -> Iterator[None]:
    dispatch, is_nested = fake_mode.dispatch, False

    def corrected(op: Any, types: Any, arguments: Sequence[Any] = (), keywords: Any = None) -> Any:
        nonlocal is_nested
        if is_nested or not _may_be_wrong(op):
            return dispatch(op, types, arguments, keywords)
        is_nested = True
        try:
            results = dispatch(op, types, arguments, keywords)
            with fake_mode:
                return _laid_out_as_in_eager(results, op, (tuple(arguments), dict(keywords or {})))
        finally:
            is_nested = False

    with replaced(fake_mode, "dispatch", corrected):
        yield


@functools.cache
def _may_be_wrong(op: Any) -> bool:
    if not isinstance(op, torch._ops.OpOverload) or op.namespace != "aten" or op.overloadpacket in NOT_RUN:
        return False
    shares_memory = op.is_view or op._schema.is_mutable or op is aten._unsafe_view.default
    gives_tensors = any("Tensor" in str(result.type) for result in op._schema.returns)
    return gives_tensors and not shares_memory and torch.Tag.nondeterministic_seeded not in op.tags


def _example(value: Any) -> Any:
    if isinstance(value, torch.Tensor):
        if value.layout != torch.strided or value.device.type != "cpu" or value.is_nested:
            raise _Unknown
        return Layout(tuple(map(_example, value.shape)), tuple(map(_example, value.stride())), value.dtype)
    if isinstance(value, torch.SymInt | torch.SymFloat | torch.SymBool):
        if value.node.hint is None:
            raise _Unknown
        return value.node.hint
    return value


def _laid_out_as_in_eager(results: Any, op: Any, given: Any) -> Any:
    leaves, structure = pytree.tree_flatten(given)
    traced, result_structure = pytree.tree_flatten(results)
    try:
        examples = tuple(map(_example, leaves))
        if not any(isinstance(each, Layout) and each.is_permuted() for each in examples):
            return results
        predicted = [*map(_example, traced)]
    except _Unknown:
        return results
    actual = _real_layouts(op, examples, structure)
    for place, (wrong, right) in enumerate(zip(predicted, actual, strict=False)):
        if not isinstance(wrong, Layout) or right is None or wrong.shape != right.shape or 0 in right.shape:
            continue
        if wrong.long_strides() != right.long_strides():
            order = sorted(range(len(right.shape)), key=right.strides.__getitem__, reverse=True)
            traced[place] = torch.empty_permuted(traced[place].shape, order, dtype=wrong.dtype, device="cpu")
    return pytree.tree_unflatten(traced, result_structure)


@functools.lru_cache(maxsize=1024)
def _real_layouts(op: Any, examples: tuple[Any, ...], structure: Any) -> list[Layout | None]:
    def real(example: Any, fill: int) -> Any:
        if not isinstance(example, Layout):
            return example
        steps = zip(example.shape, example.strides, strict=True)
        length = 1 + sum(max(size - 1, 0) * stride for size, stride in steps)
        storage = torch.full((length,), fill, dtype=example.dtype, device="cpu")
        return storage.as_strided(example.shape, example.strides)

    with _disable_current_modes(), no_python_dispatcher():
        # Zeros are valid indices, and ones are valid divisors.
        for fill in (0, 1):
            arguments, keywords = pytree.tree_unflatten([real(each, fill) for each in examples], structure)
            try:
                results = pytree.tree_leaves(op(*arguments, **keywords))
                return [_example(each) if isinstance(each, torch.Tensor) else None for each in results]
            except Exception:  # the op does not accept these values
                continue
    return []
