"""Fixtures that give the tools a CUDA driver: the machine's own, or the stand-in of test/simulator."""

import ctypes
import functools
import itertools
import json
import os
from dataclasses import dataclass, field
from pathlib import Path

import pytest

import binaries

SETTINGS = {
    "capability",
    "driver_version",
    "memory",
    "devices",
    "no_device",
    "max_branches",
    "counts_conflicts",
    "nccl_version",
    "nccl_stalls",
}


@dataclass
class Driver:
    """`environment` is for the process that uses the driver. A real GPU needs none, and has no log."""

    environment: dict = field(default_factory=dict)
    log: Path | None = None

    def events(self, kind=None):
        """What the stand-in has logged so far, or only the events of one kind, such as "launch"."""
        events = [json.loads(line) for line in self.log.read_text().splitlines()]
        return [event for event in events if kind in (None, event["event"])]


@functools.cache
def has_real_gpu():
    try:
        cuda = ctypes.CDLL("libcuda.so.1")
    except OSError:
        return False
    count = ctypes.c_int()
    return cuda.cuInit(0) == 0 and cuda.cuDeviceGetCount(ctypes.byref(count)) == 0 and count.value > 0


def stand_in_library():
    # Both `cargo build` and `cargo test` leave it in deps.
    library = binaries.path_of("dynrun").parent / "deps" / "libdynopt_simulator.so"
    if not library.is_file():
        pytest.fail(f"{library} does not exist; run `cargo build --release --workspace`")
    return library


@pytest.fixture
def stand_in(tmp_path, monkeypatch):
    """stand_in(**settings) gives a Driver with an empty log. Tools that the test then runs use it."""
    numbers = itertools.count()
    inherited = os.environ.get("LD_LIBRARY_PATH")

    def stand_in(**settings):
        assert settings.keys() <= SETTINGS
        folder = tmp_path / f"cuda{next(numbers)}"
        folder.mkdir()
        # As on a machine with no development packages.
        for name in ["libcuda.so.1", "libnccl.so.2"]:
            (folder / name).symlink_to(stand_in_library())
        log = folder / "log.jsonl"
        log.touch()
        environment = {f"DYNOPT_SIM_{name.upper()}": str(int(value)) for name, value in settings.items()}
        environment["DYNOPT_SIM_LOG"] = str(log)
        (folder / "nccl").mkdir()
        environment["DYNOPT_SIM_NCCL"] = str(folder / "nccl")
        environment["LD_LIBRARY_PATH"] = f"{folder}:{inherited}" if inherited else str(folder)
        for name in SETTINGS:
            monkeypatch.delenv(f"DYNOPT_SIM_{name.upper()}", raising=False)
        for name, value in environment.items():
            monkeypatch.setenv(name, value)
        return Driver(environment, log)

    return stand_in


@pytest.fixture
def gpu(stand_in):
    """The machine's own driver if it has a GPU, or else the stand-in. Tools that the test runs use it."""
    return Driver() if has_real_gpu() else stand_in()
