"""The Python function that calls a graph's compiled parts, and PyTorch between them."""

import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import sympy
import torch
from torch import fx
from torch.utils._sympy.interp import sympy_interp
from torch.utils._sympy.reference import PythonReferenceAnalysis

from dynopt._torch.part import Input, Part, dtype_of
from dynopt._torch.placement import Placement
from dynopt._torch.sizes import expression, expressions


def values_needed(graph: fx.Graph, placement: Placement, parts: Sequence[Part]) -> set[fx.Node]:
    """The nodes whose values Python must hold."""
    pending = [each.source for part in parts for each in part.inputs if isinstance(each.source, fx.Node)]
    pending += [
        each for node in (graph.output_node(), *placement.in_pytorch) for each in node.all_input_nodes
    ]
    needed = set()
    while pending:
        node = pending.pop()
        if node not in needed and node in placement.repeated:
            pending += node.all_input_nodes
        needed.add(node)
    return needed


def relaid(tensor: torch.Tensor, strides: Sequence[int], offset: int) -> torch.Tensor:
    """A copy with gaps, as ops like `slice_scatter` make of an input that has them."""
    length = (
        offset
        + 1
        + sum(max(size - 1, 0) * stride for size, stride in zip(tensor.shape, strides, strict=True))
    )
    return tensor.new_empty(length).as_strided(tensor.shape, strides, offset).copy_(tensor)


class Host:
    def __init__(
        self, module: fx.GraphModule, placement: Placement, calls: Mapping[Part, Callable[..., Any]]
    ):
        self.placement, self.sizes = placement, placement.sizes
        self.graph = fx.Graph()
        self._tracer = fx.proxy.GraphAppendingTracer(self.graph)
        self._values: dict[fx.Node, Any] = {}
        self._sizes: dict[sympy.Expr, Any] = {}
        starting_at = {part.members[0]: part for part in calls}
        for node in module.graph.find_nodes(op="placeholder"):
            self._value(node)
        for node in module.graph.nodes:
            if node in starting_at:
                self._call(starting_at[node], calls[starting_at[node]])
            elif node in placement.in_pytorch or node.op == "output":
                self._value(node)
        self.function: Callable[..., Any] = fx.GraphModule(module, self.graph).forward

    def _value(self, node: fx.Node) -> Any:
        if node not in self._values:
            if node in self.placement.sized and node.op != "placeholder":
                self._values[node] = self._size(expression(node.meta["val"]))
            else:
                self._values[node] = self.graph.node_copy(node, self._value)
                # Fake tensors would keep the whole trace alive.
                self._values[node].meta = {}
        return self._values[node]

    def _size(self, size: sympy.Expr) -> Any:
        if size not in self._sizes:
            if size.is_Symbol:
                node, axis = self.sizes.sources[size]
                source = self._value(node)
                value = source if axis is None else self.graph.call_method("size", (source, axis))
            else:
                symbols = {each: fx.Proxy(self._size(each), self._tracer) for each in size.free_symbols}
                value = sympy_interp(PythonReferenceAnalysis, symbols, size)
            self._sizes[size] = value.node if isinstance(value, fx.Proxy) else value
        return self._sizes[size]

    def _argument(self, given: Input) -> fx.Node:
        where = {"dtype": dtype_of(given), "device": "cpu"}
        if not isinstance(given.source, fx.Node):
            return self.graph.call_function(torch.empty, (self._size(given.source), 0), where)
        value = self._value(given.source)
        return (
            self.graph.call_function(torch.scalar_tensor, (value,), where) if given.tensor is None else value
        )

    def _call(self, part: Part, call: Callable[..., Any]) -> None:
        def compiled_part(*inputs: torch.Tensor) -> Any:
            return call(inputs)

        results = self.graph.call_function(compiled_part, tuple(map(self._argument, part.inputs)))
        for position, node in enumerate(part.outputs):
            self._values[node] = self._as_traced(
                self.graph.call_function(operator.getitem, (results, position)), node
            )

    def _as_traced(self, result: fx.Node, node: fx.Node) -> fx.Node:
        value = node.meta["val"]
        if not isinstance(value, torch.Tensor):
            return self.graph.call_method("item", (result,))
        if self.sizes.fills_storage(value) or self.sizes.repeats_elements(value):
            return result
        layout = expressions([value.storage_offset(), *value.stride()])
        if not all(each.free_symbols <= self.sizes.sources.keys() for each in layout):
            return result
        offset, *strides = map(self._size, layout)
        return self.graph.call_function(relaid, (result, strides, offset))
