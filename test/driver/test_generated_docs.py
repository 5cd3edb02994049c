"""The pages that scripts/generate_docs.py writes are current."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import binaries

ROOT = Path(__file__).parents[2]


def check(*options):
    command = [sys.executable, ROOT / "scripts/generate_docs.py", "--check", *options]
    return subprocess.run(command, capture_output=True, text=True)


def test_the_pages_are_current():
    done = check()
    assert done.returncode == 0, done.stdout + done.stderr


def test_a_stale_page_is_noticed(tmp_path):
    entries = {"dialect-reference.md": "dist.move", "passes.md": "`fuse`", "options.md": "--ranks"}
    for name, entry in entries.items():
        shutil.copy(ROOT / "docs" / name, tmp_path)
        (tmp_path / name).write_text((tmp_path / name).read_text().replace(entry, "gone"))
    done = check("--docs", tmp_path)
    assert (done.returncode, done.stdout.count("is stale")) == (1, 3)


def test_each_op_has_an_example_that_parses(tmp_path):
    page = (ROOT / "docs/dialect-reference.md").read_text()
    program = re.search(r"```mlir\n(.*?)```", page, re.DOTALL)[1]
    rows = [line.split(" | ") for line in page.splitlines() if re.match(r"\| `(dyn|dist)\.", line)]
    examples = {cells[0].strip("|` ").split()[0]: cells[-1].strip("|` ") for cells in rows}
    assert len(examples) > 90 and all(f"{name} " in example for name, example in examples.items())
    programs = [program.replace("// The example goes here.", example) for example in examples.values()]
    (tmp_path / "examples.mlir").write_text("// -----\n".join(programs))
    printed = binaries.run("dynopt", tmp_path / "examples.mlir", "--split-input-file")
    assert printed.count("@main") == len(examples)
