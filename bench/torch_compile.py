"""Checks the workloads through torch.compile against eager PyTorch, and times what Python adds to dynrun."""

import argparse
import os
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import torch

import accuracy
import exports
import package
from engines import Dynopt, WrongResult, measure
from timing import median_ms
from workloads import WORKLOADS

COLUMNS = ("dynrun ms", "dynopt.load ms", "torch.compile ms")


@dataclass
class InProcess:
    """A call that is already bound to its inputs."""

    call: Callable[[], object]

    def median_ms(self, inputs: Path, runs: int) -> float:
        return median_ms(self.call, runs)


def print_row(label: str, times: list[float]) -> None:
    added = "".join(f"{each:>18.3f}{each - times[0]:>+9.3f}" for each in times[1:])
    print(f"  {label:<16}{times[0]:>10.3f}{added}", flush=True)


def run(name: str, threads: int, rounds: int, scratch: Path) -> None:
    import dynopt

    dynopt.reset()
    torch.manual_seed(0)
    model = WORKLOADS[name]().model.eval()
    optimized = torch.compile(model, backend="dynopt", dynamic=True, fullgraph=True, options={"strict": True})
    calls = [(inputs, dict(np.load(inputs))) for inputs, _ in exports.trace(name)]
    start = time.perf_counter()
    for inputs, arrays in calls:
        tensors = [*map(torch.from_numpy, arrays.values())]
        if problem := accuracy.mismatch(
            {"out": optimized(*tensors).numpy()}, {"out": model(*tensors).numpy()}
        ):
            raise WrongResult(f"torch.compile is wrong on {inputs}: {problem}")
    print(
        f"\n{name}: matches eager with no op left to PyTorch, in {time.perf_counter() - start:.0f} s",
        flush=True,
    )
    if rounds == 0:
        return

    dynrun = Dynopt(exports.pytorch_folder(name) / "model.pt2", threads, scratch)
    loaded = dynopt.load(dynrun.artifact, threads=threads)
    print(f"  {'shape':<16}{COLUMNS[0]:>10}" + "".join(f"{column:>18}{'added':>9}" for column in COLUMNS[1:]))
    rows = []
    for inputs, arrays in calls:
        # Copies, so that they are aligned as PyTorch's own tensors are.
        tensors = [torch.tensor(array) for array in arrays.values()]
        from_python = InProcess(partial(loaded, **arrays)), InProcess(partial(optimized, *tensors))
        rows.append(measure([dynrun, *from_python], inputs, rounds))
        print_row("x".join(map(str, tensors[0].shape)), rows[-1])
    print_row("geometric mean", [statistics.geometric_mean(column) for column in zip(*rows, strict=True)])


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/torch_compile.sh", description=__doc__)
    parser.add_argument("models", nargs="*", metavar="MODEL", help=f"{', '.join(WORKLOADS)} (default: all)")
    parser.add_argument("--threads", type=int, default=2, help="for every side (default: 2)")
    parser.add_argument("--rounds", type=int, default=5, help="measurements of each shape; 0 only checks")
    options = parser.parse_args()
    if unknown := [name for name in options.models if name not in WORKLOADS]:
        parser.error(f"no model called {', '.join(unknown)}; there are {', '.join(WORKLOADS)}")
    if options.threads < 1 or options.rounds < 0:
        parser.error("--threads must be at least 1, and --rounds at least 0")

    torch.set_num_threads(options.threads)
    with tempfile.TemporaryDirectory() as folder, torch.no_grad():
        package.stage(Path(folder))
        os.environ["DYNOPT_CACHE_MAX_BYTES"] = "0"
        for name in options.models or WORKLOADS:
            try:
                run(name, options.threads, options.rounds, Path(folder))
            except WrongResult as error:
                print(f"error: {name}: {error}", file=sys.stderr)
                return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
