"""Ops that are composed in one way at small sizes and in another at large ones, or by a loop."""

import pytest
import torch
from exported import ANY
from torch import nn

ALL = torch.export.Dim.AUTO


def every_axis(*tensors):
    return tuple(dict.fromkeys(range(each.dim()), ALL) for each in tensors)


def test_factorisations(build_plain):
    def factorise(square, right, tall):
        definite = square @ square.mT + torch.eye(square.shape[-1], dtype=square.dtype)
        lower = torch.linalg.cholesky(definite)
        return (
            lower,
            torch.linalg.solve(square, right),
            torch.linalg.solve_triangular(lower.mT, right, upper=True),
            *torch.linalg.lu_factor(tall),
            *torch.linalg.lu_factor(tall.mT),
        )

    def call(batch, size, columns):
        shapes = [(batch, size, size), (batch, size, columns), (size + 3, size)]
        return tuple(torch.randn(shape, dtype=torch.float64) for shape in shapes)

    example = call(3, 5, 4)
    build_plain(factorise, example, every_axis(*example), on_gpu=False).check(example, call(2, 70, 33))


def test_factorisations_of_no_rows_and_of_one(build_plain):
    def factorise(*matrices):
        return [
            (torch.linalg.cholesky(each), torch.linalg.inv(each), torch.linalg.det(each)) for each in matrices
        ]

    example = torch.ones(2, 0, 0), torch.full((2, 1, 1), 4.0)
    build_plain(lambda none, one: factorise(none, one), example, on_gpu=False).check(example)


def test_distances_between_few_rows_and_many(build_plain):
    def call(rows, others):
        a = torch.randn(rows, 19).double() + 100
        return a.float(), torch.cat([a[:2], torch.randn(others, 19) + 100]).float()

    compiled = build_plain(lambda a, b: torch.cdist(a, b), call(40, 70), ({0: ANY}, {0: ANY}))
    for a, b in [call(40, 4), call(40, 70)]:
        found = torch.from_numpy(compiled.run((a, b))[0]["out0"])
        torch.testing.assert_close(found, torch.cdist(a.double(), b.double()).float(), rtol=1e-6, atol=1e-4)


@pytest.mark.parametrize("cpu", ["native", "x86-64-v3"])
def test_products_of_inputs_in_any_layout(build_plain, cpu):
    def multiply(a, b, vector):
        return a @ b.T, a[:, :2].T @ a, a @ vector, a.T @ a[:, 0], (a @ b.T) @ b

    def call(rows, columns, depth):
        return torch.randn(rows, depth), torch.randn(columns, depth), torch.randn(depth)

    example = call(5, 6, 7)
    compiled = build_plain(multiply, example, every_axis(*example), f"--cpu={cpu}", on_gpu=False)
    compiled.check(example, call(400, 67, 531), call(2, 1000, 16), call(30, 3, 9000))


def test_medians_and_places(build_plain):
    def places(x):
        return (
            *x.median(1),
            x.median(),
            x[1].median(),
            *x.kthvalue(2, 0),
            *x.topk(2, 0),
            x.nanmedian(1).values,
        )

    def call(rows, columns):
        x = torch.randn(rows, columns)
        x[0, -2] = torch.nan
        return (x,)

    build_plain(places, call(3, 4), ({0: ALL, 1: ALL},)).check(call(3, 4), call(4, 301))


@pytest.mark.parametrize(
    "layer",
    [
        nn.ConvTranspose2d(6, 5, (3, 2), stride=(2, 3), padding=(1, 0), output_padding=(1, 2)),
        nn.ConvTranspose2d(6, 17, 4, stride=(2, 1), padding=1),
        nn.Sequential(
            nn.Conv2d(6, 30, 1),
            nn.GroupNorm(3, 30),
            nn.Conv2d(30, 30, (3, 5), (1, 2), (2, 4), dilation=(1, 2), groups=30),
        ),
    ],
)
def test_layers_with_their_channels_last(build_plain, layer):
    calls = [(torch.randn(2, 6, *image),) for image in [(5, 7), (3, 70)]]
    build_plain(layer, calls[0], ({2: ALL, 3: ALL},), on_gpu=False).check(*calls)
