#!/usr/bin/env python3
"""Runs the programs in this folder on this machine's GPU, and says which results match.

It needs an NVIDIA driver and Python 3.8. If PyTorch is installed, it also times them.
"""

from __future__ import annotations

import argparse
import importlib.util
import json
import math
import re
import struct
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, Callable  # noqa: UP035

FOLDER = Path(__file__).resolve().parent
CODES = {"F32": "f", "F16": "e", "I64": "q"}
TORCH_TYPES = {"torch.float32": "F32", "torch.float16": "F16", "torch.bfloat16": "BF16", "torch.int64": "I64"}
RUNS = 10
LONGEST_RUN_SECONDS = 60


class RunError(Exception):
    pass


def dynrun(artifact: Path, *options: object) -> str:
    """What it prints to standard error."""
    command = [str(word) for word in (FOLDER / "dynrun", artifact, *options)]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=LONGEST_RUN_SECONDS)
    except (OSError, subprocess.TimeoutExpired) as error:
        raise RunError(error) from error
    if done.returncode != 0:
        raise RunError(done.stderr.strip() or f"dynrun ended with status {done.returncode}")
    return done.stderr


def write_tensors(path: Path, tensors: dict[str, Any]) -> None:
    """Saves PyTorch tensors as safetensors."""
    import torch

    header, data = {}, bytearray()
    for name, tensor in tensors.items():
        start = len(data)
        data += tensor.cpu().contiguous().view(torch.uint8).numpy().tobytes()
        dtype = TORCH_TYPES[str(tensor.dtype)]
        header[name] = {"dtype": dtype, "shape": list(tensor.shape), "data_offsets": [start, len(data)]}
    text = json.dumps(header).encode()
    path.write_bytes(struct.pack("<Q", len(text)) + text + data)


def read_result(path: Path) -> tuple[str, list[int], bytes]:
    """The type, the shape and the bytes of the one result in a safetensors file."""
    contents = path.read_bytes()
    start = 8 + struct.unpack_from("<Q", contents)[0]
    entry = json.loads(contents[8:start])["out0"]
    first, end = entry["data_offsets"]
    return entry["dtype"], entry["shape"], contents[start + first : start + end]


def numbers(dtype: str, data: bytes) -> tuple[float, ...]:
    if dtype == "BF16":
        wide = bytearray(2 * len(data))
        wide[2::4], wide[3::4] = data[0::2], data[1::2]
        return numbers("F32", bytes(wide))
    return struct.unpack(f"<{len(data) // struct.calcsize(CODES[dtype])}{CODES[dtype]}", data)


def mismatch(found: Path, expected: Path, tolerance: float) -> str | None:
    (*kind, data), (*expected_kind, expected_data) = read_result(found), read_result(expected)
    if kind != expected_kind:
        return f"the result is {kind}, not {expected_kind}"
    dtype = str(kind[0])
    got, wanted = numbers(dtype, data), numbers(dtype, expected_data)
    allowed = 0 if dtype == "I64" else tolerance * max(map(abs, wanted), default=0)
    wrong = [at for at, number in enumerate(wanted) if not abs(got[at] - number) <= allowed]
    if not wrong:
        return None
    first = wrong[0]
    return f"{len(wrong)} of {len(got)} elements differ; number {first} is {got[first]}, not {wanted[first]}"


def check(case: dict[str, Any], scratch: Path) -> str:
    """`ok`, or what went wrong."""
    folder, options = FOLDER / case["folder"], []
    for call in range(len(case["calls"])):
        options += ["--then", "-i", folder / f"{call}.in.safetensors", "-o", scratch / f"{call}.safetensors"]
    try:
        dynrun(folder / "program.dynx", *options[1:])
    except RunError as error:
        unsuited = re.search(r"(?:compiled|code) for (sm_\d+a?)(?:, but| runs on no later)", str(error))
        return f"skipped: it needs {unsuited[1]}" if unsuited else f"FAILED: {error}"
    for call, sizes in enumerate(case["calls"]):
        expected = folder / f"{call}.out.safetensors"
        if why := mismatch(scratch / f"{call}.safetensors", expected, case["tolerance"]):
            return f"FAILED at {sizes}: {why}"
    return "ok"


