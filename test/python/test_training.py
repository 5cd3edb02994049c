"""Forward and backward graphs, with dynamic shapes, against eager."""

import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import dynopt
from compiling import compiled, compiles, graphs


class Transformer(nn.Module):
    def __init__(self, dropout):
        super().__init__()
        self.tokens, self.positions = nn.Embedding(50, 16), nn.Embedding(64, 16)
        self.layer = nn.TransformerEncoderLayer(16, 2, 32, dropout, "gelu", batch_first=True, norm_first=True)
        self.head = nn.Linear(16, 50)
        self.head.weight = self.tokens.weight

    def forward(self, ids):
        length = ids.shape[1] - 1
        x = self.tokens(ids[:, :-1]) + self.positions(torch.arange(length))
        x = self.layer(x, torch.full((length, length), -torch.inf).triu(1), is_causal=True)
        return F.cross_entropy(self.head(x).flatten(0, 1) / 4, ids[:, 1:].flatten(), ignore_index=0)


class Convolutional(nn.Sequential):
    def __init__(self):
        super().__init__(nn.Conv2d(3, 4, 3, bias=False), nn.BatchNorm2d(4), nn.SiLU(), nn.MaxPool2d(2))

    def forward(self, images):
        return F.adaptive_max_pool2d(super().forward(images), 2).mean((2, 3)).square().sum()


def train_beside_eager(model, batches, **options):
    twin = copy.deepcopy(model)
    runs = [(compiled(model, **options), model), (twin, twin)]
    for step, batch in enumerate(batches):
        outcomes = []
        for function, module in runs:
            torch.manual_seed(step)
            module.zero_grad()
            loss = function(batch)
            loss.backward()
            torch.optim.SGD(module.parameters(), lr=0.1).step()
            outcomes.append(
                (loss, {name: each.grad for name, each in module.named_parameters()}, module.state_dict())
            )
        torch.testing.assert_close(*outcomes)


def sentences():
    return [torch.randint(50, shape) for shape in [(3, 12), (4, 7), (2, 33), (5, 20)]]


def test_a_transformer_trains_with_one_compile_each_way():
    train_beside_eager(Transformer(dropout=0.0), sentences())
    assert len(graphs()) == 2
    assert compiles() == [0, 0]


def test_with_dropout():
    model = nn.Sequential(nn.Embedding(50, 8), nn.Dropout(0.3), nn.Linear(8, 8), nn.Tanh())
    model.register_forward_hook(lambda module, inputs, result: result.square().mean())
    with pytest.warns(dynopt.FallbackWarning, match="dropout") as caught:
        train_beside_eager(model, sentences(), strict=False)
    assert len(caught) == 1
    assert len(graphs()) == 2


def test_a_convolutional_network():
    # In f32, eager's own rounding of these long sums is near the tolerance.
    images = [torch.randn(shape, dtype=torch.float64) for shape in [(5, 3, 10, 12), (2, 3, 15, 9)]]
    train_beside_eager(Convolutional().double(), images)
    assert len(graphs()) == 2


@pytest.mark.parametrize("is_causal", [False, True])
def test_attention_with_shared_heads_and_hidden_rows(is_causal):
    def attend(query, key, value, mask):
        return F.scaled_dot_product_attention(query, key, value, mask, is_causal=is_causal, enable_gqa=True)

    shapes = [(2, 6, 5, 8), (2, 2, 7, 8), (2, 2, 7, 8)]
    inputs, mask = [torch.randn(shape, requires_grad=True) for shape in shapes], torch.rand(5, 7) > 0.4
    mask[2] = False
    upstream = torch.randn(shapes[0])
    results = [
        each(*inputs, None if is_causal else mask) for each in (compiled(attend, dynamic=False), attend)
    ]
    torch.testing.assert_close(*((each, torch.autograd.grad(each, inputs, upstream)) for each in results))
