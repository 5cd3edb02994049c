import functools

import numpy as np
import pytest

from gpu_programs import Program


@pytest.fixture
def program(tmp_path, stand_in):
    """program(inputs, body, result, *options) gives a `Program`."""
    return functools.partial(Program, tmp_path, stand_in(counts_conflicts=True))


@pytest.fixture
def random():
    return np.random.default_rng(0)
