"""A custom op that a rank other than 0 calls."""

import numpy as np

import mpi
from dist_text import Text


def program(limit):
    text = Text(2)
    x = text.move(text.input("x", ["n"]), 0, 1)
    call = f'dyn.custom "mylib::above"({x.name}) "n^ -> ?" {{{{arguments = {{{{limit = {limit}}}}}}}}}'
    text.give("kept", 1, text.compute(1, ["u"], "f32", f"{call} : ({x.type}) -> {{}}"))
    return text


def test_its_data_dependent_result_reaches_rank_0(compile_text, target, plugins):
    calls = [{"x": np.array(values, np.float32)} for values in ([3, 0, 2, -1], [0], [])]
    outcomes = mpi.run(2, compile_text(program(0.5), target), calls, *plugins)
    assert [results["out0"].tolist() for results, _ in outcomes] == [[3, 2], [], []]


def test_its_failure_ends_the_job(compile_text, plugins):
    for limit, options, words in [
        (0.5, [], "has no function"),
        ("true", plugins, "failed: it takes a float32"),
    ]:
        artifact = compile_text(program(limit))
        files, _ = mpi.call_options(artifact, [{"x": np.ones(2, np.float32)}])
        done = mpi.attempt(2, artifact, *files, *options)
        assert done.returncode == 1 and f"custom op `mylib::above` {words}" in done.stderr, done.stderr