def torch_milliseconds(call: Callable[[], Any]) -> float:
    """Reading one element waits for the GPU."""
    for runs in (3, RUNS):
        start = time.perf_counter()
        [call() for _ in range(runs)][-1].flatten()[0].item()
    return 1000 * (time.perf_counter() - start) / RUNS


def times(entry: dict[str, Any], scratch: Path, device: str) -> list[float]:
    """Milliseconds for dynopt's kernels, eager PyTorch and torch.compile, once dynopt has matched eager."""
    import torch

    from gpu.cases import CASES

    case = CASES[entry["name"]]
    torch.backends.cuda.matmul.allow_tf32 = "--products=tf32" in case.options
    model = case.model().to(device)
    arguments = {name: tensor.to(device) for name, tensor in case.arguments(case.timed).items()}
    inputs, output = scratch / "in.safetensors", scratch / "out.safetensors"
    write_tensors(inputs, arguments)
    profile = dynrun(
        FOLDER / entry["folder"] / "program.dynx", "-i", inputs, "-o", output, "--profile", "--bench", RUNS
    )

    expected, (_, shape, data) = model(**arguments), read_result(output)
    found = torch.frombuffer(bytearray(data), dtype=expected.dtype).reshape(shape).to(device)
    allowed = case.tolerance * expected.abs().max() if expected.is_floating_point() else 0
    if found.shape != expected.shape or not (found - expected).abs().max() <= allowed:
        raise RunError(f"the result at {case.timed} differs from eager PyTorch's")
    ours = float(re.findall(r"(\S+) in all kernels", profile)[-1])
    eager = torch_milliseconds(lambda: model(**arguments))
    try:
        torch.compiler.reset()
        compiled = torch.compile(model)
        return [ours, eager, torch_milliseconds(lambda: compiled(**arguments))]
    except Exception as error:  # it needs tools that the machine may lack
        print(f"torch.compile failed: {type(error).__name__}")
        return [ours, eager, math.nan]


def time_all(cases: list[dict[str, Any]], scratch: Path, deadline: float) -> int:
    """Returns how many gave a wrong result."""
    import torch

    if not torch.cuda.is_available():
        print("Nothing is timed: this PyTorch cannot use the GPU.")
        return 0
    print(
        f"\n{torch.cuda.get_device_name()}, PyTorch {torch.__version__}, milliseconds with tensors on the GPU"
    )
    print(f"{'':<26}{'dynopt':>10}{'eager':>10}{'compiled':>10}")
    failures = 0
    for case in cases:
        try:
            if time.monotonic() > deadline:
                line = "not timed: raise --seconds"
            else:
                line = "".join(f"{each:>10.3f}" for each in times(case, scratch, "cuda"))
        except RunError as error:
            line, failures = f"FAILED: {error}", failures + 1
        print(f"{case['name']:<26}{line}", flush=True)
    return failures


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=240, help="time no more after this (default: 240)")
    deadline = time.monotonic() + parser.parse_args().seconds
    cases, matched, failures = json.loads((FOLDER / "cases.json").read_text()), [], 0
    with tempfile.TemporaryDirectory() as scratch:
        for case in cases:
            verdict = check(case, Path(scratch))
            print(f"{case['name']:<26}{verdict}", flush=True)
            matched += [case] * (verdict == "ok")
            failures += verdict.startswith("FAILED")
        print(f"{len(matched)} of {len(cases)} programs matched, and {failures} failed.")
        if matched and time.monotonic() < deadline and importlib.util.find_spec("torch"):
            failures += time_all(matched, Path(scratch), deadline)
    return 1 if failures or not matched else 0


if __name__ == "__main__":
    sys.exit(main())
