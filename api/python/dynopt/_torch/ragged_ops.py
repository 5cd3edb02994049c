"""PyTorch ops on sequences that lie end to end, with their gradients. The importer knows each by name.

The bodies here run only where an op is left to PyTorch.
"""

import itertools
from typing import Any

import torch
from torch import Tensor


def _sequences(offsets: Tensor, rows: int) -> list[slice]:
    ends = offsets.tolist()
    if ends != sorted(ends) or not 0 <= ends[0] <= ends[-1] <= rows:
        raise ValueError(f"offsets must rise from 0 to at most {rows}, the number of rows")
    return [slice(start, end) for start, end in itertools.pairwise(ends)]


def _one_for_each_sequence(values: Tensor, offsets: Tensor) -> Tensor:
    return values.new_empty((offsets.shape[0] - 1, *values.shape[1:]))


@torch.library.custom_op("dynopt::ragged_sum", mutates_args=())
def ragged_sum(values: Tensor, offsets: Tensor) -> Tensor:
    totals = _one_for_each_sequence(values, offsets)
    for number, rows in enumerate(_sequences(offsets, len(values))):
        totals[number] = values[rows].sum(0)
    return totals


@torch.library.custom_op("dynopt::ragged_max", mutates_args=())
def ragged_max(values: Tensor, offsets: Tensor) -> Tensor:
    """It has no gradient."""
    peaks = _one_for_each_sequence(values, offsets)
    for number, rows in enumerate(_sequences(offsets, len(values))):
        peaks[number] = values[rows].amax(0) if rows.start < rows.stop else -torch.inf
    return peaks


@torch.library.custom_op("dynopt::ragged_spread", mutates_args=())
def ragged_spread(totals: Tensor, offsets: Tensor, rows: int) -> Tensor:
    """Gives each row its sequence's entry, or zeros if it is in none."""
    spread = totals.new_zeros((rows, *totals.shape[1:]))
    for number, own in enumerate(_sequences(offsets, rows)):
        spread[own] = totals[number]
    return spread


def _weights(query: Tensor, key: Tensor, scale: float, is_causal: bool) -> Tensor:
    scores = query @ key.mT * scale
    if is_causal:
        scores = scores.masked_fill(torch.ones(scores.shape[-2:], dtype=torch.bool).triu(1), -torch.inf)
    return scores.softmax(-1)


@torch.library.custom_op("dynopt::ragged_attention", mutates_args=())
def ragged_attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    query_offsets: Tensor,
    key_offsets: Tensor,
    scale: float | None,
    is_causal: bool,
) -> Tensor:
    """The last two axes are rows and features."""
    result, factor = _like_attention(query, key, value).zero_(), _scale(query, scale)
    for queries, keys in _pairs(query, key, query_offsets, key_offsets):
        result[queries] = _weights(query[queries], key[keys], factor, is_causal) @ value[keys]
    return result


@torch.library.custom_op("dynopt::ragged_attention_backward", mutates_args=())
def ragged_attention_backward(
    gradient: Tensor,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    query_offsets: Tensor,
    key_offsets: Tensor,
    scale: float | None,
    is_causal: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    of_query, of_key, of_value = (torch.zeros_like(each) for each in (query, key, value))
    factor = _scale(query, scale)
    for queries, keys in _pairs(query, key, query_offsets, key_offsets):
        weights = _weights(query[queries], key[keys], factor, is_causal)
        of_weights = gradient[queries] @ value[keys].mT
        of_scores = weights * (of_weights - (weights * of_weights).sum(-1, keepdim=True)) * factor
        of_query[queries] = of_scores @ key[keys]
        of_key[keys] = of_scores.mT @ query[queries]
        of_value[keys] = weights.mT @ gradient[queries]
    return of_query, of_key, of_value


def _scale(query: Tensor, scale: float | None) -> float:
    return query.shape[-1] ** -0.5 if scale is None else scale


def _pairs(query: Tensor, key: Tensor, query_offsets: Tensor, key_offsets: Tensor) -> list[tuple[Any, Any]]:
    """For each sequence, the indices of its queries and of its keys."""
    sides = _sequences(query_offsets, query.shape[-2]), _sequences(key_offsets, key.shape[-2])
    return [
        ((..., ours, slice(None)), (..., theirs, slice(None))) for ours, theirs in zip(*sides, strict=True)
    ]


def _like_attention(query: Tensor, key: Tensor, value: Tensor, *_: Any) -> Tensor:
    """The rows are outermost in memory, so that the heads of a jagged result can be joined by a view."""
    *heads, rows, _depth = query.shape
    return query.new_empty((rows, *heads, value.shape[-1])).movedim(0, -2)


ragged_sum.register_fake(_one_for_each_sequence)
ragged_max.register_fake(_one_for_each_sequence)
ragged_spread.register_fake(lambda totals, _, rows: totals.new_empty((rows, *totals.shape[1:])))
ragged_attention.register_fake(_like_attention)
ragged_attention_backward.register_fake(lambda _, *inputs: tuple(map(torch.empty_like, inputs[:3])))


def _keep_offsets(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(inputs[1])
    ctx.rows = inputs[0].shape[0]


def _keep_all(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs[:5])
    ctx.options = inputs[5:]


ragged_sum.register_autograd(
    lambda ctx, gradient: (ragged_spread(gradient, *ctx.saved_tensors, ctx.rows), None),
    setup_context=_keep_offsets,
)
ragged_spread.register_autograd(
    lambda ctx, gradient: (ragged_sum(gradient, *ctx.saved_tensors), None, None), setup_context=_keep_offsets
)
ragged_attention.register_autograd(
    lambda ctx, gradient: (
        *ragged_attention_backward(gradient, *ctx.saved_tensors, *ctx.options),
        *[None] * 4,
    ),
    setup_context=_keep_all,
)
