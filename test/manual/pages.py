"""Finds the examples in the README and the manual."""

import re
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]

_BLOCK = re.compile(
    r"^```(?P<language>\w*)\n(?P<fenced>(?:.*\n)*?)```|(?<=\n\n)(?P<indented>(?:    .*\n)+)", re.M
)
_OURS = re.compile(r"(dynopt|dynrun|dynshape|mpirun|cc -shared) ")


@dataclass(frozen=True)
class Page:
    path: Path

    def _blocks(self):
        return _BLOCK.finditer(self.path.read_text())

    def code(self, language):
        return [block["fenced"] for block in self._blocks() if block["language"] == language]

    def lines(self):
        """Those of the blocks that are indented, or marked as shell."""
        blocks = [block["indented"] for block in self._blocks() if block["indented"]] + self.code("sh")
        return [line.strip() for block in blocks for line in block.replace("\\\n", " ").splitlines()]

    def commands(self):
        """The lines that run our tools, or build a plugin for them."""
        return [line for line in self.lines() if _OURS.match(line)]


def pages_with(examples):
    """The pages for which `examples(page)` is not empty."""
    return [page for page in map(Page, PAGES) if examples(page)]
