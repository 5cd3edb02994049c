"""Times single ops against eager PyTorch, with every axis dynamic, and lists the worst first."""

import argparse
import hashlib
import itertools
import os
import re
import statistics
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

import accuracy
import arguments
import binaries
import exports
import machine
import package
import sweep_cases
import tables
import timing
from engines import WrongResult
from sweep_cases import CASES, Case

# Each measurement makes about this many seconds of calls.
BUDGET = 0.01
# Calls warm up for this many seconds, in which the other engine's threads stop spinning.
WARM_UP = 0.025
# An op under this speed is a cliff.
LEAST_SPEED = 0.7
# What holds PyTorch, and the libraries under it, to the instructions of a `--cpu`.
EAGER_LIMITS = {
    "x86-64-v3": {
        "ATEN_CPU_CAPABILITY": "avx2",
        "ONEDNN_MAX_CPU_ISA": "AVX2",
        "MKL_ENABLE_INSTRUCTIONS": "AVX2",
    }
}


class Applied(torch.nn.Module):
    def __init__(self, function: Callable[..., torch.Tensor]):
        super().__init__()
        self.function = function

    def forward(self, *inputs: torch.Tensor) -> torch.Tensor:
        return self.function(*inputs)


def seeded(case: Case, scale: int) -> tuple[Applied, list[torch.Tensor]]:
    torch.manual_seed(0)
    return Applied(case.make()).eval(), case.inputs(scale)


class Fingerprint(TorchDispatchMode):
    """A digest of the ops that run within it, with their arguments and the shapes of their tensors."""

    def __init__(self) -> None:
        super().__init__()
        self.digest = hashlib.sha256()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        described = tree_map_only(torch.Tensor, lambda each: (each.dtype, each.shape), (args, kwargs))
        self.digest.update(f"{func} {described}".encode())
        return func(*args, **kwargs or {})


def exported(name: str) -> Path:
    """It is exported again only once that case has changed."""

    def export(folder: Path) -> None:
        dynamic = tuple(dict.fromkeys(range(each.dim()), torch.export.Dim.AUTO) for each in inputs)
        program = torch.export.export(model, tuple(inputs), dynamic_shapes=(dynamic,))
        program.example_inputs = None
        torch.export.save(program, folder / "model.pt2")

    with Fingerprint() as ops:
        model, inputs = seeded(CASES[name], 1)
        model(*inputs)
    return (
        exports.cached(f"sweep-{name.replace('/', '-')}-{ops.digest.hexdigest()[:8]}", export) / "model.pt2"
    )


def median_ms(call: Callable[[], object]) -> float:
    """A call that outlasts the warm-up is not repeated."""
    warm_up = [timing.seconds(call)]
    while sum(warm_up) < WARM_UP:
        warm_up.append(timing.seconds(call))
    runs = 0 if len(warm_up) == 1 else max(2, round(BUDGET / warm_up[-1]))
    return 1000 * statistics.median([timing.seconds(call) for _ in range(runs)] or warm_up)


@dataclass
class Times:
    ours: float
    eager: float

    def speed(self) -> float:
        return self.eager / self.ours

    def best(self, other: "Times") -> "Times":
        return Times(min(self.ours, other.ours), min(self.eager, other.eager))


def measure(name: str, program: Callable[..., np.ndarray], scale: int, checks: bool) -> Times:
    """One round. dynopt gets NumPy's views of the inputs, and so uses threads of its own."""
    model, inputs = seeded(CASES[name], scale)
    arrays = [each.numpy() for each in inputs]
    if checks:
        results = [torch.as_tensor(program(*arrays)), model(*inputs)]
        if problem := accuracy.mismatch(
            *({"the result": CASES[name].compared(each).numpy()} for each in results)
        ):
            raise WrongResult(f"{name} is wrong at scale {scale}: {problem}")
    ours = median_ms(lambda: program(*arrays))
    return Times(ours, median_ms(lambda: model(*inputs)))


def growth(times: list[Times], scale: int) -> float:
    """It is 1 if the time grows as the size does."""
    return times[-1].ours / times[0].ours / scale


