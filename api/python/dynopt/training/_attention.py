"""Attention as one op in each pass, where PyTorch would write it out and keep its scores.

The ops are only ever traced, so they have no code for real tensors.
"""

from typing import Any

import torch
from torch import Tensor
from torch.fx.experimental.symbolic_shapes import statically_known_true

OPERANDS = (
    "Tensor query, Tensor key, Tensor value, Tensor? attn_mask, Tensor? seed, "
    "float dropout_p, bool is_causal, float? scale"
)
SEEDS = 1 << 62

torch.library.define("dynopt::attention", f"({OPERANDS}) -> Tensor")
torch.library.define(
    "dynopt::attention_backward", f"(Tensor grad_out, {OPERANDS}) -> (Tensor, Tensor, Tensor)"
)


def attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attn_mask: Tensor | None = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    *,
    scale: float | None = None,
    enable_gqa: bool = False,
) -> Tensor | None:
    """What `scaled_dot_product_attention` gives, or None where the ops cannot compute that."""
    if not (query.dim() == key.dim() == value.dim() == 4 and isinstance(scale, float | int | None)):
        return None
    pairs = [(query.shape[axis], each.shape[axis]) for each in (key, value) for axis in (0, 3)]
    pairs += [] if enable_gqa else [(query.shape[1], each.shape[1]) for each in (key, value)]
    if not all(statically_known_true(one == other) for one, other in pairs):
        return None
    if attn_mask is not None and attn_mask.requires_grad:
        return None
    seed = torch.randint(SEEDS, (), device=query.device) if dropout_p else None
    return torch.ops.dynopt.attention(query, key, value, attn_mask, seed, dropout_p, is_causal, scale)


def laid_out_as(exported: Tensor, tensor: Tensor) -> Tensor:
    """The views that follow in the export may rely on the order of its axes in memory."""
    strides = [each if isinstance(each, int) else each.node.hint or 0 for each in exported.stride()]
    order = sorted(range(tensor.dim()), key=lambda axis: -strides[axis])
    return tensor.permute(order).contiguous().permute([order.index(axis) for axis in range(tensor.dim())])


def _keep_all(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs[:5])
    ctx.options = inputs[5:]


def _gradients(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    return *torch.ops.dynopt.attention_backward(gradient, *ctx.saved_tensors, *ctx.options), *[None] * 5


torch.library.register_fake("dynopt::attention", lambda query, *_: torch.empty_like(query))
torch.library.register_fake(
    "dynopt::attention_backward", lambda _, *inputs: tuple(map(torch.empty_like, inputs[:3]))
)
torch.library.register_autograd("dynopt::attention", _gradients, setup_context=_keep_all)
