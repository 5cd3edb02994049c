"""Ops and arguments that the OpInfo samples do not reach, judged in the same way."""

from dataclasses import dataclass

import pytest
import torch
import torch.nn.functional as F
from torch.testing._internal.opinfo.core import SampleInput

import exporting
from cases import Suite
from judging import Outcome, judge

aten = torch.ops.aten


@dataclass
class Function:
    """As much of an OpInfo as exporting needs."""

    call: object
    full_name = ""
    decorators = ()
    has_nondeterministic_output = False

    def __call__(self, *inputs):
        return self.call(*inputs)


def convolution_gradients(stride, padding, dilation, transposed, extra, groups):
    geometry = (stride, padding, dilation, transposed, extra, groups)

    def gradients(x, weight):
        y = aten.convolution(x, weight, None, *geometry)
        return aten.convolution_backward(y.sin(), x, weight, [y.shape[1]], *geometry, [True] * 3)

    return gradients


def layer_norm_gradients(x, weight, bias):
    y, mean, scale = aten.native_layer_norm(x, weight.shape, weight, bias, 1e-5)
    return aten.native_layer_norm_backward(y.sin(), x, weight.shape, mean, scale, weight, bias, [True] * 3)


def group_norm_gradients(x, weight):
    sizes = (*x.shape, 2)
    y, mean, scale = aten.native_group_norm(x, weight, None, *sizes, 1e-5)
    return aten.native_group_norm_backward(y.sin(), x, mean, scale, weight, *sizes, [True, True, False])


def average_pool_gradient(x):
    geometry = ([3, 2], [2, 1], [1, 1], True, False, None)
    return aten.avg_pool2d_backward(aten.avg_pool2d(x, *geometry), x, *geometry)


def max_pool_gradient(x):
    geometry = ([3, 3], [2, 1], [1, 0], [1, 2], True)
    y, indices = aten.max_pool2d_with_indices(x, *geometry)
    return aten.max_pool2d_with_indices_backward(y, x, *geometry, indices)


def embedding_gradient(x):
    return aten.embedding_dense_backward(x, (x[..., 0].abs() * 2).long().clamp(max=4), 5, 1, True)


def softmax_gradients(gradient, x):
    return (
        aten._softmax_backward_data(gradient, x.softmax(1), 1, x.dtype),
        aten._log_softmax_backward_data(gradient, x.log_softmax(1), 1, x.dtype),
        aten.native_dropout_backward(gradient, x > 0, 2.0),
    )


def fractional_pool(x, noise):
    return aten.fractional_max_pool2d(x, [3, 2], [5, 4], noise.sigmoid())


def windowed(x):
    makers = [
        getattr(torch, f"{name}_window") for name in ("hann", "hamming", "blackman", "bartlett", "kaiser")
    ]
    return [x * make(11, periodic) for make in makers for periodic in (False, True)]


def integer_logspace(x):
    return [x + torch.logspace(4.3, 1, steps, 2, dtype=torch.int64) for steps in (1, 4)]


def over_scales(function):
    return lambda x: function(x * 2 ** torch.arange(13) / 256)


def resize(**options):
    return lambda x: F.interpolate(x, **options)


def special_functions(x):
    names = "digamma erfcx log_ndtr i0e i1e bessel_j0 bessel_j1 bessel_y0 bessel_y1 scaled_modified_bessel_k1"
    return [getattr(torch.special, name)(x) for name in names.split()]


