"""Sums of very many positive terms. Equal terms are the hard case: their errors all have one sign."""

import numpy as np
import pytest

TOLERANCE = 2e-5

PRODUCT = """
!a = tensor<?x?xf32, #dyn.shape<[m, k]>>
!b = tensor<?x3xf32, #dyn.shape<[k, 3]>>
func.func @main(%a: !a, %b: !b) -> tensor<?x3xf32> {
  %c = dyn.matmul %a, %b : (!a, !b) -> tensor<?x3xf32>
  return %c : tensor<?x3xf32>
}
"""

# With columns that are counted only at run time, a product runs in tiles, and not as a reduction.
ANY_COLUMNS = PRODUCT.replace("?x3x", "?x?x").replace("[k, 3]", "[k, n]")
TRANSPOSED = """
!a = tensor<?x?xf32, #dyn.shape<[m, k]>>
!rows = tensor<?x?xf32, #dyn.shape<[n, k]>>
!b = tensor<?x?xf32, #dyn.shape<[k, n]>>
func.func @main(%a: !a, %rows: !rows) -> tensor<?x?xf32> {
  %b = dyn.transpose %rows [1, 0] : !rows -> !b
  %c = dyn.matmul %a, %b : (!a, !b) -> tensor<?x?xf32>
  return %c : tensor<?x?xf32>
}
"""

CONVOLUTION = """
!x = tensor<1x?x3x9xf32, #dyn.shape<[1, c, 3, 9]>>
!w = tensor<2x?x3x8xf32, #dyn.shape<[2, c, 3, 8]>>
func.func @main(%x: !x, %w: !w) -> tensor<1x2x1x2xf32> {
  %y = dyn.conv %x, %w strides [1, 1] dilations [1, 1] groups 1 : (!x, !w) -> tensor<1x2x1x2xf32>
  return %y : tensor<1x2x1x2xf32>
}
"""

WINOGRAD = """
!x = tensor<1x3x3x?xf32, #dyn.shape<[1, 3, 3, c]>>
!w = tensor<16x?x1xf32, #dyn.shape<[16, c, 1]>>
func.func @main(%x: !x, %w: !w) -> tensor<1x1x1x1xf32> {
  %y = dyn.winograd %x, %w padding [0, 0, 0, 0] : (!x, !w) -> tensor<1x1x1x1xf32>
  return %y : tensor<1x1x1x1xf32>
}
"""

ATTENTION = """
!q = tensor<?x?xf32, #dyn.shape<[m, d]>>
!y = tensor<?x2xf32, #dyn.shape<[m, 2]>>
!k = tensor<?x?xf32, #dyn.shape<[n, d]>>
!v = tensor<?x2xf32, #dyn.shape<[n, 2]>>
func.func @main(%q: !q, %k: !k, %v: !v) -> !y {
  %y = dyn.attention %q, %k, %v scale 1.0 : (!q, !k, !v) -> !y
  return %y : !y
}
"""

SCATTER = """
!base = tensor<?x2xf32, #dyn.shape<[s, 2]>>
!new = tensor<?x2xf32, #dyn.shape<[n, 2]>>
!at = tensor<?xi64, #dyn.shape<[n]>>
func.func @main(%base: !base, %new: !new, %at: !at) -> !base {
  %y = dyn.scatter %new into %base[%at] by add : (!new, !base, !at) -> !base
  return %y : !base
}
"""


@pytest.fixture
def program(tmp_path, compile_model, run_artifact):
    def program(text, *options):
        (tmp_path / "sums.mlir").write_text(text)
        artifact = compile_model(tmp_path / "sums.mlir", *options)
        return lambda **inputs: run_artifact(artifact, inputs)["out0"]

    return program


def tenths(*shape):
    return np.full(shape, 0.1, np.float32)


def check_products(product, cases):
    for rows, depth in cases:
        a, b = tenths(rows, depth), np.ones((depth, 3), np.float32)
        # After the first term, each is just under half a unit in the last place.
        b[1:, 1], b[:, 2] = 7.4e-8 if depth > 100_000 else 1, np.linspace(0.5, 2, depth)
        np.testing.assert_allclose(product(a=a, b=b), a.astype(float) @ b.astype(float), rtol=TOLERANCE)


@pytest.mark.parametrize("cpu", ["native", "x86-64"])
def test_products(program, cpu):
    depths = [0, 512, 3000, 8192, 8193, 8705, 16_385, 66_000]
    check_products(program(PRODUCT, f"--cpu={cpu}"), [(1, 3_000_001), *((31, depth) for depth in depths)])


@pytest.mark.parametrize("cpu", ["native", "x86-64"])
def test_products_whose_sum_the_threads_share(program, cpu):
    cases = [(1, 3_000_001), (4, 4097), (3, 66_000), (31, 8192), (31, 300_001)]
    check_products(program(ANY_COLUMNS, f"--cpu={cpu}"), cases)
    transposed = program(TRANSPOSED, f"--cpu={cpu}")
    check_products(lambda a, b: transposed(a=a, rows=b.T.copy()), cases)


