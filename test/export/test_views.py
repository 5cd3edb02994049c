"""Views, and writes through them."""

import torch
from exported import ANY
from torch import randn


def matrices(*shapes):
    return [(randn(shape),) for shape in shapes]


def test_views(build):
    def model(x):
        rows = x.shape[0]
        return (
            x[1:, ::2],
            x[-1],
            x[:-1, -4:-1],
            x[:1] + x,
            x.t().reshape(2, -1),
            x.unflatten(1, (2, -1)).movedim(0, 2),
            x[:, None].expand(-1, rows, 6),
            x.diagonal(1),
            x.unfold(1, 3, 2),
            *x.chunk(4, 1),
            *x.split([1, 5], 1),
            *x.tensor_split(4, 1),
            *x[:, :2].unbind(1),
            x.flip(0, 1).roll((2, -1), (0, 1)),
            x.repeat(2, 1, 3),
            torch.stack([x, x * 2], -1),
            torch.cat([x, torch.tensor([]), x[:, :1].double()], 1),
            x.view(torch.int32),
        )

    build(model, (randn(7, 6),), ({0: ANY},)).check(*matrices((7, 6), (6, 6), (19, 6)))


def test_a_write_reaches_the_base_and_every_alias(build):
    def model(x):
        base = x.clone()
        column, flat, before = base[:, 1], base.view(-1), base + 0
        base[0] = 5
        base.t()[2:4].mul_(2)
        base[:, ::3] += x[:, :2]
        column.neg_()
        base.diagonal().add_(1)
        first, second = base.chunk(2, 1)
        first.copy_(second * 3)
        base.unsqueeze(0).expand(3, -1, -1)[1, :, 5].zero_()
        flat[-1] = 9
        base[base > 6] = -1
        return base, column, flat, before, second

    build(model, (randn(7, 6),), ({0: ANY},)).check(*matrices((7, 6), (9, 6)))


def test_ops_that_alias_only_sometimes(build):
    def model(x):
        base = x.clone()
        base.reshape(-1).add_(1)
        base.t().reshape(-1).add_(10)
        base.t().contiguous().add_(100)
        base.to(torch.float32).mul_(2)
        base.to(torch.float64).mul_(3)
        base.to(torch.float32, copy=True).mul_(5)
        base[:, 1:5].reshape(-1, 2, 2).sub_(7)
        base[:, 1:5].flatten().sub_(1000)
        base.detach().add_(0.5)
        return base

    build(model, (randn(3, 6),), ({0: ANY},)).check(*matrices((3, 6), (5, 6)))


def test_as_strided_reads_memory_order(build):
    def model(x):
        column_major = x.t() * 2
        written = x.clone()
        written.as_strided((2, 2), (1, 6), 1).add_(1)
        return x[1:].as_strided((2, 3), (2, 1)), column_major.as_strided((x.shape[0], 2), (3, 1)), written

    build(model, (randn(4, 6),), ({0: ANY},)).check(*matrices((4, 6), (9, 6)))


def test_sizes_0_and_1_are_ordinary(build):
    def model(x):
        joined = torch.cat([x, x], 1)
        return x.sum(0), x.t() @ x, x.softmax(0), joined.flatten(), x[:2] * 2, x - x[:1], x.tril(), x.flip(0)

    build(model, (randn(4, 3),), ({0: ANY},)).check(*matrices((4, 3), (1, 3), (0, 3)))


def test_views_of_listed_tensors_share_their_memory(build_plain):
    def model(x, y):
        x, y = x.clone(), y.clone()
        same, spread = torch.broadcast_tensors(x, y)
        grid = torch.meshgrid(y, y, indexing="ij")[0]
        same.mul_(2)
        y.add_(1)
        torch.einsum("ij->ji", x)[0].zero_()
        torch.einsum("ij->i", x).zero_()
        return x, spread + 0, grid + 0

    calls = [(torch.randn(rows, 3), torch.randn(3)) for rows in (4, 2)]
    build_plain(model, calls[0], ({0: ANY}, None)).check(*calls)
