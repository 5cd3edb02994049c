"""A pattern that is replaced by itself changes no result, wherever `dyn.any_rank` lets it match."""

import itertools
import json
import math

import numpy as np

import binaries

SHAPES = [(6,), (2, 3), (3, 3), (1, 4), (4, 1), (2, 3, 4), (2, 2, 2), (1, 2, 3), (2, 1, 3), (2, 3, 2, 2)]


def tensor(shape):
    sizes = "".join(f"{size if isinstance(size, int) else '?'}x" for size in shape)
    symbols = f", #dyn.shape<[{', '.join(map(str, shape))}]>" if "?" in sizes else ""
    return f"tensor<{sizes}f32{symbols}>"


def ops_on(shape):
    """Each use of some ops on %x of this shape: its text up to the result type, and that shape."""
    x, axes = tensor(shape), range(len(shape))
    for order in list(itertools.permutations(axes))[1:]:
        yield f"dyn.transpose %x {list(order)} : {x} ->", [shape[axis] for axis in order]
    for count in axes:
        for folded in itertools.combinations(axes, count + 1):
            kept = [shape[axis] for axis in axes if axis not in folded]
            yield f"dyn.reduce add %x axes {list(folded)} : {x} ->", kept
    for axis, size in enumerate(shape):
        before, after = shape[:axis], shape[axis + 1 :]
        doubled = 2 * size if isinstance(size, int) else f"2*{size}"
        yield f"dyn.concat %x, %x axis {axis} : ({x}, {x}) ->", [*before, doubled, *after]
        yield f'dyn.slice %x axis {axis} from "{size} - 1" step -1 : {x} ->', shape
        if size == 1:
            yield f"dyn.broadcast %x : {x} ->", [*before, 3, *after]
    yield f"dyn.broadcast %x : {x} ->", [2, *shape]
    yield f"dyn.scan add %x : {x} ->", shape
    if len(shape) > 1 and shape[-1] == shape[-2]:
        yield f"dyn.matmul %x, %x : ({x}, {x}) ->", shape


def program():
    lines, results = [], []
    for number, shape in enumerate(SHAPES):
        values = np.arange(math.prod(shape), dtype=float).reshape(shape) ** 2
        lines.append(f"%x{number} = dyn.constant dense<{values.tolist()}> : {tensor(shape)}")
        for text, result in ops_on(shape):
            lines.append(f"%r{len(results)} = {text.replace('%x', f'%x{number}')} {tensor(result)}")
            results.append(tensor(result))
    names, types = ", ".join(f"%r{number}" for number in range(len(results))), ", ".join(results)
    return "\n".join([f"func.func @main() -> ({types}) {{", *lines, f"return {names} : {types} }}"])


def patterns(shape):
    for number, (text, result) in enumerate(ops_on(shape)):
        x, r = tensor(shape), tensor(result)
        for name, attribute in [
            (f"p{number}", "dyn.any_rank"),
            (f"r{number}", f'dyn.replaces = "p{number}"'),
        ]:
            yield f"func.func @{name}(%x: {x}) -> {r} attributes {{{attribute}}} {{\n%r = {text} {r}\n"
            yield f"return %r : {r} }}\n"


def test_results_survive(tmp_path):
    source, rules = tmp_path / "program.mlir", tmp_path / "patterns.mlir"
    source.write_text(program())

    def results(*options):
        binaries.run("dynopt", source, *options, "--interpret", "-o", tmp_path / "out.npz")
        return {name: array.tolist() for name, array in np.load(tmp_path / "out.npz").items()}

    expected, matched = results(), set()
    for shape in [("a", "b"), ("a", 1), ("a", "b", "c"), ("a", "b", "b")]:
        rules.write_text("".join(patterns(shape)))
        assert results("--replace", rules) == expected, shape
        matches = json.loads(binaries.run("dynopt", source, "--match", rules, "--json"))["matches"]
        at_other_ranks = [match for match in matches if match["nodes"]["x"]["type"].count(",") == 3]
        matched |= {match["results"][0]["op"] for match in at_other_ranks}
    ops = ["transpose", "reduce", "concat", "slice", "broadcast", "scan", "matmul"]
    assert matched == {f"dyn.{name}" for name in ops}
