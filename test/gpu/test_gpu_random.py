"""More random programs than the default run has agree with the interpreter on a GPU."""

import pytest

import binaries


@pytest.mark.sweep
@pytest.mark.parametrize(
    "arguments",
    ["0 150 --cpu=sm_80", "150 50 --cpu=sm_75", "200 30 --cpu=sm_80 --state", "230 20 --cpu=sm_80 --padded"],
)
def test_agree_with_the_interpreter(arguments, gpu):
    binaries.run("dynopt-random-test", *arguments.split())
