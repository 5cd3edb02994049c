"""Random ops from dynopt's own generator."""

import math

import pytest
import torch
import torch.nn.functional as F

import dynopt
from compiling import compiled

COUNT = 200_000


def draws(x):
    return {
        "rand": torch.rand_like(x),
        "half": torch.rand(x.shape, dtype=torch.bfloat16),
        "randn": torch.randn(x.shape, dtype=torch.float64),
        "uniform": x.clone().uniform_(-1, 5),
        "normal": torch.normal(x, 3.0),
        "exponential": x.clone().exponential_(4),
        "bernoulli": torch.bernoulli(x / 4),
        "randint": torch.randint(-2, 5, x.shape),
        "dropout": F.dropout(x, 0.2),
        "alpha": F.alpha_dropout(torch.randn_like(x), 0.3, training=True),
    }


# The mean and the variance of each, for an input of ones.
MOMENTS = {
    "rand": (1 / 2, 1 / 12),
    "half": (255 / 512, 1 / 12),
    "randn": (0, 1),
    "uniform": (2, 3),
    "normal": (1, 9),
    "exponential": (1 / 4, 1 / 16),
    "bernoulli": (1 / 4, 3 / 16),
    "randint": (1, 4),
    "dropout": (1, 1 / 4),
    "alpha": (0, 1),
}


def test_distributions_and_independence():
    program = dynopt.compile(draws, [(torch.ones(3),), (torch.ones(5),)], seed=1)
    first, second = program(torch.ones(COUNT)), program(torch.ones(COUNT))
    for name, (mean, variance) in MOMENTS.items():
        assert abs(first[name].double().mean() - mean) < 5 * math.sqrt(variance / COUNT), name
        assert first[name].double().var().item() == pytest.approx(variance, rel=0.03), name
    assert first["half"].max() < 1

    shifted = first["rand"].roll(1)
    series = torch.stack([each.double() for each in (*first.values(), *second.values(), shifted)])
    assert (series.corrcoef() - torch.eye(len(series))).abs().max() < 5 / math.sqrt(COUNT)

    program.reset_state()
    assert torch.equal(program(torch.ones(7))["rand"], first["rand"][:7])


def test_channels_permutations_and_attention():
    def function(x):
        rows = F.scaled_dot_product_attention(x * 0, x, x, dropout_p=0.5)
        return F.dropout2d(x, 0.5), torch.randperm(x.shape[1]), rows

    x = torch.ones(4, 500, 2, 3)
    channels, order, rows = dynopt.compile(function, (x,), seed=0)(x)
    assert channels.flatten(2).unique(dim=2).shape[2] == 1
    assert channels.unique().tolist() == [0, 2]
    assert sorted(order.tolist()) == list(range(500)) != order.tolist()
    # Each row keeps none, one or both of two equal weights.
    assert (rows[..., 0].flatten().long().bincount() / 4000).tolist() == pytest.approx(
        [0.25, 0.5, 0.25], abs=0.04
    )


def test_a_seed_is_needed():
    with pytest.raises(dynopt.Error, match=r"this is random.*seed=0"):
        dynopt.compile(torch.rand_like, (torch.ones(3),))


def test_torch_compile_draws_eagers_numbers_unless_it_has_a_seed():
    def noisy(x):
        return F.dropout(x + torch.rand_like(x), 0.5)

    x = torch.ones(1000, requires_grad=True)
    torch.manual_seed(3)
    expected = noisy(x)
    with pytest.warns(dynopt.FallbackWarning, match="it is random"):
        torch.manual_seed(3)
        torch.testing.assert_close(compiled(noisy, strict=False)(x), expected)

    runs = []
    for _ in range(2):
        dynopt.reset()
        runs.append(compiled(noisy, seed=3)(x))
    assert torch.equal(*runs)
    assert not torch.equal(runs[0], expected)
    assert torch.equal(torch.autograd.grad(runs[0].sum(), x)[0], 2.0 * (runs[0] != 0))
