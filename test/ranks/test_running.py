"""What dynrun prints under mpirun, and the cores and GPUs that its ranks take."""

import json
import os

import numpy as np
import pytest

import binaries
import mpi
from dist_text import Text
from lookup_program import GOOD, TABLE, lookup

CORES = os.sched_getaffinity(0)
CONSTANT = """func.func @main() -> tensor<f32> {
  %one = dyn.constant dense<1.0> : tensor<f32>
  return %one : tensor<f32>
}"""


@pytest.fixture
def inputs(tmp_path):
    np.savez(tmp_path / "in.npz", **GOOD)
    return ["--input", tmp_path / "in.npz"]


def test_only_rank_0_prints(compile_text, inputs):
    lines = mpi.dynrun(3, compile_text(lookup()), *inputs).splitlines()
    assert [line.split(":")[0] for line in lines] == ["out0 (found)", "out1 (copy)"]


def test_a_launcher_that_only_speaks_pmix_starts_ranks_or_unrelated_copies(compile_text, inputs):
    def printed(artifact, *options):
        command = ["env", "-u", "OMPI_COMM_WORLD_SIZE", binaries.path_of("dynrun"), artifact, *options]
        done = mpi.finish(mpi.start("-n", 2, *command))
        assert done.returncode == 0, done.stderr
        return done.stdout

    assert printed(compile_text(lookup(2)), *inputs).count("out0") == 1
    assert printed(compile_text(CONSTANT)).count("out0") == 2


def test_a_benchmark_shares_the_cores_among_the_ranks(compile_text, inputs):
    timing = json.loads(mpi.dynrun(2, compile_text(lookup(2)), *inputs, "--bench", 5))
    assert timing["runs"] == 5
    assert 1 <= timing["threads"] <= max(1, len(CORES) // 2)


@pytest.mark.parametrize(
    ("placement", "is_freed"), [([], True), (["--bind-to", "hwthread:overload-allowed"], False)]
)
def test_threads_are_freed_only_from_a_binding_that_nobody_asked_for(
    placement, is_freed, compile_text, inputs, tmp_path
):
    files = [*inputs, "--output", tmp_path / "out.npz"]
    paused = mpi.PausedJob(tmp_path, 2, compile_text(lookup(2)), files, "--threads", 2, placement=placement)
    allowed = [os.sched_getaffinity(paused.process(rank)) for rank in range(2)]
    assert paused.resume().returncode == 0
    assert allowed == [CORES, CORES] if is_freed else [len(cores) for cores in allowed] == [1, 1]


def test_each_rank_takes_its_own_gpu_and_groups_its_messages(compile_text, stand_in):
    driver = stand_in(devices=3)
    [(results, _)] = mpi.run(3, compile_text(lookup(), "sm_80"), [GOOD])
    np.testing.assert_array_equal(results["out0"], TABLE[[2, 0]])
    groups = driver.events("nccl")
    assert {group["device"] for group in groups} == {0, 1, 2}
    broadcasts = [group["device"] for group in groups if "ncclBroadcast" in group["operations"][0]]
    assert sorted(broadcasts) == [0, 1, 2]


def rounds_of_collectives(count, axis):
    """Each round squares a tensor on both ranks, sums the two, and puts the pieces of that together again."""
    text, shape = Text(2), ["n", "n"]
    values = text.primitive("broadcast", {0: text.input("x", shape)}, dict.fromkeys([0, 1], shape))
    pieces = {rank: [*shape[:axis], f"(n + {1 - rank})//2", *shape[axis + 1 :]] for rank in values}
    for _ in range(count):
        terms = {
            rank: text.compute(rank, shape, "f32", f"dyn.mul {value.name}, {value.name} : {{}}")
            for rank, value in values.items()
        }
        sums = text.primitive("reduce_scatter", terms, pieces, f'cut {axis} of "n"')
        values = text.primitive("all_gather", sums, dict.fromkeys(values, shape), f"join {axis}")
    text.give("y", 0, values[0])
    return text


@pytest.mark.parametrize("axis", [0, 1])
def test_collectives_and_kernels_follow_each_other_with_no_wait_on_the_host(axis, compile_text, stand_in):
    def run(count, size):
        driver, x = (
            stand_in(devices=2),
            np.linspace(0.5, 1, size * size, dtype=np.float32).reshape(size, size),
        )
        [(results, _)] = mpi.run(2, compile_text(rounds_of_collectives(count, axis), "sm_80"), [{"x": x}])
        np.testing.assert_allclose(results["out0"], (2 * x) ** 2**count / 2, rtol=1e-5)
        called = {each.split()[0] for group in driver.events("nccl") for each in group["operations"]}
        return called, len(driver.events("sync"))

    collectives, waits = run(1, 4)
    assert collectives == {"ncclBroadcast", "ncclReduceScatter", "ncclAllGather"}
    assert run(3, 4) == (collectives, waits)
    assert run(3, 5) == ({"ncclBroadcast", "ncclReduce"}, waits)
