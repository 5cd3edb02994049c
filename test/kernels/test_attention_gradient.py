"""The fused backward pass of attention, and both passes with dropout, against PyTorch's in f64."""

import numpy as np
import pytest
import torch

import binaries

# Heads, queries, keys and depth. The last has many tiles of queries, and keys past a multiple of any tile.
SHAPES = [(2, 1, 1, 1), (3, 5, 7, 8), (1, 70, 33, 20), (2, 31, 97, 64), (1, 530, 521, 48)]


# Past one tile of each axis, and small enough to interpret.
GPU_SHAPES = [*SHAPES[:3], (1, 66, 131, 70), (1, 0, 3, 4), (1, 3, 0, 4)]
RATE = 0.25


def program(op, mask, causal):
    def tensor(rows, columns, element="f32"):
        return f"tensor<?x?x?x{element}, #dyn.shape<[h, {rows}, {columns}]>>"

    types = {"query": tensor("q", "d"), "key": tensor("k", "d"), "value": tensor("k", "d")}
    types |= {"gradient": tensor("q", "d")} if "gradient" in op else {}
    types |= {"seeds": "tensor<?x?xi64, #dyn.shape<[h, q]>>"} if "dropout" in op else {}
    types |= {"mask": tensor("q", "k", mask)} if mask else {}
    inputs = ", ".join(f'%{name}: {each} {{dyn.name = "{name}"}}' for name, each in types.items())
    result, rate = tensor("q + 2*k" if "gradient" in op else "q", "d"), f"rate {RATE}" * ("dropout" in op)
    return f"""func.func @main({inputs}) -> {result} {{
      %all = dyn.{op} {", ".join(f"%{name}" for name in types)} scale 0.3 {rate} {"causal" * causal}
          : ({", ".join(types.values())}) -> {result}
      return %all : {result}
    }}"""


def is_kept(seeds, keys):
    """By SplitMix64, as the dialect's reference says."""
    bits = seeds.view(np.uint64)[..., None] + np.arange(1, keys + 1, dtype=np.uint64) * np.uint64(
        0x9E3779B97F4A7C15
    )
    for shift, factor in [(30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)]:
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits % 2**24 < (1 - RATE) * 2**24


def case(op, shape, mask, causal):
    """The mask hides all keys from the first query, and the last third of them from every query."""
    (heads, queries, keys, depth), random = shape, np.random.default_rng(0)
    rows = {"query": queries, "key": keys, "value": keys, "gradient": queries}
    inputs = {name: random.standard_normal((heads, count, depth), np.float32) for name, count in rows.items()}
    bias = np.zeros((heads, queries, keys), np.float32)
    if mask:
        attends = (random.random(bias.shape) < 0.7) & (np.arange(keys) <= keys * 2 // 3)
        attends[:, :1] = False
        bias = np.where(attends, random.standard_normal(bias.shape, np.float32) * (mask == "f32"), -np.inf)
        inputs["mask"] = attends if mask == "i1" else bias
    if causal:
        bias = np.where(np.tri(queries, keys, dtype=bool), bias, -np.inf)
    query, key, value, gradient = (torch.from_numpy(inputs[name]).double().requires_grad_() for name in rows)
    weights = torch._safe_softmax(query @ key.mT * 0.3 + torch.from_numpy(bias), -1)
    if "dropout" in op:
        inputs["seeds"] = random.integers(-(2**63), 2**63, (heads, queries))
        weights = weights * torch.from_numpy(is_kept(inputs["seeds"], keys)) / (1 - RATE)
    if "gradient" not in op:
        del inputs["gradient"]
        return inputs, (weights @ value).detach().numpy()
    return inputs, torch.cat(torch.autograd.grad(weights @ value, (query, key, value), gradient), 1).numpy()


@pytest.mark.parametrize(
    ("op", "mask", "causal", "option"),
    [
        ("attention_gradient", None, True, "--target=cpu"),
        ("attention_gradient", "i1", False, "--cpu=x86-64-v3"),
        ("attention_gradient", "f32", True, "--target=cpu"),
        ("attention_gradient", "i1", True, "--target=sm_80"),
        ("dropout_attention", "i1", False, "--target=cpu"),
        ("dropout_attention", None, True, "--cpu=x86-64-v3"),
        ("dropout_attention", None, True, "--target=sm_80"),
        ("dropout_attention_gradient", "f32", True, "--target=cpu"),
        ("dropout_attention_gradient", "f32", False, "--target=sm_80"),
    ],
)
def test_values(op, mask, causal, option, compile_model, run_artifact, stand_in, tmp_path):
    is_simulated = option == "--target=sm_80"
    if is_simulated:
        stand_in()
    (tmp_path / "gradient.mlir").write_text(program(op, mask, causal))
    artifact = compile_model(tmp_path / "gradient.mlir", option)
    for shape in GPU_SHAPES if is_simulated else SHAPES:
        inputs, expected = case(op, shape, mask, causal)
        np.testing.assert_allclose(run_artifact(artifact, inputs)["out0"], expected, rtol=1e-4, atol=2e-5)


@pytest.mark.parametrize("target", ["cpu", "sm_80"])
def test_no_scores_are_stored(target, tmp_path):
    (tmp_path / "gradient.mlir").write_text(program("dropout_attention_gradient", None, True))
    fused = binaries.run("dynopt", tmp_path / "gradient.mlir", "--fuse", f"--target={target}")
    assert fused.count("dyn.group") == 1
