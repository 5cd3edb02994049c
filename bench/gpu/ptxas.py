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


def _run(package: str, tool: str, *arguments: object) -> subprocess.CompletedProcess[str]:
    found = distribution(package)
    path = next(found.locate_file(file) for file in found.files or [] if file.name == tool)
    done = subprocess.run([str(word) for word in (path, *arguments)], capture_output=True, text=True)
    if done.returncode != 0:
        raise ToolError(f"{tool} refused {arguments[-1]}:\n{done.stderr}")
    return done


def assemble(ptx: Path, target: str, output: Path = Path(os.devnull)) -> dict[str, Resources]:
    """The resources of each kernel, by name. A kernel's spills include those of the functions it calls."""
    done = _run(
        "nvidia-cuda-nvcc", "ptxas", "--verbose", f"--gpu-name={target}", "--output-file", output, ptx
    )

    def total(unit: str, report: str) -> int:
        return sum(map(int, re.findall(rf"(\d+) {unit}", report)))

    parts = re.split(r"Compiling entry function '(\w+)'", done.stderr)
    return {
        name: Resources(total("registers", report), total("bytes smem", report), total("bytes spill", report))
        for name, report in zip(parts[1::2], parts[2::2], strict=True)
    }


def main_loop(assembled: Path, kernel: str) -> list[str]:
    """The instructions of the first loop to end that uses tensor cores."""
    listing = _run("triton", "nvdisasm", "--print-code", assembled).stdout
    instructions: list[str] = []
    labels = {}
    for line in listing.split(f"\n.text.{kernel}:")[1].split("\n.text.")[0].splitlines():
        if label := re.match(r"(\.L\w+):", line):
            labels[label[1]] = len(instructions)
        elif instruction := re.match(r"\s+/\*\w+\*/\s+(.*);", line):
            instructions.append(instruction[1])
            jump = re.search(r"BRA .*\((\.L\w+)\)", line)
            loop = instructions[labels[jump[1]] :] if jump and jump[1] in labels else []
            if any("MMA" in each for each in loop):
                return loop
    raise ToolError(f"{kernel} has no loop on tensor cores")
