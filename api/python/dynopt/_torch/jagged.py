"""Traces functions along the ragged axis of a jagged tensor as ops over its offsets.

PyTorch's own rules pad the tensor first, and its attention on a CPU cannot be traced at all. Dynamo runs
those rules before it calls a back end, so ours take their place for good, and act only while Dynamo traces
for dynopt.
"""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch._dynamo import symbolic_convert
from torch._dynamo.eval_frame import innermost_backend
from torch._dynamo.source import TensorProperty, TensorPropertySource
from torch.fx.experimental.symbolic_shapes import TrackedFake
from torch.nested._internal import ops as nested_ops
from torch.nested._internal.nested_tensor import NestedTensor, nested_view_from_values_offsets_lengths
from torch.nn import functional

from dynopt._torch.ragged_ops import ragged_attention, ragged_max, ragged_spread, ragged_sum


def _is_packed(tensor: object) -> bool:
    """Whether it is jagged, with no gaps between its sequences."""
    return isinstance(tensor, NestedTensor) and tensor._lengths is None


def _is_ragged_axis(tensor: Any, dim: Any) -> bool:
    dims = list(dim) if isinstance(dim, list | tuple) else [dim]
    return _is_packed(tensor) and dims in ([tensor._ragged_idx], [tensor._ragged_idx - tensor.dim()])


def _rows(tensor: Any, dtype: torch.dtype | None) -> Tensor:
    """The values with the ragged axis first, in a type that sums may take."""
    rows = tensor.values().movedim(tensor._ragged_idx - 1, 0).to(dtype or tensor.dtype)
    return rows.float() if rows.dtype in (torch.float16, torch.bfloat16) else rows


def _jagged_like(tensor: Any, values: Tensor) -> Tensor:
    return nested_view_from_values_offsets_lengths(
        values, tensor.offsets(), None, tensor._ragged_idx, tensor._maybe_min_seqlen, tensor._maybe_max_seqlen
    )


def _reduction(is_mean: bool) -> Callable[..., Tensor | None]:
    def reduce(input: Any, dim: Any = None, keepdim: bool = False, *, dtype: Any = None) -> Tensor | None:
        if not _is_ragged_axis(input, dim) or (is_mean and not (dtype or input.dtype).is_floating_point):
            return None
        dtype = dtype or (input.dtype if input.dtype.is_floating_point else torch.int64)
        totals = ragged_sum(_rows(input, dtype), input.offsets())
        if is_mean:
            totals = totals / input.offsets().diff().view(-1, *[1] * (totals.dim() - 1))
        return totals.to(dtype).unsqueeze(input._ragged_idx) if keepdim else totals.to(dtype)

    return reduce


def _softmax(is_logarithm: bool) -> Callable[..., Tensor | None]:
    def softmax(input: Any, dim: Any = None, dtype: Any = None, _stacklevel: int = 0) -> Tensor | None:
        dtype = dtype or input.dtype
        if not _is_packed(input) or not dtype.is_floating_point or dim in (None, 0, -input.dim()):
            return None
        if not _is_ragged_axis(input, dim):
            # PyTorch's gradient takes the jagged tensor's axis for that of its values.
            plain = torch.log_softmax if is_logarithm else torch.softmax
            return _jagged_like(input, plain(input.values(), dim - 1 if dim > 0 else dim, dtype))
        rows, offsets = _rows(input, dtype), input.offsets()
        shifted = rows - ragged_spread(ragged_max(rows.detach(), offsets), offsets, rows.shape[0])
        totals = ragged_sum(shifted.exp(), offsets)
        # Only an empty sequence has a total below 1, and its logarithm would make the gradient NaN.
        logarithms = shifted - ragged_spread(totals.clamp(min=0.5).log(), offsets, rows.shape[0])
        result = logarithms if is_logarithm else logarithms.exp()
        return _jagged_like(input, result.to(dtype).movedim(0, input._ragged_idx - 1))

    return softmax


def _attention(
    query: Any,
    key: Any,
    value: Any,
    attn_mask: Tensor | None = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    scale: float | None = None,
    enable_gqa: bool = False,
) -> Tensor | None:
    operands = query, key, value
    if not all(_is_packed(each) and each._ragged_idx == each.dim() - 2 for each in operands):
        return None
    if attn_mask is not None or dropout_p or key.shape[-2] != value.shape[-2]:
        return None
    queries, *shared = (each.values() for each in operands)
    if enable_gqa and query.dim() > 3:
        shared = [each.repeat_interleave(queries.shape[-3] // each.shape[-3], -3) for each in shared]
    attended = ragged_attention(queries, *shared, query.offsets(), key.offsets(), scale, is_causal)
    return _jagged_like(query, attended)


# Each gives None for arguments that it leaves to PyTorch.
RULES: dict[Any, Callable[..., Tensor | None]] = {
    functional.scaled_dot_product_attention: _attention,
    **dict.fromkeys((torch.sum, Tensor.sum), _reduction(is_mean=False)),
    **dict.fromkeys((torch.mean, Tensor.mean), _reduction(is_mean=True)),
    **dict.fromkeys((torch.softmax, Tensor.softmax, functional.softmax), _softmax(is_logarithm=False)),
    **dict.fromkeys(
        (torch.log_softmax, Tensor.log_softmax, functional.log_softmax), _softmax(is_logarithm=True)
    ),
}


def _traced_for() -> object:
    """The back end that Dynamo is tracing for in this thread, if any."""
    tracer = getattr(symbolic_convert.tls, "current_tx", None)
    wrapper = innermost_backend(tracer.output.compiler_fn) if tracer and tracer.output.compiler_fn else None
    return getattr(wrapper, "compiler_fn", wrapper)


def _takes(rule: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
    try:
        inspect.signature(rule).bind(*args, **kwargs)
    except TypeError:
        return False
    return True


def let_guards_read_batch_sizes(shape_env: Any) -> None:
    """Tells Dynamo where a call's number of sequences is found, for each jagged input.

    It tracks only their values and offsets, and then fails to write a guard on that number.
    """
    for each in list(shape_env.tracked_fakes or ()):
        if isinstance(each.fake, NestedTensor) and isinstance(count := each.fake.shape[0], torch.SymInt):
            source = TensorPropertySource(each.source, TensorProperty.SIZE, 0)
            shape_env.tracked_fakes.append(TrackedFake(count, source, None))


def trace_jagged_tensors_for(backend: object) -> None:
    theirs = nested_ops.jagged_torch_function

    def apply(function: Any, *args: Any, **kwargs: Any) -> Any:
        is_ours = function in RULES and _traced_for() is backend and _takes(RULES[function], args, kwargs)
        result = RULES[function](*args, **kwargs) if is_ours else None
        return theirs(function, *args, **kwargs) if result is None else result

    nested_ops.jagged_torch_function = apply
