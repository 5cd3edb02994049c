"""Times text generation in dynopt and llama.cpp side by side, for each format."""

import argparse
import multiprocessing
import statistics
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any, NamedTuple, Protocol

import numpy as np

import arguments
import machine
import package
import tables
import timing

MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
# Each of llama.cpp's formats, and the options that compete with it.
FORMATS: dict[str, dict[str, Any]] = {
    "BF16": {"products": "bf16"},
    "Q8_0": {"quantize": "int8", "products": "int8"},
    "Q4_0": {"quantize": "int4", "products": "int8"},
}
MAX_LENGTH, PROMPT, STEPS, BATCH, COMPARED_TOKENS = 2048, 512, 16, 8, 384
MOST_ROUNDS = 12
# Long enough for the threads of the last engine to stop spinning.
PAUSE_SECONDS = 0.05


class Engine(Protocol):
    def reset(self) -> None: ...

    def step(self, input_ids: np.ndarray) -> np.ndarray: ...


class Column(NamedTuple):
    title: str
    batch: int
    # How many tokens are in the cache before single steps are timed. With none, the prompt is timed.
    past: int


COLUMNS = [
    Column(f"prompt of {PROMPT}", 1, 0),
    Column("next token at 32", 1, 32),
    Column("at 1500", 1, 1500),
    Column(f"batch of {BATCH} at 32", BATCH, 32),
]


@dataclass
class Contender:
    name: str
    file: Path
    # For a batch size, each way to run it. The best counts.
    engines: Callable[[int], Sequence[Engine]]


def prepare(name: str, formats: Sequence[str], folder: Path) -> None:
    """Writes the files that the folder lacks. It has a process of its own, to keep PyTorch's threads away."""
    import torch
    from transformers import AutoModelForCausalLM, AutoTokenizer

    import llama_peer
    from dynopt import generation

    model = AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32)
    if not (folder / "text.npz").exists():
        prose = " ".join((topics["execmodel"] + topics["types"]).split())
        tokens = AutoTokenizer.from_pretrained(name)(prose, return_tensors="pt", verbose=False).input_ids
        with torch.no_grad():
            logits = model(tokens[:, :COMPARED_TOKENS]).logits[0]
        np.savez(folder / "text.npz", tokens=tokens[0].numpy(), logits=logits.numpy())
    if not (folder / "BF16.gguf").exists():
        llama_peer.write_bf16(model, folder / "BF16.gguf")
    for kind in formats:
        if not (folder / f"{kind}.gguf").exists():
            llama_peer.quantise(folder / "BF16.gguf", folder / f"{kind}.gguf", kind)
        if not (folder / f"{kind}.dynx").exists():
            generation.compile(model, MAX_LENGTH, cache=False, **FORMATS[kind]).save(folder / f"{kind}.dynx")


def contenders(kind: str, folder: Path, threads: int) -> list[Contender]:
    import llama_peer
    from dynopt import generation

    ours, theirs = folder / f"{kind}.dynx", folder / f"{kind}.gguf"
    decoder = generation.load(ours, threads=threads)
    options = ", ".join(f"{name}={value}" for name, value in FORMATS[kind].items())

    def llamas(batch: int) -> list[Engine]:
        return [
            llama_peer.Llama(theirs, threads, batch, MAX_LENGTH // batch, flash) for flash in (True, False)
        ]

    return [
        Contender(f"dynopt, {options}", ours, lambda _: [decoder.new_session()]),
        Contender(f"llama.cpp, {kind}", theirs, llamas),
    ]


def _log_softmax(logits: np.ndarray) -> np.ndarray:
    shifted = logits.astype(np.float64) - logits.max()
    return shifted - np.log(np.exp(shifted).sum())


def divergence(engine: Engine, tokens: np.ndarray, exact: np.ndarray) -> float:
    """The mean KL divergence of its next-token distribution from the exact one, a token at a time."""
    engine.reset()
    found = [engine.step(token.reshape(1, 1))[0] for token in tokens[: len(exact)]]
    pairs = zip(map(_log_softmax, exact), map(_log_softmax, found), strict=True)
    return statistics.fmean(np.exp(right) @ (right - other) for right, other in pairs)


def tokens_a_second(engines: Sequence[Engine], column: Column, text: np.ndarray, rounds: int) -> list[float]:
    """Each engine's best round. They take turns, and whatever else the machine does can only add time."""
    length = column.past + STEPS * rounds if column.past else PROMPT
    rows = np.resize(text, (column.batch, length))

    def one_round(engine: Engine, number: int) -> float:
        time.sleep(PAUSE_SECONDS)
        if not column.past:
            engine.reset()
            return rows.size / timing.seconds(partial(engine.step, rows))
        steps = np.hsplit(rows[:, column.past + number * STEPS :][:, :STEPS], STEPS)
        return column.batch / statistics.median(timing.seconds(partial(engine.step, step)) for step in steps)

    for engine in engines:
        engine.reset()
        engine.step(rows[:, : column.past or PROMPT])
    return np.max(
        [[one_round(engine, number) for engine in engines] for number in range(rounds)], axis=0
    ).tolist()


def compare(pair: Sequence[Contender], folder: Path, rounds: int, bandwidth: float) -> None:
    text, speeds = np.load(folder / "text.npz"), []
    engines = {batch: [each.engines(batch) for each in pair] for batch in (1, BATCH)}
    for column in COLUMNS:
        ours, theirs = engines[column.batch]
        found = tokens_a_second([*ours, *theirs], column, text["tokens"], rounds)
        speeds.append((max(found[: len(ours)]), max(found[len(ours) :])))
    rows = []
    for contender, own, (engine, *_) in zip(pair, zip(*speeds, strict=True), engines[1], strict=True):
        size, error = contender.file.stat().st_size, divergence(engine, text["tokens"], text["logits"])
        share = own[1] * size / 1e9 / bandwidth
        cells = [*(f"{speed:.0f}" for speed in own), f"{size / 1e6:.0f}", f"{error:.1e}", f"{share:.0%}"]
        print(tables.row([contender.name, *cells]))
        rows.append([*own, size, error])
    ratios = [f"{ours / theirs:.2f}x" for ours, theirs in zip(*rows, strict=True)]
    print(tables.row(["ratio", *ratios, ""]), flush=True)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--formats", nargs="+", choices=FORMATS, default=list(FORMATS), help="(default: all)")
    parser.add_argument("--model", default=MODEL, help="one of Llama's architecture (default: %(default)s)")
    arguments.add_threads_and_rounds(parser)
    parser.add_argument(
        "--keep", type=Path, metavar="FOLDER", help="keep the files here, and use those it has"
    )


def run(options: argparse.Namespace, scratch: Path) -> None:
    if options.rounds > MOST_ROUNDS:
        raise arguments.UsageError(f"the caches have room for {MOST_ROUNDS} rounds")
    package.stage(scratch)
    folder = options.keep or scratch
    folder.mkdir(parents=True, exist_ok=True)
    if not all((folder / f"{kind}.dynx").exists() for kind in options.formats):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            process.submit(prepare, options.model, options.formats, folder).result()
    peak = machine.Peak(options.threads, scratch)
    bandwidth = max(peak.gigabytes_a_second() for _ in range(options.rounds))
    print(f"{machine.description()}: {options.threads} threads read {bandwidth:.0f} GB/s\n")
    titles = [each.title for each in COLUMNS]
    print(tables.heading(["tokens a second", *titles, "file, MB", "KL from f32", "of bandwidth"]))
    for kind in options.formats:
        compare(contenders(kind, folder, options.threads), folder, options.rounds, bandwidth)
