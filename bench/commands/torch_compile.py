"""Checks the workloads through torch.compile against eager PyTorch, and times what Python adds to dynrun."""

import argparse
import os
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import torch

import accuracy
import arguments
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


def compare(name: str, threads: int, rounds: int, scratch: Path) -> None:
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


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_models(parser, WORKLOADS)
    arguments.add_threads_and_rounds(parser, fewest_rounds=0)
    parser.epilog = "With --rounds 0 it only checks the results."


@torch.no_grad()
def run(options: argparse.Namespace, scratch: Path) -> None:
    torch.set_num_threads(options.threads)
    package.stage(scratch)
    os.environ["DYNOPT_CACHE_MAX_BYTES"] = "0"
    for name in options.models or WORKLOADS:
        compare(name, options.threads, options.rounds, scratch)
