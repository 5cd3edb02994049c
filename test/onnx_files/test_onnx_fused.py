"""ONNX Runtime's fused ops, and quantised files."""

import numpy as np
import pytest
from onnx_models import integers, normal, parse

import binaries


def test_a_fused_bert_layer(agrees, saved):
    text = """g (int32[batch, seq] ids, int32[batch, seq] mask) => (float[] y) {
        x, lengths = com.microsoft.EmbedLayerNormalization(ids, , words, places, , gain, shift, mask)
        mixed = com.microsoft.Attention<num_heads = 4>(x, qkv, qkv_bias, lengths)
        normed, , , sum = com.microsoft.SkipLayerNormalization(mixed, x, gain, shift, shift)
        wide = com.microsoft.FusedMatMul<alpha = 0.5, transB = 1>(normed, square)
        exact = com.microsoft.BiasGelu(wide, shift)
        fast = com.microsoft.FastGelu(exact, shift)
        again = com.microsoft.MultiHeadAttention<num_heads = 2, unidirectional = 1>(
            fast, sum, x, qkv_bias, mask)
        y = com.microsoft.SkipSimplifiedLayerNormalization(again, sum, gain)
    }"""
    vectors = {"gain": normal(32), "shift": normal(32), "qkv_bias": normal(96)}
    matrices = {"words": normal(50, 32), "places": normal(20, 32), "qkv": normal(32, 96) / 6}
    model = parse(text, **vectors, **matrices, square=normal(32, 32) / 6)

    def call(*lengths):
        mask = np.arange(max(lengths)) < np.array(lengths)[:, None]
        return {"ids": integers(0, 50, *mask.shape, dtype=np.int32), "mask": mask.astype(np.int32)}

    agrees(model, call(7, 3, 5), call(1))
    assert binaries.run("dynopt", saved(model), "--emit=mlir").count("dyn.attention") == 2


@pytest.mark.parametrize("extra", ["", ", rotary_interleaved = 1, local_window_size = 3, softcap = 2.0"])
def test_grouped_queries_with_a_cache(agrees, extra):
    text = f"""g (float[b, n, 128] qkv, float[b, 2, past, 16] k, float[b, 2, past, 16] v, int32[b] last,
            int32 total) => (float[] y, float[] new_k, float[] new_v) {{
        y, new_k, new_v = com.microsoft.GroupQueryAttention<num_heads = 4, kv_num_heads = 2,
            do_rotary = 1{extra}>(qkv, , , k, v, last, total, cos, sin)
    }}"""

    def call(new, past, lengths):
        cache = {name: normal(len(lengths), 2, past, 16) for name in "kv"}
        sizes = {"last": np.int32(lengths) - 1, "total": np.int32(max(lengths))}
        return {"qkv": normal(len(lengths), new, 128), **cache, **sizes}

    model = parse(text, cos=normal(30, 8), sin=normal(30, 8))
    agrees(model, call(5, 0, [5, 5]), call(1, 6, [7, 4]), call(3, 4, [7]))


def test_rotary_embeddings_from_one_position(agrees):
    text = """g (float[b, n, 32] x, int64[1] start) => (float[] y) {
        y = com.microsoft.RotaryEmbedding(x, start, cos, sin)
    }"""
    agrees(parse(text, cos=normal(30, 8), sin=normal(30, 8)), {"x": normal(2, 5, 32), "start": [3]})


@pytest.mark.parametrize("bits, depth, has_zeros", [(4, 96, True), (4, 80, False), (8, 64, True)])
def test_block_quantised_products(agrees, bits, depth, has_zeros):
    blocks = -(-depth // 32)
    text = f"""g (float[b, n, {depth}] x) => (float[] y) {{
        y = com.microsoft.MatMulNBits<K = {depth}, N = 24, bits = {bits}, block_size = 32>(
            x, codes, scales{", zeros" if has_zeros else ""})
    }}"""
    codes = integers(0, 256, 24, blocks, 4 * bits, dtype=np.uint8)
    zeros = integers(0, 256, 24, -(-blocks * bits // 8), dtype=np.uint8)
    model = parse(text, codes=codes, scales=normal(24, blocks) / 2**bits, zeros=zeros)
    agrees(model, {"x": normal(2, 9, depth)}, {"x": normal(1, 1, depth)})


def test_block_quantised_tables(agrees):
    text = """g (int64[n] ids) => (float[] y) {
        y = com.microsoft.GatherBlockQuantized<block_size = 16, bits = 4>(codes, ids, scales)
    }"""
    model = parse(text, codes=integers(0, 256, 20, 16, dtype=np.uint8), scales=normal(20, 2))
    agrees(model, {"ids": integers(0, 20, 7)})


def test_quantise_and_dequantise_around_a_product(agrees):
    text = """g (float[n, 40] x) => (float[] y) {
        codes = QuantizeLinear(x, step, middle)
        rounded = DequantizeLinear(codes, step, middle)
        weight = DequantizeLinear<axis = 1>(w, scales, zeros)
        product = MatMul(rounded, weight)
        y = com.microsoft.DynamicQuantizeMatMul(product, other, step)
    }"""
    weights = {
        "w": integers(-64, 64, 40, 24, dtype=np.int8),
        "other": integers(-64, 64, 24, 16, dtype=np.int8),
    }
    columns = {"scales": normal(24) / 50, "zeros": integers(-5, 5, 24, dtype=np.int8)}
    model = parse(text, **weights, **columns, step=np.float32(0.02), middle=np.uint8(128))
    agrees(model, {"x": normal(3, 40)}, error=1e-3)
