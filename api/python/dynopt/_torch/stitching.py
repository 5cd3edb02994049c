"""Makes the ATen graph for a large inference graph out of the traces of its calls.

AOTAutograd runs every call twice on fake tensors, which takes far longer than our compile. The layers of a
model repeat the same calls, so here each is traced once. The graph is in the form that AOTAutograd gives.
"""

import collections
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import fx
from torch._dispatch.python import enable_python_dispatcher
from torch._functorch._aot_autograd.descriptors import InputMutationAOTOutput, PlainAOTInput
from torch.fx._lazy_graph_module import _LazyGraphModule
from torch.fx.node import map_aggregate
from torch.utils._pytree import tree_leaves

from dynopt._torch.calls import SYMBOLIC, Call, Calls, Unsuited, filled, with_slots
from dynopt._torch.placement import is_view
from dynopt._torch.sizes import expressions

# AOTAutograd is quick enough on a graph with fewer calls.
LEAST_CALLS = 200
ORIGIN_KEYS = ("stack_trace", "nn_module_stack", "source_fn_stack")
LOGS_USAGE = torch._C._log_api_usage_once
# The results of their functions depend on the arguments alone.
PURE_PACKAGES = ("torch", "_operator", "builtins", "math")


@dataclass(frozen=True)
class Stitched:
    # It first returns the new value of each changed input.
    module: fx.GraphModule
    changed: list[int]

    def called_through(self, compiled: Callable[[list[Any]], Any]) -> Callable[..., Any]:
        changed = self.changed

        def call(*inputs: Any) -> Any:
            results = compiled(list(inputs))
            for position, new in zip(changed, results, strict=False):
                inputs[position].copy_(new)
            return results[len(changed) :]

        return call


def stitch(
    module: fx.GraphModule,
    examples: Sequence[Any],
    fake_mode: Any,
    decompositions: Mapping[Any, Callable[..., Any]],
) -> Stitched | None:
    """`None` for a graph that is better left to AOTAutograd."""
    calls = [node for node in module.graph.nodes if node.op not in ("placeholder", "output")]
    if len(calls) < LEAST_CALLS or torch._C._is_any_autocast_enabled():
        return None
    if not all(map(_is_plain, module.graph.nodes)):
        return None
    try:
        with fake_mode, enable_python_dispatcher(), fake_mode.shape_env.ignore_fresh_unbacked_symbols():
            stitched = _Stitcher(Calls(decompositions)).stitch(module.graph)
    except Exception:  # AOTAutograd either copes, or says what is wrong
        return None
    tensors = {position: each for position, each in enumerate(examples) if isinstance(each, torch.Tensor)}
    storages = {position: each.untyped_storage()._cdata for position, each in tensors.items()}
    users = collections.Counter(storages.values())
    return stitched if all(users[storages[position]] == 1 for position in stitched.changed) else None


def _is_plain(node: fx.Node) -> bool:
    """Whether it needs no gradient, gives no size from data, and changes no mode and no tensor's shape."""
    if node.op == "output" or node.target in (operator.setitem, LOGS_USAGE):
        return True
    if node.op in ("get_attr", "call_module") or "example_value" not in node.meta:
        return False
    package = (getattr(node.target, "__module__", None) or "torch").partition(".")[0]
    if package not in PURE_PACKAGES or _changes_metadata(getattr(node.target, "__name__", node.target)):
        return False
    values = tree_leaves(node.meta["example_value"])
    is_trained = torch.is_grad_enabled() and any(getattr(each, "requires_grad", False) for each in values)
    return not (is_trained or "unbacked_bindings" in node.meta)


def _changes_metadata(name: Any) -> bool:
    name = str(name).partition(".")[0]
    packet = getattr(torch.ops.aten, name, None) if name.endswith("_") and not name.endswith("__") else None
    overloads = [getattr(packet, each) for each in packet.overloads()] if packet else []
    return name == "requires_grad_" or any(torch.Tag.inplace_view in op.tags for op in overloads)


def _outline(value: Any) -> Any:
    """What our trace of a call must have in common with Dynamo's."""
    value = value.meta["val"] if isinstance(value, fx.Node) else value
    if isinstance(value, torch.Tensor):
        return value.dtype, value.device, expressions(value.shape)
    return value.node.expr if isinstance(value, SYMBOLIC) else value


