"""Stored programs for several ranks go on working. The files are never made again."""

from pathlib import Path

import numpy as np
import pytest

import mpi

STORED = Path(__file__).parents[1] / "lit/stored/Inputs"


@pytest.fixture(params=["dynx", "mlir"])
def run_stored(request, compile_text, tmp_path):
    def run_stored(name, x, *options):
        path = STORED / f"{name}.{request.param}"
        artifact = path if request.param == "dynx" else compile_text(path.read_text())
        np.savez(tmp_path / "in.npz", x=x)
        mpi.dynrun(2, artifact, "--input", tmp_path / "in.npz", *options, "--output", tmp_path / "out.npz")
        return np.load(tmp_path / "out.npz")["out0"].tolist()

    return run_stored


def test_a_partitioned_program(run_stored):
    assert run_stored("format-2", np.load(STORED / "x.npy")) == [[14, -1.25], [42, -2.25], [70, -3.25]]


def test_several_entries(run_stored):
    found = run_stored("ranked-entries", np.load(STORED / "x.npy"), "--then", "--entry", "total")
    assert found == [12, 15, 18, 21]


def test_a_custom_op_with_a_data_dependent_result(run_stored, plugins):
    assert run_stored("custom", np.array([3, 0, 2, -1], np.float32), *plugins) == [3, 2]
