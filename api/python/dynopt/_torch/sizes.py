"""A traced graph's sizes. Only expressions are read, since comparing a `SymInt` would add a guard."""

import collections
import functools
from collections.abc import Sequence
from typing import Any

import sympy
import torch
from torch import fx
from torch.fx.experimental.symbolic_shapes import guard_bool
from torch.utils._pytree import tree_leaves

# The SymPy classes that the importer reads as sizes.
READABLE = {"Add", "Mul", "Min", "Max", "FloorDiv", "CleanDiv", "Mod", "PythonMod"}
# Layouts are judged at sizes this many times the example's, so that no dynamic axis happens to have length 1.
MAGNIFIED = 64
LARGEST = 2**63 - 2
# Fewer sizes may well be equal by chance.
LEAST_REPEATS = 8


def expression(size: Any) -> sympy.Expr:
    return size.node.expr if isinstance(size, torch.SymInt) else sympy.Integer(size)


def expressions(sizes: Sequence[Any]) -> list[sympy.Expr]:
    return [expression(size) for size in sizes]


def is_integer(value: object) -> bool:
    return type(value) in (int, torch.SymInt)


def is_number(value: object) -> bool:
    return isinstance(value, int | float | torch.SymInt | torch.SymFloat | torch.SymBool)


def is_readable(size: sympy.Expr) -> bool:
    if size.is_Integer:
        return abs(size) <= LARGEST
    if type(size).__name__ in ("Pow", "PowByNatural"):
        return size.args[1] in range(9) and is_readable(size.args[0])
    return size.is_Symbol or (type(size).__name__ in READABLE and all(map(is_readable, size.args)))


def equate_repeated_sizes(graph: fx.Graph, shape_env: Any) -> None:
    """Guards that many like inputs of Dynamo's graph, such as each layer's cache, keep one size.

    Dynamo gives each a dim of its own, and then no two layers could share a trace or a kernel.
    """
    alike = collections.defaultdict[object, dict[sympy.Expr, torch.SymInt]](dict)
    for node in graph.find_nodes(op="placeholder"):
        value = node.meta.get("example_value")
        shape = value.shape if isinstance(value, torch.Tensor) else ()
        examples = tuple(size.node.hint if isinstance(size, torch.SymInt) else size for size in shape)
        for axis, size in enumerate(shape):
            if (symbol := expression(size)) in shape_env.backed_var_to_val and None not in examples:
                alike[examples, axis, shape_env.var_to_range.get(symbol)][symbol] = size
    for first, *others in (sizes.values() for sizes in alike.values() if len(sizes) >= LEAST_REPEATS):
        for other in others:
            guard_bool(other == first)


class Sizes:
    def __init__(self, graph: fx.Graph, shape_env: Any):
        self.ranges = shape_env.var_to_range if shape_env else {}
        self.examples = shape_env.backed_var_to_val if shape_env else {}
        self.example = functools.cache(self._example)
        self._typical = functools.cache(self._magnified)
        # For each symbol that the graph's inputs give, an input, and its axis unless it is a number.
        self.sources: dict[sympy.Symbol, tuple[fx.Node, int | None]] = {}
        for node in graph.find_nodes(op="placeholder"):
            value = node.meta.get("val")
            sizes = enumerate(value.shape) if isinstance(value, torch.Tensor) else [(None, value)]
            for axis, size in sizes:
                if isinstance(size, torch.SymInt) and expression(size).is_Symbol:
                    self.sources.setdefault(expression(size), (node, axis))

    @classmethod
    def of_export(cls, program: Any) -> "Sizes":
        values = tree_leaves([node.meta.get("val") for node in program.graph.nodes])
        sizes = (size for each in values for size in (each.shape if torch.is_tensor(each) else [each]))
        own = cls(
            program.graph,
            next((size.node.shape_env for size in sizes if isinstance(size, torch.SymInt)), None),
        )
        own.ranges = program.range_constraints
        return own

    def bounds(self, symbol: sympy.Symbol) -> tuple[int | None, int | None]:
        known = self.ranges.get(symbol)
        ends = (known.lower, known.upper) if known else (None, None)
        low, high = (
            int(end) if isinstance(end, sympy.Integer) and abs(end) <= LARGEST else None for end in ends
        )
        return low, high

    def is_dim(self, symbol: sympy.Symbol) -> bool:
        """A dim is never negative, which an int argument may be."""
        low, _ = self.bounds(symbol)
        return low is not None and low >= 0

    def follows_from_inputs(self, size: sympy.Expr) -> bool:
        return is_readable(size) and all(
            each in self.sources and self.is_dim(each) for each in size.free_symbols
        )

    def _example(self, size: sympy.Expr) -> int | None:
        value = size.xreplace(self.examples)
        return int(value) if value.is_Integer and abs(value) <= LARGEST else None

    def _magnified(self, size: sympy.Expr) -> int:
        values = {each: sympy.Integer(MAGNIFIED) * self.examples.get(each, 1) for each in size.free_symbols}
        try:
            return int(size.xreplace(values))
        except (ArithmeticError, AssertionError, TypeError):  # it has no value at these sizes
            return MAGNIFIED

    def _axes(self, tensor: torch.Tensor) -> list[tuple[int, int, int]]:
        """Each axis with its size and stride, outermost first."""
        sizes, strides = (map(self._typical, expressions(each)) for each in (tensor.shape, tensor.stride()))
        axes = [(axis, *both) for axis, both in enumerate(zip(sizes, strides, strict=True))]
        return sorted(axes, key=lambda axis: (-axis[2], axis[1] <= 1))

    def memory_order(self, tensor: torch.Tensor) -> list[int] | None:
        """The axes from the outermost in memory to the innermost, unless that is their own order."""
        order = [axis for axis, _, _ in self._axes(tensor)]
        return None if order == sorted(order) or self.repeats_elements(tensor) else order

    def repeats_elements(self, tensor: torch.Tensor) -> bool:
        return any(size > 1 and stride == 0 for _, size, stride in self._axes(tensor))

    def fills_storage(self, tensor: torch.Tensor) -> bool:
        """Whether it starts its storage and leaves no gaps."""
        expected = 1
        for _, size, stride in reversed(self._axes(tensor)):
            if size > 1 and stride != expected:
                return False
            expected *= max(size, 1)
        return expression(tensor.storage_offset()) == 0

    def extent(self, tensor: torch.Tensor) -> int | None:
        """The bytes from its first element to the end of its last, if they are the same in every call."""
        if not all(each.is_Integer for each in expressions([*tensor.shape, *tensor.stride()])):
            return None
        axes = self._axes(tensor)
        count = 1 + sum((size - 1) * stride for _, size, stride in axes)
        return count * tensor.element_size() if all(size for _, size, _ in axes) else 0
