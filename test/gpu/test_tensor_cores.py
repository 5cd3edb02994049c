"""Products and attention on tensor cores, at sizes that choose each kernel and end inside each tile."""

import numpy as np
import pytest
import torch

import binaries
from gpu_programs import TYPES, attention_of, tensor

ALIGNED = [f"--dim={dim}=and(mul(8),max(20000))" for dim in "mnk"]
TF32 = ["--products=tf32"]
# The sizes are rows, columns and depth.
PRODUCTS = {
    (8, 72, 40): ["16x64"],
    (16, 24, 1096): ["16x64", "merge"],
    (72, 136, 168): ["64x64"],
    (72, 72, 1032): ["64x64", "merge"],
    (1032, 1288, 136): ["128x128"],
    (24, 8, 0): ["64x64"],
}


def product(program, element, transposed, *options, target="sm_80"):
    """Operands are stored transposed if `transposed` has their name."""
    inputs, lines = {}, []
    for name, shape in [("a", "m k"), ("b", "k n")]:
        inputs[name] = tensor(shape[::-1] if name in transposed else shape, element)
        order = [1, 0] if name in transposed else [0, 1]
        lines.append(f"%{name}2 = dyn.transpose %{name} {order} : {inputs[name]} -> {tensor(shape, element)}")
    left, right, result = (tensor(shape, element) for shape in ["m k", "k n", "m n"])
    lines.append(f"%result = dyn.matmul %a2, %b2 : ({left}, {right}) -> {result}")
    return program(inputs, "\n".join(lines), result, *options, target=target)


def check_product(built, element, transposed, sizes, random):
    """Small whole numbers have exact sums, so only the result is rounded."""
    rows, columns, depth = sizes
    a, b = (random.integers(-4, 5, shape).astype(np.float32) for shape in [(rows, depth), (depth, columns)])
    stored = [(x.T if name in transposed else x).astype(TYPES[element]) for name, x in [("a", a), ("b", b)]]
    np.testing.assert_array_equal(built(*stored).astype("f"), (a @ b).astype(TYPES[element]).astype("f"))


@pytest.mark.parametrize(
    ("element", "transposed", "options"),
    [("bf16", "", []), ("f16", "ab", []), ("f32", "", TF32), ("f32", "ab", TF32)],
)
def test_products(element, transposed, options, program, random):
    built = product(program, element, transposed, *ALIGNED, *options)
    for sizes, kernels in PRODUCTS.items():
        check_product(built, element, transposed, sizes, random)
        assert built.ran() == kernels
        # Lines of 16 words are too short to spread over all banks.
        assert built.conflicts() == 0 or (options and transposed and "16x64" in kernels)


@pytest.mark.parametrize(("element", "transposed", "options"), [("f16", "b", []), ("f32", "a", TF32)])
def test_products_of_any_size(element, transposed, options, program, random):
    built = product(program, element, transposed, *options)
    for sizes in [(1, 1, 1), (3, 67, 1029), (65, 9, 35), (0, 5, 5)]:
        check_product(built, element, transposed, sizes, random)
        assert "64" in "".join(built.ran()) or 0 in sizes


@pytest.mark.parametrize(("element", "transposed"), [("bf16", ""), ("f16", "ab")])
def test_large_products_by_groups_of_warps(element, transposed, program, random):
    built = product(program, element, transposed, *ALIGNED, target="sm_90a")
    assert b"wgmma" in built.path.with_suffix(".dynx").read_bytes()
    for sizes, tile in [
        ((1032, 1288, 264), "128x128"),
        ((12168, 136, 1032), "128x256"),
        ((1032, 1288, 0), "128x128"),
    ]:
        check_product(built, element, transposed, sizes, random)
        assert built.ran() == [tile] and built.conflicts() == 0


def test_code_for_sm_90a_is_refused_by_a_later_gpu(program, stand_in):
    built = product(program, "bf16", "", target="sm_90a")
    stand_in(capability=100)
    with pytest.raises(binaries.ToolError, match="sm_90a runs on no later GPU.*compile it again for sm_90"):
        built(*np.ones((2, 8, 8), TYPES["bf16"]))