class _Stitcher:
    def __init__(self, calls: Calls):
        self._calls, self._graph, self._attributes = calls, fx.Graph(), dict[str, Any]()
        self._inputs: list[fx.Node] = []
        # For each view, the tensor whose memory it shows.
        self._bases: dict[fx.Node, fx.Node] = {}
        # For each tensor that was changed in place, its next value.
        self._successors: dict[fx.Node, fx.Node] = {}
        # The bases of those. Their other views no longer show what eager would.
        self._outdated: set[fx.Node] = set()

    def stitch(self, graph: fx.Graph) -> Stitched:
        results: dict[fx.Node, Any] = {}
        for node in graph.nodes:
            arguments, nodes = with_slots(fx.map_arg((node.args, node.kwargs), results.get), fx.Node)
            nodes = [*map(self._current, nodes)]
            if node.op == "placeholder":
                results[node] = self._add_input(node)
            elif node.op == "output":
                changed = self._end(filled(arguments, nodes)[0][0])
            elif node.target is not LOGS_USAGE:
                call = self._calls.traced(node, arguments, [each.meta["val"] for each in nodes])
                results[node] = self._add_call(call, nodes, node)
                ours, theirs = results[node], node.meta.get("example_value", results[node])
                if map_aggregate(ours, _outline) != map_aggregate(theirs, _outline):
                    raise Unsuited(f"{node.name} is not as Dynamo traced it")
        self._graph.eliminate_dead_code()
        return Stitched(_LazyGraphModule(self._attributes, self._graph), changed)

    def _add_input(self, node: fx.Node) -> fx.Node:
        added = self._graph.placeholder(f"input_{len(self._inputs)}")
        added.meta = {
            "val": self._calls.blank(node.meta["example_value"]),
            "desc": PlainAOTInput(len(self._inputs)),
        }
        self._inputs.append(added)
        return added

    def _add_call(self, call: Call, arguments: Sequence[fx.Node], source: fx.Node) -> Any:
        graph, origin = (
            call.module.graph,
            {key: source.meta[key] for key in ORIGIN_KEYS if key in source.meta},
        )
        copies = dict(zip(graph.find_nodes(op="placeholder"), arguments, strict=True))
        for node in graph.nodes:
            if node.op in ("placeholder", "output"):
                continue
            copies[node] = copy = self._graph.node_copy(node, copies.__getitem__)
            copy.meta = {"val": node.meta.get("val"), **origin}
            if node.op == "get_attr":
                copy.target = f"constant_{len(self._attributes)}"
                self._attributes[copy.target] = getattr(call.module, node.target)
            elif is_view(copy):
                self._bases[copy] = self._base(copy.args[0])
        for old, new in call.changes.items():
            self._replace(copies[old], copies[new], arguments)
        return filled(call.result, fx.map_arg(graph.output_node().args[0], copies.__getitem__))

    def _base(self, node: fx.Node) -> fx.Node:
        return self._bases.get(node, node)

    def _replace(self, old: fx.Node, new: fx.Node, arguments: Sequence[fx.Node]) -> None:
        base, (before, after) = self._base(old), (each.meta["val"] for each in (old, new))
        if self._calls.kind(before) != self._calls.kind(after) or (base is not old and self._input_at(base)):
            raise Unsuited("a tensor is changed through a view, or in its layout")
        if sum(self._base(each) is base for each in arguments) > 1:
            raise Unsuited("a call reads the tensor that it changes")
        self._successors[old] = new
        self._outdated.add(base)
        new.meta["input"] = self._input_at(old)

    @staticmethod
    def _input_at(node: fx.Node) -> fx.Node | None:
        """The input of which it is the first or a later value."""
        return node if node.op == "placeholder" else node.meta.get("input")

    def _current(self, node: fx.Node) -> fx.Node:
        while node in self._successors:
            node = self._successors[node]
        if self._base(node) in self._outdated:
            raise Unsuited("a view is read after its base has changed")
        return node

    def _end(self, results: Sequence[Any]) -> list[int]:
        """Adds the outputs. Returns the positions of the inputs that have changed."""

        def returned(node: fx.Node) -> fx.Node:
            base = self._base(node)
            if base is not node and base.meta.get("input"):
                raise Unsuited("a view of a changed input is returned")
            return self._input_at(node) or node

        changed = [position for position, each in enumerate(self._inputs) if each in self._successors]
        new_values = [self._current(self._inputs[position]) for position in changed]
        end = self._graph.output((*new_values, *fx.map_arg(results, returned)))
        end.meta["desc"] = [InputMutationAOTOutput(PlainAOTInput(position)) for position in changed]
        return changed
