"""What the driver does with a .pt2 file besides compiling it."""

import subprocess

import numpy as np
import pytest
import torch

import binaries


class Model(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.linear = torch.nn.Linear(8, 24)

    def forward(self, x):
        return torch.sigmoid(self.linear(x))


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    """The file, an input with another batch size, and its result."""
    torch.manual_seed(0)
    model, path = Model().eval(), tmp_path_factory.mktemp("export") / "model.pt2"
    shapes = {"x": {0: torch.export.Dim("batch", max=64)}}
    torch.export.save(torch.export.export(model, (torch.randn(3, 8),), dynamic_shapes=shapes), path)
    x = torch.randn(8, 8)
    return path, {"x": x.numpy()}, model(x).detach().numpy()


@pytest.mark.parametrize("name", ["saved.mlir", "saved.mlirbc"])
@pytest.mark.parametrize("passes", [[], ["--pack-weights", "--fuse"]])
def test_saved_ir_compiles_with_its_weights(exported, name, passes, tmp_path, compile_model, run_artifact):
    path, inputs, expected = exported
    binaries.run("dynopt", path, *passes, "-o", tmp_path / name)
    assert (tmp_path / f"{name}.safetensors").exists() == bool(passes)
    result = run_artifact(compile_model(tmp_path / name), inputs)
    np.testing.assert_allclose(result["out0"], expected, atol=1e-6)


def test_text_parses_back_to_itself(exported, tmp_path):
    text = binaries.run("dynopt", exported[0], "--mlir-print-debuginfo")
    (tmp_path / "saved.mlir").write_text(text)
    assert binaries.run("dynopt", tmp_path / "saved.mlir", "--mlir-print-debuginfo") == text


def test_standard_input_keeps_its_weights(exported, tmp_path, compile_model, run_artifact):
    path, inputs, expected = exported
    command = [binaries.path_of("dynopt"), "-", "-o", tmp_path / "saved.mlir"]
    subprocess.run(command, input=path.read_bytes(), check=True)
    result = run_artifact(compile_model(tmp_path / "saved.mlir"), inputs)
    np.testing.assert_allclose(result["out0"], expected, atol=1e-6)


def test_a_constraint_may_rule_out_the_example(exported, compile_model, run_artifact):
    path, inputs, expected = exported
    artifact = compile_model(path, "--dim", "x[0]=mul(4)")
    np.testing.assert_allclose(run_artifact(artifact, inputs)["out0"], expected, atol=1e-6)
    with pytest.raises(binaries.ToolError, match="multiple of 4"):
        run_artifact(artifact, {"x": inputs["x"][:3]})


def test_static_means_the_example_size(exported, compile_model, run_artifact):
    path, inputs, expected = exported
    artifact = compile_model(path, "--dim", "x[0]=static")
    np.testing.assert_allclose(
        run_artifact(artifact, {"x": inputs["x"][:3]})["out0"], expected[:3], atol=1e-6
    )
    with pytest.raises(binaries.ToolError, match="must be 3"):
        run_artifact(artifact, inputs)


def test_the_export_is_never_overwritten(exported):
    with pytest.raises(binaries.ToolError, match="will not overwrite"):
        binaries.run("dynopt", exported[0], "-o", exported[0])
