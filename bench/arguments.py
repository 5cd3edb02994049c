"""The arguments that several commands share."""

import argparse
from collections.abc import Callable, Collection
from pathlib import Path

import tables


class UsageError(Exception):
    """The arguments ask for something that cannot be done."""


def at_least(least: int) -> Callable[[str], int]:
    def number(text: str) -> int:
        if int(text) < least:
            raise argparse.ArgumentTypeError(f"it must be at least {least}")
        return int(text)

    return number


def add_threads_and_rounds(parser: argparse.ArgumentParser, rounds: int = 5, fewest_rounds: int = 1) -> None:
    parser.add_argument("--threads", type=at_least(1), default=2, help="for every engine (default: 2)")
    parser.add_argument(
        "--rounds", type=at_least(fewest_rounds), default=rounds, help=f"of measurements (default: {rounds})"
    )


def add_models(parser: argparse.ArgumentParser, known: Collection[str]) -> None:
    # `choices` would refuse an empty list.
    def model(name: str) -> str:
        if name not in known:
            raise argparse.ArgumentTypeError(f"no model called {name}; there are {', '.join(known)}")
        return name

    about = f"{', '.join(known)} (default: all)"
    parser.add_argument("models", nargs="*", type=model, metavar="MODEL", help=about)


def add_page(parser: argparse.ArgumentParser, table: str) -> None:
    """`--write` gives the command's section of a page, which is looked for before anything is measured."""

    def section(page: str) -> tables.Section:
        try:
            return tables.Section(Path(page), parser.prog)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from error

    parser.add_argument("--write", type=section, metavar="PAGE.md", help=f"put {table} in this page")
