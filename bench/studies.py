"""Measurements of dynopt against itself, and against the machine."""

import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
import transformers as hf

import accuracy
import exports
import machine
import workloads
from compare import MEGABYTE, print_row
from engines import AtPeak, Dynopt, OnInputs, Timed, WrongResult, check, measure, shape_of

# Depth and columns: those of transformers' projections, and some that fit no tile.
MATRICES = [(384, 384), (384, 1536), (1536, 384), (512, 8000), (1024, 1024), (4096, 4096), (1000, 777)]
ROWS = [256, 1000, 4096]
MPIRUN = "mpirun --allow-run-as-root --oversubscribe --mca btl self,vader --mca oob_tcp_if_include lo -n"


@dataclass
class Setting:
    models: Sequence[str]
    threads: int
    rounds: int
    peak: machine.Peak
    scratch: Path

    def build(self, model: str | Path, label: str, *options: object, threads: int | None = None) -> Dynopt:
        path = exports.pytorch_folder(model) / "model.pt2" if isinstance(model, str) else model
        return Dynopt(path, threads or self.threads, self.scratch / label, *options)

    def speed_up(self, base: Dynopt, other: Dynopt, call: tuple[Path, Path]) -> float:
        """Of `other` over `base`."""
        check(other, *call)
        before, after = measure([base, other], call[0], self.rounds)
        return before / after


def summary(ratios: Sequence[float]) -> list[str]:
    return [f"{ratio:.2f}x" for ratio in (statistics.geometric_mean(ratios), min(ratios), max(ratios))]


def constraining(inputs: Path, constraint: Callable[[int, int], str | None]) -> list[str]:
    """Options that constrain the axes of the first input, given each one's number and size."""
    name, array = next(iter(np.load(inputs).items()))
    constraints = {axis: constraint(axis, size) for axis, size in enumerate(array.shape)}
    return [f"--dim={name}[{axis}]={text}" for axis, text in constraints.items() if text]


def static(setting: Setting) -> None:
    """Time of the dynamic build over that of a build for each shape alone"""
    print_row("", ["mean", "least", "most"])
    for name in setting.models:
        dynamic, ratios = setting.build(name, "dynamic"), []
        for call in exports.trace(name):
            fixed = constraining(call[0], lambda _, size: f"and(min({size}),max({size}))")
            ratios.append(setting.speed_up(dynamic, setting.build(name, "static", *fixed), call))
        print_row(name, summary(ratios))


def multiples(setting: Setting) -> None:
    """Speed-up from declaring mul(16) on the axes that are such multiples"""
    print_row("", ["mean", "least", "most"])
    for name in setting.models:
        plain, ratios = setting.build(name, "plain"), []
        for call in exports.trace(name):
            if declared := constraining(call[0], lambda _, size: None if size % 16 else "mul(16)"):
                ratios.append(setting.speed_up(plain, setting.build(name, "mul", *declared), call))
        print_row(name, summary(ratios))


def avx2(setting: Setting) -> None:
    """Speed of --cpu=x86-64-v3 over that of the native build"""
    if "avx2" not in machine.cpu_field("flags").split():
        return print("  this CPU has no AVX2")
    print_row("", ["mean", "least", "most"])
    for name in setting.models:
        builds = setting.build(name, "native"), setting.build(name, "avx2", "--cpu=x86-64-v3")
        print_row(name, summary([setting.speed_up(*builds, call) for call in exports.trace(name)]))


def relative_error(engine: Dynopt, inputs: Path, expected: np.ndarray) -> float:
    return float(np.abs(engine.results(inputs)["out0"] - expected).max() / np.abs(expected).max())


def bf16(setting: Setting) -> None:
    """Speed-up of --products=bf16 at each model's largest call, and its error over the largest magnitude"""
    if "avx512_bf16" not in machine.cpu_field("flags").split():
        return print("  this CPU has no avx512_bf16")
    print_row("", ["shape", "speed-up", "f32 error", "bf16 error"])
    for name in setting.models:
        builds = [setting.build(name, "f32"), setting.build(name, "bf16", "--products=bf16")]
        inputs, expected = exports.trace(name)[int(np.argmax(exports.flops(name)))]
        before, after = measure(builds, inputs, setting.rounds)
        errors = [f"{relative_error(build, inputs, np.load(expected)['out0']):.1e}" for build in builds]
        print_row(name, [shape_of(inputs), f"{before / after:.2f}x", *errors])


