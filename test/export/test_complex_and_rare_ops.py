"""Complex numbers, lists of tensors, torchvision and regions, which OpInfo does not reach."""

import pytest
import torch
import torch.nn.functional as F
from exported import ANY, Compiled


def rotary(x):
    angles = torch.outer(torch.arange(x.shape[0]).float(), torch.linspace(0.1, 1, 4))
    turned = torch.view_as_complex(x.reshape(-1, 4, 2)) * torch.polar(torch.ones_like(angles), angles)
    return torch.view_as_real(turned).flatten(1)


def arithmetic(x):
    z = torch.complex(x, x.flip(1))
    w = (z.exp() - 2 * z.conj()) / (z + 5) + x
    return w.abs(), w.angle(), (w.mT @ z).real / 16, w[1:, ::2].sum(0).imag


def filtered(x):
    signal, window = x.flatten(), torch.hann_window(8)
    spectrum = torch.stft(signal, 8, 2, window=window, return_complex=True)
    return spectrum.abs(), torch.istft(spectrum * 0.5, 8, 2, window=window)


def mixed(x):
    return torch.fft.fft2(x).real, torch.fft.irfft(torch.fft.rfft(x, dim=0), n=x.shape[0], dim=0)


def lists(x):
    sums = torch._foreach_add([x, x[:, :2]], [x.sin(), x[:, 2:4]], alpha=2)
    torch._foreach_mul_(sums, [0.5, 3.0])
    return *torch._foreach_sqrt(torch._foreach_abs(sums)), *torch._foreach_norm(sums)


@torch.compiler.nested_compile_region
def region(x):
    return x.sin() + x.sum(0)


class Nested(torch.nn.Module):
    def forward(self, x):
        return region(region(x))


def test_a_repeated_region(tmp_path, compile_model):
    x = torch.randn(6, 8)
    with torch.no_grad():
        program = torch.export.export(Nested(), (x,), strict=True)
    assert "invoke_subgraph" in str(program.graph)
    torch.export.save(program, tmp_path / "model.pt2")
    Compiled(Nested(), compile_model(tmp_path / "model.pt2")).check((x,))


@pytest.mark.parametrize("function", [rotary, arithmetic, filtered, mixed, lists])
def test_matches_eager(build_plain, function):
    generator = torch.Generator().manual_seed(0)
    calls = [(torch.randn(rows, 8, generator=generator),) for rows in (6, 9)]
    build_plain(function, calls[0], ({0: ANY},), on_gpu=False).check(*calls)


@pytest.mark.parametrize(("samples", "is_aligned"), [(2, True), (-1, False)])
def test_detection(build_plain, samples, is_aligned):
    from torchvision import ops

    filters, bias = torch.randn(6, 2, 2, 2) / 4, torch.randn(6)

    def detect(x, shifts, corners):
        boxes = torch.cat([corners[:, :2] - 0.2, corners[:, :2] + corners[:, 2:] + 0.5], 1) * 6
        kept = ops.nms(boxes, corners.sum(1), 0.3)
        y = ops.deform_conv2d(x, shifts[:, :16], filters, bias, (1, 2), (1, 0), (2, 1), shifts[:, 16:])
        regions = F.pad(boxes, (1, 0), value=1.0)[kept]
        return kept, y, ops.roi_align(y, regions, (2, 3), 0.5, samples, is_aligned)

    calls = [(torch.rand(2, 4, 6, 8), torch.randn(2, 24, 6, 4), torch.rand(count, 4)) for count in (9, 30)]
    build_plain(detect, calls[0], (None, None, {0: ANY}), on_gpu=False).check(*calls)
