"""Attention of new queries over a cache, on each side of the sizes at which the kernels change."""

import numpy as np
import pytest

PROGRAM = """
!q = tensor<?x{heads}x?x{depth}xf32, #dyn.shape<[b, {heads}, q, {depth}]>>
!stored = tensor<?x?x{shared}x{depth}x{cache}, #dyn.shape<[k, b, {shared}, {depth}]>>
!narrow = tensor<?x{shared}x?x{depth}x{cache}, #dyn.shape<[b, {shared}, k, {depth}]>>
!wide = tensor<?x{shared}x?x{depth}xf32, #dyn.shape<[b, {shared}, k, {depth}]>>
!one = tensor<?x{shared}x1x?x{depth}xf32, #dyn.shape<[b, {shared}, 1, k, {depth}]>>
!each = tensor<?x{shared}x{group}x?x{depth}xf32, #dyn.shape<[b, {shared}, {group}, k, {depth}]>>
!k = tensor<?x{heads}x?x{depth}xf32, #dyn.shape<[b, {heads}, k, {depth}]>>
!seen = tensor<?x1x1x?xi1, #dyn.shape<[b, 1, 1, k]>>
!mask = tensor<?x{heads}x?x?xi1, #dyn.shape<[b, {heads}, q, k]>>
func.func @main(%q: !q, %k: !stored, %v: !stored, %seen: !seen) -> !q {{
  {reads}
  %mask = dyn.broadcast %seen : !seen -> !mask
  %y = dyn.attention %q, %k5, %v5, %mask scale 0.25 causal after_cache : (!q, !k, !k, !mask) -> !q
  return %y : !q
}}
"""
READ = """
  %{0}1 = dyn.transpose %{0} [1, 2, 0, 3] : !stored -> !narrow
  %{0}2 = dyn.cast %{0}1 : !narrow -> !wide
  %{0}3 = dyn.reshape %{0}2 : !wide -> !one
  %{0}4 = dyn.broadcast %{0}3 : !one -> !each
  %{0}5 = dyn.reshape %{0}4 : !each -> !k
"""
SIZES = [
    (1, 1, 1),
    (1, 1, 0),
    (2, 1, 127),
    (3, 1, 129),
    (2, 6, 300),
    (2, 7, 300),
    (1, 5, 3),
    (1, 40, 9),
    (2, 70, 200),
]


def attention(q, k, v, seen):
    k, v = (np.repeat(x.astype(float).transpose(1, 2, 0, 3), q.shape[1] // x.shape[2], 1) for x in (k, v))
    queries, keys = q.shape[2], k.shape[2]
    weights = np.exp(0.25 * q @ k.swapaxes(2, 3)) * (seen & np.tri(queries, keys, keys - queries, bool))
    return weights @ v / np.maximum(weights.sum(3, keepdims=True), 1e-300)


def check(tmp_path, compile_model, run_artifact, layout, option, sizes):
    shared, group, depth, cache = layout
    text = PROGRAM.format(
        shared=shared, group=group, heads=shared * group, depth=depth, cache=cache,
        reads=READ.format("k") + READ.format("v"),
    )  # fmt: skip
    (tmp_path / "attend.mlir").write_text(text)
    artifact, random = compile_model(tmp_path / "attend.mlir", option), np.random.default_rng(0)
    for batch, queries, keys in sizes:
        q = random.normal(size=(batch, shared * group, queries, depth)).astype(np.float32)
        k, v = random.normal(size=(2, keys, batch, shared, depth)).astype(cache.replace("f", "float"))
        # Later rows have more padding, up to whole chunks.
        seen = (np.arange(keys) >= np.arange(batch)[:, None] * keys // 2)[:, None, None]
        result = run_artifact(artifact, {"q": q, "k": k, "v": v, "seen": seen})["out0"]
        np.testing.assert_allclose(
            result, attention(q, k, v, seen), atol=5e-6, err_msg=f"{batch, queries, keys}"
        )


@pytest.mark.parametrize(
    ("layout", "cpu"),
    [
        ((3, 3, 64, "f16"), "native"),
        ((2, 7, 21, "f32"), "native"),
        ((1, 8, 80, "f16"), "x86-64-v3"),
        ((2, 1, 5, "f32"), "x86-64-v3"),
        ((1, 2, 21, "f16"), "x86-64"),
        ((2, 1, 1, "f16"), "x86-64"),
    ],
)
def test_cached_attention(tmp_path, compile_model, run_artifact, layout, cpu):
    check(
        tmp_path,
        compile_model,
        run_artifact,
        layout,
        f"--cpu={cpu}",
        [*SIZES, (1, 2, 20_000), (1, 27, 9_000)],
    )


def test_cached_attention_on_a_gpu(gpu, tmp_path, compile_model, run_artifact):
    sizes = [(2, 1, 130), (1, 5, 3), (1, 70, 100)]
    check(tmp_path, compile_model, run_artifact, (1, 2, 16, "f16"), "--target=sm_80", sizes)
