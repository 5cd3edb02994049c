"""Ranks under MPICH, on hosts that only TCP connects, and in a C program."""

import os
import subprocess
from pathlib import Path

import numpy as np
import pytest

import binaries
import mpi
from lookup_program import GOOD, lookup


@pytest.fixture
def command(compile_text, tmp_path):
    """That of each of two ranks, and what they print on shared memory."""
    np.savez(tmp_path / "in.npz", **GOOD)
    arguments = [compile_text(lookup(2)), "--input", tmp_path / "in.npz"]
    return [binaries.path_of("dynrun"), *arguments], mpi.dynrun(2, *arguments)


def run(*command, **environment):
    return subprocess.run(
        [*map(str, command)],
        env=os.environ | environment,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=mpi.HANG_SECONDS,
    )


def test_mpich(command):
    dynrun, expected = command
    launcher = [
        "mpiexec.mpich",
        "-launcher",
        "fork",
        "-hosts",
        "127.0.0.1",
        "-localhost",
        "127.0.0.1",
        "-n",
        2,
    ]
    on_shared_memory = {"UCX_TLS": "self,sm", "UCX_LOG_LEVEL": "error"}
    done = run(*launcher, *dynrun, **on_shared_memory)
    assert (done.returncode, done.stdout) == (0, expected), done.stderr
    failed = run(*launcher, *dynrun[:2], **on_shared_memory)
    assert "rank 1: stopped because rank 0 failed" in failed.stderr


def test_two_hosts_over_tcp(command, tmp_path):
    dynrun, expected = command
    script = Path(__file__).with_name("two_hosts.sh")
    done = run("unshare", "--map-root-user", "--net", "--uts", "bash", script, tmp_path, *dynrun)
    assert (done.returncode, done.stdout) == (0, expected), done.stderr
    assert sorted((tmp_path / "hosts").read_text().split()) == ["first", "second"]


def test_a_c_program(build_c, compile_model, tmp_path):
    (tmp_path / "sum.mlir").write_text("""func.func @main(%x: tensor<?xf32, #dyn.shape<[n]>>) -> tensor<f32> {
      %sum = dyn.reduce add %x axes [0] : tensor<?xf32, #dyn.shape<[n]>> -> tensor<f32>
      return %sum : tensor<f32>
    }""")
    artifact = compile_model(tmp_path / "sum.mlir", "--ranks", 2, "--policy=data")
    done = mpi.finish(mpi.start("-n", 2, build_c("test/ranks/summing.c", "dynopt_rt"), artifact))
    assert (done.returncode, done.stdout) == (0, "2 ranks give 15\n"), done.stderr
