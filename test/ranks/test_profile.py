"""Under mpirun, rank 0's profile shows the time in transfers."""

import json

import numpy as np

import mpi

PROGRAM = """
!v = tensor<4xf32>
func.func @main(%x: !v) -> !v attributes {dist.rank = 0} {
  %exp = dyn.exp %x : !v
  %sum = dist.all_reduce %exp group [0, 1] : (!v) -> !v loc("model.py":9:0)
  return %sum : !v
}
func.func @other() attributes {dist.rank = 1} {
  %ones = dyn.constant dense<1.0> : !v
  %sum = dist.all_reduce %ones group [0, 1] : (!v) -> !v
  return
}
"""


def test_transfers_are_timed(tmp_path, compile_model):
    source, inputs, trace = tmp_path / "sum.mlir", tmp_path / "in.npz", tmp_path / "trace.json"
    source.write_text(PROGRAM)
    np.savez(inputs, x=np.zeros(4, np.float32))
    done = mpi.attempt(2, compile_model(source), "--input", inputs, "--profile", "--trace", trace)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("all_reduce (transfer 0)  model.py:9") == 1
    assert done.stderr.count("in all transfers") == 1
    events = json.loads(trace.read_text())["traceEvents"]
    assert {event["cat"] for event in events if event["ph"] == "X"} == {"call", "kernel", "transfer"}