def report(found: dict[str, list[Times]], scale: int) -> None:
    larger = f"{f'at {scale}x':>10}{'growth':>10}" if scale > 1 else ""
    print(f"{'':<40}{'dynopt ms':>10}{'eager ms':>10}{'speed':>10}{larger}")
    for name, (small, *others) in sorted(found.items(), key=lambda each: each[1][0].speed()):
        cells = [f"{small.ours:.3f}", f"{small.eager:.3f}", f"{small.speed():.2f}x"]
        for large in others:
            cells += [f"{large.speed():.2f}x", f"{growth(found[name], scale):.1f}"]
        print(f"{name:<40}" + "".join(f"{cell:>10}" for cell in cells))


def summary(found: dict[str, list[Times]], scale: int) -> str:
    rows = []
    for family in [*sweep_cases.FAMILIES, ""]:
        if speeds := {name: times[0].speed() for name, times in found.items() if name.startswith(family)}:
            mean, worst = statistics.geometric_mean(speeds.values()), min(speeds, key=speeds.__getitem__)
            cliffs = sum(speed < LEAST_SPEED for speed in speeds.values())
            slowest = f"{worst.partition('/')[2]} {speeds[worst]:.2f}x"
            rows.append([family or "**all**", str(len(speeds)), f"{mean:.2f}x", str(cliffs), slowest])
            if scale > 1:
                larger = statistics.geometric_mean(found[name][1].speed() for name in speeds)
                rows[-1] += [f"{larger:.2f}x", f"{max(growth(found[name], scale) for name in speeds):.1f}"]
    header = ["family", "cases", "over eager", f"under {LEAST_SPEED}x", "the worst"]
    return tables.table(header + ([f"over eager at {scale}x", "most growth"] if scale > 1 else []), rows)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "pattern", nargs="?", default="", help="a regular expression that chooses cases by name"
    )
    arguments.add_threads_and_rounds(parser, rounds=3, fewest_rounds=0)
    parser.epilog = "With --rounds 0 it only fills the caches."
    parser.add_argument(
        "--scale",
        type=arguments.at_least(1),
        default=10,
        help="also run at this many times the size (default: 10)",
    )
    parser.add_argument(
        "--cpu",
        default="native",
        help="what dynopt compiles for; x86-64-v3 holds eager to AVX2 too (default: native)",
    )
    arguments.add_page(parser, "the table of families")


def cases_matching(pattern: str) -> list[str]:
    try:
        names = [name for name in CASES if re.search(pattern, name)]
    except re.error as error:
        raise arguments.UsageError(f"the pattern is no regular expression: {error}") from error
    if not names:
        raise arguments.UsageError(f"no case matches; there are {', '.join(CASES)}")
    return names


def run(options: argparse.Namespace, scratch: Path) -> None:
    names = cases_matching(options.pattern)
    package.stage(scratch)
    import dynopt

    # Each library reads its variable when it first runs an op.
    os.environ.update(EAGER_LIMITS.get(options.cpu, {}))
    torch.set_num_threads(options.threads)
    torch.set_grad_enabled(False)
    found: dict[str, list[Times]] = {}
    sources = {name: exported(name) for name in names}
    # A round goes through all the cases, so a busy spell of the machine spoils only one round of each.
    for number, name in itertools.product(range(options.rounds or 1), names):
        try:
            program = dynopt.compile(sources[name], cpu=options.cpu, threads=options.threads, seed=0)
            if options.rounds:
                times = [measure(name, program, scale, number == 0) for scale in sorted({1, options.scale})]
                found[name] = list(map(Times.best, times, found.get(name, times)))
        except dynopt.Error as error:
            raise binaries.ToolError(f"{name}: {error}") from error
    if found:
        report(found, options.scale)
        print(f"\n{summary(found, options.scale)}")
    if found and options.write:
        setting = f"{machine.description()}, {options.threads} threads, `--cpu {options.cpu}`."
        options.write.replace(f"{setting}\n\n{summary(found, options.scale)}")
