"""Weights of half floats stay half in the artifact, and give the results of their f32 values."""

import numpy as np
import pytest
import torch
from safetensors.torch import save_file

VOCABULARY, WIDTH = 1001, 530

TIED = f"""
!table = tensor<{VOCABULARY}x{WIDTH}xHALF>
!ids = tensor<?xi64, #dyn.shape<[n]>>
module attributes {{dyn.weights = "table.safetensors"}} {{
  func.func @main(%ids: !ids) -> tensor<?x{VOCABULARY}xf32> {{
    %table = dyn.weight "table" : !table
    %rows = dyn.gather %table[%ids] : (!table, !ids) -> tensor<?x{WIDTH}xHALF>
    %x = dyn.cast %rows : tensor<?x{WIDTH}xHALF> -> tensor<?x{WIDTH}xf32>
    %wide = dyn.cast %table : !table -> tensor<{VOCABULARY}x{WIDTH}xf32>
    %w = dyn.transpose %wide [1, 0] : tensor<{VOCABULARY}x{WIDTH}xf32> -> tensor<{WIDTH}x{VOCABULARY}xf32>
    %y = dyn.matmul %x, %w
        : (tensor<?x{WIDTH}xf32>, tensor<{WIDTH}x{VOCABULARY}xf32>) -> tensor<?x{VOCABULARY}xf32>
    return %y : tensor<?x{VOCABULARY}xf32>
  }}
}}
"""


@pytest.mark.parametrize(("name", "dtype"), [("bf16", torch.bfloat16), ("f16", torch.float16)])
@pytest.mark.parametrize("target", ["--cpu=native", "--cpu=x86-64-v3", "--cpu=x86-64", "--target=sm_80"])
def test_a_tied_table_is_stored_once(name, dtype, target, gpu, tmp_path, compile_model, run_artifact):
    # Sums of these are exact in f32.
    table = torch.randint(-60, 60, (VOCABULARY, WIDTH), generator=torch.Generator().manual_seed(0)) / 8
    save_file({"table": table.to(dtype)}, tmp_path / "table.safetensors")
    (tmp_path / "tied.mlir").write_text(TIED.replace("HALF", name))
    artifact = compile_model(tmp_path / "tied.mlir", target)
    assert artifact.stat().st_size < 1.2 * 2 * table.numel()
    for count in [1] if "sm" in target else [0, 1, 7, 100]:
        ids = np.arange(count) * 37 % VOCABULARY
        np.testing.assert_array_equal(run_artifact(artifact, {"ids": ids})["out0"], table[ids] @ table.T)


@pytest.mark.parametrize(("name", "dtype"), [("f32", torch.float32), ("bf16", torch.bfloat16)])
@pytest.mark.parametrize("cpu", ["native", "x86-64-v3"])
def test_a_tied_table_is_rounded_with_its_product(name, dtype, cpu, tmp_path, compile_model, run_artifact):
    # Rounding takes the small part away again.
    whole = torch.randint(1, 60, (VOCABULARY, WIDTH), generator=torch.Generator().manual_seed(0)) / 8
    save_file({"table": (whole + 2**-14).to(dtype)}, tmp_path / "table.safetensors")
    (tmp_path / "tied.mlir").write_text(TIED.replace("HALF", name))
    artifact = compile_model(tmp_path / "tied.mlir", f"--cpu={cpu}", "--products=bf16")
    assert artifact.stat().st_size < 1.2 * 2 * whole.numel()
    for count in [1, 2, 5, 8, 100]:
        ids = np.arange(count) * 37 % VOCABULARY
        np.testing.assert_array_equal(run_artifact(artifact, {"ids": ids})["out0"], whole[ids] @ whole.T)
