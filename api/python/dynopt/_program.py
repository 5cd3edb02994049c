"""A compiled program as a Python function."""

import os
import sys
import threading
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from dynopt import _custom, _native
from dynopt._arrays import from_exported, is_torch, to_capsule
from dynopt._errors import Error


class TensorType(NamedTuple):
    """An input or a result. A dynamic size is an expression over dims."""

    name: str
    dtype: str
    shape: tuple[int | str, ...]


class Nesting(Protocol):
    """How a model's arguments and results are made of the program's flat ones."""

    def flatten(
        self, arguments: Sequence[Any], keywords: dict[str, Any]
    ) -> tuple[list[Any], dict[str, Any]]: ...

    def nest(self, results: list[Any]) -> Any: ...


def _tensor_type(name: str, dtype: str, shape: list[str]) -> TensorType:
    return TensorType(name, dtype, tuple(int(size) if size.isdigit() else size for size in shape))


class _Loaded:
    def __init__(self, runner: _native.Runner):
        self.runner = runner
        self.inputs = tuple(_tensor_type(*described) for described, _ in runner.inputs())
        self.names = [each.name for each in self.inputs]
        self.defaults = {
            name: np.array([bits], "<u8").view(dtype)[0]
            for (name, dtype, _), bits in runner.inputs()
            if bits is not None
        }
        self.outputs = tuple(
            _tensor_type(*described) for described, updated in runner.outputs() if not updated
        )
        self.updated = [updated for _, updated in runner.outputs() if updated]

    def bind(self, arguments: Sequence[Any], keywords: Mapping[str, Any]) -> dict[str, Any]:
        given = dict(zip(self.names, arguments, strict=False))
        problems = [f"{len(arguments)} inputs are too many"] * (len(arguments) > len(self.names))
        problems += [f"input {name!r} is given twice" for name in keywords if name in given]
        problems += [f"there is no input {name!r}" for name in keywords if name not in self.names]
        given = {**self.defaults, **given, **keywords}
        problems += [f"input {name!r} is missing" for name in self.names if name not in given]
        if problems:
            raise Error(f"{problems[0]}; the program takes {_listed(self.inputs)}", "input_count")
        return given


def _listed(types: Sequence[TensorType]) -> str:
    return f"({', '.join(f'{name}: {dtype}[{_commas(shape)}]' for name, dtype, shape in types)})"


def _commas(shape: Sequence[object]) -> str:
    return ", ".join(map(str, shape))


class Program:
    """What `compile` and `load` give. Any number of threads may call it at once."""

    __module__ = "dynopt"

    def __init__(
        self, compiled: _native.Artifact | _native.Runner, threads: int | None, nesting: Nesting | None = None
    ):
        self._compiled, self._threads, self._nesting = compiled, threads, nesting
        self._ready: _Loaded | None = None
        self._loading = threading.Lock()

    @property
    def _loaded(self) -> _Loaded:
        """Put off until it is needed, since an artifact for another machine can still be saved."""
        if self._ready is None:
            with self._loading:  # there must be one state, however many threads make the first call
                self._ready = self._ready or _Loaded(self._runner())
        return self._ready

    def _runner(self) -> _native.Runner:
        compiled = self._compiled
        return compiled if isinstance(compiled, _native.Runner) else compiled.load(_custom.registered())

    @property
    def inputs(self) -> tuple[TensorType, ...]:
        return self._loaded.inputs

    @property
    def outputs(self) -> tuple[TensorType, ...]:
        return self._loaded.outputs

    @property
    def was_cached(self) -> bool:
        """Whether `compile` found it in the on-disk cache."""
        return isinstance(self._compiled, _native.Artifact) and self._compiled.was_cached

    def __call__(self, /, *arguments: Any, **keywords: Any) -> Any:
        """Takes inputs by position or name. Gives PyTorch tensors if any input is one, else NumPy arrays.

        One result is returned as it is, and several as a tuple, unless the program came from a model in
        memory: then both inputs and results are nested as the model's are.
        """
        loaded = self._loaded
        flat, keywords = (
            self._nesting.flatten(arguments, keywords) if self._nesting else (arguments, keywords)
        )
        given = loaded.bind(flat, keywords)
        for name in loaded.updated:
            _check_writable(given[name], name)
        as_torch = any(map(is_torch, given.values())) or (not given and self._nesting is not None)
        capsules = [to_capsule(given[name], f"input {name!r}", dtype) for name, dtype, _ in loaded.inputs]
        threads = self._threads or (sys.modules["torch"].get_num_threads() if as_torch else None)
        exported = loaded.runner.run(capsules, threads, as_torch)

        count = len(loaded.outputs)
        for name, new in zip(loaded.updated, exported[count:], strict=True):
            target = given[name].detach() if is_torch(given[name]) else given[name]
            target[...] = from_exported(new, is_torch(target))
        results = [from_exported(result, as_torch) for result in exported[:count]]
        if self._nesting:
            return self._nesting.nest(results)
        return results[0] if count == 1 else tuple(results)

    def state(self, name: str) -> np.ndarray:
        """A copy of a buffer that the program changes from call to call."""
        state = self._loaded.runner.state(name)
        if state is None:
            raise Error(f"the program has no state called {name!r}", "misuse")
        return np.from_dlpack(state)

    def reset_state(self) -> None:
        """Gives each such buffer the value that it had when the program was compiled."""
        self._loaded.runner.reset_state()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes a `.dynx` file, for `load` or `dynrun`. After an error, an existing file is as it was."""
        if isinstance(self._compiled, _native.Runner):
            raise Error("this program was loaded from a file: copy that", "misuse")
        self._compiled.save(path)

    def __repr__(self) -> str:
        try:
            return f"<dynopt.Program {_listed(self.inputs)} -> {_listed(self.outputs)}>"
        except Error:
            return "<dynopt.Program that cannot run here>"


def _check_writable(value: object, name: str) -> None:
    if not (is_torch(value) or (isinstance(value, np.ndarray) and value.flags.writeable)):
        raise Error(f"the program changes input {name!r}, so that must be a writable array", "input_type")
