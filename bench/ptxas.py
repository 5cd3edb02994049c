"""Assembles PTX with NVIDIA's `ptxas`, which needs no GPU, and reports what each kernel uses."""

import os
import re
import subprocess
from dataclasses import dataclass
from importlib.metadata import distribution
from pathlib import Path

from binaries import ToolError


@dataclass
class Resources:
    registers: int
    shared_bytes: int
    spilled_bytes: int


def assemble(ptx: Path, target: str) -> dict[str, Resources]:
    """The resources of each kernel, by name. A kernel's spills include those of the functions it calls."""
    package = distribution("nvidia-cuda-nvcc")
    ptxas = next(package.locate_file(file) for file in package.files or [] if file.name == "ptxas")
    command = [str(ptxas), "--verbose", f"--gpu-name={target}", "--output-file", os.devnull, str(ptx)]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode != 0:
        raise ToolError(f"ptxas refused {ptx}:\n{done.stderr}")

    def total(unit: str, report: str) -> int:
        return sum(map(int, re.findall(rf"(\d+) {unit}", report)))

    parts = re.split(r"Compiling entry function '(\w+)'", done.stderr)
    return {
        name: Resources(total("registers", report), total("bytes smem", report), total("bytes spill", report))
        for name, report in zip(parts[1::2], parts[2::2], strict=True)
    }
