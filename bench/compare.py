"""Times dynopt and ONNX Runtime side by side on the workloads, after checking both against eager PyTorch."""

import argparse
import statistics
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import accuracy
import binaries
import exports
from engines import Dynopt, Engine, OnnxRuntime
from workloads import WORKLOADS

# Each measurement makes about this many milliseconds of calls.
BUDGET_MS = 300
MIN_RUNS = 3


class WrongResult(Exception):
    pass


def check(engine: Engine, inputs: Path, expected: Path) -> None:
    if problem := accuracy.mismatch(engine.results(inputs), np.load(expected)):
        raise WrongResult(f"{engine.name} is wrong on {inputs}: {problem}")


def measure(engines: Sequence[Engine], inputs: Path, rounds: int) -> list[float]:
    """Each engine's median over the rounds. Engines take turns, so that a drifting machine affects all."""
    slowest = max(engine.median_ms(inputs, 1) for engine in engines)
    runs = max(MIN_RUNS, round(BUDGET_MS / slowest))
    times = [[engine.median_ms(inputs, runs) for engine in engines] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def print_row(label: str, ours: float, theirs: float) -> None:
    print(f"  {label:<16}{ours:>12.3f}{theirs:>18.3f}{theirs / ours:>9.2f}x", flush=True)


def compare(name: str, threads: int, rounds: int) -> float:
    """Prints one model's table, and returns how many times as fast as ONNX Runtime dynopt is."""
    onnx = OnnxRuntime(exports.onnx_model(name), threads)
    with tempfile.TemporaryDirectory() as scratch:
        dynopt = Dynopt(exports.pytorch_folder(name) / "model.pt2", threads, Path(scratch))
        print(f"\n{name}: {threads} threads, cold compile {dynopt.compile_seconds:.2f} s")
        print(f"  {'shape':<16}{'dynopt ms':>12}{'ONNX Runtime ms':>18}{'speed-up':>10}")
        rows = []
        for inputs, expected in exports.trace(name):
            check(dynopt, inputs, expected)
            check(onnx, inputs, expected)
            rows.append(measure([dynopt, onnx], inputs, rounds))
            shape = next(iter(np.load(inputs).values())).shape
            print_row("x".join(map(str, shape)), *rows[-1])
    ours, theirs = (statistics.geometric_mean(column) for column in zip(*rows, strict=True))
    print_row("geometric mean", ours, theirs)
    return theirs / ours


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/bench.sh", description=__doc__)
    parser.add_argument("models", nargs="*", metavar="MODEL", help=f"{', '.join(WORKLOADS)} (default: all)")
    parser.add_argument("--threads", type=int, default=2, help="for both sides (default: 2)")
    parser.add_argument("--rounds", type=int, default=3, help="measurements of each shape (default: 3)")
    options = parser.parse_args()
    if unknown := [name for name in options.models if name not in WORKLOADS]:
        parser.error(f"no model called {', '.join(unknown)}; there are {', '.join(WORKLOADS)}")
    if min(options.threads, options.rounds) < 1:
        parser.error("--threads and --rounds must be at least 1")

    speedups, failed = [], False
    for name in options.models or WORKLOADS:
        try:
            speedups.append(compare(name, options.threads, options.rounds))
        except (WrongResult, binaries.ToolError) as error:
            print(f"error: {name}: {error}", file=sys.stderr)
            failed = True
    if len(speedups) > 1 and not failed:
        print(f"\nspeed-up over all {len(speedups)} models: {statistics.geometric_mean(speedups):.2f}x")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
