"""Times dynopt and eager PyTorch on this machine's GPU. Both copy the inputs there and the results back."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import torch

import arguments
import exports
import timing
import workloads
from binaries import ToolError
from engines import Dynopt, check, measure, shape_of


class Eager:
    name = "eager PyTorch"

    def __init__(self, name: str, device: str):
        torch.manual_seed(0)
        self.model, self.device = workloads.WORKLOADS[name]().model.eval().to(device), device

    def _call(self, arrays: list[np.ndarray]) -> np.ndarray:
        with torch.no_grad():
            return self.model(*(torch.from_numpy(array).to(self.device) for array in arrays)).cpu().numpy()

    def results(self, inputs: Path) -> dict[str, np.ndarray]:
        return {"out0": self._call(list(np.load(inputs).values()))}

    def median_ms(self, inputs: Path, runs: int) -> float:
        arrays = list(np.load(inputs).values())
        return timing.median_ms(lambda: self._call(arrays), runs)


def compare(name: str, device: str, calls: list[tuple[Path, Path]]) -> list[list[float]]:
    """For each call, the milliseconds of dynopt and of eager PyTorch, once both are shown to be right."""
    with tempfile.TemporaryDirectory() as scratch:
        # The driver compiles PTX for the oldest GPU that we support to suit any later one.
        dynopt = Dynopt(exports.pytorch_folder(name) / "model.pt2", 1, Path(scratch), "--target=sm_75")
        eager = Eager(name, device)
        for inputs, expected in calls:
            check(dynopt, inputs, expected)
            check(eager, inputs, expected)
        return [measure([dynopt, eager], inputs, rounds=3) for inputs, _ in calls]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_models(parser, workloads.WORKLOADS)


def run(options: argparse.Namespace, _: Path) -> None:
    if not torch.cuda.is_available():
        raise ToolError("there is no GPU to time")
    torch.backends.cudnn.allow_tf32 = False
    print(f"{torch.cuda.get_device_name()}, f32\n{'':<28}{'dynopt ms':>12}{'eager ms':>12}")
    for name in options.models or workloads.WORKLOADS:
        calls = exports.trace(name)
        for (inputs, _expected), (ours, theirs) in zip(calls, compare(name, "cuda", calls), strict=True):
            print(f"{name:<10}{shape_of(inputs):<18}{ours:>12.3f}{theirs:>12.3f}", flush=True)
