"""Several entries of one program, each partitioned across the same ranks."""

import os
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import binaries
import mpi
import package
from entry_pair import Pair

STEP_AND_EVALUATION = """
!x = tensor<?x4xf32, #dyn.shape<[n, 4]>>
!w = tensor<4xf32>
func.func @step(%x: !x, %w: !w {dyn.state, dyn.parameter}) -> (!w {dyn.updates = 1}) attributes {dyn.entry} {
  %sum = dyn.reduce add %x axes [0] : !x -> !w
  %new = dyn.add %w, %sum : !w
  return %new : !w
}
func.func @evaluate(%x: !x, %w: !w {dyn.state, dyn.parameter}) -> !w attributes {dyn.entry} {
  %sum = dyn.reduce add %x axes [0] : !x -> !w
  %score = dyn.mul %w, %sum : !w
  return %score : !w
}
"""


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    """The options that name the two entries."""
    pair, folder, options = Pair(), tmp_path_factory.mktemp("entries"), []
    batch, any_length = torch.export.Dim("batch"), torch.export.Dim.DYNAMIC
    for name, module in pair.entries().items():
        example = pair.examples()[name][0]
        example = example if isinstance(example, tuple) else (example,)
        dims = [{0: batch, 1: any_length}] * len(example)
        torch.export.save(torch.export.export(module, example, dynamic_shapes=dims), folder / f"{name}.pt2")
        options += ["--entry", f"{name}={folder / name}.pt2"]
    return options + [f"--state={name}={update}" for name, update in Pair.STATE.items()]


@pytest.mark.parametrize(
    "options",
    [["--policy=data"], ["--policy=tensor"], ["--policy=pipeline", "--micro-batches=2"], ["--policy=auto"]],
    ids=lambda options: options[0],
)
def test_workers_follow_rank_0_from_entry_to_entry(options, target, exported, tmp_path):
    artifact, calls, words = tmp_path / "pair.dynx", list(Pair().conversation()), []
    binaries.run("dynopt", *exported, "--ranks=3", f"--target={target}", *options, "-o", artifact)
    for number, (name, inputs, _) in enumerate(calls):
        np.savez(tmp_path / f"{number}.npz", **inputs)
        files = ["--input", tmp_path / f"{number}.npz", "--output", tmp_path / f"{number}.out.npz"]
        words += ["--then", "--entry", name, *files]
    mpi.dynrun(3, artifact, *words[1:])
    for number, (_, _, expected) in enumerate(calls):
        if expected is not None:
            found = np.load(tmp_path / f"{number}.out.npz")["out0"]
            np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-5)


def test_every_rank_calls_and_generates_from_python(tmp_path):
    package.stage(tmp_path)
    script = Path(__file__).with_name("entries_rank.py")
    folders = os.pathsep.join([os.environ["PYTHONPATH"], str(script.parents[1])])
    environment = {"DYNOPT_CACHE_DIR": str(tmp_path / "cache"), "PYTHONPATH": folders}
    done = mpi.finish(mpi.start("-n", 2, sys.executable, script, tmp_path, environment=environment))
    assert done.returncode == 0, done.stdout + done.stderr
    for family in ("llama", "t5"):
        np.testing.assert_array_equal(*(np.load(tmp_path / f"{family}{rank}.npy") for rank in range(2)))


def test_a_training_step_beside_another_entry_needs_local_inputs(tmp_path):
    source, artifact = tmp_path / "both.mlir", tmp_path / "both.dynx"
    source.write_text(STEP_AND_EVALUATION)
    with pytest.raises(binaries.ToolError, match="one of several entries on ranks only with --inputs=local"):
        binaries.run("dynopt", source, "--ranks=2", "-o", artifact)
    binaries.run("dynopt", source, "--ranks=2", "--inputs=local", "-o", artifact)
    package.stage(tmp_path)
    script = """if True:
        import sys, numpy, dynopt
        program = dynopt.load(sys.argv[1])
        x = numpy.ones((2 + dynopt.rank(), 4), "f4")
        program.entry("step")(x)
        assert program.entry("evaluate")(x[1:]).tolist() == [5 * 3] * 4
    """
    done = mpi.finish(mpi.start("-n", 2, sys.executable, "-c", script, artifact))
    assert done.returncode == 0, done.stdout + done.stderr


def test_no_entry_may_give_trained_state_a_value_of_the_ranks_own(tmp_path):
    (tmp_path / "three.mlir").write_text(f"""{STEP_AND_EVALUATION}
        func.func @clip(%x: !x, %w: !w {{dyn.state}}) -> (!w {{dyn.updates = 1}}) attributes {{dyn.entry}} {{
          %most = dyn.reduce max %x axes [0] : !x -> !w
          return %most : !w
        }}""")
    with pytest.raises(binaries.ToolError, match="the update of w is no sum over the batch"):
        binaries.run("dynopt", tmp_path / "three.mlir", "--ranks=2", "--inputs=local", "--explain")
