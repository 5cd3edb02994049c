"""How a model's arguments and results are made of a program's flat ones.

An artifact stores this as JSON, which names no code. So only a program that was compiled in this process, or
copied from one, can give instances of the model's own classes.
"""

import itertools
import json
import re
import sys
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, is_dataclass, replace
from enum import StrEnum, auto
from typing import Any

from dynopt._errors import Error
from dynopt._results import Results, named_items

# The keys and positions that lead to a value.
Path = tuple[Any, ...]

VERSION = 1
# Stands for an argument that the caller has left out.
ABSENT: Any = object()


class Kind(StrEnum):
    ARRAY = auto()
    NUMBER = auto()
    # A value that the program has no input or result for, such as None or a string.
    FIXED = auto()
    # A part of an argument that the model leaves as it is.
    KEPT = auto()
    TUPLE = auto()
    LIST = auto()
    DICT = auto()
    # A named tuple, or an instance of a class that is registered with PyTorch's pytree.
    RECORD = auto()
    # Any other instance, such as a cache. Its parts are its attributes.
    OBJECT = auto()


class Spelling(str):
    """The `repr` of a value that JSON cannot hold."""


def spelled(value: object) -> Spelling:
    return value if isinstance(value, Spelling) else Spelling(re.sub(" at 0x[0-9a-f]+", "", repr(value)))


def attributes(instance: object) -> dict[str, Any]:
    slots = [name for each in type(instance).__mro__ for name in getattr(each, "__slots__", ())]
    named = {name: getattr(instance, name) for name in slots if name[:2] != "__" and hasattr(instance, name)}
    return named | getattr(instance, "__dict__", {})


def shown(path: Path) -> str:
    return f"{path[0]}{''.join(f'[{key!r}]' for key in path[1:])}"


