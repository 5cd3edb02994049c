"""Compiles and runs one cached case, and says how it went."""

import enum
import re
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import safetensors.torch
import torch
from torch.testing._comparison import default_tolerances

import binaries
from cases import Case

TIME_LIMIT_SECONDS = 300
# An importer's refusal names the op, or the type or layout of the input, that it cannot handle.
NAMED = re.compile(r"error: (\w+(\.\w+)+: |.*sparse)", re.IGNORECASE)
# The importer stops when it disagrees with PyTorch about a result's type. That is a fault, if a safe one.
SELF_CHECK = "PyTorch recorded"
FREE_TIES = {"topk", "kthvalue", "mode"}
LONG_SUMS = "nn.functional.conv"


class Outcome(enum.IntEnum):
    """An entry's outcome is the greatest among its samples."""

    UNEXPORTABLE = 0
    PASSED = 1
    REFUSED = 2
    WRONG = 3
    CRASHED = 4


@dataclass
class Verdict:
    folder: Path
    outcome: Outcome
    reason: str = ""
    calls: int = 0

    def __str__(self):
        return f"{self.outcome.name.lower()}: {self.folder}: {self.reason}"


def run(tool, *arguments):
    """The exit status, and what the tool wrote to standard error."""
    command = [binaries.path_of(tool), *arguments]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=TIME_LIMIT_SECONDS)
    except subprocess.TimeoutExpired:
        return None, f"{tool} did not finish"
    return done.returncode, done.stderr.strip()


def judge(folder):
    case, entry = Case.load(folder), folder.parent.name
    if case.export_error:
        return Verdict(folder, Outcome.UNEXPORTABLE, case.export_error)
    with tempfile.TemporaryDirectory() as scratch:
        artifact, output = Path(scratch, "model.dynx"), Path(scratch, "out.safetensors")
        status, errors = run("dynopt", folder / "model.pt2", "-o", artifact)
        if status == 1 and NAMED.search(errors.replace(str(folder), "")) and SELF_CHECK not in errors:
            return Verdict(folder, Outcome.REFUSED, errors)
        if status != 0:
            return Verdict(folder, Outcome.CRASHED, f"dynopt gave status {status}: {errors}")
        if "sample" not in case.calls:
            return Verdict(folder, Outcome.WRONG, "it compiles, but no file can hold its inputs or results")
        for call in case.calls:
            inputs = folder / f"{call}.in.safetensors"
            status, errors = run("dynrun", artifact, "--input", inputs, "--output", output)
            if status != 0:
                return Verdict(folder, Outcome.CRASHED, f"{call}: dynrun gave status {status}: {errors}")
            expected = safetensors.torch.load_file(folder / f"{call}.out.safetensors")
            actual = safetensors.torch.load(output.read_bytes())
            if entry in FREE_TIES:
                forgive_ties(safetensors.torch.load_file(inputs)["inputs_0"], actual, expected)
            if problem := mismatch(case, actual, expected, sums=entry.startswith(LONG_SUMS)):
                return Verdict(folder, Outcome.WRONG, f"{call}: {problem}")
    return Verdict(folder, Outcome.PASSED, calls=len(case.calls))


def forgive_ties(x, actual, expected):
    """PyTorch may pick any of equal elements, so only the index of a unique one is compared."""
    is_tied = (x.flatten() == expected["out0"].unsqueeze(-1)).sum(-1) > 1
    if "out1" in actual and actual["out1"].shape == is_tied.shape:
        expected["out1"] = torch.where(is_tied, actual["out1"], expected["out1"])


def mismatch(case, actual, expected, sums=False):
    """How the results differ from eager's `outN`, if they do. `exactN` is eager's result in f64."""
    for name, want in expected.items():
        if not name.startswith("out"):
            continue
        if (got := actual.get(name)) is None:
            return f"{name} is missing"
        if (got.dtype, got.shape) != (want.dtype, want.shape):
            return f"{name} is {got.dtype} {list(got.shape)}, not {want.dtype} {list(want.shape)}"
        agrees = got == want
        if want.is_floating_point():
            agrees = are_close(got, want, expected.get(name.replace("out", "exact")), case.tolerance, sums)
        if case.has_values and not agrees.all():
            first = tuple((~agrees).nonzero()[0].tolist())
            count = f"{int((~agrees).sum())} of {agrees.numel()} differ"
            return f"{name}{list(first)} is {got[first].item()}, not {want[first].item()}; {count}"
    return None


def are_close(got, eager, exact, tolerance, sums):
    """A float may match the exact result instead of eager's, so that being more accurate is no fault."""
    rtol, atol = map(max, tolerance, default_tolerances(eager))
    agrees = torch.isclose(got.double(), eager.double(), rtol, atol, equal_nan=True)
    if exact is None or exact.shape != eager.shape or not eager.numel():
        return agrees
    # A long sum depends on its order, and eager's own can be off by more than the tolerance. Eager's error is
    # then allowed too, but no more than `rtol` of the largest result.
    exact = exact.to(eager.dtype).double()
    eager_error, largest = (x.abs().nan_to_num(0, 0).max().item() for x in (eager.double() - exact, exact))
    slack = min(eager_error, rtol * largest) if sums else 0
    return agrees | torch.isclose(got.double(), exact, rtol, atol + slack, equal_nan=True)
