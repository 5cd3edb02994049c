"""Stands in for the functions of PyTorch that it cannot trace with dynamic sizes, by ones that it can."""

import functools
import importlib
import inspect
import math
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch._dynamo._trace_wrapped_higher_order_op import TransformGetItemToIndex
from torch._higher_order_ops.flex_attention import FlexAttentionHOP
from torch._higher_order_ops.scan import scan
from torch.nn.utils.rnn import PackedSequence
from torch.utils._pytree import tree_leaves

from dynopt._torch.patching import replaced

# Its package has a function of the same name.
SCANS = importlib.import_module("torch._higher_order_ops.associative_scan")
FLEX = "torch.nn.attention.flex_attention"
# An attribute of the batch sizes of a packed sequence: the first of them, as a size.
BATCH = "_dynopt_batch"


@contextmanager
def stand_ins() -> Iterator[None]:
    """Other threads go on calling the originals."""
    thread = threading.get_ident()

    def on_this_thread(owner: Any, name: str, stand_in: Callable[..., Any]) -> Any:
        original = getattr(owner, name)

        def either(*arguments: Any, **keywords: Any) -> Any:
            return (stand_in if threading.get_ident() == thread else original)(*arguments, **keywords)

        return replaced(owner, name, either)

    with ExitStack() as stack:
        stack.enter_context(on_this_thread(torch._VF, "_pack_padded_sequence", _pack))
        stack.enter_context(on_this_thread(torch._VF, "_pad_packed_sequence", _pad))
        for layer in (torch.nn.LSTM, torch.nn.GRU, torch.nn.RNN):
            stack.enter_context(replaced(layer, "forward", _taking_packed(layer.forward, thread)))
        stack.enter_context(on_this_thread(SCANS, "generic_associative_scan", _scan_by_rows))
        if flex := sys.modules.get(FLEX):
            # Without Dynamo, the functions that change the scores are traced with the rest of the model.
            stack.enter_context(replaced(flex, "_FLEX_ATTENTION_DISABLE_COMPILE_DEBUG", True))
            stack.enter_context(on_this_thread(flex, "setup_compilation_env", nullcontext))
            stack.enter_context(
                on_this_thread(flex, "_convert_mask_to_block_mask", lambda mask, **_: (mask, None))
            )
            stack.enter_context(on_this_thread(flex, "_create_sparse_block_from_block_mask", _one_block))
            stack.enter_context(on_this_thread(FlexAttentionHOP, "__call__", _flex_attention))
            stack.enter_context(on_this_thread(TransformGetItemToIndex, "__torch_function__", _index))
        yield


