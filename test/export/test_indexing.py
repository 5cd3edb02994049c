"""Gathers, scatters, and ops whose sizes depend on the data."""

import pytest
import torch
from exported import ANY
from torch import randint, randn
from torch.nn import functional

from binaries import ToolError


def test_reading_at_indices(build):
    def model(x, index):
        positive = index % 3
        return (
            x[:, index],
            x[:, index, index],
            x[positive[:, None] * 0, :, index],
            x[..., index[:, None] + positive * 0],
            x.index_select(2, positive),
            x.gather(1, positive.expand(1, 2, -1)[..., :2]),
            x.take(index),
            functional.embedding(positive.int(), x[0]),
            functional.one_hot(positive, 4),
        )

    calls = [(randn(rows, 3, 4), randint(-3, 3, (count,))) for rows, count in [(2, 5), (1, 2), (6, 9)]]
    build(model, calls[0], ({0: ANY}, {0: ANY})).check(*calls)


def test_writing_at_indices(build):
    def model(x, index):
        rows, everywhere = x[index], index[:, None].expand(-1, 4)
        placed = x.clone()
        placed[index, 1:3] = 7.0
        placed[:, torch.tensor([-1, 0])] = x[:, :2] * 2
        return (
            placed,
            x.index_put((index,), rows, accumulate=True),
            x.index_add(0, index, rows, alpha=2),
            x.index_fill(0, index, -1),
            x.scatter(0, everywhere, 3.0),
            x.scatter_add(0, everywhere, rows),
            *[
                x.scatter_reduce(0, everywhere, rows + 1, how, include_self=False)
                for how in ("mean", "amax", "prod")
            ],
            x.masked_scatter(x > 0, x.flip(0)),
        )

    calls = [(randn(rows, 4), randint(rows, (count,))) for rows, count in [(3, 5), (1, 1), (7, 2), (4, 0)]]
    build(model, calls[0], ({0: ANY}, {0: ANY})).check(*calls)


@pytest.mark.parametrize("include_self", [False, True])
def test_scattered_means(build, include_self):
    def model(x, index, new):
        options = {"reduce": "mean", "include_self": include_self}
        return (
            x.scatter_reduce(1, index[:, None].expand_as(new), new, **options),
            x.scatter_reduce(1, (new > 0).long(), new, **options),
            x.long().scatter_reduce(1, index[:, None].expand_as(new), (9 * new).long(), **options),
            x[:, :, :2].index_reduce(1, index, new[:1, :, :2].expand(x.shape[0], -1, -1), **options),
        )

    # The index is narrower than `x` in some, whose other columns then stay as they are.
    sizes = [((3, 5, 7), (2, 9, 4)), ((2, 2, 20), (2, 300, 20)), ((4, 40, 5), (3, 2, 3))]
    calls = [(5 * randn(x), randint(x[1], (new[1],)), randn(new)) for x, new in sizes]
    every = dict.fromkeys(range(3), torch.export.Dim.AUTO)
    build(model, calls[0], (every, {0: ANY}, every)).check(*calls)


def test_an_index_out_of_range_is_refused(build_plain):
    compiled = build_plain(lambda x, index: x[index], (randn(3), torch.tensor([0, 1])))
    with pytest.raises(ToolError, match="out of range"):
        compiled.run((randn(3), torch.tensor([0, 3])))


def test_masks_give_data_dependent_sizes(build):
    def model(x):
        mask = x > 0
        changed = x.clone()
        changed[mask] = x[mask] * 2
        return mask.nonzero(), *torch.where(mask), x[mask[:, 0]].sum(0), x.masked_select(mask[:, :1]), changed

    calls = [(randn(5, 3),), (-torch.ones(4, 3),), (torch.ones(1, 3),), (randn(0, 3),), (randn(40, 3),)]
    build(model, calls[0], ({0: ANY},)).check(*calls)


def test_unique_and_repeats(build):
    def model(counts):
        pairs = torch.stack([counts % 2, counts // 2], 1)
        return (
            *counts.unique(return_inverse=True, return_counts=True),
            *counts.unique_consecutive(return_counts=True),
            *pairs.unique(dim=0, return_inverse=True),
            pairs.repeat_interleave(counts, 0),
            pairs.repeat_interleave(2, 1),
            counts.bincount(),
        )

    calls = [
        (randint(4, (9,)),),
        (torch.zeros(3, dtype=torch.long),),
        (torch.tensor([2]),),
        (randint(9, (50,)),),
    ]
    build(model, calls[0], ({0: ANY},)).check(*calls)


def test_item_as_a_size_keeps_its_checks(build):
    def model(x, length):
        count = length.item()
        torch._check(count >= 0)
        torch._check(count <= x.shape[0])
        return x[:count] + torch.arange(count), torch.ones(count, 2)

    compiled = build(model, (randn(6), torch.tensor(3)), ({0: ANY}, None))
    compiled.check(*[(randn(size), torch.tensor(count)) for size, count in [(6, 3), (2, 0), (9, 9)]])
    for count in (-1, 7):
        with pytest.raises(ToolError, match="exited with 1"):
            compiled.run((randn(6), torch.tensor(count)))
