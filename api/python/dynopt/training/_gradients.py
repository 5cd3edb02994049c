"""How ops are written in a traced step, where that differs from PyTorch's own rules."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from dynopt._torch.backend import decompositions

aten = torch.ops.aten
NO_REDUCTION, MEAN = 0, 1


def _picks(
    logs: Tensor, target: Tensor, weight: Tensor | None, ignored: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The classes, the one that each sample has, and its weight.

    Comparing the first two, unlike an index, splits along the batch.
    """
    axis = min(1, logs.dim() - 1)
    along_classes = [logs.shape[axis], *[1] * (logs.dim() - axis - 1)]
    counts = target != ignored
    classes = torch.arange(logs.shape[axis], device=logs.device).view(along_classes)
    weights = counts.to(logs.dtype) if weight is None else weight[torch.where(counts, target, 0)] * counts
    return classes, torch.where(counts, target, -1).unsqueeze(axis), weights


def _nll_loss(logs: Tensor, target: Tensor, weight: Tensor | None, reduction: int, ignored: int) -> Any:
    axis, target = min(1, logs.dim() - 1), target.long()
    is_outside = (target != ignored) & ((target < 0) | (target >= logs.shape[axis]))
    aten._assert_async.msg(is_outside.sum() == 0, "a target of the loss is not one of its classes")
    classes, picked, weights = _picks(logs, target, weight, ignored)
    losses, total = -torch.where(classes == picked, logs, 0).sum(axis) * weights, weights.sum()
    if reduction == NO_REDUCTION:
        return losses, total
    return (losses.sum() / total if reduction == MEAN else losses.sum()), total


def _nll_loss_backward(
    gradient: Tensor,
    logs: Tensor,
    target: Tensor,
    weight: Tensor | None,
    reduction: int,
    ignored: int,
    total: Tensor,
) -> Tensor:
    classes, picked, weights = _picks(logs, target.long(), weight, ignored)
    shares = -(gradient / total if reduction == MEAN else gradient) * weights
    # The same comparison as in the forward pass would be shared with it, and so be stored.
    return torch.where(classes != picked, 0, shares.unsqueeze(min(1, logs.dim() - 1)))


def _slice_backward(
    gradient: Tensor, sizes: Sequence[Any], axis: int, start: Any, end: Any, step: int
) -> Any:
    """Padding, unlike a scatter, splits along the other axes and joins the kernel that reads it."""
    if step != 1 or type(start) is not int:
        return aten.slice_scatter(gradient.new_zeros(sizes), gradient, axis, start, end, step)
    size = sizes[axis]
    before = torch.sym_min(start, size) if start > 0 else torch.sym_max(size + start, 0) if start else 0
    return _padded(gradient, axis, before, size)


def _select_backward(gradient: Tensor, sizes: Sequence[Any], axis: int, index: Any) -> Tensor:
    axis %= len(sizes)
    positions = torch.arange(sizes[axis], device=gradient.device).view(-1, *[1] * (len(sizes) - axis - 1))
    is_chosen = (positions == index) | (positions == index + sizes[axis])
    return torch.where(is_chosen, gradient.unsqueeze(axis), 0)


def _padded(tensor: Tensor, axis: int, before: Any, size: Any) -> Tensor:
    later_axes = tensor.dim() - 1 - axis % tensor.dim()
    return aten.constant_pad_nd(tensor, [*[0, 0] * later_axes, before, size - before - tensor.shape[axis]])


@functools.cache
def rules() -> dict[Any, Callable[..., Any]]:
    return decompositions() | {
        aten.nll_loss_forward.default: _nll_loss,
        aten.nll_loss2d_forward.default: _nll_loss,
        aten.nll_loss_backward.default: _nll_loss_backward,
        aten.nll_loss2d_backward.default: _nll_loss_backward,
        aten.slice_backward.default: _slice_backward,
        aten.select_backward.default: _select_backward,
    }
