"""A turn of a loop costs only what it changes of the values that it carries."""

import re

import numpy as np
import pytest

import binaries

HEAD = """
!i = tensor<i64>
!y = tensor<?x4xf32, #dyn.shape<[n, 4]>>
!t = tensor<4x?xf32, #dyn.shape<[4, n]>>
!row = tensor<4xf32>
"""


def loop(name, limit, initial, body):
    """Carries a counter `%NAME.i`, and tensors `%NAME.y` and `%NAME.z`. The last line gives the next two."""
    *lines, yielded = body.strip().splitlines()
    carried = f"^bb0(%{name}.i: !i, %{name}.y: !y, %{name}.z: !y):"
    return f"""
    %{name}:3 = dyn.while %zero, {initial} : (!i, !y, !y) -> (!i, !y, !y) {{ {carried}
      %{name}.go = dyn.lt %{name}.i, {limit} : (!i, !i) -> tensor<i1>
      dyn.yield %{name}.go : tensor<i1>
    }} do {{ {carried}
      {chr(10).join(lines)}
      %{name}.next = dyn.add %{name}.i, %one : !i
      dyn.yield %{name}.next, {yielded} : !i, !y, !y
    }}"""


def read(name, tensor, index):
    return f"%{name} = dyn.gather {tensor}[{index}] wrap : (!y, !i) -> !row"


def write(name, row, tensor, index="%l.i"):
    return f"%{name} = dyn.scatter {row} into {tensor}[{index}] : (!row, !y, !i) -> !y"


BEFORE = "%before = dyn.sub %l.i, %one : !i"


def recurrence(i, y, z):
    y[i] += y[i - 1]


def read_after_writing(i, y, z):
    old = y[i].copy()
    y[i] = z[i - 1]
    z[i] = old + y[i]


def swapping(i, y, z):
    y[i] = z[i - 1]
    return z, y


def some_turns(i, y, z):
    if i % 2:
        y[i] = y[i - 1]


def nested(i, y, z):
    for j in range(2):
        y[i] += z[j - 1]


def transposed(i, y, z):
    y[i, 1] = z[i, 0]


BODIES = {
    recurrence: f"""
        {BEFORE}
        {read("a", "%l.y", "%before")}
        {read("b", "%l.y", "%l.i")}
        %sum = dyn.add %a, %b : !row
        {write("y", "%sum", "%l.y")}
        %y, %l.z""",
    read_after_writing: f"""
        {BEFORE}
        {read("a", "%l.z", "%before")}
        {write("y", "%a", "%l.y")}
        {read("old", "%l.y", "%l.i")}
        {read("new", "%y", "%l.i")}
        %sum = dyn.add %old, %new : !row
        {write("z", "%sum", "%l.z")}
        %y, %z""",
    swapping: f"""
        {BEFORE}
        {read("a", "%l.z", "%before")}
        {write("y", "%a", "%l.y")}
        %l.z, %y""",
    some_turns: f"""
        %odd = dyn.rem %l.i, %two : !i
        %is_odd = dyn.cast %odd : !i -> tensor<i1>
        %y = dyn.if %is_odd : tensor<i1> -> (!y) {{
          {BEFORE}
          {read("a", "%l.y", "%before")}
          {write("changed", "%a", "%l.y")}
          dyn.yield %changed : !y
        }} else {{
          dyn.yield %l.y : !y
        }}
        %y, %l.z""",
    nested: loop(
        "m",
        "%two",
        "%l.y, %l.z",
        f"""
        %before = dyn.sub %m.i, %one : !i
        {read("a", "%m.z", "%before")}
        %y = dyn.scatter %a into %m.y[%l.i] by add : (!row, !y, !i) -> !y
        %y, %m.z""",
    )
    + "\n%m#1, %m#2",
    transposed: """
        %a = dyn.gather %l.z[%l.i, %zero] : (!y, !i, !i) -> tensor<f32>
        %t = dyn.transpose %l.y [1, 0] : !y -> !t
        %u = dyn.scatter %a into %t[%one, %l.i] : (tensor<f32>, !t, !i, !i) -> !t
        %y = dyn.transpose %u [1, 0] : !t -> !y
        %y, %l.z""",
}


def program(body, folder):
    path = folder / "loop.mlir"
    path.write_text(f"""{HEAD}
    func.func @main(%first: !y, %second: !y) -> (!y, !y) {{
      %zero = dyn.constant dense<0> : !i
      %one = dyn.constant dense<1> : !i
      %two = dyn.constant dense<2> : !i
      %n = dyn.size "n" : !i
      {loop("l", "%n", "%first, %second", body)}
      return %l#1, %l#2 : !y, !y
    }}""")
    return path


@pytest.mark.parametrize("turn", BODIES, ids=lambda turn: turn.__name__)
def test_no_turn_writes_a_whole_tensor(turn, gpu, tmp_path, compile_model, run_artifact):
    path = program(BODIES[turn], tmp_path)
    planned = binaries.run("dynopt", path, "--simplify", "--fuse", "--plan-memory")
    in_loop = planned[planned.index("} do {") : planned.rindex("first_arena")].splitlines()
    whole = [line for line in in_loop if "dyn.group" in line and "?" in line.rsplit("->", 1)[1]]
    assert whole and all("overwrites" in line for line in whole), planned
    inner = [line for line in in_loop[:-1] if "first_arena" in line]
    assert all(re.search(r"borrows = array<i64: (1|., 1, 1)>", line) for line in inner), planned

    for options, lengths in [([], [0, 1, 2, 7, 2001]), (["--target=sm_80"], [5])]:
        artifact = compile_model(path, *options)
        for length in lengths:
            y, z = np.random.default_rng(length).integers(-3, 4, (2, length, 4)).astype(np.float32)
            results = run_artifact(artifact, {"first": y, "second": z})
            for i in range(length):
                y, z = turn(i, y, z) or (y, z)
            np.testing.assert_array_equal([results["out0"], results["out1"]], [y, z])
