"""What `dynopt.compile` makes of a model that it traces itself: which code it takes, and at which shapes."""

import math
import warnings

import pytest
import torch
import torch.nn.functional as F
from torch import nn, randn

import dynopt
from compiling import assert_like_eager, compiled


def compile_at(function, feed, *sizes):
    with warnings.catch_warnings(action="error", category=UserWarning):
        return dynopt.compile(function, [feed(size) for size in sizes], cache=False)


def assert_matches(function, program, feed, *sizes):
    for size in sizes:
        arguments = feed(size)
        with torch.no_grad():
            torch.testing.assert_close(program(*arguments), function(*arguments), equal_nan=True)


def channels_last(*shape):
    return randn(shape).to(memory_format=torch.channels_last)


def causal(x):
    positions = torch.arange(x.shape[0])
    attends = torch.vmap(torch.vmap(lambda query, key: key <= query, (None, 0)), (0, None))
    return (x @ x.T).masked_fill(~attends(positions, positions), 0)


def rounded_sizes(x):
    n = x.shape[0]
    return x.new_ones(math.ceil(n / 2)), x[: math.floor(n / 3)], x.new_ones(round(n / 4)), x.topk(2), x.sort()


def reinterpreted(x):
    written = x.clone()
    written.view(torch.int8)[:, 1::4] += 1
    return x.view(torch.int16) + 3, x.view(torch.int64), (x > 0).view(torch.uint8), written


def strided(x):
    rolled = x.roll(1, 0)
    own_strides = rolled.as_strided(rolled.shape, rolled.stride())
    return rolled.as_strided((4, 6), (3, 1), 0) + 0, own_strides + 0


def covariances(x, weights):
    return x.cov(), x.corrcoef(), x.cov(aweights=weights), x[0].cov(correction=0)


@pytest.mark.parametrize(
    ("function", "feed"),
    [
        (causal, lambda n: (randn(n, 4),)),
        (rounded_sizes, lambda n: (randn(n),)),
        (reinterpreted, lambda n: (torch.randint(-(2**31), 2**31, (n, 6), dtype=torch.int32),)),
        (strided, lambda n: (channels_last(n, 5, 3, 4),)),
        (covariances, lambda n: (randn(3, n), torch.rand(n) + 0.5)),
    ],
    ids=lambda each: each.__name__,
)
def test_what_the_export_can_trace_compiles(function, feed):
    assert_matches(function, compile_at(function, feed, 7, 10), feed, 2, 9, 33)


def test_an_export_that_cannot_be_saved_or_that_has_vmap():
    class Model(nn.Module):
        def forward(self, x):
            return causal(x).max(1)

    exported = torch.export.export(Model(), (randn(5, 4),), dynamic_shapes=({0: torch.export.Dim.AUTO},))
    assert_matches(Model(), dynopt.compile(exported), lambda n: (randn(n, 4),), 8)


def test_an_export_made_inside_autocast():
    class Model(nn.Module):
        def __init__(self):
            super().__init__()
            self.conv, self.linear = nn.Conv1d(2, 2, 1), nn.Linear(4, 4)

        def forward(self, x):
            y = self.linear(self.conv(x))
            return y, y.prod(-1), torch.cat([x, y]), torch.tensordot(x, self.linear.weight, 1)

    model, x = Model(), randn(3, 2, 4)
    with torch.autocast("cpu"):
        assert_matches(model, dynopt.compile(torch.export.export(model, (x,))), lambda _: (x,), 3)


class Shrinking(nn.Module):
    def __init__(self):
        super().__init__()
        layers = [nn.Conv2d(3, 4, 3, 2, 1), nn.BatchNorm2d(4), nn.MaxPool2d(3, 2, 1, ceil_mode=True)]
        self.first, self.second = nn.Sequential(*layers), nn.Conv2d(4, 4, 3, 1, 1)

    def forward(self, x):
        y = self.first(x)
        y = (y + self.second(y).relu()).permute(0, 2, 3, 1).contiguous()
        return y.reshape(y.shape[0], -1, 4)


