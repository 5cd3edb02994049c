"""Runs PyTorch's OpInfo samples through torch.export, dynopt and dynrun, and compares them with eager."""

import argparse
import os
import re
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import exporting
import report
from cases import DTYPES, Suite, default_cache
from judging import Outcome, judge


def sweep(suite, ops, limit):
    """The verdicts on each entry's samples. The tools run while the next entries are exported."""
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        pending = {}
        for op in ops:
            exporting.export_entry(suite, op, limit)
            pending[op.full_name] = [pool.submit(judge, case) for case in suite.cases(op.full_name, limit)]
        return {name: [future.result() for future in futures] for name, futures in pending.items()}


def faults(verdicts):
    return [verdict for entry in verdicts.values() for verdict in entry if verdict.outcome >= Outcome.WRONG]


def parse_arguments():
    parser = argparse.ArgumentParser(prog="conformance.sh", description=__doc__)
    parser.add_argument("pattern", nargs="?", default="", help="run the entries whose names match this regex")
    parser.add_argument("--samples", type=int, default=6, help="at most this many of each entry (default 6)")
    parser.add_argument("--dtype", choices=DTYPES, default="f32")
    parser.add_argument("--decomposed", action="store_true", help="run run_decompositions() on each export")
    parser.add_argument("--every", type=int, default=1, metavar="N", help="run only every Nth entry")
    parser.add_argument("--cache", type=Path, default=default_cache(), help="where exported samples are kept")
    parser.add_argument("--verbose", action="store_true", help="say why each sample is refused")
    parser.add_argument("--write", type=Path, metavar="PAGE", help="replace the op table in a Markdown page")
    arguments = parser.parse_args()
    if arguments.samples < 1 or arguments.every < 1:
        parser.error("--samples and --every must be positive")
    return parser, arguments


def main():
    parser, arguments = parse_arguments()
    suite = Suite(arguments.cache, arguments.dtype, arguments.decomposed)
    ops = [op for name, op in exporting.entries(suite).items() if re.search(arguments.pattern, name)]
    if not ops:
        parser.error(f"no entry matches {arguments.pattern}")
    verdicts = sweep(suite, ops[:: arguments.every], arguments.samples)
    for entry in verdicts.values():
        for verdict in entry:
            if verdict.outcome >= Outcome.WRONG or (arguments.verbose and verdict.outcome != Outcome.PASSED):
                print(verdict)
    print(report.totals(verdicts))
    if arguments.write:
        report.write(arguments.write, suite, arguments.samples, verdicts)
    return 1 if faults(verdicts) else 0


if __name__ == "__main__":
    sys.exit(main())
