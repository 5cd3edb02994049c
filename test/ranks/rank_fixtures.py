"""Fixtures for programs that are written with dist_text."""

import pytest

import binaries

TARGETS = {"mpi": "cpu", "nccl": "sm_80"}


@pytest.fixture(params=TARGETS)
def target(request, stand_in):
    """The --target for each communicator. Ranks that the test starts get a stand-in GPU each."""
    driver = stand_in(devices=4) if request.param == "nccl" else None
    yield TARGETS[request.param]
    assert not (driver and driver.events("wait_for_peers")), "a rank waited for others with no time limit"


@pytest.fixture(scope="session")
def compile_text(tmp_path_factory):
    """compile_text(text, target) gives the path of an artifact, which is compiled only once."""
    artifacts = {}

    def compile_text(text, target="cpu"):
        key = (str(text), target)
        if key not in artifacts:
            folder = tmp_path_factory.mktemp("ranks")
            (folder / "model.mlir").write_text(str(text))
            options = [f"--target={target}", "-o", folder / "model.dynx"]
            binaries.run(
                "dynopt", folder / "model.mlir", *options, environment={"DYNOPT_CACHE_DIR": str(folder)}
            )
            artifacts[key] = folder / "model.dynx"
        return artifacts[key]

    return compile_text
