"""Writes programs for several ranks in the dist dialect, as a person would by hand."""

import itertools
from dataclasses import dataclass

WITHIN_GROUP = {"all_gather", "all_reduce", "reduce_scatter", "all_to_all", "chunk", "vchunk"}


@dataclass(frozen=True)
class Value:
    name: str
    shape: tuple
    dtype: str

    @property
    def type(self):
        axes = "".join(f"{size}x" if isinstance(size, int) else "?x" for size in self.shape)
        sizes = f", #dyn.shape<[{', '.join(map(str, self.shape))}]>" if "?" in axes else ""
        return f"tensor<{axes}{self.dtype}{sizes}>"


class Text:
    """Values on several ranks are dicts by rank, in the order of the primitive's list."""

    def __init__(self, ranks):
        self.bodies = [[] for _ in range(ranks)]
        self.attributes = [[f"dist.rank = {rank}"] for rank in range(ranks)]
        self.inputs, self.results = [], {}
        self.numbers = itertools.count()

    def fresh(self, shape, dtype):
        return Value(f"%v{next(self.numbers)}", tuple(shape), dtype)

    def input(self, name, shape, dtype="f32"):
        self.inputs.append(Value(f"%{name}", tuple(shape), dtype))
        return self.inputs[-1]

    def write(self, rank, line):
        self.bodies[rank].append(line)

    def compute(self, rank, shape, dtype, text):
        """`text` is an op without its result, and has `{}` for the result's type."""
        value = self.fresh(shape, dtype)
        self.write(rank, f"{value.name} = {text.format(value.type)}")
        return value

    def primitive(self, name, operands, shapes, clauses="", is_async=False):
        """Gives the results, or with `is_async` what `wait` takes."""
        dtype = next(iter(operands.values())).dtype
        ranks = (
            f"group {list(operands)}" if name in WITHIN_GROUP else f"from {list(operands)} to {list(shapes)}"
        )
        returned = {}
        for rank in operands | shapes:
            operand = operands.get(rank)
            if rank in shapes or is_async:
                returned[rank] = self.fresh(shapes.get(rank, operand and operand.shape), dtype)
            left, result = (
                (f"{returned[rank].name} = ", returned[rank].type) if rank in returned else ("", "()")
            )
            use, given = (operand.name, operand.type) if operand else ("", "")
            start = f"{left}dist.{name} {'async ' * is_async}{use}"
            self.write(rank, f"{start} {ranks} {clauses} : ({given}) -> {result}")
        return (returned, list(shapes)) if is_async else {rank: returned[rank] for rank in shapes}

    def wait(self, started):
        pending, destinations = started
        for rank in pending.keys() - destinations:
            self.write(rank, f"dist.wait {pending[rank].name} : ({pending[rank].type}) -> ()")
        values = {rank: pending[rank] for rank in destinations}
        return {
            rank: self.compute(
                rank, value.shape, value.dtype, f"dist.wait {value.name} : ({value.type}) -> {{}}"
            )
            for rank, value in values.items()
        }

    def move(self, value, source, destination, shape=None):
        if source == destination:
            return value
        return self.primitive("move", {source: value}, {destination: shape or value.shape})[destination]

    def first_rows(self, rank, value, count, dim):
        """As many rows of a value as the scalar `count` says. That number becomes `dim`."""
        self.write(rank, f'dyn.item {count.name} as "{dim}" max "{value.shape[0]}" : tensor<i64>')
        text = f'dyn.slice {value.name} axis 0 from "0" step 1 : {value.type} -> {{}}'
        return self.compute(rank, [dim, *value.shape[1:]], value.dtype, text)

    def give(self, name, rank, value):
        """Makes a value of any rank a result."""
        self.results[name] = self.move(value, rank, 0)

    def __str__(self):
        results = self.results.values()
        inputs = ", ".join(f"{value.name}: {value.type}" for value in self.inputs)
        named = ", ".join(f'{value.type} {{dyn.name = "{name}"}}' for name, value in self.results.items())
        returned = (
            f"{', '.join(value.name for value in results)} : {', '.join(value.type for value in results)}"
        )
        functions = []
        for rank, (body, attributes) in enumerate(zip(self.bodies, self.attributes, strict=True)):
            head = f"@rank{rank}()" if rank else f"@main({inputs}) -> ({named})"
            lines = "\n  ".join([*body, "return" if rank else f"return {returned}"])
            functions.append(f"func.func {head} attributes {{{', '.join(attributes)}}} {{\n  {lines}\n}}\n")
        return "\n".join(functions)
