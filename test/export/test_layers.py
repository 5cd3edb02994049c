"""Products, attention, convolutions, norms and recurrent layers."""

import pytest
import torch
from exported import ANY
from torch import nn, randn
from torch.nn import functional


class Each(nn.Module):
    """Applies several layers to one input."""

    def __init__(self, *layers):
        super().__init__()
        self.layers = nn.ModuleList(layers).eval()
        for tensor in self.state_dict().values():
            if tensor.is_floating_point():
                tensor += torch.rand_like(tensor) / 4

    def forward(self, x):
        return [layer(x) for layer in self.layers]


def test_products(build):
    def model(a, b):
        return (
            a @ b,
            a[0, 0] @ b,
            a @ b[:, 0],
            b.t() @ a.mT,
            a[:, None] @ a.mT,
            torch.baddbmm(a[..., :1], a, a.mT, beta=0.5, alpha=2),
            torch.einsum("bij,jk,bik->kb", a, b, a @ b),
            torch.einsum("...j,...j", a, a[:1]),
            torch.einsum("bii->bi", a[..., :3]),
            torch.tensordot(a, a, ([0, 2], [0, 2])),
            torch.kron(a[0], a[-1, :2]),
        )

    calls = [(randn(batch, 3, 4), randn(4, columns)) for batch, columns in [(2, 5), (1, 1), (7, 18)]]
    build(model, calls[0], ({0: ANY}, {1: ANY})).check(*calls)


def test_attention(build):
    def model(query, key):
        attend = functional.scaled_dot_product_attention
        bias = query[0, 0] @ key[0, 0].t()
        return (
            attend(query, key, key[..., :4], enable_gqa=True, is_causal=True),
            attend(query, key[:, :1], key[:, 1:], attn_mask=bias > 0, scale=0.3),
            attend(query[0, :2], key[0], key[0], attn_mask=bias),
        )

    calls = [(randn(2, 4, queries, 8), randn(2, 2, keys, 8)) for queries, keys in [(5, 7), (1, 1), (33, 3)]]
    build(model, calls[0], ({2: ANY}, {2: ANY})).check(*calls)


def test_convolutions_and_norms(build):
    model = Each(
        nn.Conv2d(4, 6, (3, 2), stride=(2, 1), padding=(1, 2), dilation=(1, 2), groups=2),
        nn.Conv2d(4, 4, 4, padding="same", groups=4, bias=False),
        nn.ConvTranspose2d(4, 6, 3, stride=(2, 3), padding=(3, 0), output_padding=1, dilation=2, groups=2),
        nn.Sequential(nn.Flatten(2), nn.Conv1d(4, 3, 5, stride=3), nn.ConvTranspose1d(3, 2, 4, stride=2)),
        nn.Sequential(nn.Unflatten(1, (2, 2)), nn.Conv3d(2, 3, 2, padding=1)),
        nn.BatchNorm2d(4),
        nn.GroupNorm(2, 4),
        nn.InstanceNorm2d(4, affine=True),
        nn.Sequential(nn.PixelShuffle(2), nn.PixelUnshuffle(2), nn.ChannelShuffle(2)),
    )
    calls = [(randn(shape),) for shape in [(2, 4, 9, 8), (1, 4, 5, 21)]]
    build(model, calls[0], ({0: ANY, 2: ANY, 3: ANY},)).check(*calls)


def test_filters_and_large_windows_on_a_few_planes(build_plain):
    model = Each(
        nn.Conv2d(3, 3, 7, padding=3, groups=3),
        nn.Conv2d(3, 1, (2, 3), stride=(1, 2), dilation=2),
        nn.Sequential(nn.Conv2d(3, 1, 1), nn.Conv2d(1, 5, 3)),
        nn.MaxPool2d(5, 2, 2, ceil_mode=True),
        nn.AvgPool2d((6, 4), 3, 1, ceil_mode=True, count_include_pad=False),
        nn.AdaptiveMaxPool2d((4, 19)),
        nn.AdaptiveMaxPool2d(1),
        nn.MaxPool2d(5, 1, 2, return_indices=True),
        nn.AdaptiveMaxPool2d((4, 5), return_indices=True),
        nn.AdaptiveAvgPool2d((5, 3)),
    )
    calls = [(randn(2, 3, *size),) for size in [(13, 22), (6, 7), (9, 75)]]
    build_plain(model, calls[0], ({2: ANY, 3: ANY},)).check(*calls)