INTEGERS = (torch.int8, torch.int32, torch.int64)
IMAGE = (2, 4, 13, 10)
CASES = {
    "convolution_backward": (
        convolution_gradients([2, 3], [1, 2], [2, 1], False, [0, 0], 2),
        IMAGE,
        (6, 2, 3, 2),
    ),
    "transposed_backward": (convolution_gradients([3], [1], [2], True, [2], 2), (2, 6, 7), (6, 3, 3)),
    "layer_norm_backward": (layer_norm_gradients, (3, 5, 7), (5, 7), (5, 7)),
    "group_norm_backward": (group_norm_gradients, (3, 6, 7), (6,)),
    "avg_pool_backward": (average_pool_gradient, IMAGE),
    "max_pool_backward": (max_pool_gradient, IMAGE),
    "adaptive_backward": (lambda g, x: aten._adaptive_avg_pool2d_backward(g, x), (2, 4, 5, 17), IMAGE),
    "embedding_backward": (embedding_gradient, (4, 6, 3)),
    "global_pool": (lambda x: (F.avg_pool2d(x, x.shape[2:]), F.max_pool2d(x, x.shape[2:])), IMAGE),
    "adaptive_to_dynamic": (lambda x, y: F.adaptive_max_pool2d(x, y.shape, True), IMAGE, (5, 17)),
    "resize_to_dynamic": (lambda x, y: F.interpolate(x, y.shape, mode="bilinear"), IMAGE, (5, 17)),
    "nearest_doubled": (resize(scale_factor=2), IMAGE),
    "nearest_nearly_doubled": (resize(scale_factor=(2.05, 1.05)), IMAGE),
    "nearest_large": (resize(scale_factor=(1.05, 3.3)), (1, 2, 13, 70)),
    "nearest_exact": (resize(size=(26, 35), mode="nearest-exact"), IMAGE),
    "bilinear_same_size": (resize(scale_factor=1.05, mode="bilinear"), IMAGE),
    "antialiased": (resize(scale_factor=(0.3, 1.05), mode="bicubic", antialias=True), IMAGE),
    "lanczos": (resize(size=(5, 23), mode="lanczos", antialias=True), IMAGE),
    "pad_to_multiple": (lambda x: F.pad(x, (0, -x.shape[3] % 4, 2, -1), mode="reflect"), IMAGE),
    "fractional_arange": (lambda x: [x + torch.arange(-1.5, 4, 1.5, dtype=t) for t in INTEGERS], (5, 1)),
    "half_triplets": (lambda *three: F.triplet_margin_loss(*(x.half() for x in three)), *[(9, 7)] * 3),
    "integer_logspace": (integer_logspace, (5, 1)),
    "dynamic_k": (lambda x: x.topk(x.shape[1] // 2), (3, 9)),
    "long_cumsum": (lambda x: (x + 1).cumsum(0), (50_000,)),
    "spread_logcumsumexp": (lambda x: (x * 300).logcumsumexp(1), (3, 37)),
    "windows": (windowed, (3, 11)),
    "out_argument": (lambda x, y: torch.atan2(x, y, out=torch.empty_like(x)), (3, 9), (9,)),
    "fractional_pool": (fractional_pool, IMAGE, (2, 4, 2)),
    "softmax_backward": (softmax_gradients, (3, 9), (3, 9)),
    "special_functions": (over_scales(special_functions), (40, 1)),
    "incomplete_gamma": (over_scales(lambda x: torch.igamma(x.abs()[:1] * 8, x.abs() * 8)), (6, 1)),
}


def verdict_on(function, shapes, folder):
    generator = torch.Generator().manual_seed(0)
    sample = SampleInput(*(torch.randn(shape, generator=generator) for shape in shapes))
    exporting.export_sample(Suite(folder), Function(function), sample, folder).save(folder)
    return judge(folder)


@pytest.mark.parametrize("name", CASES)
def test_matches_eager_at_two_shapes(name, tmp_path):
    function, *shapes = CASES[name]
    verdict = verdict_on(function, shapes, tmp_path)
    assert (verdict.outcome, verdict.calls) == (Outcome.PASSED, 2), str(verdict)


@pytest.mark.parametrize(
    ("function", "name"),
    [
        (torch.rand_like, "rand_like"),
        (lambda x: torch.linalg.svd(x).U, "linalg_svd"),
        (lambda x: F.interpolate(x.byte(), scale_factor=2, mode="bilinear"), "upsample_bilinear2d"),
    ],
)
def test_what_cannot_be_exact_is_refused_by_name(function, name, tmp_path):
    verdict = verdict_on(function, [IMAGE], tmp_path)
    assert verdict.outcome == Outcome.REFUSED and f"aten.{name}" in verdict.reason, str(verdict)
