"""What the machine is, and what it can do."""

import subprocess
import tempfile
from pathlib import Path


def fma_peak(threads: int) -> float:
    """In f32 GFLOP/s."""
    with tempfile.TemporaryDirectory() as scratch:
        program, source = Path(scratch) / "peak", Path(__file__).with_name("peak.c")
        flags = ["-O2", "-march=native", "-ffp-contract=fast", "-pthread"]
        subprocess.run(["cc", *flags, source, "-o", program], check=True)
        return float(subprocess.run([program, str(threads)], check=True, capture_output=True).stdout)


def cpu_field(name: str) -> str:
    fields = (line.partition(":") for line in Path("/proc/cpuinfo").read_text().splitlines())
    return next((value.strip() for key, _, value in fields if key.strip() == name), "")


def stolen_ticks() -> tuple[int, int]:
    """The time that the host of a virtual machine has taken from it so far, and all time."""
    ticks = [int(word) for word in Path("/proc/stat").read_text().split()[1:9]]
    return ticks[7], sum(ticks)
