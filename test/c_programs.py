"""Fixtures that build C programs and plugins against the header and the built libraries."""

import subprocess
from pathlib import Path

import pytest

import binaries

ROOT = Path(__file__).resolve().parents[1]


@pytest.fixture(scope="session")
def build_c(tmp_path_factory):
    """build_c(source, library) gives a program, or with no library a plugin. `source` starts at the root."""

    def build_c(source, library=None):
        built = tmp_path_factory.mktemp("c") / "built"
        command = ["cc", "-std=c99", "-Wall", "-Wextra", "-Wpedantic", "-Werror", f"-I{ROOT}/api/c/include"]
        command += [ROOT / source, "-o", built]
        if library:
            folder = binaries.path_of(f"lib{library}.so").parent
            command += [f"-L{folder}", f"-Wl,-rpath,{folder}", f"-l{library}", "-pthread"]
        else:
            command += ["-shared", "-fPIC"]
        subprocess.run(command, check=True)
        return built

    return build_c


@pytest.fixture(scope="session")
def plugins(build_c):
    """The options that give a tool every op of the example and of the tests."""
    sources = ["examples/c/plugin.c", "test/embed/plugin.c"]
    return [word for source in sources for word in ("--plugin", build_c(source))]
