"""Times dynopt and its peers side by side on one workload, after checking each against eager PyTorch."""

import contextlib
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import binaries
import exports
import machine
import tables
from engines import ONNX_PEERS, PEERS, AtPeak, Dynopt, Engine, Peer, WrongResult, check, measure, shape_of
from models import SETS

MEGABYTE = 1e6


@dataclass
class Comparison:
    """For each engine, dynopt first, its milliseconds at each shape."""

    shapes: list[str]
    times: dict[str, list[float]]
    compile_seconds: float

    def mean(self, engine: str) -> float:
        return statistics.geometric_mean(self.times[engine])

    def peers(self) -> list[str]:
        return list(self.times)[1:]

    def speed_up(self) -> float:
        """Over the peer that is fastest on the whole trace."""
        return min(map(self.mean, self.peers())) / self.mean(Dynopt.name)

    def speed_ups(self) -> list[float]:
        """Over the peer that is fastest at each shape."""
        return [min(theirs) / ours for ours, *theirs in zip(*self.times.values(), strict=True)]


def print_row(label: str, cells: Sequence[str]) -> None:
    print(f"  {label:<18}" + "".join(f"{cell:>14}" for cell in cells), flush=True)


def is_right(peer: Peer, trace: Sequence[tuple[Path, Path]]) -> bool:
    """A peer that cannot run a model, or gets it wrong, is left out."""
    try:
        for call in trace:
            check(peer, *call)
    except (WrongResult, binaries.ToolError) as error:
        print(f"  left out: {error}")
        return False
    return True


def compare(
    name: str, kinds: Sequence[str], threads: int, rounds: int, peak: machine.Peak, scratch: Path
) -> Comparison:
    """Prints the model's table."""
    trace, flops = exports.trace(name), exports.flops(name)
    models = {kind: exports.onnx_model(name) if kind in ONNX_PEERS else name for kind in kinds}
    dynopt = Dynopt(exports.pytorch_folder(name) / "model.pt2", threads, scratch)
    with contextlib.ExitStack() as stack:
        peers = [
            stack.enter_context(contextlib.closing(Peer(*each, threads, scratch))) for each in models.items()
        ]
        print(f"\n{name}")
        peers = [peer for peer in peers if is_right(peer, trace)]
        if not peers:
            raise binaries.ToolError(f"no peer runs {name}")
        engines: list[Engine] = [dynopt, *peers]
        shapes = [shape_of(inputs) for inputs, _ in trace]
        found = Comparison(shapes, {engine.name: [] for engine in engines}, dynopt.compile.seconds)
        print_row("ms", [*found.times, "over the best", "of FMA peak"])
        for (inputs, expected), shape, work in zip(trace, found.shapes, flops, strict=True):
            check(dynopt, inputs, expected)
            ideal, *times = measure([AtPeak(peak, work), *engines], inputs, rounds)
            for column, time in zip(found.times.values(), times, strict=True):
                column.append(time)
            ratios = [f"{found.speed_ups()[-1]:.2f}x", f"{ideal / times[0]:.0%}"]
            print_row(shape, [f"{time:.3f}" for time in times] + ratios)
        print_row(
            "geometric mean",
            [f"{found.mean(each):.3f}" for each in found.times] + [f"{found.speed_up():.2f}x"],
        )
        print_costs(dynopt, peers, found, [inputs for inputs, _ in trace])
    return found


def print_costs(dynopt: Dynopt, peers: Sequence[Peer], found: Comparison, calls: Sequence[Path]) -> None:
    # Each call is made twice. At a shape just seen, one still starts after the pause for reading its inputs.
    timings, peak_bytes = dynopt.in_one_process([inputs for inputs in calls for _ in range(2)])

    def compile_seconds(peer: Peer) -> str:
        """What its first calls took beyond later ones."""
        return (
            f"{peer.first_seconds - sum(found.times[peer.name]) / 1000:.1f}"
            if peer.name == "Inductor"
            else ""
        )

    print_row("cold compile s", [f"{dynopt.compile.seconds:.2f}", *map(compile_seconds, peers)])
    loads = [timings[0]["load_ms"] / 1000, *(peer.last["load_seconds"] for peer in peers)]
    print_row("load ms", ["" if seconds is None else f"{1000 * seconds:.0f}" for seconds in loads])
    peaks = [peak_bytes, *(peer.last["peak_bytes"] for peer in peers)]
    print_row("peak memory MB", [f"{peak / MEGABYTE:.0f}" for peak in peaks])
    for label, lines in [("first call", timings[::2]), ("  at a seen shape", timings[1::2])]:
        ratio = statistics.geometric_mean(line["first_ms"] / line["median_ms"] for line in lines)
        print_row(label, [f"{ratio:.2f}x"])


def summary(comparisons: Mapping[str, Comparison]) -> str:
    """A table of the models, with the mean of each set, and then the mean over all and the worst."""
    engines = [
        Dynopt.name,
        *(peer for peer in PEERS.values() if any(peer in it.times for it in comparisons.values())),
    ]
    speed_ups = {name: found.speed_up() for name, found in comparisons.items()}
    rows = []
    for label, models in SETS.items():
        names = [name for name in models if name in comparisons]
        for name, found in ((name, comparisons[name]) for name in names):
            times = [f"{found.mean(engine):.3g}" if engine in found.times else "" for engine in engines]
            ratios = [f"{speed_ups[name]:.2f}x", f"{min(found.speed_ups()):.2f}x"]
            rows.append([name, *times, *ratios, f"{found.compile_seconds:.1f}"])
        if names:
            mean = statistics.geometric_mean(speed_ups[name] for name in names)
            rows.append([f"**{label}**", *[""] * len(engines), f"**{mean:.2f}x**", "", ""])
    header = ["model", *engines, "over the fastest peer", "at the worst shape", "cold compile s"]
    mean, worst = statistics.geometric_mean(speed_ups.values()), min(speed_ups, key=speed_ups.__getitem__)
    return (
        f"{tables.table(header, rows)}\n\nOver all {len(speed_ups)}, dynopt is **{mean:.2f}x** as fast as "
        f"each model's fastest peer. The worst is {worst}, at {speed_ups[worst]:.2f}x."
    )
