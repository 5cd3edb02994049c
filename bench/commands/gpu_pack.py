"""Writes a folder that checks dynopt on any x86-64 Linux machine with an NVIDIA driver and Python."""

import argparse
import json
import re
import shutil
import tempfile
from pathlib import Path

import torch

import binaries
from arguments import UsageError
from gpu import cases, check
from gpu.cases import CASES, F32, Case
from gpu.check import write_tensors


def write_case(case: Case, folder: Path) -> None:
    model, dynamic = case.model(), torch.export.Dim.DYNAMIC
    shapes = {
        name: {number: dynamic for number, axis in enumerate(axes.split()) if axis.isalpha()}
        for name, axes in case.inputs.items()
    }
    example = case.arguments({dim: 8 * number for number, dim in enumerate(case.timed, 2)})
    exported = folder / "program.pt2"
    torch.export.save(torch.export.export(model, (), example, dynamic_shapes=shapes), exported)
    target = case.target or ("sm_75" if (case.accurate_as or case.dtype) == F32 else "sm_80")
    binaries.run("dynopt", exported, "-o", folder / "program.dynx", f"--target={target}", *case.options)
    exported.unlink()

    exact = case.model().double()
    for call, sizes in enumerate(case.checked):
        arguments = case.arguments(sizes)
        result = exact(**{name: x.double() if x.is_floating_point() else x for name, x in arguments.items()})
        write_tensors(folder / f"{call}.in.safetensors", arguments)
        rounded = result.to(case.dtype) if result.is_floating_point() else result
        write_tensors(folder / f"{call}.out.safetensors", {"out0": rounded})


def write(folder: Path) -> None:
    """The folder appears only once it is complete."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        staged, entries = Path(scratch) / "check", []
        for name, case in CASES.items():
            place = re.sub(r"\W+", "-", name)
            (staged / place).mkdir(parents=True)
            write_case(case, staged / place)
            entries.append(
                {"name": name, "folder": place, "calls": case.checked, "tolerance": case.tolerance}
            )
        (staged / "cases.json").write_text(json.dumps(entries, indent=1))
        shutil.copy(binaries.path_of("dynrun"), staged)
        shutil.copy(check.__file__, staged)
        (staged / "gpu").mkdir()
        shutil.copy(cases.__file__, staged / "gpu")
        (staged / "gpu/__init__.py").touch()
        staged.rename(folder)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, help="it must not exist yet")


def run(options: argparse.Namespace, _: Path) -> None:
    if options.folder.exists():
        raise UsageError(f"{options.folder} exists already")
    write(options.folder)
    print(f"Copy {options.folder} to a machine with a GPU, and run `python3 check.py` in it.")
