"""The examples of the README and the manual run as they are written.

Other tests run the `console` and `mlir` blocks, and `scripts/installs.sh` runs the commands that install.
`test_pages.py` checks those that would take hours.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import stand_ins
from pages import LLVM, ROOT, Page, pages_with

import binaries
import package
from mpi import mpirun

# What a Rust fragment takes for granted.
RUST_NAMES = """
#![allow(unused)]
use std::time::Duration;
use dynopt::*;
fn fragment(mut session: Session, inputs: Vec<Tensor>) -> Result<(), Box<dyn std::error::Error>> {
"""


def each(pages, is_quick=lambda page: True):
    marks = {True: [], False: [pytest.mark.sweep]}
    cases = [pytest.param(page, id=page.path.name, marks=marks[is_quick(page)]) for page in pages]
    return pytest.mark.parametrize("page", cases)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    stand_ins.write_files(folder)
    for name in "model.dynx", "model.mlir":
        binaries.run("dynopt", folder / "model.pt2", "-o", folder / name)
    for name in "classifier.pt2", "encoder.pt2", "decoder.dynx", "chat.dynx", "in.mlir":
        shutil.copy(folder / f"model{Path(name).suffix}", folder / name)
    return folder


@pytest.fixture
def run(page, files, tmp_path, gpu):
    """run(command) gives it to Bash, in a folder that has the files, with the tools and the package."""
    folder, packages = tmp_path / "user", tmp_path / "packages"
    shutil.copytree(files, folder)
    if (files / page.path.name).exists():
        shutil.copytree(files / page.path.name, folder, dirs_exist_ok=True)
    for name in "LICENSE", "api", "examples":
        (folder / name).symlink_to(ROOT / name)
    packages.mkdir()
    package.lay_out(packages)
    paths = [binaries.path_of("dynopt").parent, Path(sys.executable).parent, os.environ["PATH"]]
    environment = os.environ | {
        "PATH": os.pathsep.join(map(str, paths)),
        "PYTHONPATH": f"{packages}:{Path(__file__).parent}",
        "DYNOPT": str(ROOT),
        "DYNOPT_CACHE_DIR": str(tmp_path / "cache"),
    }

    def run(command, **texts):
        for name, text in texts.items():
            (folder / name).write_text(text)
        words = ["bash", "-eo", "pipefail", "-c", command]
        done = subprocess.run(words, cwd=folder, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, f"{command}\n{done.stderr}"

    return run


@each(pages_with(Page.commands), lambda page: not any("python" in command for command in page.commands()))
def test_commands(page, run):
    for command in page.commands():
        if "--reduce" in command:
            # Our model has no fault, so the command can only get as far as saying so.
            command = (
                f"({command} || true) 2>&1 | grep -E 'does not succeed on the whole|no fault to look for'"
            )
        run(re.sub("^mpirun", lambda _: shlex.join(mpirun()), command))


def python_without_a_gpu(page):
    return [code for code in page.code("python") if ".cuda()" not in code]


@pytest.mark.sweep
@each(pages_with(python_without_a_gpu))
def test_python(page, run):
    blocks = "\n".join(python_without_a_gpu(page))
    script = f"import stand_ins\nglobals().update(stand_ins.python_names({page.path.name!r}))\n{blocks}"
    run("python example.py", **{"example.py": script})


def rust_for_users(page):
    """The other blocks are parts of dynopt's own source, for `test_extending.py`."""
    return [] if page.path.name == "extending.md" else page.code("rust")


@pytest.mark.sweep
@each(pages_with(rust_for_users))
def test_rust(page, run):
    """A whole program is run, and a fragment is type-checked."""
    built = binaries.path_of("dynopt").parent
    crates = [
        f"--extern={name}={built}/lib{name}.rlib" for name in ("dynopt", "dynopt_cli", "dynopt_runtime")
    ]
    rustc = shlex.join(["rustc", "--edition=2024", f"-L{built}/deps", f"-L{LLVM}/lib", *crates, "example.rs"])
    for code in rust_for_users(page):
        if "fn main" in code:
            run(f"{rustc} && ./example model.mlir", **{"example.rs": code})
        else:
            run(f"{rustc} --crate-type=lib --emit=metadata", **{"example.rs": f"{RUST_NAMES}{code}Ok(()) }}"})


@pytest.mark.sweep
@each(pages_with(lambda page: any("int main" in code for code in page.code("c"))))
def test_c(page, run):
    [code] = [code for code in page.code("c") if "int main" in code]
    [command] = [line for line in page.lines() if line.startswith("cc square.c")]
    command = command.replace("$DYNOPT/target/release", shlex.quote(str(binaries.path_of("dynopt").parent)))
    run(f"{command} && ./a.out", **{"square.c": code})


@each([Page(ROOT / "docs/lit-tests.md")])
def test_the_lit_test(page, run):
    [text] = page.code("mlir")
    [command] = re.findall(r"// RUN: (.*)", text)
    run(f"PATH=$PATH:{LLVM}/bin; {command.replace('@file', 'test.mlir')}", **{"test.mlir": text})


@pytest.mark.sweep
@each([Page(ROOT / "docs/math.md")])
def test_fitting_the_polynomials_again_changes_nothing(page, run):
    [line] = [line for line in page.lines() if "fit_math.py" in line]
    command, output = line.split(" > ")
    run(f"cd $DYNOPT; {command} | diff - {output}")
