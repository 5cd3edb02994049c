"""Times the first prompts of transformers' `generate` under torch.compile, each back end in a new process.

The back end `eager` compiles nothing, so what it takes is Dynamo's share.
"""

import argparse
import multiprocessing
import os
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import arguments
import machine
import package
from commands.generation import MODEL
from engines import WrongResult

BACKENDS, CACHES = ("eager", "dynopt"), ("dynamic", "static")
PROMPT_LENGTHS, NEW_TOKENS = (12, 30, 50), 8


def first_prompts(backend: str, cache: str, threads: int, scratch: Path) -> tuple[list[float], int]:
    """The seconds for each prompt, and the peak memory in MB."""
    import torch
    from transformers import AutoModelForCausalLM

    package.stage(scratch)
    os.environ["DYNOPT_CACHE_MAX_BYTES"] = "0"
    import dynopt  # noqa: F401 (it registers the back end)

    torch.set_num_threads(threads)
    torch.manual_seed(0)
    model = AutoModelForCausalLM.from_pretrained(MODEL, dtype="float32")
    settings = {"max_new_tokens": NEW_TOKENS, "min_new_tokens": NEW_TOKENS, "cache_implementation": cache}
    prompts = [torch.randint(100, 2000, (1, length)) for length in PROMPT_LENGTHS]
    expected = [model.generate(prompt, **settings) for prompt in prompts]
    model.forward, seconds = torch.compile(model.forward, backend=backend), []
    for prompt, tokens in zip(prompts, expected, strict=True):
        start = time.perf_counter()
        if not torch.equal(model.generate(prompt, **settings), tokens):
            raise WrongResult(f"{backend} gives other tokens with the {cache} cache")
        seconds.append(time.perf_counter() - start)
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_threads_and_rounds(parser, rounds=1)


def run(options: argparse.Namespace, scratch: Path) -> None:
    print(f"{machine.description()}: seconds for prompts of {PROMPT_LENGTHS} tokens")
    for cache in CACHES * options.rounds:
        for backend in BACKENDS:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                folder = Path(tempfile.mkdtemp(dir=scratch))
                seconds, peak = process.submit(
                    first_prompts, backend, cache, options.threads, folder
                ).result()
            print(f"  {cache} cache, {backend}: {', '.join(f'{each:.1f}' for each in seconds)}; {peak} MB")
