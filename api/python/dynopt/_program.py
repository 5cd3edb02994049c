"""A compiled program as a Python function."""

import contextlib
import os
import pickle
import sys
from typing import Any

import numpy as np

from dynopt import _custom, _native, _ranks
from dynopt._arrays import from_exported, is_torch, stream_for, to_capsule
from dynopt._entry import Entry, TensorType, listed
from dynopt._errors import Error
from dynopt._nesting import MAIN, Nesting, Nestings
from dynopt._results import Results


class Program:
    """What `compile` and `load` give. Any number of threads may call it at once."""

    __module__ = "dynopt"

    def __init__(
        self,
        compiled: _native.Artifact | _native.Runner,
        threads: int | None,
        nestings: Nestings | None = None,
        timeout: float | None = None,
    ):
        self._timeout = timeout
        self._compiled, self._threads, self._nestings = compiled, threads, nestings or {}
        # None stands for the first.
        self._entry: str | None = None
        # What a copy starts from, until it is loaded.
        self._state: dict[str, np.ndarray] = {}

    @property
    def _loaded(self) -> Entry:
        """Put off until it is needed, since an artifact for another machine can still be saved."""
        if "_ready" not in vars(self):
            compiled = self._compiled
            runner = compiled if isinstance(compiled, _native.Runner) else self._load(compiled)
            runner = runner.entry(self._entry) if self._entry else runner
            for name, value in self._state.items():
                runner.set_state(name, to_capsule(value, name))
            # Of threads that race, one wins. A lock here could be held for ever in a forked child.
            vars(self).setdefault("_ready", Entry(runner, self._nestings))
            self._state = {}
        return vars(self)["_ready"]

    def _load(self, artifact: _native.Artifact) -> _native.Runner:
        ops = _custom.registered()
        return _ranks.load_part(
            lambda: artifact.load(ops), lambda on: on.load_bytes(artifact.bytes(), ops), self._timeout
        )

    @property
    def inputs(self) -> tuple[TensorType, ...]:
        return self._loaded.inputs

    @property
    def outputs(self) -> tuple[TensorType, ...]:
        return self._loaded.outputs

    @property
    def entries(self) -> tuple[str, ...]:
        """The names of its functions. A call runs the first, unless `entry` gave this program."""
        return tuple(self._loaded.runner.entries())

    def entry(self, name: str) -> "Program":
        """The entry called `name`, which has the same weights and the same state as this one."""
        entries = vars(self).setdefault("_entries", {})
        if name not in entries:
            entries[name] = self._over(self._loaded.runner.entry(name))
        return entries[name]

    def new_session(self) -> "Program":
        """The same program over the same copy of the weights, with fresh state of its own."""
        return self._over(self._loaded.runner.new_session())

    def _over(self, runner: _native.Runner) -> "Program":
        program = Program(self._compiled, self._threads, self._nestings)
        program._entry, vars(program)["_ready"] = runner.name(), Entry(runner, self._loaded.nestings)
        return program

    @property
    def notes(self) -> str | None:
        """The text that `compile` was given to keep."""
        return self._loaded.runner.notes()

    @property
    def was_cached(self) -> bool:
        """Whether `compile` found it in the on-disk cache."""
        return isinstance(self._compiled, _native.Artifact) and self._compiled.was_cached

    def __call__(self, /, *arguments: Any, **keywords: Any) -> Any:
        """Takes inputs by position or name. Gives PyTorch tensors if any input is one, else NumPy arrays.

        A program that came from a model in memory takes and gives what the model does. Any other gives one
        result as it is, and several as a tuple.

        On several ranks, all must call it. Unless each has local inputs, the others' arguments are ignored,
        and they get None.
        """
        loaded = self._loaded
        nesting, threads = loaded.nesting, self._threads
        if loaded.ranks:
            threads = vars(self).get("_cores") or vars(self).setdefault(
                "_cores", loaded.ranks.claim_cores(threads)
            )
        if loaded.is_worker:
            loaded.runner.run([], threads, False)
            return None
        try:
            if nesting:
                given, nested = loaded.bind_nested(nesting, arguments, keywords)
            else:
                given = loaded.bind(arguments, keywords)
            for name in loaded.updated:
                _check_writable(given[name], name)
            stream = stream_for(given.values())
            capsules = [
                to_capsule(given[name], label, dtype, stream) for name, label, dtype in loaded.labelled
            ]
        except Exception as error:
            _ranks.tell_others(loaded.ranks, error)
            raise
        as_torch = any(map(is_torch, given.values())) or bool(
            not given and nesting and "torch" in sys.modules
        )
        threads = threads or (sys.modules["torch"].get_num_threads() if as_torch else None)
        runner, shares_threads = loaded.runner, as_torch and not loaded.ranks
        exported = (
            runner.run_on_device(capsules, stream)
            if stream
            else runner.run(capsules, threads, shares_threads)
        )

        count = len(loaded.outputs)
        for name, new in zip(loaded.updated, exported[count:], strict=True):
            target = given[name].detach() if is_torch(given[name]) else given[name]
            if new is not None:
                target[...] = from_exported(new, is_torch(target))
            elif is_torch(target):
                sys.modules["torch"].autograd.graph.increment_version(target)
        results = [from_exported(result, as_torch) for result in exported[:count]]
        if nesting:
            # NumPy cannot read a number off a GPU.
            for position in loaded.numbers if as_torch or not stream else ():
                results[position] = results[position].item()
            return nesting.nest(results, nested)
        if count == 1:
            return results[0]
        return Results(loaded.result_names, results) if loaded.result_names else tuple(results)

    def state(self, name: str) -> np.ndarray:
        """A copy of a buffer that the program changes from call to call."""
        state = self._loaded.runner.state(name)
        if state is None:
            raise Error(f"the program has no state called {name!r}", "misuse")
        return np.from_dlpack(state)

    def set_state(self, name: str, value: Any) -> None:
        """Gives such a buffer a copy of `value`."""
        self._loaded.runner.set_state(name, to_capsule(value, f"state {name!r}"))

    def reset_state(self) -> None:
        """Gives each such buffer the value that it had when the program was compiled, or empties it."""
        self._loaded.runner.reset_state()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes a `.dynx` file, for `load` or `dynrun`. After an error, an existing file is as it was."""
        self._artifact().save(path)

    def _artifact(self) -> _native.Artifact:
        compiled = self._compiled
        return (
            _native.Artifact.from_bytes(compiled.bytes())
            if isinstance(compiled, _native.Runner)
            else compiled
        )

    def _current_state(self) -> dict[str, np.ndarray]:
        initial, loaded = self._state, vars(self).get("_ready")
        return {name: self.state(name) for name in loaded.runner.state_names()} if loaded else initial

    def __copy__(self) -> "Program":
        """The copy starts from this program's state, and then has its own."""
        copy = Program(self._artifact(), self._threads, self._nestings)
        copy._entry, copy._state = self._entry, self._current_state()
        return copy

    def __deepcopy__(self, _: object) -> "Program":
        return self.__copy__()

    def __getstate__(self) -> dict[str, Any]:
        try:
            nesting = pickle.dumps(self._nestings)
        except Exception:  # a class of the model's cannot be pickled, so the copy is as if loaded
            nesting = pickle.dumps({})
        state = self._current_state()
        return {
            "artifact": self._compiled.bytes(),
            "threads": self._threads,
            "nesting": nesting,
            "state": state,
            "entry": self._entry,
        }

    def __setstate__(self, saved: dict[str, Any]) -> None:
        self._compiled, self._timeout = _native.Artifact.from_bytes(saved["artifact"]), None
        self._threads, self._state, self._nestings = saved["threads"], saved["state"], {}
        self._entry = saved.get("entry")
        # This is a part of the caller's own pickle. The model's classes may not be installed here.
        with contextlib.suppress(ImportError, AttributeError):
            nestings = pickle.loads(saved["nesting"]) or {}
            self._nestings = {MAIN: nestings} if isinstance(nestings, Nesting) else nestings

    def __repr__(self) -> str:
        try:
            return f"<dynopt.Program {listed(self.inputs)} -> {listed(self.outputs)}>"
        except Error:
            return "<dynopt.Program that cannot run here>"


def _check_writable(value: object, name: str) -> None:
    if not (is_torch(value) or (isinstance(value, np.ndarray) and value.flags.writeable)):
        raise Error(f"the program changes input {name!r}, so that must be a writable array", "input_type")
