"""One rank of a job that trains beside eager PyTorch: training_rank.py FOLDER CASE ...

A case is a function of this file, with a colon before each argument, or the JSON of the arguments of `train`.
"""

import json
import os
import signal
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch
from safetensors.torch import save_file

import dynopt
import trainees
from dynopt import training
from dynopt.training import _checkpoint
from trainees import Eager, assert_same_loss

FOLDER = Path(sys.argv[1])


def start(name, **options):
    """The other ranks' own weights differ from rank 0's, and must be ignored."""
    model = trainees.make(name)
    optimizer = trainees.adamw(model)
    eager = Eager(model, optimizer, options.get("max_grad_norm"), options.get("accumulate", 1))
    with torch.no_grad():
        next(each for each in model.parameters() if each.dim() > 1).add_(dynopt.rank())
    return training.compile(model, optimizer, trainees.batches(name, 2), **options), eager, model, optimizer


def train(name, steps, **options):
    trainer, eager, model, optimizer = start(name, **options)
    for batch in trainees.batches(name, steps):
        own = batch if dynopt.rank() == 0 else {}
        if options.get("inputs") == "local":
            own = {key: each.tensor_split(dynopt.rank_count())[dynopt.rank()] for key, each in batch.items()}
        assert_same_loss(trainer.step(**own), eager.step(**batch))
    trainer.sync()
    eager.assert_same_as(model, optimizer)
    return trainer


def each_way(name):
    """Tracing is most of the work, and is the same for every policy, so those share one trace."""
    choices = [{"policy": each} for each in ("data", "tensor", "pipeline", "auto")]
    choices += [{"policy": "data", "shard_optimizer": True}]
    trace, traces = training._compile._traced, []

    def traced_once(*arguments):
        traces[:] = traces or [trace(*arguments)]
        return traces[0]

    with mock.patch.object(training._compile, "_traced", traced_once):
        for options in choices:
            print("rank", dynopt.rank(), "trains", name, options, flush=True)
            train(name, 50, max_grad_norm=1.0, **options)
    train(name, 50, max_grad_norm=1.0, inputs="local")


def holders(trainer, name):
    return {
        rank: [each.stop - each.start for each in box]
        for rank, box in trainer._state.layouts[name].boxes.items()
    }


def each_policy():
    count, steps = dynopt.rank_count(), len(trainees.SHAPES)
    assert holders(train("tiny", steps, policy="data"), "up.weight") == dict.fromkeys(range(count), [40, 16])
    for options in ({"policy": "tensor"}, {"policy": "data", "shard_optimizer": True}):
        trainer = train("tiny", steps, max_grad_norm=0.3, **options)
        for name in ("up.weight", "up.weight:exp_avg"):
            assert sum(rows for rows, _ in holders(trainer, name).values()) == 40
            assert len(holders(trainer, name)) == count
    trainer = train("tiny", steps, policy="pipeline", max_grad_norm=0.3, accumulate=2)
    stages = [holders(trainer, name) for name in trainer._state.layouts]
    assert all(len(each) == 1 for each in stages)
    assert len({rank for each in stages for rank in each}) > 1


def local_batches():
    """The loss is the mean over the labels of all ranks."""
    trainer, eager, model, optimizer = start("tiny", inputs="local")
    for step in range(4):
        shapes = [((step + 2 * rank) % 4, 3 + 5 * rank + step) for rank in range(dynopt.rank_count())]
        batches = [trainees.batch("tiny", shape, step) for shape in shapes]
        weighted = [
            ((each["labels"] >= 0).sum(), eager.loss(each)) for each in batches if len(each["labels"])
        ]
        loss = sum(count * loss for count, loss in weighted) / sum(count for count, _ in weighted)
        assert_same_loss(trainer.step(**batches[dynopt.rank()]), eager.learn(loss))
    trainer.sync()
    eager.assert_same_as(model, optimizer)


def resume():
    """Goes on from the test's own checkpoint, with dropout, and has a step fail on the way."""
    trainer = start("dropout", policy="tensor")[0]
    expected, batches = trainer.load(FOLDER / "alone.safetensors"), trainees.batches("dropout", 6)
    cause = (
        "stopped because rank 0 failed: " * (dynopt.rank() > 0) + "the model was compiled for the arguments"
    )
    with pytest.raises(dynopt.Error, match=cause):
        trainer.step(input_ids=batches[0]["input_ids"])
    assert [trainer.step(**batch).item() for batch in batches[2:4]] == pytest.approx(expected[:2], rel=1e-4)
    trainer.save(FOLDER / "ranks.safetensors")


def infer():
    model, batches = trainees.make("tiny").eval(), trainees.batches("tiny", 3)
    program = dynopt.compile(model, batches, ranks=dynopt.rank_count(), policy="tensor")
    if dynopt.rank() == 0:
        program.save(FOLDER / "tiny.dynx")
    program(**batches[0])
    loss = dynopt.load(FOLDER / "tiny.dynx")(**batches[2])
    if dynopt.rank() == 0:
        assert_same_loss(loss, model(**batches[2]).detach())
    else:
        assert loss is None


def stall():
    """In the middle of a save over the checkpoint of `resume`."""
    trainer = start("dropout", policy="tensor")[0]
    dynopt._ranks.joined(timeout=1)
    if dynopt.rank() == 1:
        os.kill(os.getpid(), signal.SIGSTOP)
    trainer.save(FOLDER / "ranks.safetensors")


def interrupt(victim, signal_name):
    """Strikes a worker while the others wait for it in a step, or rank 0 half way through writing a file."""
    trainer, batches = start("dropout", policy="data")[0], trainees.batches("dropout", 3)
    trainer.step(**batches[0])
    trainer.save(FOLDER / "last.safetensors")
    trainer.step(**batches[1])
    dynopt._ranks.joined(timeout=3)

    def strike():
        if dynopt.rank() == int(victim):
            os.kill(os.getpid(), signal.Signals[signal_name])

    def write_half(tensors, partial, metadata):
        save_file(tensors, partial, metadata)
        os.truncate(partial, os.path.getsize(partial) // 2)
        strike()

    if victim == "0":
        with mock.patch.object(_checkpoint, "save_file", write_half):
            trainer.save(FOLDER / "last.safetensors")
    strike()
    trainer.step(**batches[2])
    trainer.save(FOLDER / "last.safetensors")


torch.set_num_threads(1)
for case in sys.argv[2:]:
    print("rank", dynopt.rank(), "starts", case, flush=True)
    if case.startswith("{"):
        train(**json.loads(case))
    else:
        function, *arguments = case.split(":")
        globals()[function](*arguments)
