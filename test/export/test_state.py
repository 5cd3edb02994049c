"""Weights, buffers, mutated inputs, and the names of inputs and results."""

import numpy as np
import torch
from exported import ANY, save
from torch import nn, randn
from torch.nn import functional

import binaries
from accuracy import mismatch


class Counters(nn.Module):
    def __init__(self):
        super().__init__()
        self.scale = nn.Parameter(randn(4, 3).t()[:, 1])
        self.offset = randn(9)[2::3]
        self.norm = nn.BatchNorm1d(3)
        self.register_buffer("total", torch.zeros(2, 3))
        self.register_buffer("previous", torch.ones(3), persistent=False)

    def forward(self, x):
        before = self.previous + self.norm.running_var
        self.total[1] += x.sum(0)
        self.previous = x[0] * self.scale + self.offset
        return self.total * 1, before, self.norm(x)


def test_buffers_keep_their_values_between_calls(build):
    build(Counters(), (randn(4, 3),), ({0: ANY},)).check(*[(randn(rows, 3),) for rows in (4, 2, 9)])


class Decoder(nn.Module):
    """One attention layer that takes any number of new tokens, and caches the earlier ones."""

    def __init__(self, vocabulary=50, width=16, capacity=24):
        super().__init__()
        self.words, self.places = nn.Embedding(vocabulary, width), nn.Embedding(capacity, width)
        self.project, self.head = nn.Linear(width, 3 * width), nn.Linear(width, vocabulary, bias=False)
        self.head.weight = self.words.weight
        self.register_buffer("cache", torch.zeros(2, capacity, width))
        self.register_buffer("length", torch.tensor(0))

    def forward(self, tokens):
        places = self.length + torch.arange(tokens.shape[0])
        query, key, value = self.project(self.words(tokens) + self.places(places)).chunk(3, -1)
        self.cache[0].index_copy_(0, places, key)
        self.cache[1, places] = value
        self.length += tokens.shape[0]
        keys, values = self.cache[:, : self.length.item()]
        scores = (query @ keys.t()).masked_fill(torch.arange(keys.shape[0]) > places[:, None], -torch.inf)
        logits = self.head(scores.softmax(-1) @ values)[-1]
        return logits.max(0, keepdim=True).indices, logits


def test_generation_with_a_cache_in_buffers(build):
    calls = [(torch.tensor([3, 1, 4, 1, 5]),)]
    compiled = build(Decoder(), calls[0], ({0: ANY},))
    for _ in range(6):
        calls.append((torch.from_numpy(compiled.run(*calls)[-1]["out0"]),))
    compiled.check(*calls)


def test_generation_with_a_growing_cache_as_an_input(build):
    def step(token, past):
        cache = torch.cat([past, token])
        return functional.scaled_dot_product_attention(token, cache, cache).sin(), cache

    compiled = build(step, (randn(1, 8), randn(3, 8)), (None, {0: ANY}))
    calls = [(randn(1, 8), randn(0, 8))]
    for _ in range(4):
        calls.append(tuple(map(torch.from_numpy, compiled.run(calls[-1])[0].values())))
    assert calls[-1][1].shape == (4, 8)
    compiled.check(*calls)


def test_tied_weights_are_stored_once(tmp_path):
    text = binaries.run("dynopt", save(Decoder(), (torch.tensor([1, 2]),), None, tmp_path / "model.pt2"))
    assert text.count('dyn.weight "head.weight"') + text.count('dyn.weight "words.weight"') == 1


def test_a_mutated_input_is_given_back(build, run_artifact):
    def model(x):
        x[:, 0].mul_(2)
        return x.sum()

    x = randn(5, 2)
    results = run_artifact(build(model, (randn(3, 2),), ({0: ANY},)).artifact, {"x": x.numpy()})
    assert mismatch(results, {"out0": model(x).numpy(), "x": x.numpy()}) is None


def test_weights_as_inputs(build_plain, run_artifact):
    compiled = build_plain(nn.Linear(3, 2), (randn(4, 3),), None, "--weights-as-inputs")
    inputs = {"input": randn(4, 3), "weight": randn(2, 3), "bias": randn(2)}
    results = run_artifact(compiled.artifact, {name: tensor.numpy() for name, tensor in inputs.items()})
    assert mismatch(results, {"out0": functional.linear(*inputs.values()).numpy()}) is None


def test_nested_inputs_and_outputs_keep_their_keys(build, tmp_path):
    def model(batch, absent):
        return {"Sum": batch["A b"] + batch["rest"][1], "more": [absent, batch["rest"][0] * 2]}

    example = ({"A b": randn(3), "rest": [randn(2), randn(3)]}, None)
    build(model, example, ({"A b": {0: ANY}, "rest": [None, {0: ANY}]}, None)).check(example)
    text = binaries.run("dynopt", tmp_path / "model.pt2")
    for name in ("batch_A b", "batch_rest_0", "Sum", "more_1"):
        assert f'dyn.name = "{name}"' in text
    assert "batch_A_b_0 = #dyn.dim" in text


def test_printed_ir_finds_its_weights(tmp_path, compile_model, run_artifact):
    model, x = nn.Linear(3, 2), randn(4, 3)
    binaries.run("dynopt", save(model, (x,), None, tmp_path / "model.pt2"), "-o", tmp_path / "model.mlir")
    results = run_artifact(compile_model(tmp_path / "model.mlir"), {"input": np.asarray(x)})
    assert mismatch(results, {"out0": model(x).detach().numpy()}) is None
