"""Inputs at which an op's plain formula goes wrong: constant rows, NaN factors, empty axes, odd strides."""

import json
import math
import subprocess
import time

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from exported import ANY, save
from torch import nn, randn

import binaries


def statistics(x):
    def by_hand(axes):
        centred = x - x.mean(axes, keepdim=True)
        return centred / (centred.pow(2).mean(axes, keepdim=True) + 1e-5).sqrt()

    norms = F.layer_norm(x, x.shape[2:]), F.group_norm(x, 2), F.instance_norm(x)
    batch = F.batch_norm(x, None, None, training=True)
    return *norms, batch, by_hand(-1), by_hand(0), x.var(-1), x.std(0), x.var(), torch.var_mean(x, (0, 2))[0]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_the_spread_of_equal_values_is_zero(build_plain, dtype):
    program = build_plain(statistics, (randn(3, 4, 771, dtype=dtype),), ({0: ANY},), on_gpu=False)
    calls = [
        (torch.full((n, 4, 771), value, dtype=dtype),) for n, value in [(7, 1000.1), (300, 1e10), (2, 3e37)]
    ]
    for results in program.run(*calls):
        assert [name for name, result in results.items() if result.any()] == []


def test_statistics_are_as_accurate_as_eagers(build_plain):
    program = build_plain(statistics, (randn(3, 4, 771),), ({0: ANY},), on_gpu=False)
    outlier = randn(5, 4, 771)
    outlier[..., 0] = 1e4
    calls = [(randn(5, 4, 771) * 0.01 + 1e4,), (outlier,)]
    for (x,), results in zip(calls, program.run(*calls), strict=True):
        for ours, eager, exact in zip(results.values(), statistics(x), statistics(x.double()), strict=True):
            floor = 2 * np.finfo(np.float32).eps * exact.abs().max()
            assert (torch.tensor(ours) - exact).abs().max() <= 2 * (eager - exact).abs().max() + floor


def test_a_norm_is_one_kernel_that_explain_names(tmp_path):
    def norms(x):
        centred = x - x.mean(-1, keepdim=True)
        by_std = centred / (x.std(-1, keepdim=True) + 1e-5)
        y = by_std - by_std.mean(-1, keepdim=True)
        by_var = y / (by_std.var(-1, keepdim=True, correction=0) + 1e-5).sqrt()
        return by_std, by_var, F.layer_norm(by_var, (32,)), F.rms_norm(x, (32,))

    path = save(norms, (randn(3, 32),), ({0: ANY},), tmp_path / "m.pt2")
    kernels = json.loads(binaries.run("dynopt", path, "--explain", "--json"))["kernels"]
    assert sorted(op for kernel in kernels for op in kernel["ops"]) == ["layer_norm"] * 3 + ["rms_norm"]


def test_a_zero_factor_drops_its_term(build_plain):
    def products(c, a, b, zero):
        def each(c, a, **factors):
            batch = a.expand(2, -1, -1), b.expand(2, -1, -1)
            matrices = c.addmm(a, b, **factors), c.baddbmm(*batch, **factors), c.addbmm(*batch, **factors)
            return *matrices, c[:, 0].addmv(a, b[0], **factors), c.addr(a[:, 0], b[0], **factors)

        nan = torch.full_like(a, math.nan)
        return *each(c, nan, alpha=0, beta=2), *each(nan, a, beta=0), c.addmm(nan, b, alpha=zero.item())

    def feed(n):
        return randn(n, 40), randn(n, 40), randn(40, 40), torch.tensor(0)

    build_plain(products, feed(41), ({0: ANY}, {0: ANY}, None, None), on_gpu=False).check(feed(50))


def test_losses_of_nothing(build_plain):
    def losses(x):
        functions = F.cross_entropy, F.mse_loss, F.huber_loss, F.binary_cross_entropy_with_logits
        return [each(x, x.softmax(1), reduction=how) for each in functions for how in ("mean", "sum", "none")]

    program = build_plain(losses, (randn(3, 4),), ({0: ANY, 1: ANY},), on_gpu=False)
    program.check((randn(2, 0),), (randn(0, 3),), (randn(0, 0),), (randn(2, 5),))


def test_strides_that_an_export_may_have_wrong_are_refused(build_plain, tmp_path):
    x = randn(3, 5, 3, 4).to(memory_format=torch.channels_last)
    path = save(lambda x: (x.roll(1, 0) * 2).as_strided((4, 6), (3, 1)), (x,), None, tmp_path / "m.pt2")
    done = subprocess.run([binaries.path_of("dynopt"), path], capture_output=True, text=True)
    assert done.returncode == 1 and "call .contiguous() on the arguments of aten.roll" in done.stderr

    def remedied(x):
        return x.contiguous().roll(1, 0).as_strided((4, 6), (3, 1)), (x * 2).as_strided((4, 6), (3, 1))

    build_plain(remedied, (x,), on_gpu=False).check((x,))


def test_isin_searches_a_sorted_set(build_plain):
    def feed(count, size):
        x, known = (torch.randint(-size, size + 1, (n,)).float() for n in (count, size))
        x[::7], x[1::7], known[::5], known[1::5] = math.nan, -0.0, math.nan, math.inf
        return x, known

    def both(x, known):
        return torch.isin(x, known), torch.isin(x[:, None], known, invert=True), torch.isin(x, known[:3])

    program = build_plain(both, feed(20, 30), ({0: ANY}, {0: ANY}))
    program.check(feed(100, 70), feed(0, 4), feed(3, 3))
    start, program.gpu_artifact = time.monotonic(), None
    program.check(feed(1_000_000, 1_000_000))
    assert time.monotonic() - start < 60, "comparing all pairs would take many minutes"


def test_a_refused_size_names_the_option_that_lifts_it(build_plain):
    class Model(nn.Module):
        def forward(self, x, y):
            return F.max_pool2d(x, 4).permute(0, 2, 3, 1).contiguous(), x[-y.shape[0] :] * 2

    example, dynamic = (randn(5, 2, 16, 16), randn(3)), ({2: ANY, 3: ANY}, {0: ANY})
    calls = [(randn(5, 2, 4, 4), randn(3)), (randn(5, 2, 16, 16), randn(0))]
    program = build_plain(Model(), example, dynamic, on_gpu=False)
    for call in calls:
        with pytest.raises(binaries.ToolError, match="--ignore-size-one-guards"):
            program.run(call)
    build_plain(Model(), example, dynamic, "--ignore-size-one-guards", on_gpu=False).check(*calls)