@pytest.mark.parametrize(("products", "bits"), [("bf16", 8), ("tf32", 11)])
def test_operands_are_rounded_to_nearest(products, bits, program):
    built = product(program, "f32", "", *ALIGNED, f"--products={products}")
    last_place = 2.0 ** (1 - bits)
    a = np.float32(1 + last_place * np.linspace(0.05, 0.95, 8)) * np.eye(8, dtype=np.float32)
    assert built(a, np.eye(8, dtype=np.float32)).diagonal().tolist() == [1] * 4 + [1 + last_place] * 4


def test_a_long_sum_that_stays_in_f32_keeps_its_accuracy(program):
    half, wide = tensor("8 k", "f16"), tensor("8 k", "f32")
    body = f"""%wide = dyn.cast %a : {half} -> {wide}
        %turned = dyn.transpose %wide [1, 0] : {wide} -> {tensor("k 8", "f32")}
        %result = dyn.matmul %wide, %turned : ({wide}, {tensor("k 8", "f32")}) -> tensor<8x8xf32>"""
    built = program({"a": half}, body, "tensor<8x8xf32>")
    for depth, kernel in [(100, "16x64"), (20_000, "long")]:
        a = np.full((8, depth), 0.3, np.float16)
        np.testing.assert_allclose(built(a), float(a[0, 0]) ** 2 * depth, rtol=2e-6)
        assert kernel in built.ran()


class HalfBlock(torch.nn.Module):
    """A padded convolution, a norm, a product of a product, and two long products that meet."""

    def __init__(self):
        super().__init__()
        nn = torch.nn
        self.convolution, self.norm = nn.Conv2d(16, 16, 3, padding=1), nn.LayerNorm(16)
        self.widen, self.gate, self.up = nn.Linear(16, 4160), nn.Linear(4160, 24), nn.Linear(4160, 24)

    def forward(self, x):
        x = self.convolution(x.permute(0, 3, 1, 2)).permute(0, 2, 3, 1)
        x = self.widen(self.norm(x)).relu()
        return self.gate(x).sigmoid() * self.up(x)


def test_a_half_model_stays_on_tensor_cores_and_has_no_kernel_that_widens(compile_model, stand_in, tmp_path):
    torch.manual_seed(0)
    driver, model, x = stand_in(), HalfBlock().half().requires_grad_(False), torch.randn(1, 3, 4, 16).half()
    torch.export.save(torch.export.export(model, (x,)), tmp_path / "block.pt2")
    np.save(tmp_path / "x.npy", x.numpy())
    artifact = compile_model(tmp_path / "block.pt2", "--target=sm_80")
    binaries.run("dynrun", artifact, "--input", tmp_path / "x.npy", "--output", tmp_path / "y.npy")
    np.testing.assert_allclose(np.load(tmp_path / "y.npy"), model(x), atol=1e-3)
    kernels = [launch["kernel"].split("_") for launch in driver.events("launch")]
    assert [name[-1] for name in kernels if name[0] == "matmul" and name[-1] != "merge"] == ["16x64"] * 4
    assert [name[0] for name in kernels if name[0] != "matmul"] == ["pad", "reduce"]


def attention(program, element, sizes, causal, mask, *options):
    depth, width = sizes
    shapes = {"query": f"h q {depth}", "key": f"h k {depth}", "value": f"h k {width}"}
    inputs = {name: tensor(shape, element) for name, shape in shapes.items()}
    inputs |= {"mask": tensor("h q k", mask)} if mask else {}
    operands, result = ", ".join(f"%{name}" for name in inputs), tensor(f"h q {width}", element)
    types = ", ".join(inputs.values())
    body = f"%result = dyn.attention {operands} scale 0.125 {causal} : ({types}) -> {result}"
    return program(inputs, body, result, *options)


