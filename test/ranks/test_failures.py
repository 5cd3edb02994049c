"""Whatever goes wrong on one rank ends them all, with a message, a failing status and no output file."""

import os
import shutil
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest

import binaries
import mpi
from dist_text import Text
from lookup_program import GOOD, TABLE, lookup


@pytest.fixture
def files(tmp_path):
    """files(inputs) gives the options of one call. The test fails if it leaves any output file behind."""
    folder = tmp_path / "results"
    folder.mkdir()

    def files(inputs=GOOD):
        np.savez(tmp_path / "in.npz", **inputs)
        return ["--input", tmp_path / "in.npz", "--output", folder / "out.npz"]

    yield files
    assert not list(folder.iterdir())


def assert_all_report(done, ranks, cause, culprit=None):
    assert done.returncode == 1, done.stderr
    assert done.stdout == ""
    for rank in range(ranks):
        [line] = [line for line in done.stderr.splitlines() if line.startswith(f"error: rank {rank}: ")]
        assert cause in line
        assert (f"stopped because rank {culprit} failed" in line) == (culprit not in (None, rank))


def test_a_bad_shape(compile_text, files):
    done = mpi.attempt(3, compile_text(lookup()), *files(GOOD | {"index": np.zeros(9, np.int64)}))
    assert_all_report(done, 3, "index[0] is 9, but its max is 8", culprit=0)


def test_an_output_that_cannot_be_written(compile_text, files, tmp_path):
    done = mpi.attempt(3, compile_text(lookup()), *files()[:3], tmp_path / "absent" / "out.npz")
    assert_all_report(done, 3, "cannot write", culprit=0)


def test_a_failed_check_on_a_worker(compile_text, target, files):
    done = mpi.attempt(3, compile_text(lookup(), target), *files(GOOD | {"index": np.array([1, 12345])}))
    assert_all_report(done, 3, "12345", culprit=2)


@pytest.mark.parametrize("expected", [2, 9000])
def test_a_message_of_unexpected_length(expected, compile_text, target, files):
    text = Text(3)
    table, sent, known = (
        text.input("table", ["n", 4]),
        text.input("sent", [], "i64"),
        text.input("known", [], "i64"),
    )
    # Each rank computes k by itself, so no size is sent. Only rank 2 gets it wrong.
    heads = {
        rank: text.first_rows(rank, text.move(table, 0, rank), text.move(count, 0, rank), "k")
        for rank, count in enumerate([sent, sent, known])
    }
    text.give("y", 1, text.primitive("broadcast", {0: heads[0]}, dict.fromkeys([1, 2], ["k", 4]))[1])
    inputs = {"table": TABLE, "sent": np.int64(8000), "known": np.int64(expected)}
    done = mpi.attempt(3, compile_text(text, target), *files(inputs))
    assert_all_report(done, 3, f"rank 0 sent 128000 bytes where {16 * expected} were expected", culprit=2)


def test_a_wrong_number_of_ranks(compile_text, files):
    three = compile_text(lookup())
    assert_all_report(mpi.attempt(2, three, *files()), 2, "compiled for 3 ranks, but 2 are running")
    with pytest.raises(binaries.ToolError, match="exited with 1:\n.*3 ranks, but 1 is running.*mpirun -n 3"):
        binaries.run("dynrun", three, *files())
    one = compile_text(
        "func.func @main(%table: tensor<?x4xf32>) -> tensor<?x4xf32> { return %table : tensor<?x4xf32> }"
    )
    assert_all_report(mpi.attempt(2, one, *files()), 2, "compiled for 1 rank, but 2 are running")


def with_last_rank(artifact, options, *command):
    dynrun = binaries.path_of("dynrun")
    return mpi.finish(mpi.start("-n", 2, dynrun, artifact, *options, ":", "-n", 1, *command))


def test_ranks_that_hold_different_artifacts(compile_text, files):
    other = lookup()
    other.attributes[0][-1] = "dyn.dims = {k = #dyn.dim<max = 9>}"
    done = with_last_rank(compile_text(lookup()), files(), binaries.path_of("dynrun"), compile_text(other))
    assert_all_report(done, 3, "rank 0 and rank 2 hold different artifacts")


def test_a_damaged_part_is_found_by_its_own_rank_alone(compile_text, files, tmp_path):
    contents = bytearray(compile_text(lookup()).read_bytes())
    code_of_rank_1 = int.from_bytes(contents[32 + 72 + 24 :][:8], "little")
    contents[code_of_rank_1 + 100] ^= 1
    (tmp_path / "damaged.dynx").write_bytes(contents)
    done = mpi.attempt(3, tmp_path / "damaged.dynx", *files())
    assert_all_report(done, 3, "its checksum does not match", culprit=1)


def test_a_rank_that_never_starts(compile_text, files):
    done = with_last_rank(compile_text(lookup()), [*files(), "--timeout", 0.5], "sleep", 1000)
    assert done.returncode == 1
    assert "MPI cannot start: another rank did not answer within the time limit of 0.5 s" in done.stderr


