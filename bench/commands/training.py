"""Times training steps of varying lengths, beside Inductor in one process, and beside DDP on two ranks.

Each engine is a job of its own, so that its peak memory is its own. The jobs wait on pipes, and take turns.
"""

import argparse
import json
import os
import re
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import torch

import arguments
import package
from timing import seconds

BATCH, LENGTHS = 8, (24, 57, 96, 131, 40, 200)
Step = Callable[..., float]


def make_model(name: str) -> torch.nn.Module:
    import transformers

    torch.manual_seed(0)
    sizes = {"vocab_size": 4096, "hidden_size": 256, "num_hidden_layers": 3, "num_attention_heads": 4}
    sizes |= {"max_position_embeddings": 256, "bos_token_id": 1, "eos_token_id": 1, "use_cache": False}
    if name == "llama":
        config = transformers.LlamaConfig(**sizes, intermediate_size=704, num_key_value_heads=2)
        return transformers.LlamaForCausalLM(config)
    dropouts = dict.fromkeys(("resid_pdrop", "embd_pdrop", "attn_pdrop"), 0.0)
    return transformers.GPT2LMHeadModel(transformers.GPT2Config(**sizes, **dropouts))


def make_batches() -> list[dict[str, torch.Tensor]]:
    generator = torch.Generator().manual_seed(1)
    drawn = [torch.randint(4096, (BATCH, length), generator=generator) for length in LENGTHS]
    return [{"input_ids": ids, "labels": ids.clone()} for ids in drawn]


def with_dynopt(model: torch.nn.Module, threads: int, _: Path) -> Step:
    import dynopt.training

    optimizer = torch.optim.AdamW(model.parameters(), 1e-3)
    examples = [{key: each[:count] for key, each in make_batches()[count].items()} for count in (2, 3)]
    options = {"policy": "data", "shard_optimizer": True, "threads": threads}
    trainer = dynopt.training.compile(model, optimizer, examples, **options)  # type: ignore[arg-type]
    return lambda **batch: trainer.step(**batch).item()


def with_inductor(model: torch.nn.Module, threads: int, folder: Path) -> Step:
    rank, ranks = int(os.getenv("OMPI_COMM_WORLD_RANK", 0)), int(os.getenv("OMPI_COMM_WORLD_SIZE", 1))
    optimizer = torch.optim.AdamW(model.parameters(), 1e-3, fused=True)
    if ranks > 1:
        os.environ["GLOO_SOCKET_IFNAME"] = "lo"
        torch.distributed.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=ranks)
        model = torch.nn.parallel.DistributedDataParallel(model)
    compiled = torch.compile(model, dynamic=True)

    def step(**batch: torch.Tensor) -> float:
        loss = compiled(**{key: each.chunk(ranks)[rank].clone() for key, each in batch.items()}).loss
        loss.backward()
        optimizer.step()
        optimizer.zero_grad()
        mean = loss.detach() / ranks
        if ranks > 1:
            torch.distributed.all_reduce(mean)
        return float(mean)

    return step


ENGINES = {"dynopt": with_dynopt, "inductor": with_inductor}


def peaks() -> list[int]:
    """In KiB: all that was resident, and that less the pages of libraries, which processes share."""
    status = dict(re.findall(r"(\w+):\s+(\d+) kB", Path("/proc/self/status").read_text()))
    return [int(status["VmHWM"]), int(status["VmHWM"]) - int(status["RssFile"])]


def serve(engine: str, name: str, threads: int, folder: Path) -> None:
    """One rank of a job. It goes through the batches once for each line on its pipe."""
    torch.set_num_threads(threads)
    step, batches = ENGINES[engine](make_model(name), threads, folder), make_batches()
    losses = [step(**batch) for batch in batches]
    # The peak is that of training, and not of compiling.
    Path("/proc/self/clear_refs").write_text("5")
    with open(folder / os.getenv("OMPI_COMM_WORLD_RANK", "0")) as orders:
        for _ in orders:
            taken = seconds(lambda: [step(**batch) for batch in batches])
            # One write, so that the ranks' lines do not mix.
            os.write(1, f"{json.dumps({'seconds': taken, 'peaks': peaks(), 'losses': losses})}\n".encode())


class Job:
    def __init__(self, engine: str, name: str, ranks: int, threads: int, scratch: Path):
        folder = Path(tempfile.mkdtemp(dir=scratch))
        for rank in range(ranks):
            os.mkfifo(folder / str(rank))
        launcher = ["mpirun", "--allow-run-as-root", "--oversubscribe", "--bind-to", "none", "-n", str(ranks)]
        command = [
            sys.executable,
            sys.argv[0],
            "training",
            name,
            "--serve",
            engine,
            str(threads),
            str(folder),
        ]
        self.process = subprocess.Popen(
            launcher * (ranks > 1) + command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE
        )
        # Opened for reading too, so that this does not wait for a rank that has failed.
        self.orders = [os.open(folder / str(rank), os.O_RDWR) for rank in range(ranks)]
        self.times: list[float] = []
        self.run()
        self.times.clear()

    def run(self) -> None:
        assert self.process.stdout
        for pipe in self.orders:
            os.write(pipe, b"\n")
        lines = [self.process.stdout.readline() for _ in self.orders]
        if not all(lines):
            raise SystemExit(f"error: {self.process.args!r} failed")
        reports = [*map(json.loads, lines)]
        self.times.append(max(each["seconds"] for each in reports))
        self.resident, self.own = (sum(each["peaks"][kind] for each in reports) // 1024 for kind in (0, 1))
        self.losses = reports[0]["losses"]

    def end(self) -> None:
        for pipe in self.orders:
            os.close(pipe)
        self.process.wait()


def compare(name: str, ranks: int, threads: int, rounds: int, scratch: Path) -> None:
    ours, theirs = jobs = [Job(engine, name, ranks, threads, scratch) for engine in ENGINES]
    for job in jobs * rounds:
        job.run()
    for job in jobs:
        job.end()
    if any(abs(one - other) > 1e-3 * other for one, other in zip(ours.losses, theirs.losses, strict=True)):
        raise SystemExit(f"error: the losses of {name} differ: {ours.losses} and {theirs.losses}")
    ratio = statistics.median(other / own for own, other in zip(ours.times, theirs.times, strict=True))
    each = (
        f"{1000 * statistics.median(job.times) / len(LENGTHS):.0f} ms "
        f"and {job.resident} MiB ({job.own} without libraries)"
        for job in jobs
    )
    print(f"{name}, {ranks} x {threads} threads: {ratio:.2f}x; {' against '.join(each)}", flush=True)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", nargs="?", default="llama", choices=["llama", "gpt2"])
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2], choices=[1, 2], help="on two cores")
    parser.add_argument("--rounds", type=arguments.at_least(1), default=7)
    parser.add_argument("--serve", nargs=3, help=argparse.SUPPRESS)


def run(options: argparse.Namespace, scratch: Path) -> None:
    if options.serve:
        engine, threads, folder = options.serve
        return serve(engine, options.model, int(threads), Path(folder))
    package.stage(scratch)
    for ranks in options.ranks:
        compare(options.model, ranks, 2 // ranks, options.rounds, scratch)
