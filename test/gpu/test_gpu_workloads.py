"""The workloads' PTX suits NVIDIA's assembler, and computes what eager PyTorch does."""

import numpy as np
import pytest

import accuracy
import binaries
import exports
import package
from commands import gpu_times
from gpu import ptxas
from workloads import WORKLOADS

# The smallest calls of each trace. Larger ones would take the stand-in minutes.
CALLS = {"minilm": [0, 1, 2], "llama": [0, 4], "gpt2": [0, 4], "resnet": [1], "experts": [0, 1, 2, 3]}


def model(name):
    return exports.pytorch_folder(name) / "model.pt2"


@pytest.mark.parametrize("target", ["sm_80", "sm_90"])
@pytest.mark.parametrize("name", WORKLOADS)
def test_ptx_assembles_without_spills(name, target, tmp_path):
    binaries.run("dynopt", model(name), "--target", target, "--emit=ptx", "-o", tmp_path / "model.ptx")
    kernels = ptxas.assemble(tmp_path / "model.ptx", target)
    assert any(kernel.startswith("matmul") and uses.shared_bytes > 0 for kernel, uses in kernels.items())
    assert {kernel: uses for kernel, uses in kernels.items() if uses.spilled_bytes} == {}


@pytest.mark.parametrize("name", WORKLOADS)
def test_matches_eager(name, gpu, compile_model, run_artifact):
    artifact = compile_model(model(name), "--target=sm_75")
    for inputs, expected in (exports.trace(name)[call] for call in CALLS[name]):
        assert not accuracy.mismatch(run_artifact(artifact, inputs), np.load(expected))


def test_a_bad_token_id_is_reported_and_not_read(gpu, compile_model, run_artifact):
    artifact = compile_model(model("gpt2"), "--target=sm_75")
    inputs = {"input_ids": np.array([[5, 2**40]]), "attention_mask": np.array([[1, 1]])}
    with pytest.raises(
        binaries.ToolError, match=f"exited with 1:\n.*index {2**40} in input_ids is out of range"
    ):
        run_artifact(artifact, inputs)


@pytest.mark.parametrize(("name", "sizes_from_data"), [("gpt2", 0), ("experts", 4)])
def test_the_host_waits_only_for_sizes_from_data(name, sizes_from_data, stand_in, compile_model):
    driver, call = stand_in(), ["--input", exports.trace(name)[1][0]]
    binaries.run("dynrun", compile_model(model(name), "--target=sm_80"), *call, "--then", *call)
    kinds = [event["event"] for event in driver.events()]
    launches = [position for position, kind in enumerate(kinds) if kind == "launch"]
    # The first call also sizes the buffers.
    second_call = kinds[launches[len(launches) // 2] : launches[-1]]
    assert second_call.count("sync") == sizes_from_data
    assert "allocate" not in second_call


def test_the_benchmark_checks_and_times_both_sides(gpu, tmp_path, monkeypatch):
    package.lay_out(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    [[row]] = gpu_times.compare([("experts", "f32")], gpu_times.Rules("cpu", inductor_seconds=1, shapes=1))
    assert row.shape == "1x256" and min(row.milliseconds[:2]) > 0
