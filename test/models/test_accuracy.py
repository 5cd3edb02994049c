"""The comparison that the model tests and the benchmark rely on can fail."""

import numpy as np
import pytest

from accuracy import mismatch

EXPECTED = {"out0": np.float32([100, 0, -np.inf]), "out1": np.int64([100_000])}


def test_an_error_within_the_tolerance_matches():
    assert mismatch(EXPECTED | {"out0": np.float32([100, 0.009, -np.inf])}, EXPECTED) is None


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"out0": np.float32([100, 0.011, -np.inf])}, "off by 0.011"),
        ({"out0": np.float32([100, np.nan, -np.inf])}, "off by nan"),
        ({"out0": np.float32([100, 0, np.inf])}, "infinity"),
        ({"out0": np.float64([100, 0, -np.inf])}, "is float64"),
        ({"out0": np.float32([[100, 0, -np.inf]])}, "(1, 3)"),
        ({"out1": np.int64([100_001])}, "integer"),
        ({"out2": np.int64([])}, "the results are"),
    ],
)
def test_a_difference_is_named(change, complaint):
    assert complaint in mismatch(EXPECTED | change, EXPECTED)
