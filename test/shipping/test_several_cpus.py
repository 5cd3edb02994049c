"""One artifact for many machines, which QEMU stands in for."""

import json
import subprocess
import sys

import numpy as np
import pytest
import safetensors.numpy

import binaries
import package

# No width of a panel divides the columns, and the second product has a batch.
PROGRAM = """
!x = tensor<?x200xf32, #dyn.shape<[n, 200]>>
!h = tensor<?x330xf32, #dyn.shape<[n, 330]>>
!twice = tensor<2x?x330xf32, #dyn.shape<[2, n, 330]>>
!y = tensor<2x?x75xf32, #dyn.shape<[2, n, 75]>>
module attributes {dyn.weights = "weights.safetensors"} {
  func.func @main(%x: !x) -> !y {
    %a = dyn.weight "a" : tensor<200x330xf32>
    %b = dyn.weight "b" : tensor<2x330x75xf32>
    %h = dyn.matmul %x, %a : (!x, tensor<200x330xf32>) -> !h
    %t = dyn.tanh %h : !h
    %twice = dyn.broadcast %t : !h -> !twice
    %y = dyn.matmul %twice, %b : (!twice, tensor<2x330x75xf32>) -> !y
    return %y : !y
  }
}
"""
RANDOM = np.random.default_rng(0)
A, B, X = (RANDOM.standard_normal(shape, np.float32) / 10 for shape in [(200, 330), (2, 330, 75), (7, 200)])
EXPECTED = np.tanh(X @ A) @ B
ONLY_AVX2, ONLY_SSE4 = ["qemu-x86_64", "-cpu", "Haswell"], ["qemu-x86_64", "-cpu", "Nehalem"]


@pytest.fixture
def model(tmp_path):
    safetensors.numpy.save_file({"a": A, "b": B}, tmp_path / "weights.safetensors")
    np.save(tmp_path / "x.npy", X)
    (tmp_path / "model.mlir").write_text(PROGRAM)
    return tmp_path / "model.mlir"


def dynrun(machine, *arguments):
    return subprocess.run([*machine, binaries.path_of("dynrun"), *arguments], capture_output=True, text=True)


def result_on(machine, artifact):
    folder = artifact.parent
    done = dynrun(machine, artifact, "--input", folder / "x.npy", "--output", folder / "y.npy")
    assert done.returncode == 0, done.stderr
    return np.load(folder / "y.npy")


def described(artifact, machine=()):
    return json.loads(dynrun(machine, artifact, "--inspect=json").stdout)


def test_each_machine_runs_the_best_code_that_it_can(model, compile_model):
    artifact = compile_model(model, "--cpu=armv8-a,portable")
    for machine, cpu in [(ONLY_AVX2, "x86-64-v3"), (ONLY_SSE4, "x86-64-v2")]:
        assert described(artifact, machine)["chosen_cpu"] == cpu
        result = result_on(machine, artifact)
        np.testing.assert_allclose(result, EXPECTED, atol=1e-5)
        np.testing.assert_array_equal(result, result_on(machine, compile_model(model, f"--cpu={cpu}")))
    np.testing.assert_allclose(result_on([], artifact), EXPECTED, atol=1e-5)
    assert "for x86-64-v3 (this machine's choice)" in dynrun(ONLY_AVX2, artifact, "--inspect").stdout


@pytest.mark.parametrize(
    "options",
    [[], ["--products=bf16"], ["--quantize=int4", "--products=int8"], ["--ranks=2", "--policy=tensor"]],
)
def test_weights_are_stored_once(model, compile_model, options):
    def weight_bytes(cpus):
        ranks = described(compile_model(model, f"--cpu={cpus}", *options))["ranks"]
        return [rank["weight_bytes"] for rank in ranks]

    assert weight_bytes("x86-64-v3,neoverse-n1,x86-64-v4") == weight_bytes("x86-64-v4")


def test_inspecting_gives_the_formats_of_weights(model, compile_model):
    text = dynrun([], compile_model(model, "--quantize=int4", "--keep-float=b"), "--inspect").stdout
    for format in "int4 in blocks of", "scales: ", "f32 in panels: ":
        assert format in text


def test_a_refusal_names_the_flag_that_mends_it(model, compile_model):
    for cpus, reason in [
        ("x86-64-v4,x86-64-v3,armv8-a", "for x86-64-v3, and this CPU lacks avx, avx2"),
        ("portable-arm", "for aarch64, but this machine is x86_64"),
    ]:
        done = dynrun(ONLY_SSE4, compile_model(model, f"--cpu={cpus}"))
        assert done.returncode == 1
        assert reason in done.stderr
        assert "compile it with --cpu=x86-64-v2" in done.stderr
    with pytest.raises(binaries.ToolError, match="unknown CPU ``"):
        compile_model(model, "--cpu=x86-64-v3,")


def test_a_manifest_names_no_folder_of_this_machine(model, compile_model):
    text = json.dumps(described(compile_model(model, "--cpu=portable")))
    assert '"model.mlir:' in text
    assert model.parent.name not in text


def test_a_program_whose_weights_were_cut_again_saves_the_same_file(model, compile_model, tmp_path):
    artifact = compile_model(model, "--cpu=portable")
    package.lay_out(tmp_path, with_compiler=False)
    code = f"import dynopt; dynopt.load({str(artifact)!r}).save('copy.dynx')"
    subprocess.run([*ONLY_AVX2, sys.executable, "-c", code], cwd=tmp_path, check=True)
    assert (tmp_path / "copy.dynx").read_bytes() == artifact.read_bytes()


def test_halves_convert_exactly_on_a_cpu_without_f16c(tmp_path, compile_model, run_artifact):
    (tmp_path / "casts.mlir").write_text("""
    func.func @main(%h: tensor<?xf16>, %f: tensor<?xf32>) -> (tensor<?xf32>, tensor<?xf16>) {
      %wide = dyn.cast %h : tensor<?xf16> -> tensor<?xf32>
      %narrow = dyn.cast %f : tensor<?xf32> -> tensor<?xf16>
      return %wide, %narrow : tensor<?xf32>, tensor<?xf16>
    }""")
    halves = np.arange(1 << 16, dtype=np.uint16).view(np.float16)
    # Every tie between two halves, its neighbours, and floats of all sizes.
    ties = np.arange(1 << 20, dtype=np.uint32) << 12
    floats = np.concatenate([ties - 1, ties, ties + 1]).view(np.float32)
    artifact = compile_model(tmp_path / "casts.mlir", "--cpu=x86-64-v2")
    results = run_artifact(artifact, {"h": halves, "f": floats})
    with np.errstate(all="ignore"):
        for result, expected in [
            (results["out0"], halves.astype("f4")),
            (results["out1"], floats.astype("f2")),
        ]:
            np.testing.assert_array_equal(result, expected)
            np.testing.assert_array_equal(np.signbit(result), np.signbit(expected))
