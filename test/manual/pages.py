"""Finds the examples in the README and the manual."""

import os
import re
import shlex
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[2]
LLVM = os.environ.get("MLIR_SYS_220_PREFIX", "/usr/lib/llvm-22")
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]

_BLOCK = re.compile(
    r"^```(?P<language>\w*)\n(?P<fenced>(?:.*\n)*?)```|(?<=\n\n)(?P<indented>(?:    .*\n)+)", re.M
)
_OURS = re.compile(r"(\w+=\S* )*(dynopt|dynrun|dynshape|mpirun|cc -shared) ")


@dataclass(frozen=True)
class Page:
    path: Path

    def _blocks(self):
        return _BLOCK.finditer(self.path.read_text())

    def preamble(self):
        """The text before the first example, or None if there is none."""
        block = next(self._blocks(), None)
        return block and block.string[: block.start()]

    def code(self, language):
        return [block["fenced"] for block in self._blocks() if block["language"] == language]

    def lines(self):
        """Those of the blocks that are indented, or marked as shell."""
        blocks = [block["indented"] for block in self._blocks() if block["indented"]] + self.code("sh")
        return [line.strip() for block in blocks for line in block.replace("\\\n", " ").splitlines()]

    def commands(self):
        """The lines that run our tools, or build a plugin for them."""
        # The profiler is none of ours, and may be forbidden.
        lines = [line.replace("perf record ", "").replace(" && perf report", "") for line in self.lines()]
        return [line for line in lines if _OURS.match(line)]

    def words_of(self, program):
        """The arguments of each use of a program, in a block or in the text."""
        uses = self.lines() + re.findall(r"`([^`\n]+)`", self.path.read_text())
        commands = [command for line in uses if program in line for command in line.split("&&")]
        found = [re.match(rf"\s*(?:\w+=\S* )*{re.escape(program)}( .*|$)", command) for command in commands]
        return [shlex.split(use[1], comments=True) for use in found if use]


def pages_with(examples):
    """The pages for which `examples(page)` is not empty."""
    return [page for page in map(Page, PAGES) if examples(page)]
