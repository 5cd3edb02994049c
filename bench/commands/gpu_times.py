"""Times whole calls of dynopt, eager PyTorch and Inductor on tensors that stay on this machine's GPU."""

import argparse
import math
import multiprocessing
import os
import signal
import statistics
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from threading import Barrier

import torch

import arguments
import package
import tables
import timing
from accuracy import TOLERANCE
from binaries import ToolError
from engines import WrongResult
from models import MODELS

TYPES = {"f32": torch.float32, "bf16": torch.bfloat16}
PEERS = ("eager", "Inductor")
ROUNDS, RUNS = 2, 15
# In half floats, our error may be this many times that of eager PyTorch.
MOST_ERROR_RATIO = 2

Engine = Callable[..., torch.Tensor]


class OutOfTime(BaseException):
    """PyTorch would catch an ordinary exception, and go on."""


@dataclass
class Rules:
    # Where PyTorch keeps the tensors.
    device: str
    # For one model. With 0, it is left out.
    inductor_seconds: int
    # How many shapes of each trace are used, if not all.
    shapes: int | None


@dataclass
class Row:
    shape: str
    # Ours, then each peer's.
    milliseconds: list[float]


def error_of(found: torch.Tensor, exact: torch.Tensor) -> float:
    return float((found.float() - exact).abs().max() / exact.abs().max())


class Contest:
    """One model in one type, compiled by each engine and checked at each shape of its trace."""

    def __init__(self, name: str, kind: str, rules: Rules):
        import dynopt
        from dynopt._torch.devices import target_of

        torch.manual_seed(0)
        torch.backends.cudnn.allow_tf32 = False
        load, dtype = MODELS[name](), TYPES[kind]
        feed = load.feed
        load.feed = lambda *sizes: {
            key: x.to(dtype) if x.is_floating_point() else x for key, x in feed(*sizes).items()
        }
        model = load.model.eval().to(dtype)
        example = tuple(load.feed(*load.example).values())
        target = (rules.device == "cuda" and target_of(torch.device("cuda"))) or "sm_80"
        self.program = dynopt.compile(model, example, dynamic_shapes=load.dynamic, target=target)
        self.device, self.engines = rules.device, list[Engine]([self.program, model.to(rules.device)])
        feeds = (load.feed(*sizes) for sizes in load.trace[: rules.shapes])
        self.calls = [[x.to(rules.device) for x in each.values()] for each in feeds]

        widened = ([x.float() if x.is_floating_point() else x for x in call] for call in self.calls)
        exact = [model.float()(*call) for call in widened]
        model.to(dtype)
        for call, expected in zip(self.calls, exact, strict=True):
            ours, eager = (error_of(engine(*call), expected) for engine in self.engines)
            if not ours <= (allowed := max(TOLERANCE, MOST_ERROR_RATIO * eager)):
                shape = tuple(call[0].shape)
                raise WrongResult(
                    f"{name} in {kind} at {shape} is off by {ours:.3g}, not within {allowed:.3g}"
                )
        if rules.inductor_seconds:
            try:
                self.engines.append(self._with_inductor(model, rules.inductor_seconds))
            except (Exception, OutOfTime) as error:
                print(f"Inductor did not compile {name} in {kind}: {type(error).__name__}", file=sys.stderr)

    def _with_inductor(self, model: torch.nn.Module, seconds: int) -> Engine:
        def give_up(*_: object) -> None:
            raise OutOfTime

        signal.signal(signal.SIGALRM, give_up)
        signal.setitimer(signal.ITIMER_REAL, seconds, 2)
        try:
            compiled: Engine = torch.compile(model, dynamic=True)
            for call in self.calls:
                compiled(*call)
            return compiled
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)

    def _finish(self, engine: Engine, call: list[torch.Tensor]) -> None:
        engine(*call)
        if self.device == "cuda":
            torch.cuda.synchronize()

    def rows(self) -> list[Row]:
        rows = []
        for call in self.calls:
            runs = [partial(self._finish, engine, call) for engine in self.engines]
            rounds = [[timing.median_ms(run, RUNS) for run in runs] for _ in range(ROUNDS)]
            best = [min(times) for times in zip(*rounds, strict=True)]
            missing = [math.nan] * (1 + len(PEERS) - len(best))
            rows.append(Row("x".join(map(str, call[0].shape)), best + missing))
        return rows


@torch.no_grad()
def compete(
    rules: Rules, ready: Barrier, turn: AbstractContextManager[bool], entry: tuple[str, str]
) -> list[Row]:
    """Contests are prepared side by side, and then timed one at a time."""
    torch.set_num_threads(1)
    try:
        contest = Contest(*entry, rules)
    finally:
        ready.wait()
    with turn:
        return contest.rows()


def compare(entries: list[tuple[str, str]], rules: Rules) -> Iterator[list[Row]]:
    context, at_once = multiprocessing.get_context("spawn"), len(os.sched_getaffinity(0))
    for group in (entries[start : start + at_once] for start in range(0, len(entries), at_once)):
        with context.Manager() as manager, ProcessPoolExecutor(len(group), context) as pool:
            yield from pool.map(partial(compete, rules, manager.Barrier(len(group)), manager.Lock()), group)


def speed_ups(rows: list[Row]) -> list[str]:
    ours, *peers = zip(*(row.milliseconds for row in rows), strict=True)
    ratios = ([theirs / own for own, theirs in zip(ours, peer, strict=True)] for peer in peers)
    return [
        "" if math.isnan(each[0]) else f"{statistics.geometric_mean(each):.2f} ({min(each):.2f})"
        for each in ratios
    ]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_models(parser, MODELS)
    parser.add_argument("--type", choices=TYPES, help="of the weights and inputs (default: each)")
    parser.add_argument("--shapes", type=arguments.at_least(1), help="use only so many of each trace")
    parser.add_argument(
        "--inductor-seconds",
        type=arguments.at_least(0),
        default=600,
        help="leave Inductor out for a model that takes it longer to compile (default: 600)",
    )


def run(options: argparse.Namespace, scratch: Path) -> None:
    if not torch.cuda.is_available():
        raise ToolError("there is no GPU to time")
    package.stage(scratch)
    kinds = [options.type] if options.type else TYPES
    entries = [(name, kind) for name in options.models or MODELS for kind in kinds]
    rules = Rules("cuda", options.inductor_seconds, options.shapes)
    print(f"{torch.cuda.get_device_name()}, PyTorch {torch.__version__}, milliseconds")
    print(f"{'':<36}" + "".join(f"{engine:>10}" for engine in ("dynopt", *PEERS)), flush=True)
    summary = []
    for (name, kind), rows in zip(entries, compare(entries, rules), strict=True):
        for row in rows:
            times = "".join(f"{ms:>10.3f}" for ms in row.milliseconds)
            print(f"{name:<12}{kind:<6}{row.shape:<18}{times}", flush=True)
        summary.append([f"{name}, {kind}", *speed_ups(rows)])
    print("\nHow many times as fast dynopt is: the geometric mean over the shapes, and the worst.\n")
    print(tables.table(["model", *PEERS], summary))