def test_products_on_a_gpu(gpu, program):
    check_products(program(PRODUCT, "--target=sm_80"), [(2, 0), (2, 300), (2, 4097), (1, 20_000)])


def test_convolutions(program):
    channels = 100_003
    x, w = tenths(1, channels, 3, 9), np.ones((2, channels, 3, 8), np.float32)
    np.testing.assert_allclose(
        program(CONVOLUTION)(x=x, w=w), 24 * channels * float(x.flat[0]), rtol=TOLERANCE
    )


def test_winograd(program):
    channels = 200_003
    # The transform of a filter whose only weight is its first.
    points = np.outer([1, 0.5, 0.5, 0], [1, 0.5, 0.5, 0]).astype(np.float32)
    x, w = tenths(1, 3, 3, channels), np.tile(points.reshape(16, 1, 1), (1, channels, 1))
    np.testing.assert_allclose(program(WINOGRAD)(x=x, w=w), channels * float(x.flat[0]), rtol=TOLERANCE)


def check_attention(attend, lengths, depth, repeats=1):
    calls = []
    for length in lengths:
        # One query weighs all keys alike, and the other finds a new greatest score in every block.
        q, k = np.array([[0], [1]], np.float32), np.linspace(0, 3, length, dtype=np.float32)[:, None]
        calls.append((q, k, np.concatenate([tenths(length, 1), k], 1)))
    k = np.ones((2, depth), np.float32) * np.array([[1], [0.9]], np.float32)
    calls.append((np.full((2, depth), 10.1 / depth, np.float32), k, np.eye(2, dtype=np.float32)))
    for q, k, v in calls:
        q = np.tile(q, (repeats, 1))
        weights = np.exp(q.astype(float) @ k.astype(float).T)
        expected = weights @ v.astype(float) / weights.sum(1, keepdims=True)
        np.testing.assert_allclose(attend(q=q, k=k, v=v), expected, rtol=TOLERANCE)


@pytest.mark.parametrize("repeats", [1, 4], ids=["few queries", "many queries"])
def test_attention(program, repeats):
    check_attention(program(ATTENTION), [2, 4096, 4097, 8192, 3_000_001], 1_000_003, repeats)


def test_attention_on_a_gpu(gpu, program):
    check_attention(program(ATTENTION, "--target=sm_80"), [70, 9_000], 5_000)


def check_scatter_add(add, cases):
    for places, count in cases:
        base, at = np.ones((places, 2), np.float32), np.arange(count) % 2 * 2
        expected = base + np.bincount(at, minlength=places)[:, None] * float(np.float32(0.1))
        np.testing.assert_allclose(add(base=base, new=tenths(count, 2), at=at), expected, rtol=TOLERANCE)


def test_scatter_add(program):
    check_scatter_add(program(SCATTER), [(3, 200), (3, 5_000), (100_000, 2_000_000)])


def test_scatter_add_on_a_gpu(gpu, program):
    check_scatter_add(
        program(SCATTER, "--target=sm_80"), [(3, 0), (3, 200), (3, 40_000), (20, 6_000), (3, 200)]
    )


@pytest.mark.parametrize("axis", [0, 1])
def test_scatter_add_along_an_axis_on_a_gpu(gpu, program, axis):
    """Each thread has one line of the result, and must leave the others alone."""
    order = (lambda *pair: ", ".join(pair)) if axis == 0 else (lambda *pair: ", ".join(pair[::-1]))
    add = program(
        f"""
        !base = tensor<4x4xf32>
        !new = tensor<3x?xf32, #dyn.shape<[3, n]>>
        !at = tensor<3x?xi64, #dyn.shape<[3, n]>>
        func.func @main(%base: !base, %new: !new, %at: !at) -> !base {{
          %count = dyn.iota : tensor<3xi64>
          %column = dyn.reshape %count : tensor<3xi64> -> tensor<3x1xi64>
          %line = dyn.broadcast %column : tensor<3x1xi64> -> !at
          %y = dyn.scatter %new into %base[{order("%line", "%at")}] by add : (!new, !base, !at, !at) -> !base
          return %y : !base
        }}
        """,
        "--target=sm_80",
    )
    base, at = np.arange(16, dtype=np.float32).reshape(4, 4), np.arange(3 * 20_000).reshape(3, -1) % 3
    new, expected = tenths(*at.shape) * np.float32([[1], [2], [4]]), base.astype(float)
    np.add.at(expected.T if axis else expected, (np.arange(3)[:, None], at), new)
    np.testing.assert_allclose(add(base=base, new=new, at=at), expected, rtol=TOLERANCE)
