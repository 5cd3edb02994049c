"""Following docs/extending.md in a copy of the source gives ops, an option and a pass that work."""

import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from pages import LLVM, ROOT, Page

import binaries

PAGE = Page(ROOT / "docs/extending.md")
SYNTAX = "dialects/tablegen/DynOps.td"
SMOOTH = """
!x = tensor<?x?xf32, #dyn.shape<[m, n]>>
func.func @main(%x: !x) -> !x {
  %squares = dyn.square %x : !x
  %smooth = dyn.smooth %squares decay 0.5 : !x -> !x
  %y = dyn.neg %smooth : !x
  return %y : !x
}
"""


class Source:
    def __init__(self, folder):
        self.folder = folder
        listed = subprocess.check_output(["git", "ls-files", "-z"], cwd=ROOT, text=True)
        for name in listed.split("\0")[:-1]:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
        # This saves building the outside crates again.
        built, copy = binaries.path_of("dynopt").parent, folder / "target/release"
        copy.mkdir(parents=True)
        parts = [built / name for name in (".fingerprint", "build", "deps")]
        subprocess.run(["cp", "-a", "--reflink=auto", *parts, copy], check=True)

    def append(self, name, text):
        with open(self.folder / name, "a") as file:
            print(text, file=file)

    def insert(self, name, after, text):
        """Puts the text after the first match of a pattern."""
        old = (self.folder / name).read_text()
        new, count = re.subn(after, lambda found: f"{found[0]}\n{text}", old, count=1, flags=re.S)
        assert count == 1, f"{name} has no {after}"
        (self.folder / name).write_text(new)

    def run(self, command):
        built = self.folder / "target"
        settings = {
            "CARGO_TARGET_DIR": str(built),
            "PATH": f"{built}/release:{LLVM}/bin:{os.environ['PATH']}",
        }
        words = ["bash", "-eo", "pipefail", "-c", command]
        return subprocess.check_output(words, cwd=self.folder, env=os.environ | settings, text=True)


def quoted(start):
    """The first piece of code in the page's text that starts so."""
    return re.search(f"`({re.escape(start)}[^`]*)`", PAGE.path.read_text())[1]


def follow_the_page(source):
    handler, entry, definition, kernels, arm, option, code_of_pass, listing = PAGE.code("rust")
    source.insert("import/src/aten/activations.rs", r'op\("silu", [^\n]*', handler.replace("silu", "swish"))

    source.append(SYNTAX, *PAGE.code("tablegen"))
    source.insert("dialects/src/ops/mod.rs", "pure {", entry)
    source.append("dialects/src/ops/mod.rs", "mod smooth;")
    source.append("dialects/src/ops/smooth.rs", definition)
    source.append("lowering/src/kernels/smooth.rs", kernels)
    source.insert("lowering/src/kernels/mod.rs", r"fn emit_body.*?match [^\n]*", arm)
    source.append("lowering/src/kernels/mod.rs", "mod smooth;")
    source.insert("lowering/src/kernels/elements.rs", "// An anchor's kernel[^\n]*", "Kind::Smooth { .. } |")

    source.append(SYNTAX, quoted("def Dyn_SquareOp"))
    source.insert("dialects/src/ops/map_fn.rs", "pub enum MapFn {", "Square,")
    for name in "dialects/src/ops/map_fn.rs", "lowering/src/math/mod.rs":
        source.insert(name, "fn on_floats.*?match function {", quoted("MapFn::Square =>"))

    source.insert("options/src/table.rs", "declare_options! {", option)

    source.append("passes/src/match_squares.rs", code_of_pass)
    source.append("passes/src/lib.rs", quoted("mod match_squares") + quoted("pub use match_squares"))
    source.insert("api/src/pipeline.rs", r"static ON_REQUEST[^\n]*", listing)
    source.append("test/lit/passes/match-squares.mlir", *PAGE.code("mlir"))


@pytest.mark.sweep
def test_the_worked_examples(tmp_path, gpu):
    source = Source(tmp_path / "source")
    follow_the_page(source)
    source.run("cargo build --release --locked --workspace --bins")

    x = np.random.default_rng(0).standard_normal((3, 70), np.float32)
    expected = [-np.convolve(row * row, 0.5 ** np.arange(len(row)))[: len(row)] for row in x]
    np.save(source.folder / "x.npy", x)
    source.append("smooth.mlir", SMOOTH)
    run = "-o smooth.dynx; dynrun smooth.dynx"
    for way in "--interpret", f"--no-winograd {run}", f"--target=sm_80 {run}":
        output = "-o" if way == "--interpret" else "--output"
        source.run(f"rm -f y.npy; dynopt smooth.mlir {way} --input x.npy {output} y.npy")
        np.testing.assert_allclose(np.load(source.folder / "y.npy"), expected, rtol=1e-5)

    test = "test/lit/passes/match-squares.mlir"
    for command in re.findall("// RUN: (.*)", (source.folder / test).read_text()):
        source.run(command.replace("@file", test))
    shutil.rmtree(source.folder)
