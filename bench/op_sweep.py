"""Times single ops against eager PyTorch, with every axis dynamic, and lists the worst first."""

import argparse
import hashlib
import re
import statistics
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

import accuracy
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
MIN_RUNS = 3
# An op under this speed is a cliff.
LEAST_SPEED = 0.7


class Applied(torch.nn.Module):
    def __init__(self, function: Callable[..., torch.Tensor]):
        super().__init__()
        self.function = function

    def forward(self, *inputs: torch.Tensor) -> torch.Tensor:
        return self.function(*inputs)


def seeded(case: Case, scale: int) -> tuple[Applied, list[torch.Tensor]]:
    torch.manual_seed(0)
    return Applied(case.make()).eval(), case.inputs(scale)


def exported(name: str) -> Path:
    def export(folder: Path) -> None:
        model, inputs = seeded(CASES[name], 1)
        dynamic = tuple(dict.fromkeys(range(each.dim()), torch.export.Dim.AUTO) for each in inputs)
        program = torch.export.export(model, tuple(inputs), dynamic_shapes=(dynamic,))
        program.example_inputs = None
        torch.export.save(program, folder / "model.pt2")

    digest = hashlib.sha256(Path(sweep_cases.__file__).read_bytes()).hexdigest()[:8]
    return exports.cached(f"sweep-{digest}-{name.replace('/', '-')}", export) / "model.pt2"


def median_ms(call: Callable[[], object]) -> float:
    call()
    runs = max(MIN_RUNS, round(BUDGET / timing.seconds(call)))
    return 1000 * statistics.median(timing.seconds(call) for _ in range(runs))


@dataclass
class Times:
    ours: float
    eager: float

    def speed(self) -> float:
        return self.eager / self.ours


def measure(name: str, program: Callable[..., torch.Tensor], scale: int, rounds: int) -> Times:
    """Each engine's best round, after a check of the result."""
    model, inputs = seeded(CASES[name], scale)
    results = [{"the result": np.asarray(each(*inputs))} for each in (program, model)]
    if problem := accuracy.mismatch(*results):
        raise WrongResult(f"{name} is wrong at scale {scale}: {problem}")
    turns = [(median_ms(lambda: program(*inputs)), median_ms(lambda: model(*inputs))) for _ in range(rounds)]
    return Times(*map(min, zip(*turns, strict=True)))


def report(found: dict[str, list[Times]], scale: int) -> None:
    """Growth is the time at the larger size, over `scale` times that at the smaller."""
    larger = f"{f'at {scale}x':>10}{'growth':>10}" if scale > 1 else ""
    print(f"{'':<40}{'dynopt ms':>10}{'eager ms':>10}{'speed':>10}{larger}")
    for name, (small, *others) in sorted(found.items(), key=lambda each: each[1][0].speed()):
        cells = [f"{small.ours:.3f}", f"{small.eager:.3f}", f"{small.speed():.2f}x"]
        for large in others:
            cells += [f"{large.speed():.2f}x", f"{large.ours / small.ours / scale:.1f}"]
        print(f"{name:<40}" + "".join(f"{cell:>10}" for cell in cells))


def summary(found: dict[str, list[Times]]) -> str:
    rows = []
    for family in [*sweep_cases.FAMILIES, ""]:
        if speeds := {name: times[0].speed() for name, times in found.items() if name.startswith(family)}:
            mean, worst = statistics.geometric_mean(speeds.values()), min(speeds, key=speeds.__getitem__)
            cliffs = sum(speed < LEAST_SPEED for speed in speeds.values())
            slowest = f"{worst.partition('/')[2]} {speeds[worst]:.2f}x"
            rows.append([family or "**all**", str(len(speeds)), f"{mean:.2f}x", str(cliffs), slowest])
    return tables.table(["family", "cases", "over eager", f"under {LEAST_SPEED}x", "the worst"], rows)


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/sweep.sh", description=__doc__)
    parser.add_argument(
        "pattern", nargs="?", default="", help="a regular expression that chooses cases by name"
    )
    parser.add_argument("--threads", type=int, default=2, help="for both engines (default: 2)")
    parser.add_argument("--rounds", type=int, default=3, help="measurements of each case (default: 3)")
    parser.add_argument(
        "--scale", type=int, default=10, help="also run at this many times the size (default: 10)"
    )
    parser.add_argument("--cpu", default="native", help="what dynopt compiles for (default: native)")
    parser.add_argument(
        "--write", type=Path, metavar="PAGE.md", help="put the table of families in this page"
    )
    options = parser.parse_args()
    if min(options.threads, options.rounds, options.scale) < 1:
        parser.error("--threads, --rounds and --scale must be at least 1")
    try:
        options.names = [name for name in CASES if re.search(options.pattern, name)]
        options.write = options.write and tables.Section(options.write, parser.prog)
    except re.error as error:
        parser.error(f"the pattern is no regular expression: {error}")
    except ValueError as error:
        parser.error(str(error))
    if not options.names:
        parser.error(f"no case matches; there are {', '.join(CASES)}")
    return options


def run(options: argparse.Namespace, scratch: Path) -> None:
    package.stage(scratch)
    import dynopt

    torch.set_num_threads(options.threads)
    torch.set_grad_enabled(False)
    found = {}
    for number, name in enumerate(options.names):
        artifact = scratch / f"{number}.dynx"
        binaries.run("dynopt", exported(name), f"--cpu={options.cpu}", "-o", artifact)
        program = dynopt.load(artifact, threads=options.threads)
        found[name] = [measure(name, program, scale, options.rounds) for scale in sorted({1, options.scale})]
    report(found, options.scale)
    print(f"\n{summary(found)}")
    if options.write:
        options.write.replace(f"{machine.description()}, {options.threads} threads.\n\n{summary(found)}")


def main() -> int:
    options = arguments()
    try:
        with tempfile.TemporaryDirectory() as scratch:
            run(options, Path(scratch))
    except (WrongResult, binaries.ToolError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
