"""Rows that end inside a vector."""

import numpy as np

PROGRAM = """
func.func @main(%a: tensor<4x2xf16>, %b: tensor<2x3xf16>, %c: tensor<4x3xf16>) -> tensor<4x3xf16> {
  %0 = dyn.matmul %a, %b : (tensor<4x2xf16>, tensor<2x3xf16>) -> tensor<4x3xf16>
  %1 = dyn.max %0, %c : tensor<4x3xf16>
  return %1 : tensor<4x3xf16>
}
"""


def test_halves_are_packed_beside_unwritten_registers(gpu, tmp_path, compile_model, run_artifact):
    (tmp_path / "tails.mlir").write_text(PROGRAM)
    a, b = np.arange(8, dtype=np.float16).reshape(4, 2), np.arange(6, dtype=np.float16).reshape(2, 3)
    c = np.full((4, 3), 10, np.float16)
    results = run_artifact(compile_model(tmp_path / "tails.mlir", "--target=sm_80"), {"a": a, "b": b, "c": c})
    np.testing.assert_array_equal(results["out0"], np.maximum(a @ b, c))
