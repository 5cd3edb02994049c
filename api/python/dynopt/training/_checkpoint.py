"""A checkpoint is one safetensors file. Its header has what is no tensor, as JSON."""

import contextlib
import json
import os
import secrets
from typing import Any

from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file

from dynopt._errors import Error
from dynopt.training._optimizers import Tensors

KEY = "dynopt.training"
VERSION = 1

Path = str | os.PathLike[str]


def write(path: Path, tensors: Tensors, progress: dict[str, Any]) -> None:
    """Whatever stops it, the path has the old file or the whole new one."""
    target = os.path.realpath(path)
    folder, partial = os.path.dirname(target), f"{target}.{secrets.token_hex(4)}.partial"
    try:
        save_file(tensors, partial, {"format": "pt", KEY: json.dumps({"version": VERSION, **progress})})
        _flush(partial)
        os.replace(partial, target)
        _flush(folder)
    except (OSError, SafetensorError) as error:
        raise Error(f"cannot write {os.fspath(path)}: {error}", "io") from None
    finally:
        with contextlib.suppress(OSError):
            os.unlink(partial)


def _flush(path: str) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def read(path: Path) -> tuple[Tensors, dict[str, Any]]:
    try:
        with safe_open(path, "pt") as file:
            progress = json.loads((file.metadata() or {}).get(KEY, "null"))
            if not isinstance(progress, dict) or progress.get("version") != VERSION:
                raise ValueError("it is not a checkpoint that this version of dynopt wrote")
            return {name: file.get_tensor(name) for name in file.keys()}, progress  # noqa: SIM118
    except (OSError, SafetensorError, ValueError) as error:
        raise Error(f"cannot load {os.fspath(path)}: {error}", "io") from None
