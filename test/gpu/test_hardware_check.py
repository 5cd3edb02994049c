"""The folder that checks real hardware passes on the stand-in, and can fail."""

import dataclasses
import json
import shutil
import subprocess
import sys

import pytest
import torch

from commands import gpu_pack
from gpu import cases, check


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("packed") / "check"
    gpu_pack.write(folder)
    yield folder
    shutil.rmtree(folder)


def checked(folder):
    """Runs the script with no packages at all."""
    done = subprocess.run([sys.executable, "-I", "-S", folder / "check.py"], capture_output=True, text=True)
    return done.returncode, done.stdout


def entry(folder, name):
    return next(case for case in json.loads((folder / "cases.json").read_text()) if case["name"] == name)


def test_everything_matches(folder, gpu):
    status, report = checked(folder)
    count = len(cases.CASES)
    assert status == 0 and f"{count} of {count} programs matched" in report, report
    assert sum(file.stat().st_size for file in folder.rglob("*")) < 50e6


def test_a_machine_without_a_gpu_fails(folder, stand_in):
    stand_in(no_device=True)
    status, report = checked(folder)
    assert status == 1 and "the driver finds none" in report


def test_an_old_gpu_skips_tensor_cores(folder, stand_in, monkeypatch, tmp_path):
    stand_in(capability=75)
    monkeypatch.setattr(check, "FOLDER", folder)
    assert check.check(entry(folder, "product bf16"), tmp_path) == "skipped: it needs sm_80"


def test_a_later_gpu_skips_what_only_sm_90a_has(folder, stand_in, monkeypatch, tmp_path):
    stand_in(capability=100)
    monkeypatch.setattr(check, "FOLDER", folder)
    assert check.check(entry(folder, "product bf16, sm_90a"), tmp_path) == "skipped: it needs sm_90a"


@pytest.mark.parametrize("wrong", [1.5, float("nan")])
def test_one_wrong_element_is_found(wrong, tmp_path):
    for name, last in [("found", wrong), ("expected", 1)]:
        check.write_tensors(tmp_path / name, {"out0": torch.tensor([2, last]).bfloat16()})
    why = check.mismatch(tmp_path / "found", tmp_path / "expected", 0.03)
    assert why == f"1 of 2 elements differ; number 1 is {wrong}, not 1.0"


def test_timing_compares_with_eager(folder, gpu, monkeypatch, tmp_path):
    small = dataclasses.replace(cases.CASES["cumsum"], timed=dict(m=2, n=100))
    monkeypatch.setitem(cases.CASES, "cumsum", small)
    monkeypatch.setattr(check, "FOLDER", folder)
    monkeypatch.setattr(torch, "compile", lambda model: model)
    assert all(time > 0 for time in check.times(entry(folder, "cumsum"), tmp_path, "cpu"))
    with pytest.raises(check.RunError, match="differs from eager"):
        check.times(entry(folder, "cumsum") | {"folder": "softmax"}, tmp_path, "cpu")
