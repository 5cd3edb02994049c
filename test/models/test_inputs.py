"""A compiled model takes inputs as NumPy really saves them, and names what is wrong with bad ones."""

import numpy as np
import pytest

import accuracy
import binaries
import exports


@pytest.fixture
def minilm(compile_model):
    return compile_model(exports.pytorch_folder("minilm") / "model.pt2")


def test_compressed_big_endian_fortran_int32_ids_and_a_bool_mask(minilm, run_artifact, tmp_path):
    inputs, expected = (np.load(path) for path in exports.trace("minilm")[4])
    np.savez_compressed(
        tmp_path / "in.npz",
        input_ids=np.asfortranarray(inputs["input_ids"].astype(">i4")),
        attention_mask=inputs["attention_mask"].astype(bool),
    )
    assert accuracy.mismatch(run_artifact(minilm, tmp_path / "in.npz"), expected) is None


def test_bad_inputs_are_named(minilm, run_artifact):
    cases = [
        (np.ones((1, 513), np.int64), r"input_ids\[1\] is 513, but its max is 512"),
        (np.ones((1, 4), np.float32), "'input_ids' has dtype float32, but must be int64"),
        (np.int64([[5, 30522]]), "30522"),
        (np.int64([[5, -(2**40)]]), str(-(2**40))),
    ]
    for ids, complaint in cases:
        with pytest.raises(binaries.ToolError, match=f"exited with 1:\n.*{complaint}"):
            run_artifact(minilm, {"input_ids": ids, "attention_mask": np.ones(ids.shape, np.int64)})
