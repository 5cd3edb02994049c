"""Times dynopt and its peers side by side, and then measures dynopt against itself."""

import argparse
import tempfile
from pathlib import Path

import arguments
import chart
import machine
from compare import compare, summary
from engines import PEERS
from models import MODELS, SETS
from studies import STUDIES, Setting


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_models(parser, [*MODELS, *SETS])
    arguments.add_threads_and_rounds(parser)
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS), help="(default: all)")
    parser.add_argument("--studies", nargs="*", choices=STUDIES, default=list(STUDIES), help="(default: all)")
    parser.add_argument("--chart", type=Path, metavar="FILE.svg", help="draw the speed-up at each shape")
    arguments.add_page(parser, "the table of all models")


def run(options: argparse.Namespace, scratch: Path) -> None:
    if (options.chart or options.write) and not options.peers:
        raise arguments.UsageError("--chart and --write need a peer")
    chosen = [name for given in options.models for name in SETS.get(given, [given])]
    models, threads, rounds = chosen or list(MODELS), options.threads, options.rounds
    peak, before = machine.Peak(threads, scratch), machine.stolen_ticks()
    setting = f"{machine.description()}: {threads} threads peak at {peak.gflops():.0f} GFLOP/s"
    print(setting)
    comparisons = {}
    for name in models if options.peers else []:
        with tempfile.TemporaryDirectory() as folder:
            comparisons[name] = compare(name, options.peers, threads, rounds, peak, Path(folder))
    if comparisons:
        print(f"\n{summary(comparisons)}")
    if options.write:
        options.write.replace(f"{setting}.\n\n{summary(comparisons)}")
    if options.chart:
        chart.draw(comparisons, options.chart)
    for study in (STUDIES[name] for name in options.studies):
        print(f"\n{study.__doc__}")
        with tempfile.TemporaryDirectory() as folder:
            study(Setting(chosen or list(SETS["first"]), threads, rounds, peak, Path(folder)))
    stolen, elapsed = (now - then for now, then in zip(machine.stolen_ticks(), before, strict=True))
    print(f"\nThe host took {stolen / elapsed:.1%} of this machine's time.")
