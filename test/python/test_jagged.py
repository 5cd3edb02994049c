"""Jagged tensors under `torch.compile`, against the same function on each sequence alone."""

import itertools

import pytest
import torch
from torch import nn
from torch.nn import functional

import dynopt
from compiling import compiled, graphs

WIDTH = 8
BATCHES = [[3, 1, 5], [40, 2, 7, 70, 9], [4, 0, 2, 6]]


def offsets_of(lengths):
    return torch.tensor([0, *itertools.accumulate(lengths)])


def check(function, parameters=(), batches=BATCHES):
    """`function` takes `[batch, length, width]`. A dense result must have no length."""
    optimized = compiled(function)
    for lengths in batches:
        values = torch.randn(sum(lengths), WIDTH, requires_grad=True)
        actual = optimized(torch.nested.nested_tensor_from_jagged(values, offsets_of(lengths)))
        alone = [function(rows[None]) for rows in values.split(lengths)]
        expected = torch.cat([each[0] for each in alone] if actual.is_nested else alone)
        actual = actual.values() if actual.is_nested else actual
        torch.testing.assert_close(actual, expected, rtol=1e-4, atol=1e-5)
        weights = torch.randn_like(expected)
        gradients = (torch.autograd.grad(each, [values, *parameters], weights) for each in (actual, expected))
        torch.testing.assert_close(*gradients, rtol=1e-4, atol=1e-4)


def attend(query, key, value, **options):
    heads = (each.unflatten(-1, (-1, 2)).transpose(1, 2) for each in (query, key, value))
    return functional.scaled_dot_product_attention(*heads, **options).transpose(1, 2).flatten(-2)


class Block(nn.Module):
    def __init__(self):
        super().__init__()
        self.norm, self.last_norm = nn.LayerNorm(WIDTH), nn.RMSNorm(WIDTH)
        self.heads, self.feed = nn.Linear(WIDTH, 3 * WIDTH), nn.Linear(WIDTH, WIDTH)

    def forward(self, x):
        x = x + attend(*self.heads(self.norm(x)).chunk(3, -1))
        return self.last_norm(functional.gelu(self.feed(x)) * x).sum(1)


def test_a_transformer_block_compiles_once():
    block = Block()
    check(block, list(block.parameters()))
    assert len(graphs()) == 2
    assert "ragged_attention" in dynopt.explain()
    assert "ragged_reduce" in dynopt.explain()


def test_softmax_and_mean():
    check(
        lambda x: (x.softmax(1) * x.softmax(-1) + functional.log_softmax(x, dim=1)).mean(1),
        batches=BATCHES[:2],
    )


def test_a_branch_on_the_number_of_sequences():
    def layer(x):
        return (x.sin() if x.shape[0] > 3 else x.cos()).sum(1)

    optimized = compiled(layer)
    for lengths in [*BATCHES, [2, 6]]:
        values = torch.randn(sum(lengths), WIDTH)
        x = torch.nested.nested_tensor_from_jagged(values, offsets_of(lengths))
        each = values.sin() if len(lengths) > 3 else values.cos()
        torch.testing.assert_close(optimized(x), torch.stack([rows.sum(0) for rows in each.split(lengths)]))
    assert len(graphs()) == 2


def test_causal_attention_with_shared_heads():
    def layer(x):
        return attend(x, *x.sin().chunk(2, -1), is_causal=True, enable_gqa=True, scale=0.3)

    check(layer)


def test_to_and_from_padded():
    def through_padding(x):
        padded = torch.nested.to_padded_tensor(x, 1.0, (x.shape[0], 9, WIDTH)).cumsum(1)
        rows = x.values().shape[0]
        return padded, torch.nested._internal.nested_tensor.nested_from_padded(
            padded, x.offsets(), sum_S=rows
        )

    values = torch.randn(12, WIDTH, requires_grad=True)
    outcomes = []
    for function in (through_padding, compiled(through_padding)):
        padded, jagged = function(torch.nested.nested_tensor_from_jagged(values, offsets_of([4, 0, 2, 6])))
        loss = padded.square().sum() + jagged.values().sin().sum()
        outcomes.append((padded, jagged.values(), torch.autograd.grad(loss, values)))
    torch.testing.assert_close(*outcomes)


def test_values_and_offsets_as_arguments():
    def pooled(values, offsets):
        x = torch.nested.nested_tensor_from_jagged(values, offsets)
        return attend(x, x, x).sum(1) + torch.nested.to_padded_tensor(x, 0.0, (x.shape[0], 9, WIDTH)).sum(1)

    optimized, values = compiled(pooled), torch.randn(9, WIDTH)
    expected = [attend(*[rows[None]] * 3).sum(1) + rows.sum(0) for rows in values.split([3, 1, 5])]
    torch.testing.assert_close(optimized(values, torch.tensor([0, 3, 4, 9])), torch.cat(expected))
    for offsets, message in [([0, 5, 4, 9], "decrease"), ([0, 3, 4, 1 << 40], "past the end")]:
        with pytest.raises(dynopt.Error, match=message):
            optimized(values, torch.tensor(offsets))


def test_excluded_ops_run_in_pytorch():
    def layer(x):
        return attend(x, x, x, is_causal=True).softmax(1)

    names = ["attention", "attention_backward", "sum", "max", "spread"]
    values, outcomes = torch.randn(9, WIDTH, requires_grad=True), []
    x = torch.nested.nested_tensor_from_jagged(values, offsets_of([3, 0, 6]))
    with pytest.warns(dynopt.FallbackWarning):
        for exclude in ([], [f"dynopt::ragged_{name}" for name in names]):
            result = compiled(layer, strict=False, exclude=exclude)(x).values()
            outcomes.append((result, torch.autograd.grad(result.square().sum(), values)))
    torch.testing.assert_close(*outcomes)
