"""What the machine is, and what it can do."""

import subprocess
from pathlib import Path


class Peak:
    """Measures how fast some threads together multiply and add in f32, and read memory."""

    def __init__(self, threads: int, scratch: Path):
        self.command = [str(scratch / "peak"), str(threads)]
        flags = ["-O2", "-march=native", "-ffp-contract=fast", "-pthread"]
        subprocess.run(["cc", *flags, Path(__file__).with_name("peak.c"), "-o", self.command[0]], check=True)

    def gflops(self) -> float:
        return float(subprocess.run(self.command, check=True, capture_output=True).stdout)

    def gigabytes_a_second(self) -> float:
        return float(subprocess.run([*self.command, "read"], check=True, capture_output=True).stdout)


def cpu_field(name: str) -> str:
    fields = (line.partition(":") for line in Path("/proc/cpuinfo").read_text().splitlines())
    return next((value.strip() for key, _, value in fields if key.strip() == name), "")


def description() -> str:
    vectors = [
        name
        for flag, name in [("avx512f", "AVX-512"), ("avx2", "AVX2")]
        if flag in cpu_field("flags").split()
    ]
    family = cpu_field("cpu family")
    return ", ".join(filter(None, [cpu_field("model name"), family and f"family {family}", *vectors[:1]]))


def stolen_ticks() -> tuple[int, int]:
    """The time that the host of a virtual machine has taken from it so far, and all time."""
    ticks = [int(word) for word in Path("/proc/stat").read_text().split()[1:9]]
    return ticks[7], sum(ticks)
