"""Signals and forks. Each test has its own process, whose handlers and threads nothing else has touched."""

import subprocess
import sys
import textwrap

import numpy as np
from safetensors.numpy import save_file

PRELUDE = """
import os, signal, sys, threading, time
import numpy as np
import dynopt

class Alarm(Exception):
    pass

def ring(*_):
    raise Alarm

def is_interrupted(call, number=signal.SIGINT, raised=KeyboardInterrupt):
    threading.Timer(0.2, os.kill, (os.getpid(), number)).start()
    try:
        call()
    except raised:
        return True
    return False

signal.signal(signal.SIGINT, signal.default_int_handler)
"""

# The loop never ends for x = 1. The state counts the calls that succeed.
LOOP = """
module attributes {dyn.weights = "state.safetensors"} {
func.func @main(%x: tensor<f32>, %calls: tensor<f32> {dyn.name = "calls", dyn.state = "zero"})
    -> (tensor<f32>, tensor<f32> {dyn.updates = 1}) {
  %one = dyn.constant dense<1.0> : tensor<f32>
  %next = dyn.add %calls, %one : tensor<f32>
  %r = dyn.while %x : (tensor<f32>) -> tensor<f32> { ^bb0(%v: tensor<f32>):
    %go = dyn.eq %v, %x : (tensor<f32>, tensor<f32>) -> tensor<i1>
    dyn.yield %go : tensor<i1>
  } do { ^bb0(%v: tensor<f32>):
    %n = dyn.sqrt %v : tensor<f32>
    dyn.yield %n : tensor<f32> }
  return %r, %next : tensor<f32>, tensor<f32>
}}"""


def check(code):
    script = PRELUDE + textwrap.dedent(code)
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr


def test_a_handler_that_raises_ends_a_call_and_one_that_returns_does_not(tmp_path):
    (tmp_path / "loop.mlir").write_text(LOOP)
    save_file({"zero": np.zeros((), "f4")}, tmp_path / "state.safetensors")
    check(f"""
        program = dynopt.compile({str(tmp_path / "loop.mlir")!r})
        assert program(4.0) == 2 and is_interrupted(lambda: program(1.0))
        assert program(9.0) == 3 and program.state("calls") == 2

        turns = []
        def third_turn_raises(*_):
            turns.append(1)
            if len(turns) == 3:
                ring()
            signal.setitimer(signal.ITIMER_REAL, 0.01)
        signal.signal(signal.SIGALRM, third_turn_raises)
        assert is_interrupted(lambda: program(1.0), signal.SIGALRM, Alarm)

        threading.Thread(target=program, args=(1.0,), daemon=True).start()
        def wait_for_a_turn():
            while True:
                program(4.0)
        assert is_interrupted(wait_for_a_turn)
        os._exit(0)
    """)


def test_pytorchs_threads_stop_in_one_huge_kernel_and_do_not_hang_a_forked_child():
    check("""
        import torch
        torch.set_num_threads(2)

        @torch.compile(backend="dynopt", dynamic=True)
        def distances(x):
            return (x[:, None] - x).sin().abs().sum(1)

        small, huge = torch.arange(5.0), torch.from_numpy(np.ones(1 << 22, "f4"))
        expected = (small[:, None] - small).sin().abs().sum(1)
        torch.testing.assert_close(distances(small), expected)
        assert is_interrupted(lambda: distances(huge))
        torch.testing.assert_close(distances(small), expected)

        if not (child := os.fork()):
            signal.alarm(60)
            torch.ones(1 << 20).exp()
            os._exit(0 if torch.allclose(distances(small), expected) else 1)
        assert os.waitpid(child, 0)[1] == 0
        assert torch.get_num_threads() == 2 and torch.ones(1 << 20).sum() == 1 << 20
    """)
