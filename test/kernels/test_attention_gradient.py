"""The fused backward pass of attention, against PyTorch's in f64."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F

import binaries

# Heads, queries, keys and depth. The last has many tiles of queries, and keys past a multiple of any tile.
SHAPES = [(2, 1, 1, 1), (3, 5, 7, 8), (1, 70, 33, 20), (2, 31, 97, 64), (1, 530, 521, 48)]


def program(mask, causal):
    def tensor(rows, columns, element="f32"):
        return f"tensor<?x?x?x{element}, #dyn.shape<[h, {rows}, {columns}]>>"

    types = {"query": tensor("q", "d"), "key": tensor("k", "d"), "value": tensor("k", "d")}
    types |= {"gradient": tensor("q", "d")} | ({"mask": tensor("q", "k", mask)} if mask else {})
    inputs = ", ".join(f'%{name}: {each} {{dyn.name = "{name}"}}' for name, each in types.items())
    return f"""func.func @main({inputs}) -> {tensor("q + 2*k", "d")} {{
      %all = dyn.attention_gradient {", ".join(f"%{name}" for name in types)} scale 0.3 {"causal" * causal}
          : ({", ".join(types.values())}) -> {tensor("q + 2*k", "d")}
      return %all : {tensor("q + 2*k", "d")}
    }}"""


def case(shape, mask, causal):
    """The mask hides all keys from the first query, and the last third of them from every query."""
    (heads, queries, keys, depth), random = shape, np.random.default_rng(0)
    rows = {"query": queries, "key": keys, "value": keys, "gradient": queries}
    inputs = {name: random.standard_normal((heads, count, depth), np.float32) for name, count in rows.items()}
    bias = np.zeros((heads, queries, keys), np.float32)
    if mask:
        attends = (random.random(bias.shape) < 0.7) & (np.arange(keys) <= keys * 2 // 3)
        attends[:, 0] = False
        bias = np.where(attends, random.standard_normal(bias.shape, np.float32) * (mask == "f32"), -np.inf)
        inputs["mask"] = attends if mask == "i1" else bias
    if causal:
        bias = np.where(np.tri(queries, keys, dtype=bool), bias, -np.inf)
    *operands, gradient = (torch.from_numpy(inputs[name]).double().requires_grad_() for name in rows)
    result = F.scaled_dot_product_attention(*operands, torch.from_numpy(bias).double(), scale=0.3)
    return inputs, torch.cat(torch.autograd.grad(result, operands, gradient), 1).numpy()


@pytest.mark.parametrize(
    ("mask", "causal", "options"),
    [
        (None, True, []),
        ("i1", False, ["--cpu=x86-64-v3"]),
        ("f32", True, []),
        ("i1", True, ["--target=sm_80"]),
    ],
)
def test_values(mask, causal, options, compile_model, run_artifact, stand_in, tmp_path):
    is_simulated = "--target=sm_80" in options
    if is_simulated:
        stand_in()
    (tmp_path / "gradient.mlir").write_text(program(mask, causal))
    artifact = compile_model(tmp_path / "gradient.mlir", *options)
    for shape in SHAPES[:2] if is_simulated else SHAPES:
        inputs, expected = case(shape, mask, causal)
        np.testing.assert_allclose(run_artifact(artifact, inputs)["out0"], expected, rtol=1e-4, atol=2e-5)


def test_a_cpu_stores_no_scores(tmp_path):
    (tmp_path / "gradient.mlir").write_text(program(None, True))
    assert "dyn.matmul" not in binaries.run("dynopt", tmp_path / "gradient.mlir", "--fuse")
