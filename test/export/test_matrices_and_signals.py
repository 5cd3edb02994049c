"""Factorisations, Fourier transforms and segments, at sizes that take each path of their kernels."""

import pytest
import torch
import torch.nn.functional as F
from exported import ANY

CPUS = pytest.mark.parametrize("cpu", ["native", "x86-64-v3"])


def factorised(x, right):
    definite = x @ x.mT / x.shape[-1] + torch.eye(x.shape[-1], dtype=x.dtype)
    lower = torch.linalg.cholesky(definite)
    return (
        lower,
        torch.linalg.solve(x, right),
        *torch.linalg.lu_factor(right),
        torch.linalg.solve_triangular(lower.mT, right, upper=True),
        *torch.linalg.slogdet(x),
        *torch.linalg.qr(right),
        torch.linalg.qr(right.mT, mode="complete").Q,
        torch.linalg.svdvals(right),
        torch.linalg.eigvalsh(x),
        torch.linalg.pinv(right[..., :4]),
        torch.linalg.pinv(right[..., :4], rtol=1.0),
    )


def systems(*sizes):
    return [(torch.randn(2, n, n).double(), torch.randn(2, n, columns).double()) for n, columns in sizes]


@CPUS
def test_factorisations_across_blocks(build_plain, cpu):
    calls, dynamic = systems((19, 6), (5, 5), (16, 33), (75, 140), (130, 17)), ({1: ANY, 2: ANY},) * 2
    build_plain(factorised, calls[0], dynamic, f"--cpu={cpu}", on_gpu=False).check(*calls)


def test_factorisations_on_a_gpu(build_plain):
    calls = systems((19, 6), (5, 20))
    build_plain(factorised, calls[0], ({1: ANY, 2: ANY},) * 2).check(*calls)


def test_matrices_that_cannot_be_factorised(build_plain):
    def failures(x):
        return torch.linalg.cholesky_ex(x).info, torch.linalg.lu_factor_ex(x).info, torch.linalg.det(x)

    x = torch.eye(40).repeat(3, 1, 1)
    x[1, 21, 21], x[2, 35] = -2, x[2, 3]
    build_plain(failures, (x,), on_gpu=False).check((x,))


def test_singular_values_of_awkward_matrices(build_plain):
    graded = torch.logspace(0, -60, 21, dtype=torch.float64)
    ones, zeros = torch.ones(21, 21).double(), torch.zeros(21, 21).double()
    x = torch.stack([graded.diag(), torch.eye(21) * 3, zeros, ones, ones.tril().triu(-1), ones, ones])
    x[-2, 20, 3], x[-1, 0, 20] = torch.nan, torch.inf
    [found] = build_plain(lambda x: torch.linalg.svdvals(x), (x[:1].repeat(7, 1, 1),), on_gpu=False).run((x,))
    found = torch.tensor(found["out0"])
    torch.testing.assert_close(found[:3], torch.stack([graded, ones[0] * 3, zeros[0]]), rtol=1e-15, atol=0)
    torch.testing.assert_close(found[3:5], torch.linalg.svdvals(x[3:5]), rtol=0, atol=1e-13)
    assert found[5:].isnan().all()


def spectra(x):
    z = torch.complex(x, x * x)
    found = map(torch.view_as_real, [torch.fft.rfft(x), torch.fft.ifft(z, dim=0), torch.fft.fft(x.T, dim=0)])
    return (*found, torch.fft.irfft(z, x.shape[1]), torch.fft.irfft(z, 2 * x.shape[0], 0))


@CPUS
def test_fourier_transforms_of_any_length(build_plain, cpu):
    shapes = [(12, 35), (2, 3), (17, 1000), (53, 47 * 8), (211, 2 * 53), (3, 1 << 14), (3, 10007), (7000, 6)]
    # A lone signal, and few or long ones, are transformed one at a time.
    shapes += [(2, 32), (3, 576), (9, 1088), (2, 48_000), (1024, 3), (35, 512)]
    calls = [(torch.randn(shape),) for shape in shapes]
    build_plain(spectra, calls[0], ({0: ANY, 1: ANY},), f"--cpu={cpu}", on_gpu=False).check(*calls)


def test_fourier_transforms_on_a_gpu(build_plain):
    calls = [(torch.randn(shape),) for shape in [(12, 35), (3, 53)]]
    build_plain(spectra, calls[0], ({0: ANY, 1: ANY},)).check(*calls)


def test_the_middle_bin_of_a_real_signal_is_real(build_plain):
    calls = [(torch.randn(3, length) * 100,) for length in (10, 24, 14, 360, 272, 480, 7 * 1024)]
    compiled = build_plain(lambda x: torch.fft.fft(x).imag, calls[0], ({1: ANY},), on_gpu=False)
    for (x,), found in zip(calls, compiled.run(*calls), strict=True):
        assert not found["out0"][:, [0, x.shape[1] // 2]].any()


def test_the_inverse_error_function_in_f32(build_plain):
    ends = 1 - torch.logspace(-7.2, -1, 500)
    y = torch.cat(
        [torch.linspace(-0.99, 0.99, 4001), ends, -ends, torch.tensor([1, -1, 1.5, 1e-30, torch.nan])]
    )
    [found] = build_plain(lambda y: y.erfinv(), (y,), on_gpu=False).run((y,))
    expected = y.double().erfinv().float()
    torch.testing.assert_close(torch.tensor(found["out0"]), expected, rtol=4e-7, atol=0, equal_nan=True)


@CPUS
def test_convolutions_with_narrow_groups(build_plain, cpu):
    model = torch.nn.Sequential(
        torch.nn.Conv2d(48, 48, 3, padding=1, groups=12),
        torch.nn.ReflectionPad2d(2),
        torch.nn.Conv2d(48, 48, (2, 5), 2, (0, 3), groups=6),
        torch.nn.Conv2d(48, 48, 3, padding=2, dilation=2, groups=3),
        torch.nn.Conv2d(48, 22, 1),
        torch.nn.Conv2d(22, 22, 3, padding=1, groups=11),
    )
    calls = [(torch.randn(2, 48, *size),) for size in [(9, 21), (4, 4), (30, 41)]]
    build_plain(model, calls[0], ({2: ANY, 3: ANY},), f"--cpu={cpu}", on_gpu=False).check(*calls)


def test_bags_of_wide_rows(build_plain):
    def bags(ids, table, starts):
        return [
            F.embedding_bag(ids, table[:, :width], starts, mode=mode, padding_idx=3)
            for mode, width in [("mean", 70), ("max", 200), ("sum", 5)]
        ]

    call = torch.randint(9, (400,)), torch.randn(9, 200), torch.tensor([0, 0, 1, 40, 400, 400])
    build_plain(bags, call, on_gpu=False).check(call)


def test_each_row_has_its_own_segments(build_plain):
    def segments(x, offsets):
        return torch.segment_reduce(x, "mean", offsets=offsets, axis=1, initial=0)

    x = torch.randn(2, 6, 3)
    compiled = build_plain(segments, (x, offsets := torch.tensor([[0, 2, 2, 6], [0, 1, 4, 5]])))
    compiled.check((x, offsets))
    with pytest.raises(Exception, match="an offset is negative, or past the end of the rows"):
        compiled.run((x, torch.tensor([[0, 2, 2, 7], [1, 1, 4, 5]])))
