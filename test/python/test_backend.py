"""Inference under `torch.compile`: values, layouts, aliases, sizes and guards."""

import pytest
import torch
import torch.nn.functional as F
from torch._dynamo.backends.common import aot_autograd

import dynopt
from compiling import assert_like_eager, compiled, compiles, graphs


def aliases(x, y):
    total = x + y
    return total, total.t(), total[1:], x[0], total, x.clone(), x + y, (x * 2).unsqueeze(0).expand(3, -1, -1)


def mutation(x, y):
    x[1:].mul_(2)
    y.t().add_(x.sum())
    return x[1:], y + 1


def numbers(x, y):
    rows, columns = x.shape
    return x.reshape(-1)[: rows * columns // 2] * rows, y / (columns**0.5), rows + 1, x.new_ones(rows * 2)


def storage(x, y):
    return (x + y).as_strided((2, 2), (1, 2), 1) * 2


def branches(x, y):
    return torch.cond(x.sum() > 0, lambda a, b: a.sin() + b, lambda a, b: a * b, (x, y))


def data_dependent(x, y):
    kept = x[x > 0]
    return kept.cumsum(0), kept.shape[0], y * (y > 0).sum().item()


@pytest.mark.parametrize("function", [aliases, mutation, numbers, storage, branches, data_dependent])
def test_one_compile_matches_eager_at_every_shape(function):
    optimized = compiled(function)
    for shape in [(5, 7), (8, 3), (17, 33)]:
        assert_like_eager(function, optimized, torch.randn(shape), torch.randn(shape))
    assert len(compiles()) == 1


@pytest.mark.parametrize("function", [aliases, mutation])
def test_strided_inputs(function):
    transposed, gapped = torch.randn(7, 5).t(), torch.randn(11, 20)[1::2, 3:10]
    assert_like_eager(function, compiled(function), gapped, transposed)


def test_channels_last_stays_so():
    model = torch.nn.Sequential(torch.nn.Conv2d(3, 4, 3), torch.nn.ReLU()).requires_grad_(False)
    images = torch.randn(2, 3, 9, 8).contiguous(memory_format=torch.channels_last)
    assert_like_eager(model, compiled(model), images)


@pytest.mark.filterwarnings("ignore::dynopt.FallbackWarning")
def test_inputs_that_share_memory_see_each_others_writes():
    def function(base):
        return inner(base[1:], base[:-1])

    def add_then_read(a, b):
        a.add_(1)
        return b * 2

    expected, inner = torch.arange(6.0), add_then_read
    wanted = function(expected)
    actual, inner = torch.arange(6.0), compiled(add_then_read, dynamic=False, strict=False)
    torch.testing.assert_close((function(actual), actual), (wanted, expected))


def test_int_and_float_arguments_vary_without_a_compile():
    def function(x, shift, count, scale):
        return x * scale + shift, x.new_ones(count).cumsum(0)

    optimized = compiled(function)
    for numbers in [(7, 3, 0.5), (-4, 9, 1.25), (2**40, 2, -3.0)]:
        assert_like_eager(function, optimized, torch.randn(5), *numbers)
    assert len(compiles()) == 1


def test_buffers_change_as_in_eager():
    model, twin = torch.nn.BatchNorm1d(4), torch.nn.BatchNorm1d(4)
    optimized = compiled(model)
    with torch.no_grad():
        for rows in (5, 9, 3, 6):
            x = torch.randn(rows, 4)
            torch.testing.assert_close((optimized(x), model.state_dict()), (twin(x), twin.state_dict()))
    assert len(compiles()) == 1


@pytest.mark.parametrize(("activation", "norm_first"), [("relu", False), ("gelu", True)])
def test_the_fast_paths_of_transformer_layers(activation, norm_first):
    layer = torch.nn.TransformerEncoderLayer(
        8, 2, 12, 0.1, activation, batch_first=True, norm_first=norm_first
    )
    for parameter in layer.eval().parameters():
        torch.nn.init.normal_(parameter, std=0.3)

    def function(x, padding, future):
        y = layer(x, src_key_padding_mask=padding)
        return layer.self_attn(y, y, y, attn_mask=future, average_attn_weights=norm_first)

    padding, future = torch.arange(5) > torch.tensor([[4], [2], [0]]), torch.ones(5, 5, dtype=bool).triu(1)
    with torch.no_grad():
        assert_like_eager(function, compiled(function, dynamic=False), torch.randn(3, 5, 8), padding, future)


def test_a_check_on_a_size_from_the_data_is_made():
    def function(x, counts):
        count = counts.sum().item()
        torch._check(count <= x.shape[0])
        return x.sum() + torch.ones(count)

    optimized = compiled(function)
    assert_like_eager(function, optimized, torch.randn(4), torch.tensor([1, 3]))
    with pytest.raises(dynopt.Error) as raised:
        optimized(torch.randn(4), torch.tensor([2, 3]))
    assert raised.value.code == "check_failed"


def test_every_dtype_crosses():
    dtypes = [torch.bool, torch.uint8, torch.int8, torch.int16, torch.int32, torch.int64]
    dtypes += [torch.float16, torch.bfloat16, torch.float32, torch.float64]

    def function(tensors):
        return [each.flip(0) for each in tensors]

    assert_like_eager(function, compiled(function), [torch.arange(9).to(dtype) for dtype in dtypes])


def test_no_guard_is_added():
    def function(x, mask, weight):
        heads = F.linear(x, weight).unflatten(-1, (2, -1)).transpose(1, 2)
        mixed = F.scaled_dot_product_attention(heads, heads, heads, mask[:, None, None, :])
        return mixed.transpose(1, 2).flatten(2)[:, 1:].sin(), mixed.permute(3, 0, 1, 2) * 2

    def guards_with(backend, grad):
        guards = []

        def recording(module, inputs):
            function = backend(module, inputs)
            shape_env = torch._guards.TracingContext.get().fake_mode.shape_env
            guards.append(shape_env.guards)
            return function

        dynopt.reset()
        optimized, weight = torch.compile(function, backend=recording, dynamic=True), torch.randn(8, 6)
        for batch, length in [(3, 5), (4, 70), (9, 3), (2, 129)]:
            arguments = torch.randn(batch, length, 6), torch.ones(batch, length, dtype=bool)
            result, _ = optimized(*arguments, weight.requires_grad_(grad))
            if grad:
                result.sum().backward()
        return [[str(guard.expr) for guard in of_graph] for of_graph in guards]

    plain = aot_autograd(fw_compiler=lambda module, _: torch._functorch.aot_autograd.make_boxed_func(module))
    ours = guards_with(torch._dynamo.lookup_backend("dynopt"), grad=True)
    assert len(ours) == 1
    assert ours == guards_with(plain, grad=True)


def test_mark_dynamic_gives_its_bounds_to_the_compiler():
    optimized, x = compiled(torch.sin, dynamic=None), torch.randn(12, 3)
    torch._dynamo.mark_dynamic(x, 0, min=4, max=40)
    for each in (x, torch.randn(4, 3), torch.randn(40, 3)):
        torch.testing.assert_close(optimized(each), each.sin())
    assert len(compiles()) == 1
    assert "and(min(4),max(40))" in dynopt.explain()


def test_the_cache_has_a_graph_that_was_traced_at_other_sizes():
    model = torch.nn.Linear(4, 3).requires_grad_(False)
    for rows, outcome in [(5, "compiled with 2"), (9, "found in the cache with 2")]:
        dynopt.reset()
        assert_like_eager(model, compiled(model), torch.randn(rows, 4))
        assert outcome in dynopt.explain()


def test_a_mark_is_used_and_enforced():
    def function(x):
        return x + 1

    optimized, x = compiled(function, dynamic=None), torch.randn(3, 16)
    dynopt.mark(x, -1, mul=8, max=64)
    for each in (x, torch.randn(3, 64)):
        torch.testing.assert_close(optimized(each), each + 1)
    assert "mul(8)" in dynopt.explain()
    for size, complaint in [(12, "multiple of 8"), (72, "max is 64")]:
        with pytest.raises(dynopt.Error, match=rf"x\[1\] is {size}.*{complaint}"):
            optimized(torch.randn(3, size))
    assert len(graphs()) == 1
    with pytest.raises(dynopt.Error, match="axis 0 is 3"):
        dynopt.mark(x, 0, mul=2)


def test_a_failed_check_names_the_module_and_the_line():
    class Model(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.table = torch.nn.Embedding(5, 4)

        def forward(self, ids):
            return self.table(ids)

    optimized = compiled(Model().requires_grad_(False))
    with pytest.raises(dynopt.Error, match=r"(?s)\b9\b.*test_backend\.py") as raised:
        optimized(torch.tensor([1, 9]))
    assert raised.value.code == "check_failed"
    assert "table" in dynopt.explain()
    assert optimized(torch.tensor([1, 4])).shape == (2, 4)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"stirct": True}, "did you mean 'strict'"),
        ({"threads": 0}, "from 1 to 1024"),
        ({"exclude": "aten.sin"}, "a list of ops"),
        ({"exclude": ["aten.sine"]}, "no op called .aten.sine"),
    ],
)
def test_bad_options(options, complaint):
    with pytest.raises(Exception, match=complaint):
        compiled(torch.sin, **options)(torch.ones(3))
