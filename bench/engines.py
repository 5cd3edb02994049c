"""dynopt and its peers, behind one interface."""

import json
import os
import signal
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np

import accuracy
import binaries
import machine

# Each measurement makes about this many milliseconds of calls.
BUDGET_MS = 100
MIN_RUNS = 3
PEERS = {"eager": "eager", "inductor": "Inductor", "onnx": "ONNX Runtime", "openvino": "OpenVINO"}
# These read the model from an ONNX file.
ONNX_PEERS = ("onnx", "openvino")


class WrongResult(Exception):
    pass


class Timed(Protocol):
    def median_ms(self, inputs: Path, runs: int) -> float: ...


class Engine(Timed, Protocol):
    name: str

    def results(self, inputs: Path) -> dict[str, np.ndarray]: ...


def shape_of(inputs: Path) -> str:
    return "x".join(map(str, next(iter(np.load(inputs).values())).shape))


def check(engine: Engine, inputs: Path, expected: Path) -> None:
    if problem := accuracy.mismatch(engine.results(inputs), np.load(expected)):
        raise WrongResult(f"{engine.name} is wrong on {inputs}: {problem}")


def measure(engines: Sequence[Timed], inputs: Path, rounds: int) -> list[float]:
    """Each engine's best round. Engines take turns, and whatever else the machine does can only add time."""
    best = [engine.median_ms(inputs, MIN_RUNS) for engine in engines]
    for _ in range(rounds - 1):
        for number, engine in enumerate(engines):
            # A model with no counted products takes no time at the peak.
            runs = max(MIN_RUNS, round(BUDGET_MS / best[number])) if best[number] else MIN_RUNS
            best[number] = min(best[number], engine.median_ms(inputs, runs))
    return best


@dataclass
class AtPeak:
    """The time that some operations would take at the FMA peak, which moves with the clock speed."""

    peak: machine.Peak
    flops: int

    def median_ms(self, inputs: Path, runs: int) -> float:
        return self.flops / self.peak.gflops() / 1e6


@dataclass
class OnInputs:
    """An engine that has inputs of its own, so that calls of several shapes can take turns."""

    engine: Timed
    inputs: Path

    def median_ms(self, inputs: Path, runs: int) -> float:
        return self.engine.median_ms(self.inputs, runs)


class Dynopt:
    """Compiles a model with an empty cache. Each measurement is a process of `dynrun`."""

    name = "dynopt"

    def __init__(self, model: Path, threads: int, scratch: Path, *options: object):
        scratch.mkdir(exist_ok=True)
        self.artifact, self.threads, self.scratch = scratch / "model.dynx", threads, scratch
        self.launcher: list[str] = []
        empty_cache = {"DYNOPT_CACHE_DIR": str(scratch / "cache")}
        self.compile = binaries.measured(
            "dynopt", model, "-o", self.artifact, *options, environment=empty_cache
        )

    def _run(self, *options: object) -> binaries.Usage:
        return binaries.measured(
            "dynrun", self.artifact, "--threads", self.threads, *options, launcher=self.launcher
        )

    def results(self, inputs: Path) -> dict[str, np.ndarray]:
        self._run("--input", inputs, "--output", self.scratch / "out.npz")
        return dict(np.load(self.scratch / "out.npz"))

    def median_ms(self, inputs: Path, runs: int) -> float:
        return json.loads(self._run("--input", inputs, "--bench", runs).printed)["median_ms"]

    def in_one_process(self, calls: Sequence[Path]) -> tuple[list[dict[str, float]], int]:
        """The timings of each call, and the process's peak memory in bytes."""
        options = [word for inputs in calls for word in ("--then", "--input", inputs)]
        usage = self._run(*options[1:], "--bench", MIN_RUNS)
        return [json.loads(line) for line in usage.printed.splitlines()], usage.peak_bytes


class Peer:
    """Its process is stopped between requests, so that its spinning threads take nothing from the others."""

    def __init__(self, kind: str, model: object, threads: int, scratch: Path):
        self.name, self.output = PEERS[kind], scratch / f"{kind}.npz"
        # The first call at each shape, which includes any compile.
        self.first_seconds = 0.0
        self.last: dict[str, Any] = {}
        command = [sys.executable, str(Path(__file__).with_name("peers.py")), kind, str(model), str(threads)]
        settings = {"TORCHINDUCTOR_CACHE_DIR": str(scratch / "inductor"), "HF_HUB_DISABLE_PROGRESS_BARS": "1"}
        # Inductor keeps precompiled headers in the temporary folder.
        settings["TMPDIR"] = str(scratch)
        self.process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=os.environ | settings
        )
        self.process.send_signal(signal.SIGSTOP)

    def _ask(self, **request: object) -> dict[str, Any]:
        assert self.process.stdin and self.process.stdout
        self.process.send_signal(signal.SIGCONT)
        print(json.dumps(request, default=str), file=self.process.stdin, flush=True)
        answer = self.process.stdout.readline()
        self.process.send_signal(signal.SIGSTOP)
        if not answer:
            raise binaries.ToolError(f"{self.name} has failed")
        self.last = json.loads(answer)
        return self.last

    def results(self, inputs: Path) -> dict[str, np.ndarray]:
        self.first_seconds += self._ask(inputs=inputs, output=self.output)["seconds"]
        return dict(np.load(self.output))

    def median_ms(self, inputs: Path, runs: int) -> float:
        return self._ask(inputs=inputs, runs=runs)["median_ms"]

    def close(self) -> None:
        self.process.send_signal(signal.SIGCONT)
        self.process.communicate()
