"""Writes small programs as text, and runs them on the stand-in with arrays of any type."""

import itertools

import numpy as np
import safetensors.numpy
from ml_dtypes import bfloat16

import binaries

TYPES = {
    "f16": np.float16,
    "bf16": bfloat16,
    "f32": np.float32,
    "f64": np.float64,
    "ui8": np.uint8,
    "i32": np.int32,
    "i64": np.int64,
}


def tensor(shape, element):
    """The type for a shape such as "m 64", in which a word is a dim."""
    axes = shape.split()
    sizes = "".join(f"{axis if axis.isdigit() else '?'}x" for axis in axes)
    names = "" if all(map(str.isdigit, axes)) else f", #dyn.shape<[{', '.join(axes)}]>"
    return f"tensor<{sizes}{element}{names}>"


class Program:
    """`inputs` maps names to types, and `body` defines `%result`."""

    numbers = itertools.count()

    def __init__(self, folder, driver, inputs, body, result, *options, target="sm_80"):
        self.driver, self.names, self.path = driver, list(inputs), folder / f"{next(self.numbers)}.mlir"
        arguments = ", ".join(f"%{name}: {kind}" for name, kind in inputs.items())
        self.path.write_text(
            f"func.func @main({arguments}) -> {result} {{\n{body}\nreturn %result : {result}\n}}"
        )
        binaries.run(
            "dynopt", self.path, f"--target={target}", "-o", self.path.with_suffix(".dynx"), *options
        )

    def __call__(self, *arrays):
        """Gives the result. `launches` then has what the stand-in logged of the call."""
        inputs, output = self.path.with_suffix(".in.safetensors"), self.path.with_suffix(".safetensors")
        safetensors.numpy.save_file(
            dict(zip(self.names, map(np.ascontiguousarray, arrays), strict=True)), inputs
        )
        before = len(self.driver.events("launch"))
        binaries.run("dynrun", self.path.with_suffix(".dynx"), "--input", inputs, "--output", output)
        self.launches = self.driver.events("launch")[before:]
        return safetensors.numpy.load_file(output)["out0"]

    def ran(self):
        """The suffixes of the kernels of the last call, which say which of an op's kernels they are."""
        return [launch["kernel"].split("_")[-1] for launch in self.launches]

    def most_blocks(self):
        return max(launch["grid"][0] for launch in self.launches)

    def conflicts(self):
        return sum(launch["bank_conflicts"] for launch in self.launches)


def attention_of(query, key, value, causal, mask=None):
    """In f64, with a scale of 1/8. A query that sees no key gives zeros."""
    scores = query.astype(np.float64) @ key.astype(np.float64).mT / 8
    if mask is not None:
        scores = np.where(mask, scores, -np.inf) if mask.dtype == bool else scores + mask.astype(np.float64)
    if causal:
        queries, keys = scores.shape[-2:]
        offset = keys - queries if "after_cache" in causal else 0
        scores = np.where(np.tri(queries, keys, offset, bool), scores, -np.inf)
    peaks = scores.max(-1, keepdims=True, initial=-np.inf)
    weights = np.exp(scores - np.where(np.isfinite(peaks), peaks, 0))
    return weights @ value.astype(np.float64) / np.maximum(weights.sum(-1, keepdims=True), 1e-300)
