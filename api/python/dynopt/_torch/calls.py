"""Traces single calls of Dynamo's graph into ATen ops. Calls that are alike share one trace."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import fx
from torch.fx.experimental.proxy_tensor import make_fx
from torch.fx.node import map_aggregate

from dynopt._torch.placement import CHECKS, READS_NUMBER, READS_STORAGE, is_one_of, is_view
from dynopt._torch.sizes import expressions

aten = torch.ops.aten

SYMBOLIC = (torch.SymInt, torch.SymFloat, torch.SymBool)


class Unsuited(Exception):
    """The graph does something that only a trace of the whole gets right."""


@dataclass(frozen=True)
class Slot:
    """Stands for one of a traced call's tensors or symbolic numbers."""

    position: int


@dataclass(frozen=True)
class Call:
    """A graph with no mutation. Its inputs are the nodes among the call's arguments."""

    module: fx.GraphModule
    # What the call returns, with a slot for each of the graph's outputs.
    result: Any
    # For each input that the call changes, its new value.
    changes: Mapping[fx.Node, fx.Node]


def with_slots(nested: Any, kinds: Any) -> tuple[Any, list[Any]]:
    """Puts a slot in the place of each value of these kinds, and lists those values."""
    values: list[Any] = []

    def take(each: Any) -> Any:
        if not isinstance(each, kinds):
            return each
        values.append(each)
        return Slot(len(values) - 1)

    return map_aggregate(nested, take), values


def filled(nested: Any, values: Sequence[Any]) -> Any:
    return map_aggregate(nested, lambda each: values[each.position] if isinstance(each, Slot) else each)


def _blank_like(value: Any) -> Any:
    """In a fake mode, a tensor with the same layout that shares nothing with any other."""
    if not isinstance(value, torch.Tensor):
        return value
    is_plain = value.layout == torch.strided and not (value.is_conj() or value.is_neg() or value.is_nested)
    if not is_plain or type(value) is not torch._subclasses.FakeTensor:
        raise Unsuited("a tensor is not a plain dense one")
    blank = torch.empty_strided(value.shape, value.stride(), dtype=value.dtype, device=value.device)
    # `matmul` looks at this to choose its ops, even where no gradient is wanted.
    return blank.requires_grad_(value.requires_grad)


class Calls:
    def __init__(self, decompositions: Mapping[Any, Callable[..., Any]]):
        self._decompositions = decompositions
        self._calls: dict[object, Call] = {}
        self._kinds: dict[object, int] = {}
        self._blanks: dict[int, Any] = {}
        # Each value is kept, so that no other gets its id.
        self._kind_by_id: dict[int, tuple[Any, int]] = {}

    def traced(self, node: fx.Node, arguments: Any, values: Sequence[Any]) -> Call:
        """`arguments` are the positional ones and the keywords, with slots for the fake `values`."""
        # The text tells 1 from 1.0 and True, which are equal.
        key = node.op, node.target, repr(arguments), *map(self.kind, values)
        if key not in self._calls:
            self._calls[key] = self._trace(node, arguments, values)
        return self._calls[key]

    def blank(self, value: Any) -> Any:
        """A fake value of the same kind."""
        if (kind := self.kind(value)) not in self._blanks:
            self._blanks[kind] = _blank_like(value)
        return self._blanks[kind]

    def kind(self, value: Any) -> int:
        """The same for values that tracing cannot tell apart."""
        if id(value) not in self._kind_by_id:
            if isinstance(value, torch.Tensor):
                traits = value.dtype, value.device, value.requires_grad, value.is_conj(), value.is_neg()
                kind: object = type(value), *traits, *expressions([*value.shape, *value.stride()])
            else:
                kind = type(value), value.node.expr if isinstance(value, SYMBOLIC) else repr(value)
            self._kind_by_id[id(value)] = value, self._kinds.setdefault(kind, len(self._kinds))
        return self._kind_by_id[id(value)][1]

    def _trace(self, node: fx.Node, arguments: Any, values: Sequence[Any]) -> Call:
        result = None

        def call(*given: Any) -> list[Any]:
            nonlocal result
            positional, keywords = filled(arguments, given)
            function = getattr(torch.Tensor, node.target) if node.op == "call_method" else node.target
            result, outputs = with_slots(function(*positional, **keywords), (torch.Tensor, *SYMBOLIC))
            return outputs

        def trace(function: Callable[..., Any]) -> fx.GraphModule:
            module = make_fx(function, decomposition_table=self._decompositions)(*map(_blank_like, values))
            # Pooling gives its own result other strides in this way.
            for restrided in module.graph.find_nodes(op="call_function", target=aten.as_strided_.default):
                if _is_new(restrided.args[0]) and len(restrided.args[0].users) == 1:
                    restrided.target = aten.as_strided.default
            return module

        module = trace(call)
        if any(map(_mutates, module.graph.nodes)):
            module = trace(torch.func.functionalize(call))
        changes = _take_changes(module.graph)
        for each in module.graph.nodes:
            _check(each)
        return Call(module, result, changes)


def _mutates(node: fx.Node) -> bool:
    return isinstance(node.target, torch._ops.OpOverload) and node.target._schema.is_mutable


def _is_new(node: fx.Node) -> bool:
    """Whether it has memory of its own, which the call made."""
    return node.op == "call_function" and not (is_view(node) or _mutates(node))


def _take_changes(graph: fx.Graph) -> dict[fx.Node, fx.Node]:
    """Removes the copies with which functionalization ends a graph."""
    changes = {}
    for copy in graph.find_nodes(op="call_function", target=aten.copy_.default):
        old, new = copy.args[:2]
        if old.op == "placeholder" and _is_new(new) and not copy.users:
            changes[old] = new
            graph.erase_node(copy)
    return changes


def _check(node: fx.Node) -> None:
    if node.op != "call_function" or node.target is aten._assert_tensor_metadata.default:
        return
    # A blank tensor does not lie where the real one does, and its data is unknown.
    reads_place = is_one_of(node, (*READS_STORAGE, aten.sym_storage_offset)) and not _is_new(node.args[0])
    reads_data = is_one_of(node, (*READS_NUMBER, *CHECKS))
    is_custom = getattr(node.target, "namespace", "aten") not in ("aten", "prims")
    if reads_place or reads_data or is_custom or _mutates(node) or node.meta.get("val") is None:
        raise Unsuited(f"it calls {node.target}")
