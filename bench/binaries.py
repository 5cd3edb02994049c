"""Runs the built command-line tools."""

import os
import subprocess
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path


class ToolError(Exception):
    """A tool is missing or failed."""


def path_of(tool: str) -> Path:
    """The tool in $DYNOPT_BIN_DIR, or else in the release build."""
    target = Path(os.environ.get("CARGO_TARGET_DIR") or Path(__file__).resolve().parents[1] / "target")
    path = Path(os.environ.get("DYNOPT_BIN_DIR") or target / "release").resolve() / tool
    if not path.is_file():
        raise ToolError(f"{path} does not exist; run `cargo build --release`")
    return path


@dataclass
class Usage:
    printed: str
    seconds: float
    peak_bytes: int


def run(tool: str, *arguments: object, environment: dict[str, str] | None = None) -> str:
    """What the tool prints. Any exit status but 0 is an error."""
    return _checked([path_of(tool), *arguments], environment)


def measured(
    tool: str, *arguments: object, environment: dict[str, str] | None = None, launcher: Sequence[str] = ()
) -> Usage:
    """As `run`, with its cost. A child of Python would report Python's peak memory, hence GNU time."""
    with tempfile.NamedTemporaryFile("r") as kilobytes:
        command = ["time", "--format=%M", f"--output={kilobytes.name}", *launcher, path_of(tool), *arguments]
        start = time.perf_counter()
        printed = _checked(command, environment)
        return Usage(printed, time.perf_counter() - start, 1024 * int(kilobytes.read()))


def _checked(words: Sequence[object], environment: dict[str, str] | None) -> str:
    command = [str(word) for word in words]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | (environment or {}))
    if done.returncode != 0:
        raise ToolError(f"{' '.join(command)} exited with {done.returncode}:\n{done.stderr}")
    return done.stdout