def _flex_attention(
    _: object,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    change: Callable[..., Tensor],
    block_mask: tuple[Any, ...],
    scale: float,
    kernel_options: object,
    change_extras: tuple[Any, ...] = (),
    mask_extras: tuple[Any, ...] = (),
) -> tuple[Tensor, Tensor, Tensor]:
    """Written out, and the compiler finds the attention again. As in eager PyTorch, only the function of
    a block mask counts, and the statistics are in base 2."""
    working = torch.promote_types(query.dtype, torch.float32)
    key, value = (each.repeat_interleave(query.shape[1] // each.shape[1], 1) for each in (key, value))
    scores = query.to(working) @ key.to(working).mT * scale
    positions = [torch.arange(size, device=scores.device) for size in scores.shape]
    everywhere = sys.modules[FLEX]._vmap_for_bhqkv
    with TransformGetItemToIndex():
        scores = everywhere(lambda *at: change(*at, *change_extras), prefix=(0,))(scores, *positions)
        is_seen = everywhere(lambda *at: block_mask[-1](*at, *mask_extras), prefix=())(*positions)
    scores = torch.where(is_seen, scores, -math.inf)
    result = torch._safe_softmax(scores, -1).to(query.dtype) @ value.to(query.dtype)
    return result, scores.logsumexp(-1) / math.log(2), scores.amax(-1) / math.log(2)


def _one_block(masks: tuple[Tensor, None], function: Callable[..., Tensor], lengths: Any, *_: int) -> Any:
    """A block mask with one block of any size, since tracing would fix the number of blocks."""
    flex, counts = sys.modules[FLEX], masks[0].new_ones(*masks[0].shape[:2], 1, dtype=torch.int32)
    settings = {
        "BLOCK_SIZE": flex._LARGE_SPARSE_BLOCK_SIZE,
        "seq_lengths": lengths,
        "compute_q_blocks": False,
    }
    return flex.BlockMask.from_kv_blocks(
        counts, torch.zeros_like(counts)[..., None], mask_mod=function, **settings
    )


def _index(_: object, function: Any, __: object, arguments: Any = (), keywords: Any = None) -> Any:
    """Indexing under `vmap`. PyTorch's own makes a tensor of each int there, which an export cannot hold."""
    indices = tree_leaves(arguments[1]) if function is Tensor.__getitem__ else [None]
    if not all(isinstance(index, Tensor | int) for index in indices):
        return function(*arguments, **(keywords or {}))
    tensors = [torch.full((), index) if isinstance(index, int) else index for index in indices]
    return torch.ops.aten.index.Tensor(arguments[0], tensors)


def _scan_by_rows(combine: functools.partial[Any], leaves: list[Tensor], additional_inputs: Any = ()) -> Any:
    """PyTorch would halve the example's length until nothing is left. `combine` takes batches of rows."""
    # A loop's body cannot have a `vmap`, so this takes the function out of it.
    on_rows = inspect.getclosurevars(combine.keywords["combine_fn"]).nonlocals["func"]
    combine = functools.partial(combine, combine_fn=on_rows)

    def step(so_far: list[Tensor], given: tuple[Tensor, list[Tensor]]) -> tuple[list[Tensor], list[Tensor]]:
        is_first, rows = given
        combined = tree_leaves(combine(*so_far, *rows, *additional_inputs))
        results = [torch.where(is_first, row, both) for row, both in zip(rows, combined, strict=True)]
        return results, [result.clone() for result in results]

    leaves = [leaf.contiguous() for leaf in leaves]
    is_first = torch.arange(leaves[0].shape[0], device=leaves[0].device) == 0
    return scan(step, [leaf[0].clone() for leaf in leaves], (is_first, leaves))[1]


def _batch_of(batch_sizes: Tensor) -> Any:
    if not hasattr(batch_sizes, BATCH):
        setattr(batch_sizes, BATCH, batch_sizes[0].item())
    return getattr(batch_sizes, BATCH)


def _pack(input: Tensor, lengths: Tensor, batch_first: bool) -> tuple[Tensor, Tensor]:
    steps = input.transpose(0, 1) if batch_first else input
    fits = ((lengths > 0) & (lengths <= steps.shape[0])).all()
    torch._assert_async(fits, "the length of a packed sequence must be from 1 to that of its padded form")
    is_sorted = (lengths.cummin(0).values == lengths).all()
    torch._assert_async(is_sorted, "the lengths must descend, unless enforce_sorted is False")
    is_real = torch.arange(steps.shape[0])[:, None] < lengths
    counts = is_real.sum(1)
    batch_sizes = counts[counts > 0]
    torch._check(batch_sizes.shape[0] <= steps.shape[0])
    setattr(batch_sizes, BATCH, steps.shape[1])
    return steps[is_real], batch_sizes


def _pad(
    data: Tensor, batch_sizes: Tensor, batch_first: bool, fill: float, length: Any
) -> tuple[Tensor, Tensor]:
    counts = batch_sizes.new_zeros(length).index_copy(0, torch.arange(batch_sizes.shape[0]), batch_sizes)
    sequences = torch.arange(_batch_of(batch_sizes))
    is_real = sequences < counts[:, None]
    rows = data[((counts.cumsum(0) - counts)[:, None] + sequences) * is_real]
    steps = torch.where(is_real[(..., *[None] * (data.ndim - 1))], rows, data.new_full((), fill))
    return steps.transpose(0, 1) if batch_first else steps, is_real.sum(0)


def _taking_packed(forward: Callable[..., Any], thread: int) -> Callable[..., Any]:
    """PyTorch's own reads the batch size from the data, as a Python number."""

    def taking_packed(layer: Any, input: Any, hx: Any = None) -> Any:
        if not isinstance(input, PackedSequence) or threading.get_ident() != thread:
            return forward(layer, input, hx)
        is_lstm, sweeps = layer.mode == "LSTM", layer.num_layers * (1 + layer.bidirectional)
        if hx is None:
            widths = [layer.proj_size or layer.hidden_size, layer.hidden_size]
            zeros: Sequence[Tensor] = [
                input.data.new_zeros(sweeps, _batch_of(input.batch_sizes), width) for width in widths
            ]
            hx = zeros if is_lstm else zeros[0]
        else:
            hx = layer.permute_hidden(hx, input.sorted_indices)
        layer._update_flat_weights()
        settings = layer.bias, layer.num_layers, layer.dropout, layer.training, layer.bidirectional
        op = getattr(torch.ops.aten, layer.mode.lower()).data
        data, *states = op(input.data, input.batch_sizes, hx, layer._flat_weights, *settings)
        last = layer.permute_hidden(tuple(states) if is_lstm else states[0], input.unsorted_indices)
        return PackedSequence(data, *input[1:]), last

    return taking_packed
