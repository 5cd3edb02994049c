"""Each op's origins, from an export through every pass to messages and symbols."""

import inspect
import re
import subprocess

import numpy as np
import pytest
import torch

import binaries
import exports


class Gate(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.proj = torch.nn.Linear(8, 8)

    def forward(self, x):
        return torch.cond(x.sum() > 0, lambda x: self.proj(x).tanh(), lambda x: x.sin(), (x,))


class Model(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.table = torch.nn.Embedding(10, 8)
        self.gate = Gate()
        self.head = torch.nn.Linear(8, 4)

    def forward(self, ids):
        rows = self.table(ids)
        return self.head(self.gate(rows))


def line_of(code):
    lines, first = inspect.getsourcelines(Model)
    return f"{__file__}:{first + next(i for i, line in enumerate(lines) if code in line)}"


def save(folder, strict):
    shapes = {"ids": {0: torch.export.Dim("n")}}
    program = torch.export.export(Model(), (torch.tensor([1, 2, 3]),), dynamic_shapes=shapes, strict=strict)
    torch.export.save(program, folder / "model.pt2")
    return folder / "model.pt2"


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return save(tmp_path_factory.mktemp("origins"), strict=False)


def location_of(op, text):
    """The location of the first such op, with its aliases written out."""
    aliases = dict(re.findall(r"^(#loc\d*) = loc\((.*)\)$", text, re.MULTILINE))
    location = re.search(rf"{op} .*loc\((#loc\d*)\)$", text, re.MULTILINE)[1]
    while "#loc" in location:
        location = re.sub(r"#loc\d*", lambda alias: aliases[alias[0]], location)
    return location


def keep_origins(*arguments):
    return binaries.run("faulty-dynopt", *arguments, environment={"INSPECT": "origins"})


def test_an_op_in_a_branch_has_the_whole_stack(model, tmp_path):
    binaries.run("dynopt", save(tmp_path, strict=True), "-o", tmp_path / "saved.mlirbc")
    strict = binaries.run("dynopt", tmp_path / "saved.mlirbc", "--simplify", "--mlir-print-debuginfo")
    location = location_of("dyn.matmul", strict)
    assert re.search(r'"gate.proj"\("torch.nn.modules.linear.Linear"\).*"gate"\("[\w.]*Gate"\)', location)
    assert re.search(r'"ops".*"aten.linear.default".*"higher_order.cond"', location)
    assert '"<lambda>"' in location
    # PyTorch leaves the modules off such a node, so they are the branch's.
    location = location_of("dyn.tanh", binaries.run("dynopt", model, "--mlir-print-debuginfo"))
    assert re.search(r'"gate"\("[\w.]*Gate"\).*"aten.tanh.default".*"higher_order.cond"', location)


def test_each_pass_alone_keeps_origins(model):
    listed = binaries.run("dynopt", "--list-passes").split("Passes of MLIR")[0]
    passes = re.findall(r"^  (--\S+)", listed, re.MULTILINE)
    assert "--fuse" in passes
    for name in [*passes, "--cse"]:
        keep_origins(model, name)
    with pytest.raises(binaries.ToolError, match="an origin was lost"):
        keep_origins(model, "--forget")


@pytest.mark.parametrize(
    ("name", "form", "flags"),
    [
        ("minilm", "core", ["--match-norms"]),
        ("gpt2", "model", []),
        ("resnet", "model", []),
        ("experts", "model", []),
        ("llama", "core", ["--ranks=2", "--policy=tensor"]),
    ],
)
def test_a_compile_keeps_origins(name, form, flags):
    keep_origins(exports.pytorch_folder(name) / f"{form}.pt2", "--explain", *flags)


def test_an_op_takes_the_origins_of_one_layer():
    passes = ["--simplify", "--match-attention", "--fuse", "--mlir-print-debuginfo"]
    text = binaries.run("dynopt", exports.pytorch_folder("minilm") / "core.pt2", *passes)
    location = location_of("dyn.attention", text)
    assert '"aten._softmax.default"' in location
    assert set(re.findall(r"encoder\.layer\.(\d+)", location)) == {"0"}


def test_a_failed_check_names_the_users_line(model, tmp_path, compile_model, run_artifact):
    binaries.run("dynopt", model, "--mlir-print-debuginfo", "-o", tmp_path / "saved.mlir")
    for source in [model, tmp_path / "saved.mlir"]:
        # An artifact names no folder of the machine that built it.
        place = line_of("self.table(ids)").rpartition("/")[2]
        with pytest.raises(binaries.ToolError, match=re.escape(f"at {place}")):
            run_artifact(compile_model(source), {"ids": np.array([1, 10])})


def test_a_library_model_fails_at_the_users_line(tmp_path, compile_model, run_artifact):
    """This is also the round trip of a real model, with and without its origins."""
    first, (inputs, expected) = tmp_path / "first.mlir", exports.trace("minilm")[0]
    for flags in [[], ["--mlir-print-debuginfo"]]:
        binaries.run("dynopt", exports.pytorch_folder("minilm") / "model.pt2", *flags, "-o", first)
        assert binaries.run("dynopt", first, *flags) == first.read_text()
    artifact = compile_model(first)
    np.testing.assert_allclose(run_artifact(artifact, inputs)["out0"], np.load(expected)["out0"], atol=1e-4)
    arrays = dict(np.load(inputs))
    with pytest.raises(binaries.ToolError, match=r"out of range.*\n.*workloads\.py:\d+"):
        run_artifact(artifact, arrays | {"input_ids": arrays["input_ids"] + 10**6})


def test_kernels_are_named_after_their_source(model, tmp_path, compile_model):
    name = r"matmul_\d+_head_linear_test_origins_" + line_of("self.head(").rsplit(":", 1)[1]
    assert re.search(rf"\.entry {name}\(", binaries.run("dynopt", model, "--target=sm_80", "--emit=ptx"))
    artifact = compile_model(model)
    assert re.search(rf'"name": ?"{name}"'.encode(), artifact.read_bytes())
    np.savez(tmp_path / "in.npz", ids=np.array([1, 2]))
    environment = {"DYNOPT_CODE_DIR": str(tmp_path)}
    binaries.run("dynrun", artifact, "--input", tmp_path / "in.npz", environment=environment)
    [code] = tmp_path.glob("*.so")
    assert re.search(name, subprocess.run(["nm", code], check=True, capture_output=True, text=True).stdout)


def test_a_miscompiled_export_shrinks_to_its_fault(model, tmp_path):
    small, fault = tmp_path / "small.mlir", "--miscompile=op=dyn.gather"
    np.savez(tmp_path / "in.npz", ids=np.array([7, 2]))
    binaries.run("faulty-dynopt", model, fault, "--reduce", "--input", tmp_path / "in.npz", "-o", small)
    assert re.findall(r"= (dyn\.\w+)", small.read_text()) == ["dyn.weight", "dyn.gather"]
    assert '"small.mlir.safetensors"' in small.read_text()
    with pytest.raises(
        binaries.ToolError, match=f"(?s)differs from.*{re.escape(line_of('self.table(ids)'))}"
    ):
        binaries.run("faulty-dynopt", "--run-reproducer", small)
