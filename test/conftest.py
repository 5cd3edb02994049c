"""Fixtures for tests that drive the built tools."""

import itertools

import numpy as np
import pytest

import binaries

pytest_plugins = ["c_programs", "cuda_drivers", "rank_fixtures"]


@pytest.fixture
def compile_model(tmp_path):
    """compile_model(path, *options) gives the path of an artifact, compiled with an empty cache."""
    artifacts = []

    def compile_model(model, *options):
        artifact = tmp_path / f"{len(artifacts)}.dynx"
        artifacts.append(artifact)
        empty_cache = {"DYNOPT_CACHE_DIR": str(artifact.with_suffix(".cache"))}
        binaries.run("dynopt", model, "-o", artifact, *options, environment=empty_cache)
        return artifact

    yield compile_model
    # pytest keeps the folders of recent runs, and artifacts are as large as their weights.
    for artifact in artifacts:
        artifact.unlink(missing_ok=True)


@pytest.fixture
def run_artifact(tmp_path):
    """run_artifact(artifact, inputs, *options) gives the results by name. `inputs` is a file or a dict."""
    numbers = itertools.count()

    def run_artifact(artifact, inputs, *options):
        if isinstance(inputs, dict):
            arrays, inputs = inputs, tmp_path / f"{next(numbers)}.in.npz"
            np.savez(inputs, **arrays)
        output = tmp_path / "results.npz"
        binaries.run("dynrun", artifact, "--input", inputs, "--output", output, *options)
        with np.load(output) as saved:
            results = dict(saved)
        output.unlink()
        return results

    return run_artifact
