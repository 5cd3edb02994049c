"""The C library compiles an ONNX file."""

import subprocess

import numpy as np
from onnx_models import parse

MODEL = "g (uint64[n] x) => (uint64[] halves) { halves = Div(x, two) }"


def test_a_model_runs_and_a_lacking_op_is_named(build_c, saved, tmp_path, monkeypatch):
    monkeypatch.setenv("DYNOPT_CACHE_DIR", str(tmp_path / "cache"))
    host = build_c("test/embed/onnx_host.c", "dynopt_c")

    def printed(text):
        return subprocess.run(
            [host, saved(parse(text, two=np.uint64(2)))], capture_output=True, text=True
        ).stdout

    assert printed(MODEL) == f"halves 0 3 {2**63 - 1}"
    assert "Unheard: this op is not supported" in printed(MODEL.replace("Div", "Unheard"))
