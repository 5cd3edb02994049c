"""Single ops at the sizes at which they are served, by family.

A case is a function and its inputs. `n` scales the inputs so that the work should grow n times.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn, rand, randint, randn
from torch.nn import functional as F


@dataclass
class Case:
    # Gives what is timed, with any weights that it has.
    make: Callable[[], Callable[..., Tensor]]
    inputs: Callable[[int], list[Tensor]]
    # The part of the result on which both engines must agree.
    compared: Callable[[Tensor], Tensor] = torch.as_tensor


def op(function: Callable[..., Tensor], inputs: Callable[[int], list[Tensor]]) -> Case:
    return Case(lambda: function, inputs)


def floats(*shapes: tuple[int, ...]) -> Callable[[int], list[Tensor]]:
    """The first axis of each grows."""
    return lambda n: [randn(n * shape[0], *shape[1:]) for shape in shapes]


def image(n: int) -> list[Tensor]:
    return [randn(2 * n, 64, 56, 56)]


def pixels(n: int) -> list[Tensor]:
    """An image with its channels last."""
    return [randn(2 * n, 56, 56, 64)]


class ChannelsLast(nn.Module):
    def __init__(self, inner: Callable[[Tensor], Tensor]):
        super().__init__()
        self.inner = inner

    def forward(self, x: Tensor) -> Tensor:
        return self.inner(x.permute(0, 3, 1, 2)).permute(0, 2, 3, 1)


def along_axes(name: str, function: Callable[[Tensor, int], Tensor], size: int = 1 << 20) -> dict[str, Case]:
    """Along the first and the last axis of a matrix, along one long row, and along many short ones."""
    return {
        f"{name}/first": op(lambda x: function(x, 0), floats((size // 1000, 1000))),
        f"{name}/last": op(lambda x: function(x, 1), floats((size // 1000, 1000))),
        f"{name}/long": op(lambda x: function(x, 0), floats((size,))),
        f"{name}/short": op(lambda x: function(x, 1), floats((size // 24, 24))),
    }


def in_layouts(name: str, make: Callable[[], Callable[[Tensor], Tensor]]) -> dict[str, Case]:
    return {f"{name}/nchw": Case(make, image), f"{name}/nhwc": Case(lambda: ChannelsLast(make()), pixels)}


def edges(n: int) -> list[Tensor]:
    return [randn(5000 * n, 64), randint(5000 * n, (30000 * n,)), randn(30000 * n, 64)]


def greatest_by_node(nodes: Tensor, targets: Tensor, messages: Tensor) -> Tensor:
    empty = messages.new_zeros(nodes.shape[0], messages.shape[1])
    return empty.scatter_reduce(0, targets[:, None].expand_as(messages), messages, "amax")


def row_indices(n: int) -> list[Tensor]:
    return [randn(500 * n, 1000), randint(1000, (500 * n, 1000))]


def bags(n: int) -> list[Tensor]:
    return [randint(50000, (40000 * n,)), randn(50000, 64), torch.arange(0, 40000 * n, 20)]


def integers(n: int) -> list[Tensor]:
    return [randint(50000, (200000 * n,))]


def definite(batch: int, size: int) -> Callable[[int], list[Tensor]]:
    def inputs(n: int) -> list[Tensor]:
        x = randn(batch * n, size, size)
        return [x @ x.mT / size + torch.eye(size)]

    return inputs


def systems(batch: int, size: int, columns: int) -> Callable[[int], list[Tensor]]:
    return lambda n: [*definite(batch, size)(n), randn(batch * n, size, columns)]


def seeded_differently(function: Callable[..., Tensor]) -> Case:
    """The engines draw different numbers, so only the share of positive ones is compared, to one digit."""
    return Case(lambda: function, floats((1000, 1000)), lambda y: (y > 0).float().mean().round(decimals=1))


class Outputs(nn.Module):
    """A recurrent layer without its last state."""

    def __init__(self, layer: nn.Module):
        super().__init__()
        self.layer = layer

    def forward(self, x: Tensor) -> Tensor:
        return self.layer(x)[0]


def resized(mode: str, size: tuple[int, int], **options: bool) -> Callable[[], Callable[[Tensor], Tensor]]:
    return lambda: lambda x: F.interpolate(x, size, mode=mode, **options)


ELEMENTWISE = {
    "add": op(torch.add, floats((1000, 1000), (1000, 1000))),
    "add/short": op(lambda x: x + x[:1], floats((200000, 5))),
    "gelu": op(F.gelu, floats((1000, 1000))),
    "pow": op(lambda x: x.abs() ** 1.7, floats((500, 1000))),
    "where": op(lambda x: torch.where(x > 0, x, x.exp()), floats((1000, 1000))),
    "sin": op(torch.sin, floats((500, 1000))),
    "atan2": op(torch.atan2, floats((250, 1000), (250, 1000))),
    "remainder": op(lambda x: x % 0.37, floats((500, 1000))),
    "floor_divide": op(lambda x: x // 7, integers),
    "to_half": op(lambda x: x.half(), floats((1000, 1000))),
    "dropout": seeded_differently(lambda x: F.dropout(x, 0.2)),
    "randn": seeded_differently(torch.randn_like),
}

SPECIAL = {
    "lgamma": op(lambda x: x.abs().lgamma(), floats((100, 1000))),
    "digamma": op(lambda x: (x.abs() + 0.1).digamma(), floats((100, 1000))),
    "erfinv": op(lambda x: (x.tanh() * 0.99).erfinv(), floats((100, 1000))),
    "bessel_i0": op(torch.special.i0, floats((100, 1000))),
    "bessel_j0": op(torch.special.bessel_j0, floats((100, 1000))),
    "chebyshev": op(lambda x: torch.special.chebyshev_polynomial_t(x, 5), floats((100, 1000))),
}

SIGNALS = {
    "rfft/last": op(lambda x: torch.view_as_real(torch.fft.rfft(x, 512)), floats((500, 512))),
    "rfft/first": op(lambda x: torch.view_as_real(torch.fft.rfft(x.T, 512, 0)), floats((500, 512))),
    "rfft/any_length": op(lambda x: torch.view_as_real(torch.fft.rfft(x)), floats((100, 1000))),
    "rfft/long": op(lambda x: torch.view_as_real(torch.fft.rfft(x)), floats((65536,))),
    "irfft": op(lambda x: torch.fft.irfft(torch.view_as_complex(x)), floats((400, 513, 2))),
    "fft2": op(lambda x: torch.view_as_real(torch.fft.fft2(x, (64, 64))), floats((64, 64, 64))),
    "spectrogram": op(
        lambda x: torch.stft(x, 400, 160, window=torch.hann_window(400), return_complex=True).abs(),
        floats((2, 80000)),
    ),
    "complex_product": op(
        lambda a, b: torch.view_as_real(torch.view_as_complex(a) * torch.view_as_complex(b)),
        floats((500, 1000, 2), (500, 1000, 2)),
    ),
    "window": op(lambda x: x * torch.hann_window(x.shape[1]), floats((2, 100000))),
}

REDUCTIONS = {
    **along_axes("sum", torch.sum),
    **along_axes("amax", torch.amax),
    **along_axes("argmax", torch.argmax),
    **along_axes("var", torch.var),
    **along_axes("softmax", torch.softmax),
    **along_axes("cumsum", torch.cumsum),
    "sum/narrow": op(lambda x: x.sum(0), floats((40000, 24))),
    "cummax": op(lambda x: x.cummax(1).values, floats((500, 1000))),
    "logcumsumexp": op(lambda x: x.logcumsumexp(1), floats((100, 1000))),
    "logsumexp": op(lambda x: x.logsumexp(1), floats((1000, 1000))),
    "any": op(lambda x: (x > 3).any(1), floats((1000, 1000))),
    "masked_mean": op(lambda x: (x * (x > 0)).sum(1) / (x > 0).sum(1), floats((32, 128, 256))),
    "cross_entropy": op(F.cross_entropy, lambda n: [randn(128 * n, 8000), randint(8000, (128 * n,))]),
    "huber_loss": op(F.huber_loss, floats((1000, 1000), (1000, 1000))),
}

NORMS = {
    "layer_norm": Case(lambda: nn.LayerNorm(768), floats((1000, 768))),
    "normalize": op(F.normalize, floats((2000, 384))),
    **in_layouts("group_norm", lambda: nn.GroupNorm(16, 64)),
    **in_layouts("instance_norm", lambda: nn.InstanceNorm2d(64)),
    **in_layouts("batch_statistics", lambda: lambda x: x.var((0, 2, 3), keepdim=True)),
    **in_layouts("channel_softmax", lambda: nn.Softmax(1)),
}

ORDER = {
    **along_axes("sort", lambda x, axis: x.sort(axis).values, 1 << 17),
    **along_axes("topk", lambda x, axis: x.topk(5, axis).values),
    **along_axes("median", lambda x, axis: x.median(axis).values, 1 << 18),
    "topk/many": op(lambda x: x.topk(1000).values, floats((8, 50000))),
    "kthvalue": op(lambda x: x.kthvalue(100).values, floats((250, 1000))),
    "quantile": op(lambda x: x.quantile(0.9, 1), floats((100, 1000))),
    "mode": op(lambda x: (x * 3).round().abs().mode().values, floats((100, 1000))),
    "sort/integers": op(lambda x: x.sort().values, integers),
    "unique": op(torch.unique, integers),
    "isin": op(torch.isin, lambda n: [*integers(n), randint(50000, (5000,))]),
    "searchsorted": op(torch.searchsorted, lambda n: [randn(10000).sort().values, randn(100000 * n)]),
}

INDEXING = {
    "embedding": op(F.embedding, lambda n: [randint(20000, (2000 * n,)), randn(20000, 384)]),
    "embedding_bag": op(lambda ids, table, starts: F.embedding_bag(ids, table, starts, mode="sum"), bags),
    "gather": op(lambda x, at: x.gather(1, at), row_indices),
    "index_select/last": op(lambda x, at: x.index_select(1, at[0]), row_indices),
    "index_add": op(lambda x, at, new: x.index_add(0, at, new), edges),
    "scatter_add": op(lambda x, at: x.scatter_add(1, at, x), row_indices),
    "scatter_max": op(greatest_by_node, edges),
    "scatter_mean": op(
        lambda x, at, new: x.scatter_reduce(0, at[:, None].expand_as(new), new, "mean"), edges
    ),
    "bincount": op(torch.bincount, integers),
    "histc": op(lambda x: (x * 8).round().histc(101, -50.5, 50.5), floats((500, 1000))),
    "nonzero": op(lambda x: (x > 1).nonzero(), floats((1000, 1000))),
    "nonzero/sparse": op(lambda x: (x > 3.5).nonzero(), floats((1000000,))),
    "masked_select": op(lambda x: x[x > 0], floats((500, 1000))),
    "one_hot": op(lambda x: F.one_hot(x, 100), lambda n: [randint(100, (5000 * n,))]),
}

PRODUCTS = {
    "matmul": op(torch.matmul, lambda n: [randn(512 * n, 512), randn(512, 512)]),
    "matmul/transposed": op(lambda a, b: a @ b.T, lambda n: [randn(32, 128), randn(10000 * n, 128)]),
    "matmul/left_transposed": op(lambda a, b: a.T @ b, floats((2000, 256), (2000, 256))),
    "matmul/matrix_vector": op(torch.mv, lambda n: [randn(2000 * n, 1000), randn(1000)]),
    "matmul/vector_matrix": op(torch.matmul, floats((2000,), (2000, 1000))),
    "matmul/few_columns": op(torch.matmul, lambda n: [randn(8000 * n, 256), randn(256, 3)]),
    "matmul/long_sum": op(torch.matmul, lambda n: [randn(16, 50000 * n), randn(50000 * n, 16)]),
    "matmul/tiny": op(torch.bmm, floats((20000, 4, 4), (20000, 4, 4))),
    "matmul/batched": op(torch.bmm, floats((96, 64, 64), (96, 64, 64))),
    "linear/few_columns": Case(lambda: nn.Linear(256, 2), floats((8000, 256))),
    "cdist": op(torch.cdist, lambda n: [randn(500 * n, 64), randn(1000, 64)]),
    "cdist/manhattan": op(lambda a, b: torch.cdist(a, b, 1), lambda n: [randn(100 * n, 64), randn(1000, 64)]),
}

FACTORISATIONS = {
    "cholesky": op(torch.linalg.cholesky, definite(4, 128)),
    "cholesky/large": op(torch.linalg.cholesky, lambda n: definite(2, round(384 * n ** (1 / 3)))(1)),
    "inverse": op(torch.linalg.inv, definite(4, 128)),
    "inverse/tiny": op(torch.linalg.inv, definite(500, 8)),
    "solve": op(torch.linalg.solve, systems(4, 128, 16)),
    "solve_triangular": op(
        lambda a, b: torch.linalg.solve_triangular(a, b, upper=False), systems(4, 128, 128)
    ),
    "det/tiny": op(torch.linalg.det, definite(2000, 4)),
    "qr": op(lambda x: torch.linalg.qr(x).Q, floats((4, 128, 64))),
    "qr/tiny": op(lambda x: torch.linalg.qr(x).R, definite(200, 8)),
    "svdvals": op(torch.linalg.svdvals, floats((4, 64, 64))),
    "svdvals/tiny": op(torch.linalg.svdvals, definite(200, 8)),
    "eigvalsh": op(torch.linalg.eigvalsh, definite(4, 64)),
    "eigvalsh/tiny": op(torch.linalg.eigvalsh, definite(200, 8)),
}

SEQUENCES = {
    "lstm": Case(lambda: Outputs(nn.LSTM(128, 256)), lambda n: [randn(50, 8 * n, 128)]),
    "gru": Case(lambda: Outputs(nn.GRU(128, 256)), lambda n: [randn(50, 8 * n, 128)]),
    "attention/long": op(F.scaled_dot_product_attention, floats(*[(2, 2, 1024, 64)] * 3)),
}

CONVOLUTIONS = {
    **in_layouts("conv", lambda: nn.Conv2d(64, 64, 3, padding=1)),
    **in_layouts("conv/pointwise", lambda: nn.Conv2d(64, 128, 1)),
    **in_layouts("conv/depthwise", lambda: nn.Conv2d(64, 64, 3, padding=1, groups=64)),
    **in_layouts("conv/depthwise7", lambda: nn.Conv2d(64, 64, 7, padding=3, groups=64)),
    **in_layouts("conv/grouped", lambda: nn.Conv2d(64, 64, 3, padding=1, groups=8)),
    **in_layouts("conv/transposed", lambda: nn.ConvTranspose2d(64, 32, 4, 2, 1)),
    "conv/few_inputs": Case(lambda: nn.Conv2d(3, 32, 3, 2, 1), floats((2, 3, 224, 224))),
    "conv/few_outputs": Case(lambda: nn.Conv2d(64, 3, 3, padding=1), image),
    "conv/blur": Case(lambda: nn.Conv2d(3, 3, 7, padding=3, groups=3), floats((2, 3, 256, 256))),
    "conv/1d": Case(lambda: nn.Conv1d(128, 128, 5, padding=4, dilation=2), floats((2, 128, 1000))),
    "conv/3d": Case(lambda: nn.Conv3d(16, 32, 3, padding=1), floats((2, 16, 8, 28, 28))),
}

MOVEMENT = {
    "transpose": op(lambda x: x.T.contiguous(), floats((1000, 1000))),
    "permute/to_nhwc": op(lambda x: x.permute(0, 2, 3, 1).contiguous(), image),
    "permute/to_nchw": op(lambda x: x.permute(0, 3, 1, 2).contiguous(), pixels),
    "cat/first": op(lambda a, b: torch.cat([a, b]), floats((500, 1000), (500, 1000))),
    "cat/last": op(lambda a, b: torch.cat([a, b], 1), floats((5000, 100), (5000, 100))),
    "cat/many": op(lambda x: torch.cat([x * part for part in range(12)], 1), floats((4000, 16))),
    "stack/last": op(lambda a, b: torch.stack([a, b], -1), floats((500, 1000), (500, 1000))),
    "roll": op(lambda x: x.roll((3, 3), (2, 3)), image),
    "flip": op(lambda x: x.flip(1), floats((1000, 1000))),
    "every_other": op(lambda x: x[:, ::2].contiguous(), floats((1000, 1000))),
    "repeat_interleave": op(lambda x: x.repeat_interleave(3, 1), floats((300, 1000))),
    "tril": op(torch.tril, floats((1000, 1000))),
    "unfold": op(lambda x: F.unfold(x, 3), floats((2, 16, 56, 56))),
    **in_layouts("pad", lambda: nn.ZeroPad2d(2)),
    **in_layouts("pad/reflect", lambda: nn.ReflectionPad2d(2)),
    **in_layouts("pixel_shuffle", lambda: nn.PixelShuffle(2)),
    **in_layouts("channel_shuffle", lambda: nn.ChannelShuffle(2)),
}

RESAMPLING = {
    **in_layouts("max_pool", lambda: nn.MaxPool2d(3, 2, 1)),
    **in_layouts("avg_pool", lambda: nn.AvgPool2d(2)),
    **in_layouts("global_pool", lambda: nn.AdaptiveAvgPool2d(1)),
    **in_layouts("adaptive_pool", lambda: nn.AdaptiveAvgPool2d(6)),
    **in_layouts("nearest", lambda: nn.Upsample(scale_factor=2)),
    **in_layouts("bilinear", resized("bilinear", (100, 100))),
    **in_layouts("bicubic", resized("bicubic", (80, 80))),
    **in_layouts("adaptive_max_pool", lambda: nn.AdaptiveMaxPool2d(6)),
    "avg_pool/large": Case(lambda: nn.AvgPool2d(8), image),
    "bilinear/shrinking": Case(resized("bilinear", (224, 224)), floats((2, 3, 720, 1280))),
    "antialiased": Case(resized("bilinear", (224, 224), antialias=True), floats((2, 3, 480, 640))),
    "grid_sample": op(
        lambda x, grid: F.grid_sample(x, grid, align_corners=False),
        lambda n: [*image(n), rand(2 * n, 56, 56, 2) * 2 - 1],
    ),
}

FAMILIES = {
    "elementwise": ELEMENTWISE,
    "special": SPECIAL,
    "reductions": REDUCTIONS,
    "norms": NORMS,
    "order": ORDER,
    "indexing": INDEXING,
    "products": PRODUCTS,
    "factorisations": FACTORISATIONS,
    "signals": SIGNALS,
    "sequences": SEQUENCES,
    "convolutions": CONVOLUTIONS,
    "movement": MOVEMENT,
    "resampling": RESAMPLING,
}
CASES = {f"{family}/{name}": case for family, cases in FAMILIES.items() for name, case in cases.items()}
