"""The two sides of the benchmark, which warm up and time a call in the same way."""

import json
import statistics
import time
from pathlib import Path
from typing import Protocol

import numpy as np
import onnxruntime

import binaries

# The same warm-up as `dynrun --bench`.
WARM_UP_SECONDS = 0.05
WARM_UP_CALLS = 2


class Engine(Protocol):
    name: str

    def results(self, inputs: Path) -> dict[str, np.ndarray]: ...

    def median_ms(self, inputs: Path, runs: int) -> float: ...


class Dynopt:
    name = "dynopt"

    def __init__(self, model: Path, threads: int, scratch: Path, *options: str):
        self.artifact, self.threads, self.scratch = scratch / "model.dynx", threads, scratch
        empty_cache = {"DYNOPT_CACHE_DIR": str(scratch / "cache")}
        start = time.perf_counter()
        binaries.run("dynopt", model, "-o", self.artifact, *options, environment=empty_cache)
        self.compile_seconds = time.perf_counter() - start

    def _run(self, inputs: Path, *options: object) -> str:
        return binaries.run("dynrun", self.artifact, "--input", inputs, "--threads", self.threads, *options)

    def results(self, inputs: Path) -> dict[str, np.ndarray]:
        self._run(inputs, "--output", self.scratch / "out.npz")
        return dict(np.load(self.scratch / "out.npz"))

    def median_ms(self, inputs: Path, runs: int) -> float:
        return json.loads(self._run(inputs, "--bench", runs))["median_ms"]


class OnnxRuntime:
    """A session lives for one measurement, so that its spinning threads are gone while dynopt is timed."""

    name = "ONNX Runtime"

    def __init__(self, model: Path, threads: int):
        self.model, self.threads = model, threads

    def _session(self) -> onnxruntime.InferenceSession:
        options = onnxruntime.SessionOptions()
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_ALL
        options.intra_op_num_threads = self.threads
        options.log_severity_level = 3
        return onnxruntime.InferenceSession(self.model, options, providers=["CPUExecutionProvider"])

    def results(self, inputs: Path) -> dict[str, np.ndarray]:
        results = self._session().run(None, dict(np.load(inputs)))
        return {f"out{index}": result for index, result in enumerate(results)}

    def median_ms(self, inputs: Path, runs: int) -> float:
        session, feed = self._session(), dict(np.load(inputs))
        # Binding once keeps Python's conversions and the allocation of results out of the timing.
        binding = session.io_binding()
        for name, array in feed.items():
            binding.bind_cpu_input(name, array)
        for output in session.get_outputs():
            binding.bind_output(output.name)

        def time_call() -> float:
            start = time.perf_counter()
            session.run_with_iobinding(binding)
            return time.perf_counter() - start

        warm_up = [time_call()]  # `dynrun` makes its first call before it warms up, too
        while len(warm_up) <= WARM_UP_CALLS or sum(warm_up[1:]) < WARM_UP_SECONDS:
            warm_up.append(time_call())
        return 1000 * statistics.median(time_call() for _ in range(runs))
