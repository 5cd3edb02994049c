"""The fixtures give a child process the driver that they promise."""

import subprocess
import sys

PROBE = """
import ctypes
cuda, version = ctypes.CDLL("libcuda.so.1"), ctypes.c_int()
print(cuda.cuInit(0), cuda.cuDriverGetVersion(ctypes.byref(version)), version.value)
context, address = ctypes.c_void_p(), ctypes.c_uint64()
cuda.cuDevicePrimaryCtxRetain(ctypes.byref(context), 0)
cuda.cuCtxSetCurrent(context)
cuda.cuMemAlloc_v2(ctypes.byref(address), ctypes.c_size_t(24))
"""


def probe():
    """The statuses of cuInit and cuDriverGetVersion, and the version."""
    done = subprocess.run([sys.executable, "-c", PROBE], capture_output=True, text=True, check=True)
    return [int(word) for word in done.stdout.split()]


def test_there_is_always_a_device(gpu):
    assert probe()[:2] == [0, 0]


def test_each_stand_in_has_its_own_settings_and_log(stand_in):
    absent = stand_in(no_device=True, driver_version=11040)
    assert probe() == [100, 0, 11040]
    present = stand_in()
    assert probe() == [0, 0, 13000]
    assert absent.events() == []
    assert present.events("allocate") == [{"event": "allocate", "bytes": 24}]
