"""Runs the node tests of the `onnx` package through dynopt and dynrun. It fails if any result is wrong."""

import argparse
import collections
import enum
import functools
import os
import re
import subprocess
import sys
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import ml_dtypes
import numpy as np
import onnx
from onnx.backend.test.loader import load_model_tests
from onnx.reference import ReferenceEvaluator
from safetensors.numpy import load_file, save_file

import binaries

# What these expect is one draw from NumPy's generator.
RANDOM = {"Bernoulli", "RandomUniformLike"}
# The relative error that ONNX's own runner allows in bfloat16.
BFLOAT16_ERROR = 2**-6


class Outcome(enum.IntEnum):
    RIGHT = enum.auto()
    # Within the tolerance of ONNX's reference in f64, though not of the stored result.
    EXACT = enum.auto()
    RANDOM = enum.auto()
    REFUSED = enum.auto()
    WRONG = enum.auto()
    FAILED = enum.auto()


@functools.cache
def all_cases():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return {case.name.removeprefix("test_"): case for case in load_model_tests(kind="node")}


def as_array(value):
    return onnx.numpy_helper.to_array(value) if isinstance(value, onnx.TensorProto) else np.asarray(value)


def named_arrays(declared, values):
    """A sequence gives one array for each of its items."""
    arrays = {}
    for info, value in zip(declared, values, strict=True):
        if isinstance(value, list):
            arrays |= {f"{info.name}_{position}": as_array(item) for position, item in enumerate(value)}
        else:
            arrays[info.name] = as_array(value)
    return arrays


def difference(name, ours, theirs, case, is_random):
    if (ours.dtype, ours.shape) != (theirs.dtype, theirs.shape):
        return f"{name} is {ours.dtype}{list(ours.shape)}, not {theirs.dtype}{list(theirs.shape)}"
    if theirs.dtype.kind in "biu":
        is_close = ours == theirs
    else:
        relative = max(case.rtol, BFLOAT16_ERROR) if theirs.dtype == ml_dtypes.bfloat16 else case.rtol
        is_close = np.isclose(ours.astype(float), theirs.astype(float), relative, case.atol, equal_nan=True)
    if is_random or is_close.all():
        return None
    return f"{name} has {ours[~is_close][:4]} for {theirs[~is_close][:4]}, in {(~is_close).sum()} places"


def in_doubles(case, arrays):
    """What ONNX's reference gives for the same inputs as f64, if it takes those."""
    wide = {
        name: array.astype(float) if array.dtype == np.float32 else array for name, array in arrays.items()
    }
    try:
        return named_arrays(case.model.graph.output, ReferenceEvaluator(case.model).run(None, wide))
    except Exception:
        return {}


def attempt(tool, *arguments):
    """The outcome and the message if the tool stops. Only an error that says what is lacking is a refusal."""
    command = [binaries.path_of(tool), *arguments]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    if done.returncode == 0:
        return None
    is_refusal = done.returncode == 1 and "supported" in done.stderr
    errors = [line for line in done.stderr.splitlines() if line.startswith("error")] or [done.stderr]
    return Outcome.REFUSED if is_refusal else Outcome.FAILED, "; ".join(errors)


def judge(case, interprets=False):
    """The outcome, and why. The compiler never sees the test's data."""
    graph = case.model.graph
    is_random = any(node.op_type in RANDOM for node in graph.node)
    outcome = Outcome.RANDOM if is_random else Outcome.RIGHT
    with tempfile.TemporaryDirectory() as folder:
        model, artifact = Path(folder, "model.onnx"), Path(folder, "model.dynx")
        given, results = Path(folder, "in.safetensors"), Path(folder, "out.safetensors")
        model.write_bytes(case.model.SerializeToString())
        if not interprets and (stop := attempt("dynopt", model, "-o", artifact)):
            return stop
        for inputs, outputs in case.data_sets:
            try:
                arrays = named_arrays(graph.input, inputs)
                save_file({name: array.copy(order="C") for name, array in arrays.items()}, given)
            except Exception:
                # No file holds such inputs, so the model must be refused.
                save_file({}, given)
            run = ["dynopt", model, "--interpret", "-o"] if interprets else ["dynrun", artifact, "--output"]
            if stop := attempt(*run, results, "--input", given):
                return stop
            ours, theirs = load_file(results), named_arrays(graph.output, outputs)
            if len(ours) != len(theirs):
                return Outcome.WRONG, f"there are {len(ours)} results, not {len(theirs)}"
            for number, (name, wanted) in enumerate(theirs.items()):
                if why := difference(name, ours[f"out{number}"], wanted, case, is_random):
                    exact = in_doubles(case, arrays).get(name, wanted).astype(wanted.dtype)
                    if difference(name, ours[f"out{number}"], exact, case, is_random):
                        return Outcome.WRONG, why
                    outcome = Outcome.EXACT
    return outcome, ""


def judge_all(names, interprets=False):
    cases = [all_cases()[name] for name in names]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return dict(zip(names, pool.map(lambda case: judge(case, interprets), cases), strict=True))


def main():
    parser = argparse.ArgumentParser(prog="onnx_conformance.sh", description=__doc__)
    parser.add_argument("pattern", nargs="?", default="", help="run the tests whose names match this regex")
    parser.add_argument("--every", type=int, default=1, metavar="N", help="run only every Nth test")
    parser.add_argument("--interpret", action="store_true", help="use the interpreter, which is quicker")
    parser.add_argument("--verbose", action="store_true", help="say why each test is not right")
    arguments = parser.parse_args()
    names = [name for name in all_cases() if re.search(arguments.pattern, name)]
    if not names or arguments.every < 1:
        parser.error("no test is chosen")
    verdicts = judge_all(names[:: arguments.every], arguments.interpret)
    for name, (outcome, why) in verdicts.items():
        if outcome >= (Outcome.REFUSED if arguments.verbose else Outcome.WRONG):
            print(f"{outcome.name.lower()} {name}: {why}")
    counts = collections.Counter(outcome for outcome, _ in verdicts.values())
    print(", ".join(f"{counts[outcome]} {outcome.name.lower()}" for outcome in Outcome))
    return 1 if counts[Outcome.WRONG] or counts[Outcome.FAILED] else 0


if __name__ == "__main__":
    sys.exit(main())
