"""What it means for results to match eager PyTorch."""

from collections.abc import Mapping

import numpy as np

TOLERANCE = 1e-4


def mismatch(
    actual: Mapping[str, np.ndarray], expected: Mapping[str, np.ndarray], *, tolerance: float = TOLERANCE
) -> str | None:
    """How the results differ by more than `tolerance` of the largest expected magnitude, if they do."""
    if sorted(actual) != sorted(expected):
        return f"the results are {sorted(actual)}, not {sorted(expected)}"
    for name, want in expected.items():
        got = actual[name]
        if (got.dtype, got.shape) != (want.dtype, want.shape):
            return f"{name} is {got.dtype} {got.shape}, not {want.dtype} {want.shape}"
        exact = ~np.isfinite(want) if want.dtype.kind == "f" else np.ones(want.shape, bool)
        if not np.array_equal(got[exact], want[exact], equal_nan=True):
            return f"{name} differs in an integer, an infinity or a NaN"
        got, want = got[~exact].astype(np.float64), want[~exact].astype(np.float64)
        error, allowed = np.abs(got - want).max(initial=0), tolerance * np.abs(want).max(initial=0)
        if not error <= allowed:
            return f"{name} is off by {error:.3g}, and {allowed:.3g} is allowed"
    return None
