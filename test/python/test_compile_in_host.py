"""What a compile promises the process that it runs in."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch

import dynopt


def chain(length):
    ops = "".join(f"%v{i + 1} = dyn.{('tan', 'erf')[i % 2]} %v{i} : tensor<?xf32>\n" for i in range(length))
    return (
        f"func.func @main(%v0: tensor<?xf32>) -> tensor<?xf32> {{\n{ops}return %v{length} : tensor<?xf32> }}"
    )


def start(code, folder, **environment):
    """Runs Python with the package, and with its temporary files in `folder`/tmp."""
    (folder / "tmp").mkdir()
    path = str(Path(dynopt.__file__).parents[1])
    environment = os.environ | {"PYTHONPATH": path, "TMPDIR": str(folder / "tmp")} | environment
    command = [sys.executable, "-c", code]
    return subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.PIPE, text=True)


INTERRUPTED = """
import signal, dynopt
signal.signal(signal.SIGINT, signal.default_int_handler)
print("starting", flush=True)
try:
    dynopt.compile({!r})
except KeyboardInterrupt:
    print("interrupted", flush=True)
print(dynopt.compile({!r}, cache=False)([0.0]))
"""


def test_ctrl_c_ends_a_compile_and_leaves_nothing(tmp_path):
    child = start(INTERRUPTED.format(chain(1000), chain(1)), tmp_path)
    try:
        assert child.stdout.readline() == "starting\n"
        time.sleep(0.1)
        child.send_signal(signal.SIGINT)
        assert child.communicate(timeout=60)[0] == "interrupted\n[0.]\n"
    finally:
        child.kill()
    assert child.returncode == 0
    assert [*(tmp_path / "tmp").iterdir(), *(tmp_path / "cache").glob("*")] == []


def test_a_child_forked_during_a_compile_can_compile(tmp_path):
    code = f"""
import os, signal, threading, time, dynopt
build, stop = lambda: dynopt.compile({chain(2)!r}, cache=False), threading.Event()
def keep_building():
    while not stop.is_set():
        build()
thread = threading.Thread(target=keep_building)
thread.start()
for turn in range(12):
    time.sleep(turn / 1000)
    if not (child := os.fork()):
        signal.alarm(60)
        os._exit(int(build()([0.0])[0]))
    print(os.waitpid(child, 0)[1], end="")
stop.set()
"""
    assert start(code, tmp_path, PYTHONWARNINGS="ignore").communicate()[0] == "0" * 12


def test_paths_need_not_be_utf8(tmp_path, monkeypatch):
    folder = tmp_path / os.fsdecode(b"caf\xe9")
    folder.mkdir()
    monkeypatch.setenv("DYNOPT_CACHE_DIR", str(folder / "cache"))
    model, x = torch.nn.Linear(2, 2), torch.ones(1, 2)
    with open(folder / "model.pt2", "wb") as file:
        torch.export.save(torch.export.export(model, (x,)), file)
    dynopt.compile(folder / "model.pt2").save(folder / "model.dynx")
    torch.testing.assert_close(dynopt.load(folder / "model.dynx")(x), model(x))
    assert len([*(folder / "cache").iterdir()]) == 1


def test_messages_name_keywords():
    for options, message in [
        ({"dims": {"v0[3]": "max(2)"}}, "dims={'v0[3]': 'max(2)'}: v0 has rank 1"),
        ({"assume": ["q == 1"]}, "assume=['q == 1']: there is no dim called q"),
        ({"ranks": 2, "micro_batches": 65}, "`micro_batches` must be from 1 to 64"),
        ({"ranks": 2, "memory_limit": "much"}, "'memory_limit' must be a whole number of bytes"),
    ]:
        with pytest.raises(dynopt.Error) as raised:
            dynopt.compile(chain(1), **options)
        assert message in str(raised.value)
        assert raised.value.code == "invalid_option"
    square = chain(1).replace("?", "4")
    with pytest.warns(dynopt.CompileWarning, match=r"dims=\{'v0\[0\]': 'dynamic'\}: the program fixes"):
        assert np.all(dynopt.compile(square, dims={"v0[0]": "dynamic"})([0.0] * 4) == 0)


def test_the_options_for_ranks_reach_the_partitioner():
    limited = {"ranks": 2, "dims": {"v0[0]": "max(1000000)"}, "micro_batches": 2}
    assert "2 ranks" in dynopt.explain(chain(2), policy="data", memory_limit="1GiB", **limited)
    with pytest.raises(dynopt.Error, match="memory limit of 1000 bytes"):
        dynopt.explain(chain(2), memory_limit=1000, **limited)
