"""The debugging manual keeps up with the pipeline."""

import re
from pathlib import Path

import binaries


def test_it_says_of_each_pass_whether_bisection_counts_it():
    passes = re.findall(r"^  --([\w-]+)", binaries.run("dynopt", "--list-passes").split("\n\n")[0], re.M)
    manual = (Path(__file__).parents[2] / "docs/debugging.md").read_text()
    section = manual.split("## Bisecting")[1].split("\n## ")[0]
    assert [name for name in passes[: passes.index("lower-to-llvm")] if f"`{name}`" not in section] == []