@pytest.mark.parametrize(
    ("element", "sizes", "causal", "mask", "options"),
    [
        ("bf16", (64, 64), "causal", None, [f"--dim={dim}=max(1200)" for dim in "hqk"]),
        ("f16", (80, 20), "causal after_cache", "i1", []),
        ("f16", (12, 256), "", "f16", []),
        ("f32", (64, 40), "causal after_cache", None, TF32),
    ],
)
def test_attention(element, sizes, causal, mask, options, program, random):
    built = attention(program, element, sizes, causal, mask, *options)
    calls = {
        (2, 3, 37): ["16"],
        (1, 1, 700): ["16", "merge"],
        (2, 150, 131): ["64"],
        (1, 17, 520): ["64", "merge"],
    }
    calls |= {(2, 5, 0): ["16"]} | ({(128, 135, 140): ["128"]} if element == "bf16" else {})
    for (heads, queries, keys), kernels in calls.items():
        shapes = [(queries, sizes[0]), (keys, sizes[0]), (keys, sizes[1])]
        operands = [(2 * random.normal(size=(heads, *shape))).astype(TYPES[element]) for shape in shapes]
        hidden = random.random((heads, queries, keys)) < np.linspace(0.5, 1, queries)[:, None]
        masks = {
            None: [],
            "i1": [~hidden],
            "f16": [np.where(hidden, -np.inf, np.arange(keys) % 3).astype("e")],
        }[mask]
        expected = attention_of(*operands, causal, *masks)
        last_place = 2.0**-7 if element == "bf16" else 2.0**-10
        np.testing.assert_allclose(built(*operands, *masks).astype("d"), expected, atol=8 * last_place)
        assert built.ran()[-len(kernels) :] == kernels and built.conflicts() == 0


def test_huge_scores_do_not_overflow(program, random):
    built = attention(program, "f16", (16, 16), "", None)
    query, key, value = (random.normal(size=(3, 1, 9, 16)) * [[[[1e4]]], [[[1e4]]], [[[1]]]]).astype(
        np.float16
    )
    np.testing.assert_array_equal(built(query, key, value), attention_of(query, key, value, "").astype("e"))


@pytest.mark.parametrize(("bits", "block", "has_zeros"), [(8, 32, False), (4, 64, True), (8, 256, True)])
def test_products_of_codes(bits, block, has_zeros, program, random):
    """Each block of the left operand has a 127, so it is rounded to itself."""
    depth, columns = 4 * block + 400, 70
    blocks = -(-depth // block)
    codes, scales = (
        random.integers(0, 1 << bits, (columns, blocks, block)),
        random.integers(1, 3, (columns, blocks)),
    )
    zeros = random.integers(0, 1 << bits, scales.shape) if has_zeros else np.full(scales.shape, 1 << bits - 1)
    matrix = ((codes - zeros[..., None]) * scales[..., None]).reshape(columns, -1)[:, :depth].T
    packed = (codes if bits == 8 else codes[..., ::2] | codes[..., 1::2] << 4).reshape(columns, -1)
    weights = {"codes": (packed, "ui8"), "scales": (scales, "f16")} | (
        {"zeros": (zeros, "ui8")} if has_zeros else {}
    )
    inputs = {name: tensor(f"{columns} {array.shape[1]}", kind) for name, (array, kind) in weights.items()}
    left, rows, right, result = (
        tensor(shape, "f32")
        for shape in [f"m {depth}", f"{columns} {depth}", f"{depth} {columns}", f"m {columns}"]
    )
    body = f"""%rows = dyn.dequantize %{", %".join(inputs)} bits {bits} block {block}
            : ({", ".join(inputs.values())}) -> {rows}
        %right = dyn.transpose %rows [1, 0] : {rows} -> {right}
        %result = dyn.int8_matmul %x, %right block {block} : ({left}, {right}) -> {result}"""
    built = program(inputs | {"x": left}, body, result)
    for count, kernel in [(3, "16x64"), (70, "64x64")]:
        x = random.integers(-9, 10, (count, depth))
        x[:, ::block] = 127
        found = built(*(array.astype(TYPES[kind]) for array, kind in weights.values()), x.astype("f"))
        np.testing.assert_array_equal(found, x @ matrix)
        assert built.ran()[-2:] == [kernel, "merge"] and built.conflicts() == 0
