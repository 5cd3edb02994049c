"""Times dynopt and its peers side by side, and then measures dynopt against itself. Use an idle machine."""

import argparse
import sys
import tempfile
from pathlib import Path

import binaries
import chart
import machine
import tables
from compare import compare, summary
from engines import PEERS, WrongResult
from models import MODELS, SETS
from studies import STUDIES, Setting


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/bench.sh", description=__doc__)
    known = f"{', '.join(MODELS)}; or a set of them: {', '.join(SETS)}"
    parser.add_argument("models", nargs="*", metavar="MODEL", help=f"{known} (default: all)")
    parser.add_argument("--threads", type=int, default=2, help="for every engine (default: 2)")
    parser.add_argument("--rounds", type=int, default=5, help="measurements of each shape (default: 5)")
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS), help="(default: all)")
    parser.add_argument("--studies", nargs="*", choices=STUDIES, default=list(STUDIES), help="(default: all)")
    parser.add_argument("--chart", type=Path, metavar="FILE.svg", help="draw the speed-up at each shape")
    parser.add_argument(
        "--write", type=Path, metavar="PAGE.md", help="put the table of all models in this page"
    )
    options = parser.parse_args()
    options.models = [name for given in options.models for name in SETS.get(given, [given])]
    if unknown := [name for name in options.models if name not in MODELS]:
        parser.error(f"no model called {', '.join(unknown)}; there are {known}")
    if min(options.threads, options.rounds) < 1:
        parser.error("--threads and --rounds must be at least 1")
    if (options.chart or options.write) and not options.peers:
        parser.error("--chart and --write need a peer")
    try:
        options.write = options.write and tables.Section(options.write, parser.prog)
    except ValueError as error:
        parser.error(str(error))
    return options


def run(options: argparse.Namespace, peak: machine.Peak) -> None:
    models, threads, rounds = options.models or list(MODELS), options.threads, options.rounds
    setting = f"{machine.description()}: {threads} threads peak at {peak.gflops():.0f} GFLOP/s"
    print(setting)
    comparisons = {}
    for name in models if options.peers else []:
        with tempfile.TemporaryDirectory() as scratch:
            comparisons[name] = compare(name, options.peers, threads, rounds, peak, Path(scratch))
    if comparisons:
        print(f"\n{summary(comparisons)}")
    if options.write:
        options.write.replace(f"{setting}.\n\n{summary(comparisons)}")
    if options.chart:
        chart.draw(comparisons, options.chart)
    for study in (STUDIES[name] for name in options.studies):
        print(f"\n{study.__doc__}")
        with tempfile.TemporaryDirectory() as scratch:
            study(Setting(options.models or list(SETS["first"]), threads, rounds, peak, Path(scratch)))


def main() -> int:
    options, before = arguments(), machine.stolen_ticks()
    try:
        with tempfile.TemporaryDirectory() as scratch:
            run(options, machine.Peak(options.threads, Path(scratch)))
    except (WrongResult, binaries.ToolError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    stolen, elapsed = (now - then for now, then in zip(machine.stolen_ticks(), before, strict=True))
    print(f"\nThe host took {stolen / elapsed:.1%} of this machine's time.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
