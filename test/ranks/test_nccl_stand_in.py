"""Each rule of the NCCL stand-in stops a program that breaks it, and lets through one that does not."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

import mpi

INVALID_ARGUMENT, INVALID_USAGE = 4, 5
SCRIPT = Path(__file__).with_name("nccl_rank.py")


@pytest.fixture
def run(stand_in, tmp_path):
    """run(steps of rank 0, steps of rank 1, ...) gives the CompletedProcess of each."""

    def run(*programs, blocking=1):
        stand_in(devices=len(programs))
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        jobs = []
        for rank, steps in enumerate(programs):
            arguments = [
                str(rank),
                str(len(programs)),
                tmp_path / "id",
                json.dumps([["join", blocking], *steps]),
            ]
            jobs.append(subprocess.Popen([sys.executable, "-S", SCRIPT, *arguments], **pipes))
        return [mpi.finish(job) for job in jobs]

    return run


def ring(rank, is_grouped):
    steps = [["send", (rank + 1) % 3], ["receive", (rank - 1) % 3]]
    return ["group", *steps, "end"] if is_grouped else steps


def test_grouped_messages_and_sums_arrive(run):
    after = ["wait", ["show", "b"], "sum", "wait", ["show", "b"], ["sum", 1, 2, "a"], "wait", ["show", "a"]]
    done = run(*[ring(rank, is_grouped=True) + after for rank in range(3)])
    assert [(rank.returncode, rank.stdout.splitlines()) for rank in done] == [
        (0, ["[20, 21, 22, 23]", "[30, 33, 36, 39]", "[0, 1, 2, 3]"]),
        (0, ["[0, 1, 2, 3]", "[30, 33, 36, 39]", "[30, 33, 12, 13]"]),
        (0, ["[10, 11, 12, 13]", "[30, 33, 36, 39]", "[20, 21, 22, 23]"]),
    ]


def test_a_result_is_there_only_once_its_stream_has_been_waited_for(run):
    _, receiver = run([["send", 1], "wait"], [["receive", 0], "pause", ["show", "b"], "wait", ["show", "b"]])
    assert receiver.stdout.splitlines() == ["[0, 0, 0, 0]", "[0, 1, 2, 3]"]


def test_pieces_are_gathered_summed_and_broadcast(run):
    def steps(own_piece):
        apart = [["gather", 2], "wait", ["show", "b"], ["broadcast", 1], "wait", ["show", "b"]]
        return [*apart, ["scatter_sum", 2, own_piece], ["gather", 2, own_piece, "a"], "wait", ["show", "a"]]

    for rank in run(steps("a"), steps("a + 2")):
        assert rank.stdout.splitlines() == ["[0, 1, 10, 11]", "[10, 11, 12, 13]", "[10, 12, 14, 16]"]


@pytest.mark.parametrize(("is_ordered", "seen"), [(True, "[0, 1, 2, 3]\n"), (False, "[0, 0, 0, 0]\n")])
def test_another_stream_sees_a_result_only_if_it_waits_for_an_event(is_ordered, seen, run):
    steps = [["receive", 0], ["copy_back", is_ordered], "wait_for_all", ["show", "a"]]
    assert run([["send", 1], "wait"], steps)[1].stdout == seen


def test_an_abort_waits_for_the_peers_to_abort(run):
    first, _ = run(["abort", ["show_mark", "late"]], ["pause", ["mark", "late"], "abort"])
    assert (first.returncode, first.stdout) == (0, "True\n")


MISMATCHES = {
    "count": ([["send", 1, 3]], [["receive", 0, 4]], "3 of int32 from rank 0 to rank 1 is matched with"),
    "type": ([["send", 1]], [["receive", 0, 4, "float32"]], "is matched with a message of 4 of float32"),
    "order of messages": (
        ["group", ["send", 1, 1], ["send", 1, 2], "end"],
        ["group", ["receive", 0, 2], ["receive", 0, 1], "end"],
        "1 of int32 from rank 0 to rank 1 is matched with a message of 2",
    ),
    "count of a sum": (
        [["sum", None, 2]],
        ["sum"],
        "ncclAllReduce of 2 of int32 is matched with ncclAllReduce of 4",
    ),
    "root": ([["sum", 0]], [["sum", 1]], "to rank 0 is matched with ncclReduce of 4 of int32 to rank 1"),
    "count of a gather": ([["gather", 1]], [["gather", 2]], "is matched with ncclAllGather of 2"),
    "root of a broadcast": ([["broadcast", 0]], [["broadcast", 1]], "from rank 0 is matched with"),
    "order of collectives": (["sum", ["sum", 0]], [["sum", 0], "sum"], "is matched with ncclReduce"),
    "order of kinds": (["sum", ["send", 1]], [["receive", 0], "sum"], "deadlock at ncclAllReduce"),
    "ungrouped exchange": (
        [["send", 1], ["receive", 1]],
        [["send", 0], ["receive", 0]],
        "deadlock at a message",
    ),
    "ungrouped ring": (*[ring(rank, is_grouped=False) for rank in range(3)], "deadlock at a message"),
}


@pytest.mark.parametrize("name", MISMATCHES)
def test_ranks_that_do_not_match_all_fail(name, run):
    *programs, message = MISMATCHES[name]
    done = run(*[[*steps, "wait"] for steps in programs])
    assert [rank.returncode for rank in done] == [INVALID_USAGE] * len(programs)
    assert message in done[0].stderr


MISUSES = {
    "end without start": (["end"], INVALID_USAGE, "has no ncclGroupStart"),
    "peer": ([["send", 1]], INVALID_ARGUMENT, "peer 1 is not below 1"),
    "root": ([["sum", -1]], INVALID_ARGUMENT, "root -1 is not below 1"),
    "overrun": ([["sum", None, 5]], INVALID_ARGUMENT, "are not in one allocation"),
    "overlap": ([["sum", None, 3, "a + 1"]], INVALID_USAGE, "the buffers overlap"),
    "misplaced piece": ([["gather", 2, "a + 1", "a"]], INVALID_USAGE, "the buffers overlap"),
    "ungrouped send to itself": ([["send", 0], ["receive", 0], "wait"], INVALID_USAGE, "deadlock"),
    "early free": (["sum", ["free", "a + 1"]], INVALID_USAGE, "freeing waits for queued NCCL work"),
    "early reuse": (["sum", ["store", "a", [9, 9, 9, 9]], "wait"], INVALID_USAGE, "a send buffer changed"),
}


@pytest.mark.parametrize("name", MISUSES)
def test_a_misuse_by_one_rank(name, run):
    steps, code, message = MISUSES[name]
    [done] = run(steps)
    assert done.returncode == code
    assert message in done.stderr


def test_a_call_that_does_not_block_must_be_polled_before_the_next(run):
    [done] = run(["sum", "poll", "sum", "poll", "wait", ["show", "b"], "sum", "sum"], blocking=0)
    assert (done.returncode, done.stdout) == (INVALID_USAGE, "[0, 1, 2, 3]\n")
    assert "still in progress" in done.stderr
