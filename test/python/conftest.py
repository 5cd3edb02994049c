"""Makes the built package importable, and gives each test a compiler that remembers nothing."""

import atexit
import shutil
import tempfile
from pathlib import Path

import pytest

import package

_folder = Path(tempfile.mkdtemp(prefix="dynopt-package-"))
atexit.register(shutil.rmtree, _folder, ignore_errors=True)
package.stage(_folder)


@pytest.fixture(autouse=True)
def fresh_compiler(tmp_path, monkeypatch):
    import torch

    import dynopt

    monkeypatch.setenv("DYNOPT_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("DYNOPT_PROGRESS", "0")
    dynopt.reset()
    torch.manual_seed(0)
    yield
    shutil.rmtree(tmp_path / "cache", ignore_errors=True)
