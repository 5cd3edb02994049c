"""The C libraries, as a C host links them."""

import re
import subprocess
from pathlib import Path

import pytest

import binaries

HEADER = Path(__file__).resolve().parents[2] / "api/c/include/dynopt.h"
ROW_SUMS = """
func.func @main(%x: tensor<?x3xf32>) -> tensor<?xf32> {
  %sums = dyn.reduce add %x axes [1] : tensor<?x3xf32> -> tensor<?xf32>
  return %sums : tensor<?xf32>
}"""


def outcome(*command):
    done = subprocess.run(command, capture_output=True, text=True)
    return done.returncode, done.stdout, done.stderr


def printed(*command):
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def test_the_whole_interface_works_and_prints_nothing(build_c, tmp_path):
    assert outcome(build_c("test/embed/host.c", "dynopt_c"), tmp_path) == (0, "", "")


def test_the_example_runs_an_artifact(build_c, compile_model, tmp_path):
    (tmp_path / "sums.mlir").write_text(ROW_SUMS)
    artifact = compile_model(tmp_path / "sums.mlir", "--dim", "x[0]=max(4)")
    example = build_c("examples/c/run_artifact.c", "dynopt_rt")
    assert outcome(example, artifact, "3") == (0, "out0 [3] 6 15 24\n", "")
    assert outcome(example, artifact, "5") == (1, "", "error (input_shape): x[0] is 5, but its max is 4\n")
    assert "error (invalid_artifact)" in outcome(example, tmp_path / "sums.mlir", "1")[2]


def test_the_header_is_valid_cpp():
    assert outcome("c++", "-xc++", "-fsyntax-only", "-Wall", "-Wpedantic", HEADER) == (0, "", "")


@pytest.mark.parametrize("library", ["libdynopt_rt.so", "libdynopt_c.so"])
def test_a_library_exports_what_the_header_says(library):
    header = HEADER.read_text()
    if library == "libdynopt_rt.so":
        header = header[: header.index("---- Compiling")]
    declared = set(re.findall(r"^\w[^(\n]*\b(dynopt_\w+)\(", header, re.MULTILINE)) - {"dynopt_plugin_v1"}
    symbols = printed("nm", "--dynamic", "--defined-only", binaries.path_of(library))
    assert set(re.findall(r" T (dynopt_\w+)", symbols)) == declared


def test_only_the_full_library_has_llvm():
    def has_llvm(library):
        path = binaries.path_of(library)
        needed = [line.split()[0] for line in printed("ldd", path).splitlines()]
        with subprocess.Popen(["readelf", "--wide", "--symbols", path], stdout=subprocess.PIPE) as symbols:
            # Rust's own symbols may end in `.llvm.NUMBER`.
            is_linked_in = any(re.search(rb"_ZN4llvm|_ZN4mlir| LLVM[A-Z]", line) for line in symbols.stdout)
        return is_linked_in or any(re.search("LLVM|MLIR", name) for name in needed)

    assert has_llvm("libdynopt_c.so")
    assert not has_llvm("libdynopt_rt.so")