@pytest.mark.parametrize("victim", [0, 2])
def test_a_killed_rank(victim, compile_text, files, tmp_path):
    paused = mpi.PausedJob(tmp_path, 3, compile_text(lookup()), files())
    os.kill(paused.process(victim), signal.SIGKILL)
    done = mpi.finish(paused.job)
    os.close(paused.pipe)
    assert done.returncode != 0
    assert f"rank {victim}" in done.stderr and "signal 9" in done.stderr


def test_a_stalled_rank_is_named_and_not_those_that_wait_for_it(compile_text, target, files, tmp_path):
    paused = mpi.PausedJob(tmp_path, 3, compile_text(lookup(), target), files(), "--timeout", 3)
    os.kill(paused.process(2), signal.SIGSTOP)
    done = paused.resume()
    assert done.returncode == 1
    assert ": rank 2 did not answer within the time limit of 3 s" in done.stderr
    assert "--timeout SECONDS" in done.stderr
    assert "rank 0 did not" not in done.stderr and "rank 1 did not" not in done.stderr


def test_a_rank_that_stalls_once_kernels_stand_behind_its_transfer(compile_text, stand_in, files):
    driver = stand_in(devices=3, nccl_stalls=1)
    done = mpi.attempt(3, compile_text(lookup(), "sm_80"), *files(), "--timeout", 3)
    assert done.returncode == 1
    assert ": rank 1 did not answer within the time limit of 3 s" in done.stderr
    assert not driver.events("wait_for_peers")


def test_a_job_may_be_suspended_for_longer_than_the_time_limit(compile_text, files, tmp_path):
    call = [*files()[:-1], tmp_path / "out.npz"]
    paused = mpi.PausedJob(tmp_path, 2, compile_text(lookup(2)), call, "--timeout", 2)
    os.kill(paused.process(1), signal.SIGSTOP)
    time.sleep(2.5)
    os.kill(paused.process(1), signal.SIGCONT)
    time.sleep(0.1)
    done = paused.resume()
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("library", "problem"), [("libabsent.so", "which was not found"), ("libm.so.6", "is something else")]
)
def test_mpi_is_needed_only_on_several_ranks(library, problem, compile_text, files):
    environment = {"DYNOPT_MPI_LIBRARY": library}
    done = mpi.attempt(3, compile_text(lookup()), *files(), environment=environment)
    assert done.returncode == 1
    assert "needs Open MPI" in done.stderr and problem in done.stderr
    linked = subprocess.run(
        ["ldd", binaries.path_of("dynrun")], capture_output=True, text=True, check=True
    ).stdout
    assert "libc.so" in linked and "libmpi" not in linked and "libnccl" not in linked


def test_an_unusable_nccl(compile_text, stand_in, files):
    library = stand_in(devices=3).log.parent / "libnccl.so.2"
    library.unlink()
    maps = Path("/proc/self/maps").read_text().splitlines()
    # Any other library will do for one that is too old, and unlike a missing one it hides the machine's own.
    shutil.copy(next(line.split()[-1] for line in maps if "/libm.so" in line), library)
    assert_all_report(mpi.attempt(3, compile_text(lookup(), "sm_80"), *files()), 3, "needs NCCL, but the one")


def test_an_old_nccl_and_one_that_is_named(compile_text, stand_in, files):
    library = stand_in(devices=3, nccl_version=22501).log.parent / "libnccl.so.2"
    artifact, moved = compile_text(lookup(), "sm_80"), library.rename(library.with_name("mine.so"))
    for path, problem in [(moved, "but the one installed is 2.25.1"), (library, "which was not found")]:
        done = mpi.attempt(3, artifact, *files(), environment={"DYNOPT_NCCL_LIBRARY": str(path)})
        assert_all_report(done, 3, f"needs NCCL, {problem}")


def test_more_ranks_than_gpus(compile_text, stand_in, files):
    stand_in(devices=2)
    done = mpi.attempt(3, compile_text(lookup(), "sm_80"), *files())
    assert done.returncode == 1
    assert "NCCL cannot reach another GPU: invalid usage: ranks 0 and 1 both use GPU 0" in done.stderr


@pytest.mark.parametrize("seconds", ["0", "-1", "nan", "inf", "soon"])
def test_a_bad_time_limit(seconds):
    with pytest.raises(binaries.ToolError, match="exited with 2:\n.*a number of seconds above 0"):
        binaries.run("dynrun", "model.dynx", f"--timeout={seconds}")


def test_pieces_that_do_not_add_up_to_the_whole(compile_text, files):
    text = Text(2)
    table, other = text.input("table", ["n", 4]), text.input("other", ["m", 4])
    pieces = {0: table, 1: text.move(table, 0, 1)}
    text.give("y", 0, text.primitive("rdgather", pieces, {0: other.shape}, "join 0")[0])
    done = mpi.attempt(2, compile_text(text), *files({"table": TABLE[:3], "other": TABLE[:5]}))
    assert_all_report(
        done, 2, "rdgather: pieces of [3, 3] do not add up to axis 0 of shape [5, 4]", culprit=0
    )
