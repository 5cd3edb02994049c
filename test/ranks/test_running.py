"""What dynrun prints under mpirun, and the cores and GPUs that its ranks take."""

import json
import os

import numpy as np
import pytest

import binaries
import mpi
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
    assert [group["device"] for group in groups if len(group["operations"]) == 2] == [0], "the broadcast"