def test_convolutions_of_volumes_with_many_channels(build_plain):
    model = Each(
        nn.Conv3d(35, 32, 3, padding=1),
        nn.Conv3d(35, 40, (2, 3, 3), stride=(2, 1, 1), padding=(2, 0, 1), dilation=(3, 1, 1)),
        nn.Conv3d(35, 33, (1, 3, 3)),
    )
    calls = [(randn(batch, 35, *size),) for batch, *size in [(2, 4, 5, 6), (1, 3, 4, 4), (3, 7, 4, 9)]]
    build_plain(model, calls[0], ({0: ANY, 2: ANY, 3: ANY, 4: ANY},), on_gpu=False).check(*calls)


def test_products_with_few_columns(build_plain):
    model = Each(*(nn.Linear(263, columns) for columns in (1, 2, 4, 5)))
    calls = [(randn(*rows, 263),) for rows in [(2, 3), (1, 1), (3, 70)]]
    build_plain(model, calls[0], ({0: ANY, 1: ANY},)).check(*calls)

    def of_activations(x):
        return x @ x[:, :3].mT, x @ x[:, :2].reshape(-1, 263, 2)

    build_plain(of_activations, (randn(2, 5, 263),), ({0: ANY, 1: ANY},)).check((randn(3, 9, 263),))


def test_a_concat_of_many_computed_parts(build_plain):
    def model(x):
        return torch.cat([x[:, part:] * part for part in range(12)], 1).relu()

    calls = [(randn(3, width),) for width in (20, 14, 53)]
    build_plain(model, calls[0], ({1: ANY},)).check(*calls)


def test_patches_and_bags(build_plain):
    def model(x, words):
        window = {"kernel_size": (2, 3), "dilation": (2, 1), "padding": 1, "stride": (1, 2)}
        patches, table, offsets = functional.unfold(x, **window), x[0, 0], torch.tensor([0, 2, 2])
        bags = [
            functional.embedding_bag(words, table, offsets, mode=how, padding_idx=1)
            for how in ("sum", "mean", "max")
        ]
        return patches, functional.fold(patches, (5, 6), **window), torch.diag_embed(x[0], 1, 0, 2), *bags

    calls = [(randn(batch, 3, 5, 6), torch.randint(5, (count,))) for batch, count in [(2, 7), (1, 3)]]
    build_plain(model, calls[0], ({0: ANY}, {0: ANY})).check(*calls)


def test_recurrent_layers(build_plain):
    model = Each(
        nn.LSTM(4, 6, num_layers=2, bidirectional=True, batch_first=True, proj_size=3),
        nn.GRU(4, 5, bias=False),
        nn.RNN(4, 3, nonlinearity="relu", batch_first=True),
    )
    build_plain(model, (randn(2, 3, 4),)).check((randn(2, 3, 4),))


@pytest.mark.parametrize("layer", [nn.LSTM, nn.GRU])
def test_a_half_recurrent_layer_rounds_only_its_results(layer, build_plain):
    model, x = Each(layer(4, 6)).half(), randn(300, 2, 4).half()
    [results] = build_plain(model, (x,)).run((x,))
    exact = model.double()(x.double())[0][0].detach()
    torch.testing.assert_close(torch.tensor(results["out0"]).double(), exact, rtol=2**-11, atol=1e-6)


def test_the_transformer_of_torch_nn(build):
    model = Each(nn.TransformerEncoderLayer(8, 2, 16, batch_first=True), nn.LayerNorm(8), nn.RMSNorm(8))
    calls = [(randn(shape),) for shape in [(2, 5, 8), (1, 1, 8), (3, 20, 8)]]
    build(model, calls[0], ({0: ANY, 1: ANY},)).check(*calls)


def test_nearest_neighbours_to_a_fixed_size_and_by_factors(build):
    def model(x):
        return (
            functional.interpolate(x, (7, 33)),
            functional.interpolate(x, (5, 4), mode="nearest-exact"),
            functional.interpolate(x[:, None], (2, 9, 3)),
            *(functional.interpolate(x, scale_factor=factors) for factors in [0.6, (0.5, 2.0), (2.0, 1.7)]),
        )

    calls = [(randn(2, 3, *size),) for size in [(20, 50), (7, 33), (4, 5), (90, 301)]]
    build(model, calls[0], ({2: torch.export.Dim.AUTO, 3: torch.export.Dim.AUTO},)).check(*calls)
