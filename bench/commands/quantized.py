"""The speed, size and error of each weight format, beside ONNX Runtime's int8."""

import argparse
import re
import statistics
from contextlib import closing
from pathlib import Path
from pydoc_data.topics import topics

import numpy as np

import arguments
import exports
import machine
import tables
from engines import Dynopt, Engine, Peer, measure

# Each model's tokenizer.
MODELS = {
    "embedder": "sentence-transformers/all-MiniLM-L6-v2",
    "distilbert": "distilbert/distilbert-base-uncased-finetuned-sst-2-english",
}
FORMATS = [
    [],
    ["--products=bf16"],
    ["--quantize=int8"],
    ["--products=int8"],
    ["--quantize=int4", "--products=int8"],
]
SENTENCES = 64


def onnx_int8(name: str) -> Path:
    def write(folder: Path) -> None:
        import onnx
        from onnxruntime.quantization import quantize_dynamic
        from onnxruntime.transformers.optimizer import optimize_model

        # Its quantiser needs the fused ops' domain, and trips over the exporter's shapes.
        model = optimize_model(str(exports.onnx_model(name)), opt_level=0).model
        model.opset_import.append(onnx.helper.make_opsetid("com.microsoft", 1))
        del model.graph.value_info[:]
        quantize_dynamic(
            model, folder / "model.onnx", extra_options={"DefaultTensorType": onnx.TensorProto.FLOAT}
        )

    return exports.cached(f"{exports.versioned(name)}-onnx-int8", write) / "model.onnx"


def sentences(name: str) -> Path:
    """One padded batch of prose from Python's manual."""

    def write(folder: Path) -> None:
        from transformers import AutoTokenizer

        prose = " ".join((topics["execmodel"] + topics["types"]).split())
        chosen = [each for each in re.split(r"(?<=\.) ", prose) if 40 < len(each) < 200][:SENTENCES]
        batch = AutoTokenizer.from_pretrained(MODELS[name])(chosen, padding=True, return_tensors="np")
        np.savez(folder / "in.npz", input_ids=batch.input_ids, attention_mask=batch.attention_mask)

    return exports.cached(f"{name}-sentences", write) / "in.npz"


def compare(name: str, threads: int, rounds: int, scratch: Path) -> None:
    model, theirs, text = exports.pytorch_folder(name) / "model.pt2", onnx_int8(name), sentences(name)
    ours = [Dynopt(model, threads, scratch / f"{name}{n}", *options) for n, options in enumerate(FORMATS)]
    with closing(Peer("onnx", theirs, threads, scratch)) as peer:
        engines: list[Engine] = [*ours, peer]
        results = [engine.results(text)["out0"] for engine in engines]
        times = np.array([measure(engines, inputs, rounds) for inputs, _ in exports.trace(name)]).T
    titles = [" ".join(options) or "f32" for options in FORMATS] + ["ONNX Runtime, dynamic int8"]
    files = [engine.artifact for engine in ours] + [theirs]
    print(f"\n{tables.heading([name, 'ms at each shape', 'speed over ONNX Runtime', 'file, MB', 'error'])}")
    for title, ms, file, result in zip(titles, times, files, results, strict=True):
        error = np.linalg.norm(result - results[0]) / np.linalg.norm(results[0])
        speeds = [
            ", ".join(f"{each:.2f}" for each in ms),
            f"{statistics.geometric_mean(times[-1] / ms):.2f}x",
        ]
        print(tables.row([title, *speeds, f"{file.stat().st_size / 1e6:.0f}", f"{error:.1%}"]), flush=True)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS), help="(default: all)")
    arguments.add_threads_and_rounds(parser)


def run(options: argparse.Namespace, scratch: Path) -> None:
    print(f"{machine.description()}: {options.threads} threads")
    for name in options.models:
        compare(name, options.threads, options.rounds, scratch)
