"""Takes a model's arguments and results apart, into tensors and a description of the rest."""

import collections
import dataclasses
import enum
import functools
import types
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch.utils import _pytree as pytree

from dynopt._errors import Error
from dynopt._nesting import Kind, Node, Path, attributes, shown, spelled, with_attributes
from dynopt._results import ResultDict, Results, named_items
from dynopt._torch.sizes import is_number

# These have attributes, but are compared and not taken apart.
OPAQUE = (type, enum.Enum, torch.nn.Module, types.ModuleType, functools.partial, str, bytes)


class Describer:
    """Describes values, and collects their tensors and numbers."""

    def __init__(self, is_result: bool = False, arguments: "Describer | None" = None):
        self.is_result, self.arguments = is_result, arguments
        self.leaves: list[Any] = []
        # Each tensor or number, and each outermost object, by where it is.
        self.leaf_at: dict[Path, Any] = {}
        self.objects: dict[Path, Any] = {}
        self._enclosing: list[Any] = []

    def describe(self, value: Any, path: Path, owner: object = None, argument: Path | None = None) -> Node:
        """`owner` is the nearest object around the value, and `argument` its place in a changed argument."""
        if isinstance(value, torch.Tensor) or (is_number(value) and _may_vary(value, owner)):
            if self.arguments and argument and self.arguments.leaf_at.get(argument, self) is value:
                return Node(Kind.KEPT)
            self.leaves.append(value)
            self.leaf_at[path] = value
            return Node(Kind.ARRAY if isinstance(value, torch.Tensor) else Kind.NUMBER)
        if isinstance(value, np.ndarray):
            raise Error(f"{shown(path)} is a NumPy array, which cannot be traced: use a tensor", "input_type")
        if any(value is each for each in self._enclosing):
            raise Error(f"{shown(path)} holds itself: pass or return only its tensors", "unsupported")
        split = self._split(value)
        if split is None:
            return Node(Kind.FIXED, value=value)
        node, parts = split
        if node.kind is Kind.OBJECT:
            if owner is None:
                self.objects[path] = value
            known = self.arguments.objects.items() if self.arguments and not argument else ()
            if place := next((place for place, each in known if each is value), None):
                node, argument = dataclasses.replace(node, argument=place), place
            owner = value
        self._enclosing.append(value)
        children = [
            self.describe(part, (*path, key), owner, argument and (*argument, key))
            for key, part in zip(node.keys, parts, strict=True)
        ]
        self._enclosing.pop()
        return dataclasses.replace(node, children=tuple(children))

    def _split(self, value: Any) -> tuple[Node, Sequence[Any]] | None:
        """A node that lacks its children, and their values."""
        kind = pytree._get_node_type(value)
        if kind in pytree.SUPPORTED_NODES and kind not in (Results, ResultDict):
            parts, context = pytree.SUPPORTED_NODES[kind].flatten_fn(value)
            return _registered(kind, context, len(parts), self.is_result), parts
        if isinstance(value, Mapping):
            items = named_items(value)
            make: Callable[[list[Any]], Any] = functools.partial(_new_mapping, type(value), tuple(items))
            return Node(Kind.DICT, tuple(items), make=make), list(items.values())
        if isinstance(value, tuple | list):
            sequence = Kind.TUPLE if isinstance(value, tuple) else Kind.LIST
            return Node(sequence, tuple(range(len(value))), make=type(value)), value
        is_instance = hasattr(value, "__dict__") or hasattr(value, "__slots__")
        if not is_instance or isinstance(value, OPAQUE) or not _can_be_made(type(value)):
            return None
        items = attributes(value)
        make = functools.partial(_new_object, type(value), tuple(items))
        return Node(Kind.OBJECT, tuple(items), value=type(value).__qualname__, make=make), list(
            items.values()
        )


def _may_vary(number: object, owner: object) -> bool:
    """Within an object, only an int beside a tensor may vary, as a cache's length does."""
    if owner is None or not isinstance(number, int | float):
        return True
    return type(number) is int and any(map(torch.is_tensor, pytree.tree_leaves(attributes(owner))))


def _can_be_made(kind: type) -> bool:
    """An instance of a built-in class, such as a function, is more than its attributes."""
    try:
        object.__new__(kind)
    except TypeError:
        return False
    return True


def of_spec(spec: Any, leaves: Iterator[Node], is_result: bool) -> Node:
    """What one of PyTorch's `TreeSpec`s describes."""
    if spec.is_leaf():
        return next(leaves)
    children = tuple(of_spec(child, leaves, is_result) for child in spec.children())
    return dataclasses.replace(
        _registered(spec.type, spec.context, len(children), is_result), children=children
    )


def _registered(kind: Any, context: Any, count: int, is_result: bool) -> Node:
    positions = tuple(range(count))
    if kind in (tuple, list):
        return Node(Kind.TUPLE if kind is tuple else Kind.LIST, positions)
    make: Callable[[list[Any]], Any] = functools.partial(_unflatten, kind, context)
    if kind is collections.namedtuple:
        return Node(Kind.RECORD, context._fields, make=make)
    if kind is dict and is_result:
        make = functools.partial(_new_mapping, ResultDict, tuple(context))
    # Where the keys are in the context: of a defaultdict, of a dataclass, and of a dict or a `ModelOutput`.
    if kind is collections.defaultdict:
        keys = context[1]
    elif isinstance(context, list) and context and isinstance(context[0], list):
        keys = context[0]
    else:
        keys = context if isinstance(context, list) else getattr(kind, "__match_args__", ())
    if len(keys) != count or not all(isinstance(key, str) or issubclass(kind, Mapping) for key in keys):
        keys = positions
    if issubclass(kind, Mapping):
        return Node(Kind.DICT, tuple(keys), make=make)
    return Node(Kind.RECORD, tuple(keys), value=spelled(context), make=make)


def _unflatten(kind: Any, context: Any, parts: list[Any]) -> Any:
    return pytree.SUPPORTED_NODES[kind].unflatten_fn(parts, context)


def _new_mapping(kind: Any, keys: Sequence[Any], parts: list[Any]) -> Mapping[Any, Any]:
    items = dict(zip(keys, parts, strict=True))
    try:
        made = kind(items)
        return made if list(made) == list(items) else items
    except Exception:  # its constructor takes something else
        return items


def _new_object(kind: type, names: Sequence[str], parts: list[Any]) -> object:
    return with_attributes(object.__new__(kind), names, parts)
