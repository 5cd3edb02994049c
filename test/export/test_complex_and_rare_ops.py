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


def nms(boxes, scores, threshold):
    area, kept = (boxes[:, 2:] - boxes[:, :2]).prod(1), []
    shared = (
        (boxes[:, None, 2:].minimum(boxes[:, 2:]) - boxes[:, None, :2].maximum(boxes[:, :2])).relu().prod(2)
    )
    overlap = shared / (area[:, None] + area - shared)
    for box in scores.argsort(descending=True).tolist():
        if not (overlap[box, kept] > threshold).any():
            kept.append(box)
    return torch.tensor(kept)


def roi_align(x, rois, scale, height, width, *_):
    """With one sample in each bin, for aligned boxes inside the picture."""
    corners, size = rois[:, 1:].unflatten(1, (2, 2)) * scale, torch.tensor(x.shape[:1:-1])
    (low, high), theta = (corners / size * 2 - 1).unbind(1), torch.zeros(len(rois), 2, 3)
    theta[:, :, :2], theta[:, :, 2] = torch.diag_embed((high - low) / 2), (high + low) / 2
    grid = F.affine_grid(theta, [len(rois), 1, height, width], align_corners=False)
    return F.grid_sample(x[rois[:, 0].long()], grid, padding_mode="border", align_corners=False)


def deform_conv2d(x, weight, offset, mask, bias, *_):
    """For a 1 by 1 filter."""
    rows, columns = torch.meshgrid(*map(torch.arange, x.shape[2:]), indexing="ij")
    places = torch.stack([columns + offset[:, 1], rows + offset[:, 0]], -1)
    grid = (places * 2 + 1) / torch.tensor(x.shape[:1:-1]) - 1
    return F.conv2d(F.grid_sample(x, grid, align_corners=False) * mask, weight, bias)


@pytest.fixture
def vision():
    """Stand-ins with the schemas of torchvision's ops."""
    sizes = ["stride_h", "stride_w", "pad_h", "pad_w", "dilation_h", "dilation_w", "groups", "offset_groups"]
    arguments = {
        nms: "Tensor dets, Tensor scores, float iou_threshold",
        roi_align: "Tensor input, Tensor rois, float spatial_scale, SymInt pooled_height, "
        "SymInt pooled_width, int sampling_ratio, bool aligned",
        deform_conv2d: "Tensor input, Tensor weight, Tensor offset, Tensor mask, Tensor bias, "
        + "".join(f"SymInt {name}, " for name in sizes)
        + "bool use_mask",
    }
    shapes = {
        nms: lambda *_: torch.empty(torch.library.get_ctx().new_dynamic_size(), dtype=torch.int64),
        roi_align: lambda x, rois, _, height, width, *rest: x.new_empty(
            rois.shape[0], x.shape[1], height, width
        ),
        deform_conv2d: lambda x, weight, *_: x.new_empty(x.shape[0], weight.shape[0], *x.shape[2:]),
    }
    with torch.library._scoped_library("torchvision", "DEF") as library:
        for function, schema in arguments.items():
            library.define(f"{function.__name__}({schema}) -> Tensor")
            library.impl(function.__name__, function, "CPU")
            torch.library.register_fake(f"torchvision::{function.__name__}", shapes[function], lib=library)
        yield torch.ops.torchvision


def test_detection(build_plain, vision):
    def detect(x, corners):
        boxes = torch.cat([corners[:, :2], corners[:, :2] + corners[:, 2:] + 0.5], 1) * 4
        kept = vision.nms(boxes, corners.sum(1), 0.3)
        filters, bias = torch.arange(12.0).reshape(3, 4, 1, 1) / 12, torch.arange(3.0)
        y = vision.deform_conv2d(x, filters, x[:, :2], x[:, 2:3], bias, 1, 1, 0, 0, 1, 1, 1, 1, True)
        return kept, vision.roi_align(y, F.pad(boxes, (1, 0), value=1.0)[kept], 0.5, 2, 3, 1, True)

    generator = torch.Generator().manual_seed(0)
    calls = [
        (torch.rand(2, 4, 6, 7, generator=generator), torch.rand(n, 4, generator=generator)) for n in (9, 30)
    ]
    build_plain(detect, calls[0], (None, {0: ANY}), on_gpu=False).check(*calls)