def test_an_image_may_shrink_to_one_pixel():
    model, feed = Shrinking().eval(), lambda n: (randn(1 + n % 3, 3, n, n + n // 4),)
    assert_matches(model, compile_at(model, feed, 32, 40), feed, 1, 2, 3, 4, 6, 19)


def test_a_cond_and_a_with_block():
    def function(x):
        with torch.no_grad():
            y = x[:3] * 2
        return y, torch.cond(x.sum() > 0, lambda x: x * 2, lambda x: x + 1, (x,))

    def feed(n):
        return (randn(n, 3),)

    assert_matches(function, compile_at(function, feed, 5, 6), feed, 0, 2, 9)


def test_the_models_own_branch_stays_a_guard():
    def function(x):
        y = F.avg_pool2d(F.max_pool2d(x, 2), 2).permute(0, 2, 3, 1).contiguous()
        return y * 2 if y.shape[1] == 1 else y

    program = compile_at(function, lambda n: (randn(2, 3, n, n + 4),), 16, 24)
    assert_matches(function, program, lambda n: (randn(2, 3, 8, n),), 4)
    with pytest.raises(dynopt.Error, match="!= 1"):
        program(randn(2, 3, 4, 8))


@pytest.mark.parametrize(
    "layer",
    [
        lambda: nn.LSTM(3, 4, 2, batch_first=True, bidirectional=True, proj_size=2),
        lambda: nn.GRU(3, 4),
        lambda: nn.RNN(3, 4, nonlinearity="relu"),
    ],
)
def test_a_recurrent_layer_takes_any_length(layer):
    model, feed = layer().eval(), lambda n: (randn(n, 1 + n // 2, 3),)
    assert_matches(model, compile_at(model, feed, 5, 8), feed, 1, 13)


def test_a_slice_takes_any_bound():
    def by_size(x, y):
        k = y.shape[0]
        first = y[:3, None]
        return x[-k:].softmax(0), x[:-k] * 2, first * first.shape[1] * first.size(-1), y[k - 4 :] + 1

    def by_int(x, k):
        return x[:, None][slice(-k, None) if isinstance(k, int) else k] * 2, x[:k].sum(), k

    for function, feed in [(by_size, lambda k: (randn(9), randn(k))), (by_int, lambda k: (randn(9), k))]:
        assert_matches(function, compile_at(function, feed, 5, 7), feed, 0, 1, 2, 3, 9, 12)


@pytest.mark.parametrize(
    ("function", "feed", "refused"),
    [
        (lambda x: torch.ones(x[:4].shape[0]), lambda n: (randn(n),), 3),
        (lambda x, y: torch.ones(x[-y.shape[0] :].shape[0]), lambda n: (randn(9), randn(n)), 0),
        (lambda x, k: torch.ones(x[-k:].size(0)), lambda k: (randn(9), k), 0),
    ],
)
def test_a_size_that_the_model_read_is_checked(function, feed, refused):
    program = compile_at(function, feed, 5, 7)
    assert_matches(function, program, feed, 6)
    with pytest.raises(dynopt.Error, match="the model reads the size|sign"):
        program(*feed(refused))


@pytest.mark.parametrize(
    ("function", "complaint"),
    [
        (lambda x: x * 2 if x.sum() > 0 else x, r"(?s)values at .*test_tracing.py.*torch\.cond"),
        (lambda x: sum(x[i] for i in range(x.shape[0])), r"(?s)x\.size\(\)\[0\].*give that axis one size"),
        (lambda x: x.view(7), r"(?s)test_tracing.py.*check that the model runs"),
        (lambda x: torch.poisson(x), "poisson"),
        (lambda x: F.dropout(x, 0.5), r"model\.eval"),
    ],
)
def test_a_refusal_gives_the_cause_and_the_remedy(function, complaint):
    with pytest.raises(dynopt.Error, match=complaint):
        compile_at(function, lambda n: (randn(n),), 3, 4)


def test_training_mode_is_warned_of_where_it_matters():
    class Noisy(nn.Module):
        def forward(self, x):
            return x + self.training

    norm, x = nn.Sequential(nn.Linear(2, 2), nn.BatchNorm1d(2)), randn(3, 2)
    for source, example in [(norm, x), (Noisy(), x), (torch.export.export(norm, (x,)), None)]:
        with pytest.warns(dynopt.CompileWarning, match=r"(?s)training mode.*model\.eval") as caught:
            dynopt.compile(source, example)
        assert [each.filename for each in caught if each.category is dynopt.CompileWarning] == [__file__]
    compile_at(norm[0], lambda n: (randn(n, 2),), 3)


def test_torch_compile_gives_eagers_strides_where_tracing_does_not():
    def function(a, b, image):
        padded = F.pad(image, (1, 1, 1, 1), "reflect")
        return a.copysign(b), a // b, (a // b).contiguous(), (a // b).reshape(-1), image.roll(1, 0), padded

    assert_like_eager(function, compiled(function), randn(4, 5).T, randn(5, 4), channels_last(2, 3, 4, 5))
