"""What one entry of a loaded program takes and gives, and how a call's arguments become its inputs."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dynopt import _native, _ranks
from dynopt._errors import Error
from dynopt._nesting import ABSENT, Nesting, Nestings, nestings_from_json


class TensorType(NamedTuple):
    """An input or a result. A dynamic size is an expression over dims."""

    name: str
    dtype: str
    shape: tuple[int | str, ...]


def _tensor_type(name: str, dtype: str, shape: list[str]) -> TensorType:
    return TensorType(name, dtype, tuple(int(size) if size.isdigit() else size for size in shape))


class Entry:
    """One entry, with the state that it shares with the others."""

    def __init__(self, runner: _native.Runner, nestings: Nestings):
        stored = None if nestings else runner.nesting()
        self.runner, self.nestings = runner, nestings_from_json(stored) if stored else nestings
        self.ranks = _ranks.joined() if runner.is_part() else None
        # It only helps rank 0, which has the inputs and the results.
        self.is_worker = bool(self.ranks and self.ranks.rank > 0 and not runner.inputs())
        nesting = None if self.is_worker else self.nestings.get(runner.name())
        self.nesting = nesting and nesting.without(*map(set, runner.state_positions()))
        self.numbers = self.nesting.numbers() if self.nesting else []
        self.inputs = tuple(_tensor_type(*described) for described, _ in runner.inputs())
        self.names = [each.name for each in self.inputs]
        self._name_set = set(self.names)
        # For each input: its name, what a message calls it, and its type.
        self.labelled = [(name, f"input {name!r}", dtype) for name, dtype, _ in self.inputs]
        self.defaults = {
            name: np.array([bits], "<u8").view(dtype)[0]
            for (name, dtype, _), bits in runner.inputs()
            if bits is not None
        }
        self.outputs = tuple(
            _tensor_type(*described) for described, updated in runner.outputs() if not updated
        )
        self.updated = [updated for _, updated in runner.outputs() if updated]
        names = [each.name for each in self.outputs]
        self.result_names = names if names != [f"out{position}" for position in range(len(names))] else None

    def bind_nested(
        self, nesting: Nesting, arguments: Sequence[Any], keywords: Mapping[str, Any]
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """Each input by its name, and each of the model's arguments by its own."""
        try:
            nested = nesting.bind(arguments, keywords)
            leaves = zip(self.names, nesting.flatten(nested), strict=False)
            flat = {name: leaf for name, leaf in leaves if leaf is not ABSENT}
            others = {name: each for name, each in keywords.items() if name not in nesting.parameters.keys}
            return self.bind((), others | flat), nested
        except Error:
            # The flat inputs serve too.
            if not any(isinstance(each, Mapping | str | None) for each in (*arguments, *keywords.values())):
                with contextlib.suppress(Error):
                    return self.bind(arguments, keywords), {}
            raise

    def bind(self, arguments: Sequence[Any], keywords: Mapping[str, Any]) -> dict[str, Any]:
        given = dict(zip(self.names, arguments, strict=False))
        if not keywords and len(arguments) == len(self.names):
            return given
        if not arguments and keywords.keys() == self._name_set:
            return dict(keywords)
        problems = [f"{len(arguments)} inputs are too many"] * (len(arguments) > len(self.names))
        problems += [f"input {name!r} is given twice" for name in keywords if name in given]
        problems += [f"there is no input {name!r}" for name in keywords if name not in self.names]
        given = {**self.defaults, **given, **keywords}
        problems += [f"input {name!r} is missing" for name in self.names if name not in given]
        if problems:
            raise Error(f"{problems[0]}; the program takes {listed(self.inputs)}", "input_count")
        return given


def listed(types: Sequence[TensorType]) -> str:
    return f"({', '.join(f'{name}: {dtype}[{_commas(shape)}]' for name, dtype, shape in types)})"


def _commas(shape: Sequence[object]) -> str:
    return ", ".join(map(str, shape))
