"""Runs artifacts, and kernels that other compilers made, on the stand-in for the CUDA driver."""

import ctypes
import json
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import binaries

MAX_DYNAMIC_SHARED_BYTES = 8  # the function attribute's code
SECTOR_BYTES = 32

Launch = dict[str, Any]


@dataclass
class Kernel:
    """It takes its tensors' addresses, its sizes as 32-bit integers, and two unused pointers."""

    name: str
    ptx: str
    grid: tuple[int, int]
    threads: int
    shared_bytes: int
    sizes: list[int]


@contextmanager
def _installed(launches: list[Launch]) -> Iterator[Path]:
    """A copy of the library, which shares no state with one that is loaded already. Fills `launches`."""
    with tempfile.TemporaryDirectory() as folder:
        library, log = Path(folder) / "libcuda.so.1", Path(folder) / "log.jsonl"
        shutil.copy(binaries.path_of("deps/libdynopt_simulator.so"), library)
        settings = {"LD_LIBRARY_PATH": folder, "DYNOPT_SIM_LOG": str(log), "DYNOPT_SIM_COUNTS_CONFLICTS": "1"}
        with mock.patch.dict(os.environ, settings):
            yield library
        launches += (event for event in map(json.loads, log.read_text().splitlines()) if "kernel" in event)


def run_artifact(*arguments: object) -> list[Launch]:
    """Runs dynrun with these arguments, and gives what was logged of each launch."""
    launches: list[Launch] = []
    with _installed(launches):
        binaries.run("dynrun", *arguments)
    return launches


def run_kernel(kernel: Kernel, operands: list[np.ndarray], result: np.ndarray) -> Launch:
    """Fills `result`, and gives what was logged of the launch."""
    launches: list[Launch] = []
    with _installed(launches) as path:
        library = ctypes.CDLL(str(path))

        def call(name: str, *arguments: object) -> None:
            if status := library[name](*arguments):
                raise binaries.ToolError(f"{name} failed with CUDA error {status}")

        def made_by(name: str, *arguments: object) -> ctypes.c_void_p:
            handle = ctypes.c_void_p()
            call(name, ctypes.byref(handle), *arguments)
            return handle

        call("cuInit", 0)
        call("cuCtxPushCurrent_v2", made_by("cuDevicePrimaryCtxRetain", 0))
        module = made_by("cuModuleLoadData", kernel.ptx.encode())
        function = made_by("cuModuleGetFunction", module, kernel.name.encode())
        call("cuFuncSetAttribute", function, MAX_DYNAMIC_SHARED_BYTES, kernel.shared_bytes)
        addresses = [made_by("cuMemAlloc_v2", ctypes.c_size_t(array.nbytes)) for array in [*operands, result]]
        for address, array in zip(addresses, operands, strict=False):
            call("cuMemcpyHtoD_v2", address, array.tobytes(), ctypes.c_size_t(array.nbytes))
        words = [*addresses, *map(ctypes.c_int, kernel.sizes), ctypes.c_void_p(), ctypes.c_void_p()]
        pointers = (ctypes.c_void_p * len(words))(*map(ctypes.addressof, words))
        shape = [*kernel.grid, 1, kernel.threads, 1, 1]
        call("cuLaunchKernel", function, *shape, kernel.shared_bytes, None, pointers, None)
        call(
            "cuMemcpyDtoH_v2",
            ctypes.c_void_p(result.ctypes.data),
            addresses[-1],
            ctypes.c_size_t(result.nbytes),
        )
        call("cuDevicePrimaryCtxRelease_v2", 0)
    return launches[0]
