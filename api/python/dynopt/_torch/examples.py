"""A model's example calls: their tensors, which axes are dynamic, and the sizes at which to trace."""

import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch

from dynopt._dims import MARKS, Constraint, Constraints, Shape, merged, varying_axes
from dynopt._errors import Error
from dynopt._nesting import Kind, Node, Path, shown
from dynopt._torch.structure import Describer


class Example:
    """One call's arguments, with each tensor and number under the name that the program will give it."""

    def __init__(self, forward: Callable[..., Any], given: object):
        arguments, keywords = ((), dict(given)) if isinstance(given, Mapping) else (given, {})
        arguments = arguments if isinstance(arguments, tuple) else (arguments,)
        try:
            self.bound = _signature(forward).bind(*arguments, **keywords)
        except TypeError as error:
            raise Error(f"an example does not fit the model's arguments: {error}", "input_count") from None
        describer, given_values = Describer(), self._by_name(self.bound.arguments)
        self.given = list(given_values)
        nodes = {name: describer.describe(value, (name,)) for name, value in given_values.items()}
        # A call may also spell out a default that the example left unsaid.
        parameters = self.bound.signature.parameters.values()
        defaults = {each.name: each.default for each in parameters if each.default is not each.empty}
        names = tuple(self._by_name(defaults | self.bound.arguments))
        children = (nodes.get(name) or Node(Kind.FIXED, value=defaults[name]) for name in names)
        self.parameters = Node(Kind.DICT, names, tuple(children))
        self.leaves: dict[str, Any] = {}
        for path, leaf in describer.leaf_at.items():
            name = "_".join(map(str, path))
            self.leaves[name if name not in self.leaves else f"{name}_{len(self.leaves)}"] = leaf

    def _by_name(self, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """In the order of the signature, with `*args` and `**kwargs` spread out."""
        spread: dict[str, Any] = {}
        for name, parameter in self.bound.signature.parameters.items():
            if name not in arguments:
                continue
            if parameter.kind is parameter.VAR_POSITIONAL:
                spread |= {f"{name}_{position}": each for position, each in enumerate(arguments[name] or ())}
            else:
                spread |= (
                    (arguments[name] or {})
                    if parameter.kind is parameter.VAR_KEYWORD
                    else {name: arguments[name]}
                )
        return spread

    def shapes(self) -> dict[str, Shape]:
        """An int counts as a shape of one axis."""
        return {
            name: tuple(getattr(leaf, "shape", [leaf]))
            for name, leaf in self.leaves.items()
            if type(leaf) is int or isinstance(leaf, torch.Tensor)
        }

    def marks(self) -> dict[str, str | Constraint]:
        marks: dict[str, str | Constraint] = {}
        for name, leaf in self.leaves.items():
            for bounds in getattr(leaf, "_dynamo_dynamic_range", ()):
                own = {f"{name}[{bounds.dim}]": Constraint(min=bounds.min or 0, max=bounds.max)}
                marks = merged(marks, own)
            marks = merged(
                marks, {f"{name}[{axis}]": each for axis, each in getattr(leaf, MARKS, {}).items()}
            )
        return marks

    def flat_shapes(self, forward: Callable[..., Any], dynamic_shapes: Any) -> list[Any]:
        """What `dynamic_shapes`, as `torch.export.export` takes it, says of each leaf."""
        if hasattr(dynamic_shapes, "dynamic_shapes"):
            dynamic_shapes = dynamic_shapes.dynamic_shapes(forward, self.bound.args, self.bound.kwargs)
        parameters, names = self.bound.signature.parameters, list(self.bound.arguments)
        if isinstance(dynamic_shapes, tuple | list) and len(dynamic_shapes) in (len(names), len(self.given)):
            listed = names if len(dynamic_shapes) == len(names) else self.given
            dynamic_shapes = dict(zip(listed, dynamic_shapes, strict=True))
        if not isinstance(dynamic_shapes, Mapping) or not dynamic_shapes.keys() <= {*names, *self.given}:
            raise Error(
                f"dynamic_shapes must be a dict or a tuple for the arguments {names}", "invalid_option"
            )
        specs = {**dynamic_shapes, **self._by_name({name: dynamic_shapes.get(name) for name in names})}
        specs |= {name: spec for name, spec in dynamic_shapes.items() if name not in parameters}
        nodes = zip(self.parameters.keys, self.parameters.children, strict=True)
        return [leaf for name, node in nodes for leaf in _leaf_specs(node, specs.get(name), (name,))]


def _signature(function: Callable[..., Any]) -> inspect.Signature:
    try:
        return inspect.signature(function)
    except ValueError:  # a builtin, such as `torch.relu`
        return inspect.signature(lambda *args, **kwargs: None)


def _leaf_specs(node: Node, spec: Any, path: Path) -> list[Any]:
    if node.kind in (Kind.ARRAY, Kind.NUMBER):
        return [dict(spec) if isinstance(spec, Mapping) else spec]
    if spec is None or not node.children:
        return [None] * len(node.leaf_paths())
    if isinstance(spec, tuple | list) and len(spec) == len(node.keys):
        spec = dict(zip(node.keys, spec, strict=True))
    if not isinstance(spec, Mapping) or not spec.keys() <= set(node.keys):
        message = f"dynamic_shapes for {shown(path)} must be nested like it, with the parts {list(node.keys)}"
        raise Error(message, "invalid_option")
    parts = zip(node.keys, node.children, strict=True)
    return [leaf for key, child in parts for leaf in _leaf_specs(child, spec.get(key), (*path, key))]


def dynamic_axes(seen: Sequence[dict[str, Shape]], dims: Constraints) -> dict[str, list[int]]:
    dynamic = varying_axes(seen)
    for key, constraint in dims.items():
        named = re.fullmatch(r"\s*(.+?)\s*\[\s*(-?\d+)\s*\]\s*", key)
        # The compiler says what is wrong with any other name.
        if named and str(constraint) != "static" and (rank := len(seen[0].get(named[1], ()))):
            axis = int(named[2])
            dynamic[named[1]] += [axis % rank] * (-rank <= axis < rank)
    return dynamic


def sizes_to_trace(seen: Sequence[dict[str, Shape]], dynamic: dict[str, list[int]]) -> dict[str, Shape]:
    """Tracing would fix a size of 0 or 1. A whole example is best, since its sizes fit each other."""
    for shapes in seen:
        if all(shapes[name][axis] > 1 for name, axes in dynamic.items() for axis in axes):
            return shapes
    return {
        name: tuple(
            max(2, *(shapes[name][axis] for shapes in seen)) if axis in dynamic[name] else size
            for axis, size in enumerate(shape)
        )
        for name, shape in seen[0].items()
    }
