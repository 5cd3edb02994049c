"""`KIND COUNT` prints a large program.

`KIND COUNT FLAG...` fails if dynopt, given those flags, takes much more than linear time on it.
"""

import os
import subprocess
import sys

ANY, SCALAR, COUNT = "tensor<?xf32>", "tensor<f32>", "tensor<i64>"


def vector(size: str) -> str:
    return f"tensor<?xf32, #dyn.shape<[{size}]>>"


def function(inputs: list[str], body: list[str], results: dict[str, str], attributes: str = "") -> str:
    types = ", ".join(results.values())
    head = f"func.func @main({', '.join(inputs)}) -> ({types}) {attributes} {{"
    return "\n".join([head, *body, f"return {', '.join(results)} : {types}", "}"])


def inputs(count: int) -> str:
    """Each has a name and a dim of its own, and is checked against the first."""
    body = [f"%sum{i} = dyn.add %{f'sum{i - 1}' if i > 1 else 'x0'}, %x{i} : {ANY}" for i in range(1, count)]
    return function([f"%x{i}: {ANY}" for i in range(count)], body, {f"%sum{count - 1}": ANY})


def items(count: int) -> str:
    """Data-dependent sizes, each checked against one input dim."""
    body = []
    for i in range(count):
        body.append(f'dyn.item %count as "u{i}" : {COUNT}')
        body.append(f'%y{i} = dyn.slice %x axis 0 from "0" step 1 : {vector("n")} -> {vector(f"u{i}")}')
    results = {f"%y{i}": vector(f"u{i}") for i in range(count)}
    return function([f"%x: {vector('n')}", f"%count: {COUNT}"], body, results)


def branches(count: int) -> str:
    """Each defines a dim."""
    arms = f"{{ dyn.yield %x : {vector('n')} }} else {{ dyn.yield %y : {vector('m')} }}"
    body = [f"%z{i} = dyn.if %flag : tensor<i1> -> ({ANY}) {arms}" for i in range(count)]
    arguments = [f"%x: {vector('n')}", f"%y: {vector('m')}", "%flag: tensor<i1>"]
    return function(arguments, body, {f"%z{i}": ANY for i in range(count)})


def buffers(count: int) -> str:
    """Temporaries of unrelated sizes, one after another."""
    body = []
    for i in range(count):
        body.append(f"%y{i} = dyn.scan add %x{i} : {ANY} -> {ANY}")
        body.append(f"%z{i} = dyn.reduce max %y{i} axes [0] : {ANY} -> {SCALAR}")
    return function([f"%x{i}: {ANY}" for i in range(count)], body, {f"%z{i}": SCALAR for i in range(count)})


def parts(count: int) -> str:
    """A concat of parts with unrelated sizes, and an example for each."""
    types = {f"%x{i}": vector(f"n{i}") for i in range(count)}
    body = [f"%y = dyn.concat {', '.join(types)} axis 0 : ({', '.join(types.values())}) -> {ANY}"]
    dims = ", ".join(f"n{i} = #dyn.dim<example = {i * i % 23}>" for i in range(count))
    arguments = [f"{name}: {ty}" for name, ty in types.items()]
    return function(arguments, body, {"%y": ANY}, f"attributes {{dyn.dims = {{{dims}}}}}")


def axes(count: int) -> str:
    whole, half = (f"tensor<{'?x' * rank}f32>" for rank in (count, count // 2))
    body = [
        f"%y = dyn.transpose %x {list(reversed(range(count)))} : {whole} -> {whole}",
        f"%z = dyn.reduce add %y axes {list(range(0, count, 2))} : {whole} -> {half}",
    ]
    return function([f"%x: {whole}"], body, {"%z": half})


def cpu_seconds(program: str, flags: list[str]) -> float:
    before = os.times()
    subprocess.run(["dynopt", "-", *flags], input=program, text=True, capture_output=True, check=True)
    after = os.times()
    return after.children_user + after.children_system - before.children_user - before.children_system


make = {kind.__name__: kind for kind in (inputs, items, branches, buffers, parts, axes)}[sys.argv[1]]
count, flags = int(sys.argv[2]), sys.argv[3:]
if flags:
    small, large = cpu_seconds(make(count // 10), flags), cpu_seconds(make(count), flags)
    assert large < 30 * small, f"ten times the program took {large:.2f} s instead of {small:.2f} s"
else:
    print(make(count))
