"""Starts ranks with mpirun, on shared memory and loopback only.

They inherit the environment, so after `stand_in(devices=ranks)` they use the CUDA and NCCL stand-ins.
"""

import functools
import json
import os
import shutil
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest

import binaries

# Ranks that outlive a failed one are otherwise given seconds to die.
SETTINGS = {"pml": "ob1", "btl": "self,vader", "odls_base_sigkill_timeout": "0"}
OPEN_MPI_4_SETTINGS = {"plm": "isolated", "oob_tcp_if_include": "lo"}
# Open MPI 5 takes the loopback interface only where there is no other.
ON_LOOPBACK_ALONE = [
    "unshare",
    "--map-root-user",
    "--net",
    "sh",
    "-c",
    '/sbin/ip link set lo up && exec "$@"',
    "sh",
]
# Far beyond any run, so that only a hang reaches it.
HANG_SECONDS = 240


@functools.cache
def is_open_mpi_4():
    if not shutil.which("mpirun"):
        pytest.fail("mpirun was not found; install Open MPI")
    return ") 4." in subprocess.run(["mpirun", "--version"], capture_output=True, text=True).stdout


def mpirun(*options):
    """The start of a command line, for the Open MPI that is first on PATH."""
    prefix, own = ([], OPEN_MPI_4_SETTINGS) if is_open_mpi_4() else (ON_LOOPBACK_ALONE, {})
    settings = [word for setting in (SETTINGS | own).items() for word in ("--mca", *setting)]
    return [*prefix, "mpirun", "--allow-run-as-root", "--oversubscribe", *settings, *map(str, options)]


def start(*options, environment=None):
    """A running mpirun, to be given to `finish`."""
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(mpirun(*options), text=True, env=os.environ | (environment or {}), **pipes)


def finish(job):
    """The CompletedProcess, whatever its status."""
    try:
        stdout, stderr = job.communicate(timeout=HANG_SECONDS)
    except subprocess.TimeoutExpired:
        job.terminate()
        pytest.fail(f"{job.args} hung:\n{job.communicate()[1]}")
    return subprocess.CompletedProcess(job.args, job.returncode, stdout, stderr)


def attempt(ranks, *arguments, environment=None):
    """The CompletedProcess of dynrun on some ranks, whatever its status."""
    return finish(start("-n", ranks, binaries.path_of("dynrun"), *arguments, environment=environment))


def dynrun(ranks, *arguments):
    """What rank 0 prints. Any exit status but 0 is an error."""
    done = attempt(ranks, *arguments)
    if done.returncode != 0:
        raise binaries.ToolError(f"{' '.join(done.args)} exited with {done.returncode}:\n{done.stderr}")
    return done.stdout


def call_options(artifact, calls):
    """The options for several calls, and the files of their results. A call's inputs are a file or a dict."""
    options, outputs = [], []
    for number, inputs in enumerate(calls):
        if isinstance(inputs, dict):
            arrays, inputs = inputs, Path(artifact).with_suffix(f".{number}.in.npz")
            np.savez(inputs, **arrays)
        outputs.append(Path(artifact).with_suffix(f".{number}.out.npz"))
        options += ["--then", "--input", inputs, "--output", outputs[-1]]
    return options[1:], outputs


def run(ranks, artifact, calls, *options):
    """Makes the calls in one job. For each, gives its results by name, and the traffic of each rank."""
    files, outputs = call_options(artifact, calls)
    printed = dynrun(ranks, artifact, *files, "--traffic", *options)
    results = []
    for output, line in zip(outputs, printed.splitlines(), strict=True):
        with np.load(output) as saved:
            results.append((dict(saved), json.loads(line)["ranks"]))
        output.unlink()
    return results


class PausedJob:
    """Ranks that have made one call and staged its output. Rank 0 now waits for the next input, on a pipe."""

    def __init__(self, folder, ranks, artifact, files, *options, placement=()):
        self.folder, self.input = folder, files[1]
        os.mkfifo(folder / "pipe")
        script = 'echo $$ > "$0/$OMPI_COMM_WORLD_RANK.pid" && exec "$@"'
        dynrun = [
            binaries.path_of("dynrun"),
            artifact,
            *options,
            *files,
            "--then",
            "--input",
            folder / "pipe",
        ]
        self.job = start(*placement, "-n", ranks, "sh", "-c", script, folder, *dynrun)
        while True:
            try:
                self.pipe = os.open(folder / "pipe", os.O_WRONLY | os.O_NONBLOCK)
                return
            except OSError:
                assert self.job.poll() is None, self.job.communicate()
                time.sleep(0.01)

    def process(self, rank):
        return int((self.folder / f"{rank}.pid").read_text())

    def resume(self):
        os.set_blocking(self.pipe, True)
        with open(self.pipe, "wb") as pipe:
            pipe.write(self.input.read_bytes())
        return finish(self.job)
