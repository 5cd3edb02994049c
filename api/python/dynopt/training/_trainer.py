"""Runs a compiled step, and moves its state to and from PyTorch."""

import json
import os
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from dynopt import _native
from dynopt._errors import Error
from dynopt._program import Program
from dynopt._ranks import from_each, on_first, together, values_from_each
from dynopt._torch.graph import RANDOM_KEY
from dynopt.training._optimizers import Optimizer, Tensors
from dynopt.training._state import State, from_bytes, to_bytes
from dynopt.training._step import SETTINGS


class Trainer:
    """What `compile` gives. It has its own copy of what it trains, so the model is as it was until `sync`.

    On several ranks, all must call each method.
    """

    __module__ = "dynopt.training"

    def __init__(
        self,
        program: Program,
        model: torch.nn.Module,
        optimizer: Optimizer,
        ranks: _native.Ranks | None,
        accumulate: int,
        seed: int,
        joins_batches: bool,
    ):
        self._program, self._model, self._optimizer, self._ranks = program, model, optimizer, ranks
        self._accumulate, self._joins_batches, self._steps = accumulate, joins_batches, 0
        self._is_first = ranks is None or ranks.rank == 0
        self._loss_dtype = getattr(
            torch, values_from_each(ranks, [each.dtype for each in program.outputs])[0][0]
        )
        self._state = State(program._loaded.runner, ranks)
        self._state.set(
            self._model_tensors() | optimizer.tensors() | {RANDOM_KEY: torch.tensor(seed % 2**63)}
        )

    @property
    def steps(self) -> int:
        """How many calls of `step` have succeeded, those before a loaded checkpoint included."""
        return self._steps

    def step(self, /, *arguments: Any, **batch: Any) -> Tensor:
        """Trains on what the model takes, and gives the loss. If it raises, nothing has changed."""
        applies = (self._steps + 1) % self._accumulate == 0
        with together(self._ranks):
            numbers = [float(each) for settings in self._optimizer.settings() for each in settings.values()]
        if self._joins_batches:
            arguments, batch = self._joined(arguments, batch)
        loss = self._program(
            *arguments, **batch, **{SETTINGS: torch.tensor([*numbers, applies], dtype=torch.float64)}
        )
        self._steps += 1
        if applies:
            self._optimizer.count_step()
        # A scheduler warns unless the optimizer seems to have stepped first.
        vars(self._optimizer.original)["_opt_called"] = True
        if self._ranks is None:
            return loss
        return from_bytes(
            from_each(self._ranks, to_bytes(loss) if self._is_first else b"")[0], self._loss_dtype
        )[0]

    def _joined(
        self, arguments: Sequence[Any], batch: Mapping[str, Any]
    ) -> tuple[tuple[Any, ...], dict[str, Any]]:
        """All the ranks' samples as one batch."""
        given: dict[Any, Any] = dict(enumerate(arguments)) | dict(batch)
        keys = sorted(
            (key for key, each in given.items() if isinstance(each, Tensor) and each.dim()), key=str
        )
        forms = values_from_each(
            self._ranks, [[key, str(given[key].dtype), *given[key].shape[1:]] for key in keys]
        )
        if any(each != forms[0] for each in forms):
            message = "only under policy='data' may the ranks' batches differ along more than the first axis"
            raise Error(message, "input_shape")
        for key in keys:
            own = given[key]
            parts = [from_bytes(each, own.dtype) for each in from_each(self._ranks, to_bytes(own))]
            given[key] = torch.cat(parts).view(-1, *own.shape[1:])
        return tuple(given.pop(position) for position in range(len(arguments))), given

    def sync(self) -> None:
        """Gives the model and the optimizer the whole trained values, on every rank."""
        with torch.no_grad():
            for name, tensor in self._model_tensors().items():
                if name in self._state.layouts:
                    tensor.copy_(self._state.get(name))
        self._optimizer.store(self._state.layouts, self._state.get)

    def _model_tensors(self) -> Tensors:
        return dict(self._model.named_parameters()) | dict(self._model.named_buffers())

    def _frozen(self) -> Tensors:
        """What the model would save, but the program does not change."""
        saved, tensors = self._model.state_dict(), self._model_tensors()
        return {
            name: each for name, each in tensors.items() if name in saved and name not in self._state.layouts
        }

    def save(self, path: str | os.PathLike[str], extra: Any = None) -> None:
        """Writes a checkpoint from rank 0. `extra`, such as a scheduler's state, must suit JSON."""
        tensors: Tensors = {}
        for name in self._state.layouts:
            whole = self._state.get(name)
            tensors |= {name: whole} if self._is_first else {}

        def write() -> None:
            from dynopt.training import _checkpoint

            frozen = {
                name: each.detach().cpu().clone(memory_format=torch.contiguous_format)
                for name, each in self._frozen().items()
            }
            _checkpoint.write(path, tensors | frozen, self._progress(extra))

        on_first(self._ranks, write)

    def _progress(self, extra: Any) -> dict[str, Any]:
        try:
            json.dumps(extra)
        except (TypeError, ValueError) as error:
            raise Error(f"a checkpoint's extra must be what JSON can hold: {error}", "misuse") from None
        return {
            "optimizer": type(self._optimizer.original).__name__,
            "groups": self._optimizer.numbers(),
            "updates": {name: cohort.steps for name, _, cohort in self._optimizer.members()},
            "steps": self._steps,
            "accumulate": self._accumulate,
            "extra": extra,
        }

    def load(self, path: str | os.PathLike[str]) -> Any:
        """Goes on from a checkpoint, saved by any ranks under any policy, and gives its `extra`."""
        tensors: Tensors = {}
        found: dict[str, Any] = {}

        def read() -> None:
            from dynopt.training import _checkpoint

            saved, header = _checkpoint.read(path)
            if misfit := self._misfit(saved, header):
                raise Error(f"{os.fspath(path)} is not of this training: {misfit}", "misuse")
            tensors.update(saved)
            found.update(header)

        on_first(self._ranks, read)
        progress = values_from_each(self._ranks, found)[0]
        self._state.set(tensors)
        self._steps = progress["steps"]
        self._optimizer.resume(progress["groups"], progress["updates"])
        return progress["extra"]

    def _misfit(self, tensors: Tensors, progress: Mapping[str, Any]) -> str | None:
        own = self._progress(None)
        if any(not isinstance(progress.get(key), type(own[key])) for key in own if key != "extra"):
            return "its header is damaged"
        for key in ("optimizer", "accumulate"):
            if progress[key] != own[key]:
                return f"its {key} is {progress[key]}, not {own[key]}"
        frozen = self._frozen()
        wanted = {
            name: (each.dtype, each.shape) for name, each in self._state.layouts.items() if name != RANDOM_KEY
        }
        for name, (dtype, shape) in (
            wanted | {name: (each.dtype, [*each.shape]) for name, each in frozen.items()}
        ).items():
            if name not in tensors:
                return f"it lacks {name}"
            if (tensors[name].dtype, [*tensors[name].shape]) != (dtype, shape):
                return f"its {name} is {tensors[name].dtype}{[*tensors[name].shape]}, not {dtype}{shape}"
            if name in frozen and to_bytes(tensors[name]) != to_bytes(frozen[name]):
                return f"{name} is not trained, and has other values in it than in the model"
        if unknown := sorted(tensors.keys() - wanted.keys() - frozen.keys() - {RANDOM_KEY}):
            return f"this training has no {unknown[0]}"
        return self._optimizer.misfit(progress["groups"], progress["updates"])
