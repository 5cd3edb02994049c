"""Makes the Python package importable from a plain `cargo build --workspace`, with no wheel."""

import os
import sys
import tomllib
from pathlib import Path

import binaries

ROOT = Path(__file__).resolve().parents[1]


def lay_out(folder: Path, with_compiler: bool = True) -> None:
    """Puts the package in an empty folder as an install would."""
    package = folder / "dynopt"
    package.mkdir()
    for source in (ROOT / "api/python/dynopt").iterdir():
        if source.suffix != ".so" and source.name != "__pycache__":
            (package / source.name).symlink_to(source)
    module, library = ("_native", "dynopt_python") if with_compiler else ("_runtime", "dynopt_python_rt")
    (package / f"{module}.abi3.so").symlink_to(binaries.path_of(f"lib{library}.so"))
    if with_compiler:
        _register_entry_points(folder)


def _register_entry_points(folder: Path) -> None:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    metadata = folder / "dynopt-0.dist-info"
    metadata.mkdir()
    (metadata / "METADATA").write_text("Metadata-Version: 2.1\nName: dynopt\nVersion: 0\n")
    with (metadata / "entry_points.txt").open("w") as file:
        for group, entries in project["entry-points"].items():
            print(
                f"[{group}]", *(f"{name} = {target}" for name, target in entries.items()), sep="\n", file=file
            )


def stage(folder: Path) -> None:
    """Installs the whole package in an empty folder, for this process and its children."""
    lay_out(folder)
    sys.path.insert(0, str(folder))
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(folder), os.environ.get("PYTHONPATH")]))
