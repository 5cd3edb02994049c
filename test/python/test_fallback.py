"""Ops that run in PyTorch between compiled parts, and custom ops that are called from within one."""

import warnings

import numpy as np
import pytest
import torch
import torch.nn.functional as F

import dynopt
from compiling import assert_like_eager, compiled, graphs

calls = []


@torch.library.custom_op("dynopt_test::logged", mutates_args=())
def logged(x: torch.Tensor, label: str) -> torch.Tensor:
    calls.append(label)
    return x + len(calls)


logged.register_fake(lambda x, label: torch.empty_like(x))


@torch.library.custom_op("dynopt_test::doubled_in_place", mutates_args=["x"])
def doubled_in_place(x: torch.Tensor) -> None:
    x.mul_(2)


def warnings_while_matching_eager(function, shapes=((5, 6), (9, 4)), **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        optimized = compiled(function, strict=False, **options)
        for shape in shapes:
            assert_like_eager(function, optimized, torch.randn(shape))
    return [str(each.message) for each in caught if each.category is dynopt.FallbackWarning]


def test_dropout_draws_as_in_eager_and_warns_once_over_recompiles():
    def function(x):
        return F.dropout(F.dropout(x.t().exp(), 0.5).sin(), 0.25).sum(0)

    (message,) = warnings_while_matching_eager(function, dynamic=None)
    assert "dropout" in message and "random" in message and "test_fallback.py" in message
    assert [len(graph.parts) for graph in graphs()] == [3, 3]


def test_ops_keep_their_order():
    def function(x):
        first = logged(x.sin(), "first")
        second = logged(x, "second")
        return logged(second * 2, "third") - first.cos()

    x = torch.randn(4)
    calls.clear()
    expected = function(x)
    calls.clear()
    with pytest.warns(dynopt.FallbackWarning, match="dynopt_test.logged") as caught:
        torch.testing.assert_close(compiled(function, strict=False)(x), expected)
    assert calls == ["first", "second", "third"]
    assert len(caught) == 1


def test_complex_numbers_and_mutating_ops():
    def function(x):
        y = torch.fft.rfft(x.exp()).abs() + 1
        doubled_in_place(y)
        return y.flatten()[1:].log()

    messages = warnings_while_matching_eager(function)
    assert len(messages) == 3
    assert "fft" in messages[0] and "complex64" in messages[1] and "doubled_in_place" in messages[2]


def test_an_argument_that_the_importer_refuses():
    def function(x):
        pixels = (x.abs() * 40).to(torch.uint8)[None, None]
        return F.interpolate(pixels, size=(7, 7), mode="bilinear", antialias=True) + 1

    (message,) = warnings_while_matching_eager(function, shapes=[(5, 6)])
    assert "upsample_bilinear2d" in message


def test_a_data_dependent_size_crosses_parts():
    def function(x):
        kept = x[x > 0]
        doubled = torch.cat([kept, kept]).tanh()
        return doubled.sum() + torch.ones(kept.shape[0] + 1).cumsum(0)

    (message,) = warnings_while_matching_eager(function, exclude=["tanh"])
    assert "aten.tanh" in message


@pytest.mark.parametrize("op", ["aten::gelu", torch.ops.aten.gelu.default, F.linear])
def test_excluded_ops(op):
    def function(x):
        return F.gelu(F.linear(x.sin(), x)).cos()

    (message,) = warnings_while_matching_eager(function, shapes=[(5, 6)], exclude=[op])
    assert ("aten.linear" if op is F.linear else "aten.gelu") in message and "excluded" in message
    assert len(graphs()[0].parts) == 2


def test_strict_names_every_op():
    with pytest.raises(Exception, match=r"(?s)strict.*aten\.rand_like.*aten\.sin"):
        compiled(lambda x: torch.rand_like(x).sin(), exclude=["sin"])(torch.ones(3))


@dynopt.custom_op("dynopt_test::heads", "n (h d), d -> ?, n", dtypes=[torch.float32, torch.int64])
def heads_with_unknown_rank(x: torch.Tensor, bias: torch.Tensor, h: int) -> tuple[torch.Tensor, torch.Tensor]:
    raise AssertionError("it cannot be traced")


@dynopt.custom_op("dynopt_test::split", "n (h d), d -> h n d, {n + h}", dtypes=[torch.float32, torch.int64])
def split(
    x: torch.Tensor, bias: torch.Tensor, h: int, scale: float = 2.0
) -> tuple[torch.Tensor, torch.Tensor]:
    if x.isnan().any():
        raise KeyError("a NaN")
    count = len(x) + h + int(x.isinf().any())
    return (x.unflatten(1, (h, -1)).transpose(0, 1) * scale + bias).contiguous(), torch.arange(count)


class Splitting(torch.nn.Module):
    def forward(self, x):
        pieces, positions = split(x * 3, torch.ones(2), 3)
        return pieces.sum(0), positions + 1


def test_an_annotated_op_is_called_from_compiled_code():
    model = Splitting()
    ahead = dynopt.compile(model, [torch.randn(4, 6), torch.randn(5, 6)])
    for optimized in (compiled(model), ahead):
        for rows in (4, 11):
            assert_like_eager(model, optimized, torch.randn(rows, 6))
        with pytest.raises(KeyError, match="a NaN"):
            optimized(torch.full((4, 6), torch.nan))
        with pytest.raises(dynopt.Error, match="dynopt_test::split"):
            optimized(torch.full((4, 6), torch.inf))
    assert [len(graph.parts) for graph in graphs()] == [1]


def test_bad_annotations():
    with pytest.raises(dynopt.Error, match="annotation `a -> b`"):
        dynopt.custom_op("broken", "a -> b")(np.sin)
    with pytest.raises(Exception, match="needs the rank"):
        compiled(lambda x: heads_with_unknown_rank(x, x[0, :2], 3))(torch.ones(4, 6))


def test_a_numpy_op_in_text():
    dynopt.custom_op("positives", "n -> ?")(lambda x, times: np.tile(x[x > 0], times)[::-1])
    program = dynopt.compile("""
        func.func @main(%x: tensor<?xf32>) -> tensor<?xf32> {
          %y = dyn.custom "positives"(%x) "n -> ?" with {times = 2} : (tensor<?xf32>) -> tensor<?xf32>
          return %y : tensor<?xf32>
        }""")
    assert program(np.float32([1, -2, 3])).tolist() == [3, 1, 3, 1]
