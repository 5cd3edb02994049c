"""Padding that a model hides by itself, and values with offsets."""

import json

import pytest
import torch
from architectures import VOCABULARY, uneven_masks
from exported import ANY
from torch import nn
from torch.nn import functional

import binaries
import mpi
from accuracy import mismatch

WIDTH, HEADS = 16, 4


class Encoder(nn.Module):
    """Its attention is written out, with a finite bias: a row of all zeros then attends to its padding."""

    def __init__(self, head):
        super().__init__()
        self.words, self.head = nn.Embedding(VOCABULARY, WIDTH), head
        self.layers = nn.ModuleList(nn.Linear(WIDTH, 3 * WIDTH) for _ in range(2))
        self.last = nn.Linear(WIDTH, WIDTH)

    def forward(self, ids, mask):
        x, bias = self.words(ids), (1 - mask[:, None, None].float()) * torch.finfo().min
        for layer in self.layers:
            query, key, value = layer(x).unflatten(-1, (3, HEADS, -1)).permute(2, 0, 3, 1, 4)
            x = x + ((query @ key.mT / 2 + bias).softmax(-1) @ value).transpose(1, 2).flatten(2)
        return self.head(self.last(x), mask)


HEAD_KINDS = {
    "mean": lambda x, mask: (x * mask[..., None]).sum(1) / mask.sum(1, keepdim=True).clamp(min=1),
    "max": lambda x, mask: x.masked_fill(mask[..., None] == 0, -torch.inf).amax(1).exp(),
    "first": lambda x, _: x[:, 0],
    "last_real": lambda x, mask: x[torch.arange(x.shape[0]), mask.sum(1) - 1],
}
CALLS = [(torch.arange(mask.numel()).view_as(mask) % VOCABULARY, mask) for mask in uneven_masks()]


def outcomes(path, *options):
    report = json.loads(binaries.run("dynopt", path, "--explain", "--json", *options))
    return {note["outcome"] for note in report["unused_rows"]}, report


@pytest.mark.parametrize("head", HEAD_KINDS)
def test_a_head_that_hides_the_padding(head, build_plain, tmp_path):
    build_plain(Encoder(HEAD_KINDS[head]), CALLS[0], [{0: ANY, 1: ANY}] * 2, on_gpu=head == "first").check(
        *CALLS
    )
    narrows = {"narrowed"} if head in ("first", "last_real") else set()
    assert outcomes(tmp_path / "model.pt2")[0] == {"packed"} | narrows


def test_ranks_share_the_tokens(build_plain, compile_model, tmp_path):
    alone = build_plain(Encoder(HEAD_KINDS["mean"]), CALLS[0], [{0: ANY, 1: ANY}] * 2, on_gpu=False).run(
        *CALLS
    )
    path, options = tmp_path / "model.pt2", ["--ranks=2", "--policy=data"]
    inputs = [tmp_path / f"{number}.in.npz" for number in range(len(CALLS))]
    for (shared, _), expected in zip(mpi.run(2, compile_model(path, *options), inputs), alone, strict=True):
        assert mismatch(shared, expected) is None
    kernels = outcomes(path, *options)[1]["other_ranks"][0]["kernels"]
    shapes = {
        op: [each["result"]["shape"] for each in kernels if op in each["ops"]]
        for op in ("matmul", "ragged_attention")
    }
    assert all("u0//2" in shape for shape in shapes["matmul"]) and shapes["matmul"]
    assert (
        all(str(HEADS // 2) in shape for shape in shapes["ragged_attention"]) and shapes["ragged_attention"]
    )


def test_values_with_offsets(build_plain):
    def pooled(values, offsets):
        padded = torch.ops.aten._jagged_to_padded_dense_forward(values, [offsets], [4], -1.0)
        short = offsets.diff().clamp(max=4).cumsum(0)
        packed = torch.ops.aten._padded_dense_to_jagged_forward(padded, [functional.pad(short, (1, 0))])
        sums = torch.segment_reduce(values, "sum", offsets=offsets)
        peaks = torch.segment_reduce(values, "max", lengths=offsets.diff(), initial=-9)
        return padded, packed, sums, peaks, torch.segment_reduce(values, "mean", offsets=offsets, initial=0)

    calls = [(torch.randn(ends[-1], 5), torch.tensor(ends)) for ends in ([0, 3, 4, 9], [0, 0, 300, 302, 302])]
    built = build_plain(pooled, calls[0], [{0: ANY}] * 2)
    built.check(*calls)
    for ends, message in [([0, 5, 4, 9], "decrease"), ([0, 3, 4, 10], "past the end")]:
        with pytest.raises(binaries.ToolError, match=message):
            built.run((calls[0][0], torch.tensor(ends)))
