"""A seeded sample of the OpInfo sweep, and checks that its judge can fail."""

import random
import re
from pathlib import Path

import pytest
import safetensors.torch
import torch

import exporting
import report
from cases import Case, Suite
from judging import Outcome, judge, mismatch
from sweep import faults, sweep

PAGE = Path(__file__).resolve().parents[2] / "docs" / "ops.md"


def sampled(suite, count):
    ops = list(exporting.entries(suite).values())
    return sweep(suite, random.Random(suite.folder.name).sample(ops, count), 1)


def documented_as_passing():
    section = PAGE.read_text().split("### Pass")[1].split("###")[0]
    names = set()
    for namespace, items in re.findall(r"\*\*([\w.]+)\*\*:([^*]*)", section):
        names |= {f"{namespace}.{name}".removeprefix("torch.") for name in re.findall(r"`([\w.]+)`", items)}
    return names


def test_f32_entries_pass_as_documented(tmp_path):
    verdicts = sampled(Suite(tmp_path), 70)
    assert not list(map(str, faults(verdicts)))
    promised = verdicts.keys() & documented_as_passing()
    assert len(promised) > len(verdicts) / 2
    assert not [name for name in promised if report.outcome_of(verdicts[name]) != Outcome.PASSED]


@pytest.mark.parametrize("dtype", ["f64", "f16", "bf16", "i64", "u8", "bool"])
def test_other_types(tmp_path, dtype):
    verdicts = sampled(Suite(tmp_path, dtype), 8)
    assert not list(map(str, faults(verdicts)))
    assert Outcome.PASSED in map(report.outcome_of, verdicts.values())


def test_decomposed_exports(tmp_path):
    verdicts = sampled(Suite(tmp_path, decomposed=True), 10)
    assert not list(map(str, faults(verdicts)))
    assert Outcome.PASSED in map(report.outcome_of, verdicts.values())


def test_a_result_that_differs_from_the_expected_one_is_wrong(tmp_path):
    suite = Suite(tmp_path)
    [verdict] = sweep(suite, [exporting.entries(suite)["sin"]], 1)["sin"]
    assert (verdict.outcome, verdict.calls) == (Outcome.PASSED, 3)
    path = verdict.folder / "resized.out.safetensors"
    shifted = {name: values + 1e-3 for name, values in safetensors.torch.load_file(path).items()}
    safetensors.torch.save_file(shifted, path)
    assert judge(verdict.folder).outcome == Outcome.WRONG


@pytest.mark.parametrize(
    "got", [[1.0, 0.0], [1.0, torch.inf], [1.0001, torch.nan], [[1.0, torch.nan]], [1, 0]]
)
def test_the_judge_notices(got):
    expected = {"out0": torch.tensor([1.0, torch.nan])}
    assert mismatch(Case(""), expected, expected) is None
    assert mismatch(Case(""), {"out0": torch.tensor(got)}, expected)