@dataclass(frozen=True)
class Node:
    kind: Kind
    keys: tuple[Any, ...] = ()
    children: tuple["Node", ...] = ()
    # A fixed value, the name of an object's class, or what pytree knows of a record besides its parts.
    value: Any = None
    # For a result that is an object among the arguments, where it is there. It is then changed in place.
    argument: Path | None = None
    # Makes an instance of the model's own class from the parts.
    make: Callable[[list[Any]], Any] | None = None

    def leaf_paths(self, path: Path = ()) -> list[Path]:
        if self.kind in (Kind.ARRAY, Kind.NUMBER):
            return [path]
        parts = zip(self.keys, self.children, strict=True)
        return [each for key, child in parts for each in child.leaf_paths((*path, key))]

    def without(self, is_dropped: Iterator[bool]) -> "Node | None":
        """Takes an item for each leaf. A part that has lost all its leaves goes too."""
        if self.kind in (Kind.ARRAY, Kind.NUMBER):
            return None if next(is_dropped) else self
        parts = [child.without(is_dropped) for child in self.children]
        if all(part is child for part, child in zip(parts, self.children, strict=True)):
            return self
        kept = {key: part for key, part in zip(self.keys, parts, strict=True) if part}
        if not any(part.leaf_paths() for part in kept.values()):
            return None
        if self.kind in (Kind.TUPLE, Kind.LIST):
            return Node(self.kind, tuple(range(len(kept))), tuple(kept.values()))
        is_whole = len(kept) == len(parts)
        return replace(
            self, keys=tuple(kept), children=tuple(kept.values()), make=self.make if is_whole else None
        )

    def flatten(self, value: Any, path: Path, leaves: list[Any]) -> None:
        if self.kind in (Kind.ARRAY, Kind.NUMBER):
            leaves.append(value)
        elif self.kind is not Kind.FIXED:
            for key, child, part in zip(self.keys, self.children, self.parts(value, path), strict=True):
                child.flatten(part, (*path, key), leaves)
        elif not self._is_fixed_at(value):
            raise Error(f"the export fixed input {shown(path)} at {self.value!r}", "input_type")

    def _is_fixed_at(self, value: object) -> bool:
        if isinstance(self.value, Spelling) or isinstance(value, Spelling):
            return spelled(value) == spelled(self.value)
        return value is self.value or (type(value) is type(self.value) and (value == self.value) is True)

    def parts(self, value: Any, path: Path) -> Sequence[Any]:
        """The values of the children in an argument."""
        is_sequence = self.kind in (Kind.TUPLE, Kind.LIST)
        if isinstance(value, Mapping) and not is_sequence:
            found = named_items(value)
        elif isinstance(value, tuple | list) and (is_sequence or self.kind is Kind.RECORD):
            fields = getattr(value, "_fields", None) if self.kind is Kind.RECORD else None
            found = dict(zip(fields or self.keys, value, strict=True) if len(value) == len(self.keys) else ())
            found = found or dict(enumerate(value))
        elif self.kind is Kind.OBJECT and type(value).__qualname__ == self.value:
            found = attributes(value)
        elif self.kind is Kind.RECORD and (parts := _registered_parts(value, self.value)) is not None:
            found = dict(zip(self.keys, parts, strict=True) if len(parts) == len(self.keys) else ())
        else:
            wanted = self.value if self.kind is Kind.OBJECT else self.kind
            raise _misfit(f"{shown(path)} is a {type(value).__qualname__}, not a {wanted}")
        if any(isinstance(key, Spelling) for key in self.keys):
            found = {key if _is_plain(key) else spelled(key): part for key, part in found.items()}
        if found.keys() != set(self.keys):
            raise _misfit(f"{shown(path)} has the parts {list(found)}, not {list(self.keys)}")
        return [found[key] for key in self.keys]

    def build(self, leaves: Iterator[Any], arguments: Mapping[str, Any], old: Any = None) -> Any:
        """`old` is what the arguments have in this place, within an object that the model changes."""
        if self.argument is not None:
            old = arguments
            for key in self.argument:
                old = _part(old, key)
        match self.kind:
            case Kind.ARRAY | Kind.NUMBER:
                return next(leaves)
            case Kind.KEPT:
                return old
            case Kind.FIXED:
                return old if old is not None and self._is_fixed_at(old) else self.value
        parts = [
            child.build(leaves, arguments, None if old is None else _part(old, key))
            for key, child in zip(self.keys, self.children, strict=True)
        ]
        if self.kind is Kind.OBJECT and type(old).__qualname__ == self.value:
            return with_attributes(old, self.keys, parts)
        if self.make:
            return self.make(parts)
        if self.kind in (Kind.TUPLE, Kind.LIST):
            return tuple(parts) if self.kind is Kind.TUPLE else parts
        if self.kind is Kind.DICT and type(old) is dict:
            return dict(zip(self.keys, parts, strict=True))
        return Results(self.keys, parts, self.kind is not Kind.DICT)

    def to_json(self) -> dict[str, Any]:
        fields = {
            "keys": [*map(_to_json, self.keys)],
            "children": [child.to_json() for child in self.children],
            "value": _to_json(self.value),
            "argument": self.argument and [*map(_to_json, self.argument)],
        }
        return {"kind": self.kind} | {name: each for name, each in fields.items() if each not in (None, [])}

    @classmethod
    def from_json(cls, fields: Mapping[str, Any]) -> "Node":
        return cls(
            Kind(fields["kind"]),
            tuple(map(_from_json, fields.get("keys", ()))),
            tuple(map(cls.from_json, fields.get("children", ()))),
            _from_json(fields.get("value")),
            tuple(map(_from_json, fields.get("argument", ()))) or None,
        )


def with_attributes(instance: Any, names: Sequence[str], values: Sequence[Any]) -> Any:
    for name in attributes(instance).keys() - set(names):
        object.__delattr__(instance, name)
    for name, value in zip(names, values, strict=True):
        object.__setattr__(instance, name, value)
    return instance


def _misfit(how: str) -> Error:
    return Error(f"the arguments are not nested as the example's: {how}", "input_count")


def _part(whole: Any, key: Any) -> Any:
    if isinstance(whole, Mapping):
        return named_items(whole).get(key)
    if isinstance(whole, tuple | list) and isinstance(key, int):
        return whole[key] if key < len(whole) else None
    return getattr(whole, key, None) if isinstance(key, str) else None


