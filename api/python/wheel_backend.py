"""Builds either wheel with maturin, and adds the executables that maturin will not put beside a library.

The table `tool.dynopt` of the wheel's `pyproject.toml` lists them.
"""

import json
import os
import shutil
import subprocess
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import maturin
from maturin import (  # noqa: F401 (these hooks need no change)
    build_sdist,
    get_requires_for_build_editable,
    get_requires_for_build_sdist,
    get_requires_for_build_wheel,
    prepare_metadata_for_build_editable,
    prepare_metadata_for_build_wheel,
)

Settings = Mapping[str, Any] | None

TOOLS = tomllib.loads(Path("pyproject.toml").read_text())["tool"]
# maturin packs this folder if it exists.
DATA = Path(f"{TOOLS['maturin']['module-name']}.data")

os.environ["MATURIN_NO_MISSING_BUILD_BACKEND_WARNING"] = "1"


def build_wheel(folder: str, config_settings: Settings = None, metadata_directory: str | None = None) -> str:
    arguments = maturin.get_maturin_pep517_args(config_settings)
    if not any(argument.startswith(("--compatibility", "--manylinux")) for argument in arguments):
        # This asks for the oldest manylinux that the code suits. By default a wheel for pip has no such tag.
        arguments = [*arguments, "--compatibility", "pypi"]
    with _commands(config_settings):
        return maturin.build_wheel(folder, {"maturin.build-args": arguments}, metadata_directory)


def build_editable(
    folder: str, config_settings: Settings = None, metadata_directory: str | None = None
) -> str:
    with _commands(config_settings):
        return maturin.build_editable(folder, config_settings, metadata_directory)


@contextmanager
def _commands(settings: Settings) -> Iterator[None]:
    executables = _build_commands(maturin.get_maturin_pep517_args(settings))
    scripts = DATA / "scripts"
    shutil.rmtree(DATA, ignore_errors=True)
    scripts.mkdir(parents=True)
    try:
        for executable in executables:
            subprocess.run(["strip", "-o", scripts / executable.name, executable], check=True)
        yield
    finally:
        shutil.rmtree(DATA)


def _build_commands(maturin_arguments: list[str]) -> list[Path]:
    if not shutil.which("cargo"):
        raise SystemExit("error: building dynopt needs Rust 1.95 or later, and cargo is not on PATH")
    if TOOLS["dynopt"].get("needs-llvm"):
        _find_llvm()
    words = [word for argument in maturin_arguments for word in argument.split("=", 1)]
    profile = words[words.index("--profile") + 1] if "--profile" in words else "release"
    command = ["cargo", "build", "--locked", "--bins", "--profile", profile]
    # With the extension among them, shared crates get the features of maturin's build, and compile once.
    packages = [*TOOLS["dynopt"]["commands"], TOOLS["dynopt"]["crate"]]
    command += ["--message-format=json-render-diagnostics", *(f"--package={name}" for name in packages)]
    messages = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout.splitlines()
    return [Path(path) for message in messages if (path := json.loads(message).get("executable"))]


def _find_llvm() -> None:
    """Tells each crate that binds LLVM where it is."""
    given = os.environ.get("MLIR_SYS_220_PREFIX")
    tools = [f"{given}/bin/llvm-config"] if given else ["llvm-config-22", "llvm-config"]
    for tool in filter(shutil.which, tools):
        version, prefix = subprocess.check_output([tool, "--version", "--prefix"], text=True).splitlines()
        if version.startswith("22.") and Path(prefix, "bin/mlir-tblgen").exists():
            for variable in ("MLIR_SYS_220_PREFIX", "TABLEGEN_220_PREFIX", "LLVM_SYS_221_PREFIX"):
                os.environ[variable] = prefix
            os.environ.setdefault("LIBCLANG_PATH", f"{prefix}/lib")
            return
    raise SystemExit(
        "error: building dynopt needs LLVM 22 with MLIR. Install the packages that README.md lists, or set "
        "MLIR_SYS_220_PREFIX to the folder that holds bin/llvm-config."
    )
