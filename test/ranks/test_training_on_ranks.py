"""`dynopt.training` under mpirun. Each rank compares itself with eager PyTorch, in training_rank.py."""

import json
import re
import sys
from pathlib import Path

import pytest

import binaries
import mpi
import package
import trainees


@pytest.fixture(scope="module", autouse=True)
def staged(tmp_path_factory):
    package.stage(tmp_path_factory.mktemp("package"))


@pytest.fixture
def job(tmp_path, monkeypatch):
    monkeypatch.setenv("DYNOPT_CACHE_DIR", str(tmp_path / "cache"))

    def job(ranks, *cases):
        cases = [each if isinstance(each, str) else json.dumps(each) for each in cases]
        script = Path(__file__).with_name("training_rank.py")
        return mpi.finish(mpi.start("-n", ranks, sys.executable, script, tmp_path, *cases))

    return job


def assert_succeeded(done):
    assert done.returncode == 0, done.stdout + done.stderr


def alone(name):
    from dynopt import training

    model = trainees.make(name)
    return training.compile(model, trainees.adamw(model), trainees.batches(name, 2))


def test_each_policy_local_batches_and_inference(job):
    assert_succeeded(job(3, "each_policy", "local_batches", "infer"))


def test_a_checkpoint_moves_between_numbers_of_ranks_and_outlives_a_stalled_one(job, tmp_path):
    trainer, batches = alone("dropout"), trainees.batches("dropout", 6)
    for batch in batches[:2]:
        trainer.step(**batch)
    trainer.save(tmp_path / "start.safetensors")
    expected = [trainer.step(**batch).item() for batch in batches[2:]]
    trainer.load(tmp_path / "start.safetensors")
    trainer.save(tmp_path / "alone.safetensors", expected)

    done = job(2, "resume", "stall")
    assert done.returncode != 0
    assert "rank 1 did not answer within the time limit of 1 s" in done.stderr, done.stderr
    trainer.load(tmp_path / "ranks.safetensors")
    assert [trainer.step(**batch).item() for batch in batches[4:]] == pytest.approx(expected[2:], rel=1e-4)


@pytest.mark.parametrize(
    ("victim", "signal", "fate"),
    [
        (0, "SIGKILL", "signal 9"),
        pytest.param(1, "SIGKILL", "signal 9", marks=pytest.mark.sweep),
        pytest.param(0, "SIGSTOP", "did not answer", marks=pytest.mark.sweep),
        pytest.param(1, "SIGSTOP", "did not answer", marks=pytest.mark.sweep),
    ],
)
def test_a_lost_rank_is_named_and_the_last_checkpoint_is_whole(victim, signal, fate, job, tmp_path):
    done = job(2, f"interrupt:{victim}:{signal}")
    assert done.returncode != 0
    assert re.search(f"rank {victim} .*{fate}", done.stderr), done.stderr

    trainer, batches = alone("dropout"), trainees.batches("dropout", 2)
    expected = [trainer.step(**batch).item() for batch in batches]
    trainer.load(tmp_path / "last.safetensors")
    assert trainer.steps == 1
    assert trainer.step(**batches[1]).item() == pytest.approx(expected[1], rel=1e-4)


def test_through_nccl(job, stand_in, monkeypatch):
    stand_in(devices=2)
    # By its usual name, the ranks would find the real library, which PyTorch has loaded.
    monkeypatch.setenv("DYNOPT_NCCL_LIBRARY", str(binaries.path_of("libdynopt_simulator.so")))
    assert_succeeded(job(2, {"name": "tiny", "steps": 3, "target": "sm_80", "policy": "data"}))


@pytest.mark.sweep
@pytest.mark.parametrize("ranks", [2, 3])
@pytest.mark.parametrize("name", ["gpt2", "llama", "bert", "resnet"])
def test_fifty_steps_under_each_policy(job, name, ranks):
    assert_succeeded(job(ranks, f"each_way:{name}"))


@pytest.mark.sweep
@pytest.mark.parametrize("ranks", [1, 2])
def test_the_example_lowers_the_loss_of_a_real_checkpoint(ranks):
    root = Path(__file__).parents[2]
    done = mpi.finish(
        mpi.start("-n", ranks, sys.executable, root / "examples/fine_tune.py", root / "LICENSE")
    )
    assert_succeeded(done)
    before, after = map(float, re.findall(r"from (\S+) to (\S+)", done.stdout)[-1])
    assert after < 0.8 * before