def matmul(setting: Setting) -> None:
    """Share of the FMA peak in one product with a weight, and the speed-up of --products=bf16 in brackets"""
    print_row("depth x columns", [f"{rows} rows" for rows in ROWS])
    model, inputs = setting.scratch / "linear.pt2", setting.scratch / "rows.npz"
    for depth, columns in MATRICES:
        linear, cells = torch.nn.Linear(depth, columns), []
        dims = ({0: torch.export.Dim("rows")},)
        torch.export.save(torch.export.export(linear, (torch.randn(9, depth),), dynamic_shapes=dims), model)
        builds = [setting.build(model, "f32"), setting.build(model, "bf16", "--products=bf16")]
        for rows in ROWS:
            left = torch.randn(rows, depth)
            np.savez(inputs, input=left.numpy())
            if problem := accuracy.mismatch(
                builds[0].results(inputs), {"out0": linear(left).detach().numpy()}
            ):
                raise WrongResult(f"the product is wrong: {problem}")
            peak = AtPeak(setting.peak, 2 * rows * depth * columns)
            ideal, plain, rounded = measure([peak, *builds], inputs, setting.rounds)
            cells.append(f"{ideal / plain:.0%} ({plain / rounded:.2f}x)")
        print_row(f"{depth} x {columns}", cells)


def depth(setting: Setting) -> None:
    """Cold compile of a Llama by its number of layers"""
    print_row("layers", ["seconds", "peak MB"])
    for layers in (4, 40):
        sizes = {"hidden_size": 256, "intermediate_size": 704, "num_attention_heads": 4, "vocab_size": 1000}
        llama = hf.LlamaForCausalLM(hf.LlamaConfig(num_hidden_layers=layers, **sizes))
        with torch.no_grad():
            program = workloads.text(workloads.Text(llama, use_cache=False), 1000, []).export()
        torch.export.save(program, setting.scratch / "llama.pt2")
        usages = [setting.build(setting.scratch / "llama.pt2", "deep").compile for _ in range(setting.rounds)]
        seconds = statistics.median(usage.seconds for usage in usages)
        print_row(str(layers), [f"{seconds:.2f}", f"{usages[0].peak_bytes / MEGABYTE:.0f}"])


def ranks(setting: Setting) -> None:
    """Speed-up of 2 ranks of 1 thread over 1 rank of 1 thread, at each model's call with the largest batch"""
    policies = ["auto", "data", "tensor", "pipeline"]
    print_row("", ["shape", *policies, "64: plan s", "compile s"])
    for name in setting.models:
        call = max(exports.trace(name), key=lambda call: len(next(iter(np.load(call[0]).values()))))
        builds = [setting.build(name, "alone", threads=1)]
        for policy in policies:
            builds.append(setting.build(name, policy, "--ranks=2", f"--policy={policy}", threads=1))
            builds[-1].launcher = [*MPIRUN.split(), "2"]
            check(builds[-1], *call)
        alone, *pairs = measure(builds, call[0], setting.rounds)
        cells = [f"{alone / pair:.2f}x" for pair in pairs]
        if name == setting.models[0]:
            cells += [
                f"{setting.build(name, 'many', '--ranks=64', *form).compile.seconds:.1f}"
                for form in (["--emit=mlir"], [])
            ]
        print_row(name, [shape_of(call[0]), *cells])


def padding(setting: Setting) -> None:
    """Time of one text of 256 tokens with 31 of 8 over that of the two run apart, and of 8 texts of 96 over
    that of a build that keeps padding"""

    def batch(label: str, lengths: Sequence[int], step: int = 1) -> Path:
        mask = (np.arange(max(lengths)) < np.array(lengths)[:, None]).astype(np.int64)[:, ::step]
        ids = np.random.default_rng(0).integers(5, 30000, mask.shape) * mask
        np.savez(setting.scratch / label, input_ids=ids, attention_mask=mask)
        return setting.scratch / f"{label}.npz"

    parts = [batch("long", [256]), batch("short", [8] * 31)]
    uneven = [batch(side, [256] + [8] * 31, step) for side, step in [("right", 1), ("left", -1)]]
    full = batch("full", [96] * 8)
    print_row("", ["parts ms", "right", "left", "no padding"])
    for name in ("embedder", "distilbert"):
        packed = setting.build(name, "packed")
        padded = setting.build(name, "padded", "--pass-option=remove-padding.pack=false")
        for inputs in uneven:
            if problem := accuracy.mismatch(packed.results(inputs), padded.results(inputs)):
                raise WrongResult(f"{name} is wrong on {inputs}: {problem}")
        calls: list[Timed] = [*(OnInputs(packed, inputs) for inputs in [*parts, *uneven]), packed, padded]
        long, short, right, left, even, before = measure(calls, full, setting.rounds)
        ratios = [right / (long + short), left / (long + short), even / before]
        print_row(name, [f"{long + short:.1f}", *(f"{ratio:.2f}x" for ratio in ratios)])


def onnx(setting: Setting) -> None:
    """Time of the model's ONNX export over that of its .pt2 file, once both are right at every shape"""
    print_row("", ["mean", "least", "most"])
    for name in setting.models:
        pytorch, other = setting.build(name, "pytorch"), setting.build(exports.onnx_model(name), "onnx")
        for call in exports.trace(name):
            check(other, *call)
        print_row(name, summary([setting.speed_up(other, pytorch, call) for call in exports.trace(name)]))


STUDIES = {
    study.__name__: study for study in (matmul, static, multiples, avx2, bf16, depth, ranks, padding, onnx)
}
