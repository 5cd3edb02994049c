"""One stretch of a traced graph as a program of its own."""

import json
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

import sympy
import torch
from torch import fx

from dynopt._torch import schema
from dynopt._torch.placement import Placement
from dynopt._torch.sizes import expression, expressions, is_integer, is_readable

PERMUTE = "torch.ops.aten.permute.default"


@dataclass
class Input:
    """A value from outside the part. It arrives as a tensor.

    A tensor's axes come in `order`, so that it is row-major as it lies. A number has rank 0. A dim that no
    other input has as a size comes as an empty tensor with that many rows.
    """

    name: str
    source: fx.Node | sympy.Symbol
    order: list[int] | None = None

    @property
    def tensor(self) -> torch.Tensor | None:
        value = self.source.meta["val"] if isinstance(self.source, fx.Node) else None
        return value if isinstance(value, torch.Tensor) else None


class Part:
    def __init__(self, members: Sequence[fx.Node], placement: Placement, input_names: Mapping[fx.Node, str]):
        self.members, self.placement, self.sizes = members, placement, placement.sizes
        self.inputs: list[Input] = []
        self.outputs: list[fx.Node] = []
        # For each output, how to order its axes to get the strides that eager gives.
        self.output_axes: list[list[int] | None] = []
        # For each output that is the new value of an input and may be written over it, that input's position.
        self.updates: dict[fx.Node, int] = {}
        self._input_names = input_names
        self._names: dict[fx.Node, str] = {}
        self._dims_used: set[sympy.Symbol] = set()
        self._shapes: dict[str, list[sympy.Expr]] = {}
        self._writer = schema.GraphWriter(self.sizes, self._name_of)
        for node in members:
            self._name_of(node)
        self._declare_inputs()

    def _name_of(self, node: fx.Node) -> str:
        if node not in self._names:
            if node in self.placement.sized:
                name = f"%{node.name}"
                self._dims_used |= expression(node.meta["val"]).free_symbols
                self._writer.add(
                    "dynopt.recorded_size", {}, [self._writer.value(name, node.meta["val"])], node
                )
            elif node in self.placement.repeated or self.placement.part_of.get(node) is self.members:
                name = self._writer.add_node(node)
            else:
                name = self._add_input(node)
            self._names[node] = name
        return self._names[node]

    def _add_input(self, node: fx.Node) -> str:
        given, value, writer = (
            Input(self._free_name(self._input_names.get(node, node.name)), node),
            node.meta["val"],
            self._writer,
        )
        self.inputs.append(given)
        name, argument = f"%{node.name}", {"self": {"as_name": given.name}}
        if given.tensor is None:
            writer.add("torch.ops.aten.item.default", argument, [writer.value(name, value)], node)
            return name
        order = self.sizes.memory_order(value)
        long_axes = [axis for axis in order or () if expression(value.shape[axis]) != 1]
        if order is None or long_axes == sorted(long_axes):
            return given.name
        given.order = order
        writer.add(
            PERMUTE, argument | {"dims": {"as_ints": _inverse(order)}}, [writer.value(name, value)], node
        )
        return name

    def _free_name(self, name: str) -> str:
        while any(name == other.name for other in self.inputs):
            name += "_"
        return name

    def _declare_inputs(self) -> None:
        """Makes sure that the value of every dim can be read off the shapes of the inputs."""
        for each in self.inputs:
            shape = [] if each.tensor is None else expressions(each.tensor.shape)
            self._shapes[each.name] = [shape[axis] for axis in each.order or range(len(shape))]
        sizes = {size for shape in self._shapes.values() for size in shape}
        plain = {size for size in sizes if size.is_Symbol and self.sizes.is_dim(size)}
        given = {symbol for symbol in self.sizes.sources if self.sizes.is_dim(symbol)}
        kept = {size for size in sizes if is_readable(size) and size.free_symbols <= plain | given}
        for symbol in sorted(self._dims_used.union(*(size.free_symbols for size in kept)) - plain, key=str):
            self.inputs.append(Input(self._free_name(str(symbol)), symbol))
            self._shapes[self.inputs[-1].name] = [symbol, sympy.Integer(0)]

        # Any other size is a dim of its own, which run-time checks tie to the rest.
        opaque = {
            size: sympy.Symbol(f"opaque{number}") for number, size in enumerate(sorted(sizes - kept, key=str))
        }
        for each in self.inputs:
            shape = self._shapes[each.name]
            declared = self._writer.row_major(
                each.name, dtype_of(each), [opaque.get(size, size) for size in shape]
            )
            self._writer.json["tensor_values"][each.name]["sizes"] = [
                self._writer.size(opaque.get(size, size), self.sizes.example(size)) for size in shape
            ]
            self._writer.json["inputs"].append(declared)

    def add_output(self, node: fx.Node) -> None:
        name, value = self._names[node], node.meta["val"]
        order = self.sizes.memory_order(value) if isinstance(value, torch.Tensor) else None
        result: schema.Json = {"as_name": name}
        if order:
            shape = [expression(value.shape[axis]) for axis in order]
            stored = self._writer.row_major(f"{name}.stored", value.dtype, shape)
            self._writer.add(PERMUTE, {"self": result, "dims": {"as_ints": order}}, [stored], node)
            result = stored
        self._writer.json["outputs"].append(result)
        self.outputs.append(node)
        self.output_axes.append(_inverse(order) if order else None)

    def update_in_place(self, changed: fx.Node, new: fx.Node) -> None:
        """The output `new` is to be copied to the graph's input `changed`. Nothing may see that early."""
        position = next((place for place, each in enumerate(self.inputs) if each.source is changed), None)
        if position is None or self.inputs[position].order or self.output_axes[self.outputs.index(new)]:
            return
        end = new.graph.output_node()
        is_returned_once = end.args[0].count(new) == 1
        if (
            is_returned_once
            and self._is_kept_within(changed.users)
            and self._is_kept_within(new.users.keys() - {end})
        ):
            self.updates[new] = position

    def _is_kept_within(self, users: Iterable[fx.Node]) -> bool:
        """Whether these are the part's own ops, or views and sizes that lead only to those."""
        placement = self.placement
        return all(
            placement.part_of.get(user) is self.members
            or user in placement.sized
            or (user in placement.repeated and self._is_kept_within(user.users))
            for user in users
        )

    def is_only_looked_up(self, node: fx.Node) -> bool:
        """Whether it is only an embedding's table, which packing would copy for no gain."""
        users = [user for user in node.users if user in self._names]
        return all(user.target is torch.ops.aten.embedding.default for user in users)

    def axis_with(self, size: sympy.Expr) -> str | None:
        """An input's axis of this size, as in `x[1]`."""
        axes = (f"{name}[{shape.index(size)}]" for name, shape in self._shapes.items() if size in shape)
        return next(axes, None)

    def to_json(self, packed: Collection[int] = ()) -> str:
        """The program, in which the inputs at the positions `packed` are weights."""
        graph = self._writer.json
        inputs = [
            {"parameter": {"arg": argument["as_tensor"], "parameter_name": each.name}}
            if position in packed
            else {"user_input": {"arg": argument}}
            for position, (each, argument) in enumerate(zip(self.inputs, graph["inputs"], strict=True))
        ]
        outputs = [
            {
                "user_input_mutation": {
                    "arg": {"name": result["as_name"]},
                    "user_input_name": self.inputs[self.updates[node]].name,
                }
            }
            if node in self.updates
            else {"user_output": {"arg": result}}
            for node, result in zip(self.outputs, graph["outputs"], strict=True)
        ]
        return json.dumps(self._writer.program({"input_specs": inputs, "output_specs": outputs}))


def dtype_of(given: Input) -> torch.dtype:
    if not isinstance(given.source, fx.Node):
        return torch.uint8
    value = given.source.meta["val"]
    if isinstance(value, torch.Tensor):
        return value.dtype
    return (
        torch.int64
        if is_integer(value)
        else torch.bool
        if isinstance(value, bool | torch.SymBool)
        else torch.float64
    )


def _inverse(order: Sequence[int]) -> list[int]:
    return sorted(range(len(order)), key=order.__getitem__)
