"""What `torch.export` cannot trace with dynamic sizes, or cannot save, but `dynopt.compile` takes."""

import pytest
import torch
from torch import nn, randn
from torch._higher_order_ops.associative_scan import associative_scan, associative_scan_op
from torch.nn.attention.flex_attention import create_block_mask, flex_attention
from torch.nn.utils.rnn import pack_padded_sequence, pad_packed_sequence

import dynopt

pytestmark = pytest.mark.filterwarnings("ignore:flex_attention called without")


def assert_matches(model, feed, program=None):
    program = program or dynopt.compile(model, [feed(3, 6), feed(4, 9)], cache=False)
    for sizes in [(2, 2), (5, 23), (2, 150)]:
        arguments = feed(*sizes)
        with torch.no_grad():
            torch.testing.assert_close(program(*arguments), model(*arguments), rtol=1e-4, atol=1e-5)
    return program


class Packed(nn.Module):
    def __init__(self, layer, is_sorted):
        super().__init__()
        self.layer, self.is_sorted = layer, is_sorted

    def forward(self, x, lengths):
        packed = pack_padded_sequence(x, lengths, batch_first=True, enforce_sorted=self.is_sorted)
        output, last = self.layer(packed)
        again, _ = self.layer(packed, last)
        whole = pad_packed_sequence(again, total_length=x.shape[1])
        return pad_packed_sequence(output, batch_first=True, padding_value=-1.0), whole, last, output.data


@pytest.mark.parametrize(
    "make, is_sorted",
    [(lambda: nn.LSTM(4, 8, bidirectional=True, proj_size=3), False), (lambda: nn.GRU(4, 5, 2), True)],
    ids=["lstm", "gru"],
)
def test_packed_sequences(make, is_sorted):
    def feed(batch, length):
        # Equal lengths could be sorted either way.
        lengths = torch.randperm(length)[:batch] + 1
        return randn(batch, length, 4), lengths.sort(descending=True).values if is_sorted else lengths

    program = assert_matches(Packed(make(), is_sorted).eval(), feed)
    with pytest.raises(dynopt.Error, match="the length of a packed sequence must be"):
        program(randn(2, 3, 4), torch.tensor([4, 1]))


def test_associative_scans():
    def scanned(x):
        def combine(a, b):
            return a[0] * b[0], a[1] * b[0] + b[1]

        turns = (x[0, :, :, None] * x[0, :, None]).softmax(-1)
        chained = associative_scan(torch.matmul, turns, 0, reverse=True, combine_mode="generic")
        return associative_scan(combine, (x.sigmoid(), x), 1, combine_mode="generic"), chained

    assert_matches(scanned, lambda batch, length: (randn(batch, length, 3),))


def test_the_op_of_a_pointwise_scan():
    def scanned(x):
        # `associative_scan` calls it only for tensors on a GPU.
        return associative_scan_op(lambda a, b: (torch.maximum(a, b),), [x], ())[0]

    program = dynopt.compile(scanned, [(randn(3, 2),), (randn(4, 2),)], cache=False)
    x = randn(37, 2)
    torch.testing.assert_close(program(x), x.cummax(0).values)


class Flexible(nn.Module):
    def __init__(self, has_mask):
        super().__init__()
        self.register_buffer("slopes", torch.rand(4, 2))
        self.has_mask = has_mask

    def forward(self, x, documents):
        def biased(score, batch, head, query, key):
            return score + self.slopes[head][1 if self.has_mask else batch % 2] * (key - query).abs() / -8

        def sees(batch, head, query, key):
            return (key <= query) & (documents[batch, query] == documents[batch, key])

        batch, _, length, _ = x.shape
        mask = create_block_mask(sees, batch, None, length, length, "cpu") if self.has_mask else None
        return flex_attention(x, x[:, :2].cos(), x[:, 2:].sin(), biased, mask, enable_gqa=True)


def heads(batch, length):
    return randn(batch, 4, length, 16), torch.randint(3, (batch, length)).sort().values


def test_flex_attention():
    assert_matches(Flexible(has_mask=True), heads)


def test_an_export_with_flex_attention():
    model, any_size = Flexible(has_mask=False), torch.export.Dim.DYNAMIC
    exported = torch.export.export(
        model, heads(3, 6), dynamic_shapes=({0: any_size, 2: any_size}, {0: any_size, 1: any_size})
    )
    assert_matches(model, heads, dynopt.compile(exported, cache=False))


@pytest.mark.parametrize("dtype", [torch.uint16, torch.uint32, torch.uint64])
def test_unsigned_integers(dtype):
    def mixed(x):
        return x * x, x ^ x.flip(0), x.double(), x.sort().values, (x == x[0]).to(dtype), x.to(torch.int32)

    def feed(rows, columns):
        return (torch.randint(-(2**63), 2**63 - 1, (rows, columns)).to(dtype),)

    program = dynopt.compile(mixed, [feed(2, 3), feed(3, 4)], cache=False)
    x = feed(5, 37)
    torch.testing.assert_close(program(*x), mixed(*x), rtol=0, atol=0)
