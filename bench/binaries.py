"""Runs the built command-line tools."""

import os
import subprocess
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


def run(tool: str, *arguments: object, environment: dict[str, str] | None = None) -> str:
    """What the tool prints. Any exit status but 0 is an error."""
    command = [str(word) for word in (path_of(tool), *arguments)]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | (environment or {}))
    if done.returncode != 0:
        raise ToolError(f"{' '.join(command)} exited with {done.returncode}:\n{done.stderr}")
    return done.stdout
