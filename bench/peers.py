"""Runs one peer in a process of its own. It reads requests, and writes answers, as lines of JSON."""

import json
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import timing

# From a call's inputs to a function that makes the call, and one that gives its results as arrays.
Peer = Callable[[dict[str, np.ndarray]], tuple[Callable[[], object], Callable[[], list[np.ndarray]]]]


def onnx_runtime(model: str, threads: int) -> tuple[Peer, float]:
    """Also returns the seconds that loading took."""
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_ALL
    options.intra_op_num_threads = threads
    options.log_severity_level = 3
    start = time.perf_counter()
    session = onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])

    def prepare(feed: dict[str, np.ndarray]) -> tuple[Callable[[], object], Callable[[], list[np.ndarray]]]:
        # Binding once keeps Python's conversions and the allocation of results out of the timing.
        binding = session.io_binding()
        for name, array in feed.items():
            binding.bind_cpu_input(name, array)
        for output in session.get_outputs():
            binding.bind_output(output.name)
        return lambda: session.run_with_iobinding(binding), lambda: session.run(None, feed)

    return prepare, time.perf_counter() - start


def open_vino(model: str, threads: int) -> tuple[Peer, float]:
    """Also returns the seconds that loading took."""
    import openvino

    # Left to itself, it would compute in bf16 on a CPU that can.
    settings = {
        "INFERENCE_PRECISION_HINT": "f32",
        "INFERENCE_NUM_THREADS": threads,
        "PERFORMANCE_HINT": "LATENCY",
    }
    start = time.perf_counter()
    request = openvino.Core().compile_model(model, "CPU", settings).create_infer_request()

    def prepare(feed: dict[str, np.ndarray]) -> tuple[Callable[[], object], Callable[[], list[np.ndarray]]]:
        def call(shares_results: bool = True) -> Any:
            return request.infer(feed, share_inputs=True, share_outputs=shares_results)

        return call, lambda: list(call(shares_results=False).values())

    return prepare, time.perf_counter() - start


def pytorch(name: str, threads: int, compiles: bool) -> Peer:
    import torch
    import torch._inductor.config

    from models import MODELS

    torch.set_num_threads(threads)
    torch.set_grad_enabled(False)
    torch.manual_seed(0)
    model = MODELS[name]().model.eval()
    if compiles:
        torch._inductor.config.freezing = True
        model = torch.compile(model, dynamic=True)

    def prepare(feed: dict[str, np.ndarray]) -> tuple[Callable[[], object], Callable[[], list[np.ndarray]]]:
        inputs = [torch.tensor(array) for array in feed.values()]

        def results() -> list[np.ndarray]:
            result = model(*inputs)
            return [tensor.numpy() for tensor in (result if isinstance(result, tuple) else [result])]

        return lambda: model(*inputs), results

    return prepare


def resident_bytes(field: str) -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(field))


def serve(kind: str, model: str, threads: int) -> None:
    # Whatever a library prints must not pass for an answer.
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    python_bytes = resident_bytes("VmRSS")
    load = {"onnx": onnx_runtime, "openvino": open_vino}.get(kind)
    peer, load_seconds = load(model, threads) if load else (pytorch(model, threads, kind == "inductor"), None)
    for line in sys.stdin:
        request = json.loads(line)
        answer: dict[str, Any] = {"load_seconds": load_seconds}
        call, results = peer(dict(np.load(request["inputs"])))
        if "runs" in request:
            answer["median_ms"] = timing.median_ms(call, request["runs"])
        else:
            start = time.perf_counter()
            arrays: dict[str, Any] = {f"out{number}": array for number, array in enumerate(results())}
            answer["seconds"] = time.perf_counter() - start
            np.savez(request["output"], **arrays)
            del arrays
        answer["peak_bytes"] = resident_bytes("VmHWM") - python_bytes
        print(json.dumps(answer), file=answers, flush=True)


if __name__ == "__main__":
    serve(sys.argv[1], sys.argv[2], int(sys.argv[3]))
