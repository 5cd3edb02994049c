"""Decides where each node of a traced graph runs."""

import operator
from collections.abc import Collection, Mapping
from typing import Any

import torch
from torch import fx
from torch.utils._pytree import tree_leaves

from dynopt import _custom, _native
from dynopt._errors import Error
from dynopt._torch import schema
from dynopt._torch.devices import device_of, is_on_cpu_scalars, is_within_reach
from dynopt._torch.sizes import Sizes, expression, is_integer, is_number

aten = torch.ops.aten

# What these give depends on where their argument lies in its storage.
READS_STORAGE = (aten.as_strided, aten.as_strided_copy, aten.as_strided_scatter)
READS_LAYOUT = (aten.sym_stride, aten.sym_storage_offset)
READS_NUMBER = (aten._local_scalar_dense, aten.item)
CHECKS = (aten._assert_scalar, aten.sym_constrain_range, aten.sym_constrain_range_for_size)


def is_one_of(node: fx.Node, packets: Collection[Any]) -> bool:
    return getattr(node.target, "overloadpacket", None) in packets


def is_view(node: fx.Node) -> bool:
    if node.target is operator.getitem:
        return is_view(node.args[0])
    return getattr(node.target, "is_view", False) or node.target is aten._unsafe_view.default


def op_name(node: fx.Node) -> str:
    """As the user knows it. Functionalization wraps an op that has effects or changes its arguments."""
    wrapped = (each for each in node.args if isinstance(each, torch._ops.OpOverload))
    return str(next(wrapped, schema.target_of(node))).removeprefix("torch.ops.")


def _is_random(node: fx.Node) -> bool:
    """Attention has the tag for the sake of its dropout, and the importer refuses that by itself."""
    op = next((each for each in (node.target, *node.args) if isinstance(each, torch._ops.OpOverload)), None)
    if op is aten.native_dropout.default:
        return node.target is not op or (node.args[1] != 0 and node.args[2] is not False)
    if op is None or torch.Tag.nondeterministic_seeded not in op.tags:
        return False
    has_switch = any(each.name in ("dropout_p", "train", "training") for each in op._schema.arguments)
    return not (has_switch and _native.is_supported(schema.target_of(node)))


class Exclusions:
    """The ops that the user leaves to PyTorch, as `aten.add.Tensor`, `aten.add`, `add` or `torch.add`."""

    def __init__(self, ops: Collection[Any]):
        self.names = {self._name(op) for op in ops}

    @staticmethod
    def _name(op: Any) -> str:
        op = getattr(op, "_opoverload", op)
        is_named = isinstance(op, str | torch._ops.OpOverload | torch._ops.OpOverloadPacket)
        name = (str(op) if is_named else getattr(op, "__name__", "")).replace("::", ".")
        name = name.removeprefix("torch.ops.").removeprefix("torch.")
        for candidate in (name, f"aten.{name}", f"higher_order.{name}"):
            try:
                found = operator.attrgetter(candidate)(torch.ops)
            except (AttributeError, RuntimeError):
                continue
            if isinstance(found, torch._ops.OperatorBase | torch._ops.OpOverloadPacket):
                return candidate
        raise Error(f"option 'exclude': PyTorch has no op called {name or op!r}", "invalid_option")

    def has(self, name: str) -> bool:
        return name in self.names or name.rpartition(".")[0] in self.names

    def source_of(self, node: fx.Node) -> str | None:
        """An excluded op that tracing has taken apart, such as `aten.linear`, if the node came of one."""
        sources = [
            getattr(source, "__name__", str(source)) for _, source in node.meta.get("source_fn_stack", ())
        ]
        return next((name for source in sources[-1:] if self.has(name := f"aten.{source}.default")), None)


