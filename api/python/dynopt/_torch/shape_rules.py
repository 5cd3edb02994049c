"""The shapes of results, for ops that PyTorch traces by running code which needs fixed sizes or real data."""

from collections.abc import Callable
from typing import Any

import torch
from torch._C import DispatchKey

from dynopt._torch.patching import replaced

aten = torch.ops.aten


def _recurrent(input: torch.Tensor, hx: Any, *settings: Any) -> tuple[torch.Tensor, ...]:
    """PyTorch would unroll the loop over the example's length."""
    states, (bidirectional, batch_first) = (hx if isinstance(hx, list | tuple) else [hx]), settings[-2:]
    length, batch = input.shape[1::-1] if batch_first else input.shape[:2]
    for state in states:
        torch._check(state.shape[1] == batch, lambda: "the state and the input must have the same batch size")
    output = input.new_empty(length, batch, states[0].shape[2] * (1 + bidirectional))
    return output.transpose(0, 1) if batch_first else output, *(each.new_empty(each.shape) for each in states)


def _packed_recurrent(
    data: torch.Tensor, _: torch.Tensor, hx: Any, *settings: Any
) -> tuple[torch.Tensor, ...]:
    states, bidirectional = (hx if isinstance(hx, list | tuple) else [hx]), settings[-1]
    output = data.new_empty(data.shape[0], states[0].shape[2] * (1 + bidirectional))
    return output, *(each.new_empty(each.shape) for each in states)


def _covariance(input: torch.Tensor, **_: Any) -> torch.Tensor:
    variables = input.shape[0] if input.dim() == 2 else 1
    dtype = input.dtype if input.is_floating_point() or input.is_complex() else torch.get_default_dtype()
    return input.new_empty(() if variables == 1 else (variables, variables), dtype=dtype)


RULES: dict[Any, Callable[..., Any]] = {
    aten.lstm.input: _recurrent,
    aten.gru.input: _recurrent,
    aten.rnn_tanh.input: _recurrent,
    aten.rnn_relu.input: _recurrent,
    aten.lstm.data: _packed_recurrent,
    aten.gru.data: _packed_recurrent,
    aten.rnn_tanh.data: _packed_recurrent,
    aten.rnn_relu.data: _packed_recurrent,
    aten.cov.default: _covariance,
    aten.corrcoef.default: _covariance,
}


def with_shape_rules(record: Callable[..., Any]) -> Callable[..., Any]:
    """`record` is PyTorch's function that adds an op to the graph and computes its traced result."""

    def record_with_rule(mode: Any, op: Any, is_kept_whole: bool, *rest: Any) -> Any:
        if not is_kept_whole or op not in RULES:
            return record(mode, op, is_kept_whole, *rest)
        kernels = dict.fromkeys((DispatchKey.Autograd, DispatchKey.CompositeImplicitAutograd), RULES[op])
        with replaced(op, "py_kernels", op.py_kernels | kernels), replaced(op, "_dispatch_cache", {}):
            return record(mode, op, is_kept_whole, *rest)

    return record_with_rule