def _registered_parts(value: Any, context: str) -> list[Any] | None:
    pytree = sys.modules.get("torch.utils._pytree")
    if pytree and (registered := pytree.SUPPORTED_NODES.get(type(value))):
        parts, own_context = registered.flatten_fn(value)
        return list(parts) if spelled(own_context) == context else None
    return [each for each in attributes(value).values() if each is not None] if is_dataclass(value) else None


def _is_plain(value: object) -> bool:
    return value is None or type(value) in (bool, int, float, str)


def _to_json(value: object) -> object:
    return value if _is_plain(value) else {"repr": spelled(value)}


def _from_json(value: Any) -> object:
    return Spelling(value["repr"]) if isinstance(value, dict) else value


@dataclass(frozen=True)
class Nesting:
    # Has a child for each parameter of the model, in order.
    parameters: Node
    # Its children are the result, then each argument that the model changes but does not return.
    outcome: Node

    def without(self, inputs: Collection[int], results: Collection[int]) -> "Nesting":
        """As it is once the leaves at these positions have become state."""
        parameters = self.parameters.without(position in inputs for position in itertools.count())
        is_dropped = (position in results for position in itertools.count())
        result, *changed = (child.without(is_dropped) for child in self.outcome.children)
        outcome = result or Node(Kind.FIXED), *filter(None, changed)
        return Nesting(parameters or Node(Kind.DICT), Node(Kind.TUPLE, tuple(range(len(outcome))), outcome))

    def bind(self, arguments: Sequence[Any], keywords: Mapping[str, Any]) -> dict[str, Any]:
        """Each argument by its name. Keywords that name no parameter stay too."""
        names = self.parameters.keys
        given = dict(zip(names, arguments, strict=False), **keywords)
        if len(given) != len(arguments) + len(keywords):
            raise self._wrong_count()
        return given

    def flatten(self, given: Mapping[str, Any]) -> list[Any]:
        """The program's first inputs, with `ABSENT` for a number that is not given."""
        leaves: list[Any] = []
        for name, node in zip(self.parameters.keys, self.parameters.children, strict=True):
            if name in given:
                node.flatten(given[name], (name,), leaves)
            elif node.kind is Kind.NUMBER:
                leaves.append(ABSENT)
            elif node.kind is not Kind.FIXED:
                raise self._wrong_count()
        return leaves

    def _wrong_count(self) -> Error:
        nodes = zip(self.parameters.keys, self.parameters.children, strict=True)
        names = ", ".join(name for name, node in nodes if node.kind is not Kind.FIXED)
        return Error(f"the model was compiled for the arguments {names}", "input_count")

    def numbers(self) -> list[int]:
        """The positions of the results that are Python numbers."""

        def kinds(node: Node) -> list[Kind]:
            is_leaf = node.kind in (Kind.ARRAY, Kind.NUMBER)
            return [node.kind] if is_leaf else [kind for child in node.children for kind in kinds(child)]

        return [position for position, kind in enumerate(kinds(self.outcome)) if kind is Kind.NUMBER]

    def nest(self, results: list[Any], given: Mapping[str, Any]) -> Any:
        leaves = iter(results)
        return [child.build(leaves, given) for child in self.outcome.children][0]

    def to_json(self) -> dict[str, Any]:
        return {"parameters": self.parameters.to_json(), "outcome": self.outcome.to_json()}

    @classmethod
    def from_json(cls, fields: Mapping[str, Any]) -> "Nesting":
        return cls(Node.from_json(fields["parameters"]), Node.from_json(fields["outcome"]))


# By the name of the entry. One that was not traced in this process has none.
Nestings = Mapping[str, Nesting]
MAIN = "main"


def nestings_to_json(nestings: Nestings) -> str:
    others = {name: nesting.to_json() for name, nesting in nestings.items()}
    fields = others.pop(MAIN, {}) | ({"entries": others} if others else {})
    return json.dumps({"version": VERSION, **fields}, separators=(",", ":"))


def nestings_from_json(text: str) -> Nestings:
    fields = json.loads(text)
    if fields["version"] > VERSION:
        raise Error("the artifact describes its arguments for a newer dynopt", "artifact_version")
    entries = fields.get("entries", {}) | ({MAIN: fields} if "parameters" in fields else {})
    return {name: Nesting.from_json(each) for name, each in entries.items()}