class Placement:
    """Parts a graph's nodes into three kinds.

    Those that dynopt cannot or must not compute run in PyTorch. Views and arithmetic on numbers cost nothing,
    so they are repeated wherever their results are needed, which also keeps aliases as eager has them. The
    rest are compiled: each stretch of them between two of PyTorch's is one part, so the order of the graph is
    kept.
    """

    def __init__(
        self, graph: fx.Graph, sizes: Sizes, excluded: Exclusions, refused: Mapping[fx.Node, str], draws: bool
    ):
        """With `draws`, random ops are compiled too."""
        self.sizes, self.excluded, self.draws = sizes, excluded, draws
        self.device = device_of(graph)
        self.parts: list[list[fx.Node]] = []
        self.part_of: dict[fx.Node, list[fx.Node]] = {}
        self.repeated: set[fx.Node] = set()
        # The repeated integers that follow from the dims of the graph's inputs.
        self.sized: set[fx.Node] = set()
        self.in_pytorch: set[fx.Node] = set()
        # Why each op that works on tensors is there, by its name.
        self.reasons: dict[str, tuple[str, fx.Node]] = {}
        self._data_dependent: set[fx.Node] = set()

        part: list[fx.Node] = []
        for node in graph.nodes:
            if node.op == "placeholder" and self._is_sized(node):
                self.sized.add(node)
            if node.op != "call_function" or node.target is aten._assert_tensor_metadata.default:
                continue
            if node.target is operator.getitem:
                self._place_like(node, node.args[0])
            elif self._is_sized(node):
                self.sized.add(node)
            elif reason := refused.get(node) or self._obstacle(node):
                self._leave(node, reason)
                part = []
            elif is_view(node) or is_number(node.meta.get("val")) or self._is_scalar_beside_gpu(node):
                self.repeated.add(node)
            else:
                self.parts += [part] * (not part)
                part.append(node)
                self.part_of[node] = part
        for checks in [part for part in self.parts if all(is_one_of(node, CHECKS) for node in part)]:
            self.dissolve(checks)

    def dissolve(self, part: list[fx.Node]) -> None:
        """Leaves to PyTorch a part that only checks."""
        self.parts = [other for other in self.parts if other is not part]
        for node in part:
            del self.part_of[node]
            self.in_pytorch.add(node)

    def _place_like(self, item: fx.Node, whole: fx.Node) -> None:
        if whole in self.part_of:
            self.part_of[item] = self.part_of[whole]
            self.part_of[item].append(item)
        elif whole in self.repeated:
            self.repeated.add(item)
        if is_number(item.meta.get("val")):
            self._data_dependent.add(item)

    def _leave(self, node: fx.Node, reason: str) -> None:
        self.in_pytorch.add(node)
        is_arithmetic = is_number(node.meta.get("val")) and not isinstance(
            node.target, torch._ops.OperatorBase
        )
        if not (is_arithmetic or is_one_of(node, READS_LAYOUT)):
            self.reasons.setdefault(self.excluded.source_of(node) or op_name(node), (reason, node))

    def _is_scalar_beside_gpu(self, node: fx.Node) -> bool:
        """Dynamo passes a module's floats, such as a norm's epsilon, as tensors on the CPU."""
        if self.device.type == "cpu" or not isinstance(node.meta.get("val"), torch.Tensor):
            return False
        is_builtin = getattr(node.target, "namespace", None) in ("aten", "prims")
        return is_builtin and is_on_cpu_scalars(node) and not _is_random(node)

    def _is_sized(self, node: fx.Node) -> bool:
        value = node.meta.get("val")
        if not is_number(value):
            return False
        # After a check, tracing may write a number from the data as a size. The check must still be made.
        unreplaced = getattr(getattr(value, "node", None), "_expr", None)
        is_from_data = node.op != "placeholder" and (
            is_one_of(node, READS_NUMBER)
            or (
                isinstance(node.target, torch._ops.OperatorBase)
                and not node.target.name().startswith("aten::sym_")
            )
            or not self._data_dependent.isdisjoint(node.all_input_nodes)
            or not getattr(unreplaced, "free_symbols", set())
            <= self.sizes.examples.keys() | self.sizes.sources
        )
        if is_from_data:
            self._data_dependent.add(node)
        return not is_from_data and is_integer(value) and self.sizes.follows_from_inputs(expression(value))

    def _obstacle(self, node: fx.Node) -> str | None:
        target, name = node.target, op_name(node)
        if self.excluded.has(name) or (not is_number(node.meta.get("val")) and self.excluded.source_of(node)):
            return "it is excluded"
        is_op = isinstance(target, torch._ops.OpOverload)
        if _is_random(node) and not (self.draws and _native.is_supported(schema.target_of(node))):
            return "it is random"
        if "auto_functionalized" in schema.target_of(node) or (is_op and target._schema.is_mutable):
            return "it changes its arguments"
        is_custom = is_op and any(map(_custom.is_registered, (target.name(), f"{target.name()}.default")))
        if not (is_custom or _native.is_supported(schema.target_of(node))) or is_one_of(node, READS_LAYOUT):
            is_foreign = is_op and target.namespace not in ("aten", "prims")
            return "it is not registered with dynopt.custom_op" if is_foreign else "dynopt does not have it"
        if is_one_of(node, READS_STORAGE) and not self._has_whole_storage(node.args[0]):
            return "it reads a storage that dynopt does not have in full"
        return self._obstacle_in_values(node)

    def _obstacle_in_values(self, node: fx.Node) -> str | None:
        for argument in tree_leaves((node.args, node.kwargs)):
            if not isinstance(argument, fx.Node):
                if schema.constant(argument) is None:
                    return f"dynopt cannot take the argument {argument!r}"
            elif (module := schema.subgraph_of(argument)) is not None:
                for inner in module.graph.nodes:
                    if inner.op == "get_attr" and schema.subgraph_of(inner) is None:
                        return "it holds a constant tensor"
                    is_op = inner.op == "call_function" and inner.target is not operator.getitem
                    if is_op and (reason := self._obstacle(inner)):
                        return f"it holds {op_name(inner)}, and {reason}"
        for value in tree_leaves([each.meta.get("val") for each in (node, *node.all_input_nodes)]):
            if not isinstance(value, torch.Tensor):
                if not (value is None or is_number(value)):
                    return f"dynopt cannot take a {type(value).__name__}"
            elif value.dtype not in schema.DTYPES:
                return f"dynopt has no {value.dtype}"
            elif not (is_within_reach(value, node, self.device) or self._is_scalar_beside_gpu(node)):
                return f"a tensor is on {value.device}"
            elif value.layout != torch.strided or value.is_neg():
                return "a tensor is not a plain dense one"
        return None

    def _has_whole_storage(self, node: fx.Node) -> bool:
        while is_view(node):
            node = node.args[0]
        return node.op == "call_function" and self.sizes.fills_storage(node.meta["val"])
