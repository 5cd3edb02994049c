"""Packs a part's weights while they stay as they are, and passes them as inputs while they do not."""

import os
import threading
import time
import weakref
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import torch

from dynopt import _native

Compiled = TypeVar("Compiled")
Tensors = Sequence[torch.Tensor]

# Weights are packed again once they have lasted this many calls. Each time that proves vain, the wait grows
# by the factor below, so compiles stay rare however the weights change.
FIRST_PATIENCE = 2
PATIENCE_GROWTH = 4
# They are also packed once they have lasted this many times as long as a compile takes.
COMPILES_WORTH = 8
# About what is packed in a second. More than this is packed only once the graph's calls have taken as long
# as that would, since `generate` traces several graphs over the same weights, and calls most of them once.
BYTES_IN_A_SECOND = 256 << 20

_address = torch.Tensor.data_ptr
_deciding = threading.RLock()


def _free_lock() -> None:
    global _deciding
    _deciding = threading.RLock()


# The thread that held it is not in the child.
os.register_at_fork(after_in_child=_free_lock)


class Watch(Protocol):
    def look(self, weights: Tensors) -> int:
        """How many of the weights have never changed."""

    def unchanged(self) -> list[int]:
        """Their positions, as of the last look."""


class MemoryWatch:
    """Notices every write that the CPU makes. A weight for which that is not possible counts as changed."""

    def __init__(self, weights: Tensors, extents: Sequence[int]):
        # So that no other tensor can come to have the same address.
        self._storages = [weight.untyped_storage() for weight in weights]
        # A GPU can write to pinned memory unseen.
        ranges = zip(weights, extents, strict=True)
        self._watch = _native.Watch(
            [(0, 0) if each.is_pinned() else (_address(each), size) for each, size in ranges]
        )

    def look(self, weights: Tensors) -> int:
        return self._watch.look([*map(_address, weights)])

    def unchanged(self) -> list[int]:
        return self._watch.unchanged()


class VersionWatch:
    """Notices a new address, and the writes that PyTorch counts."""

    def __init__(self, weights: Tensors, extents: Sequence[int]):
        self._storages = [weight.untyped_storage() for weight in weights]
        self._marks = dict(enumerate(map(self._mark, weights)))

    @staticmethod
    def _mark(weight: torch.Tensor) -> tuple[int, int]:
        return _address(weight), 0 if weight.is_inference() else weight._version

    def look(self, weights: Tensors) -> int:
        self._marks = {
            place: mark for place, mark in self._marks.items() if self._mark(weights[place]) == mark
        }
        return len(self._marks)

    def unchanged(self) -> list[int]:
        return list(self._marks)


@dataclass(frozen=True)
class Packed(Generic[Compiled]):
    compiled: Compiled
    watch: Watch
    count: int


@dataclass
class Instance(Generic[Compiled]):
    """The weights of one module. Dynamo uses one graph for all the modules of a class."""

    owner: weakref.ref[torch.Tensor]
    packed: Packed[Compiled] | None = None
    # While nothing is packed: what is seen of the weights, and for how long.
    watch: Watch | None = None
    calls: int = 0
    since: float = 0.0


class Weights(Generic[Compiled]):
    """`extents` has the bytes of each input that may be packed, by position. `build` packs some of them."""

    def __init__(
        self,
        extents: Mapping[int, int],
        build: Callable[[dict[int, torch.Tensor]], Compiled],
        watch: Callable[[Tensors, Sequence[int]], Watch],
    ):
        self._positions, self._extents = list(extents), list(extents.values())
        self._largest = max(extents, key=extents.__getitem__, default=None)
        self._build, self._start_watch = build, watch
        self._instances: dict[int, Instance[Compiled]] = {}
        self._patience = 0
        self._compile_seconds = 0.0
        self._with_none_packed: Compiled | None = None
        # For the caller to add to.
        self.seconds_running = 0.0
        seconds_to_pack = sum(self._extents) / BYTES_IN_A_SECOND
        self._seconds_to_wait = seconds_to_pack if seconds_to_pack > 1 else 0

    @property
    def _unpacked(self) -> Compiled:
        # Not a `cached_property`, which in Python 3.11 has a lock that a forked child could find held.
        if self._with_none_packed is None:
            with _deciding:
                self._with_none_packed = self._with_none_packed or self._timed_build({})
        return self._with_none_packed

    def compiled_for(self, inputs: Tensors) -> Compiled:
        if self._largest is None or self.seconds_running < self._seconds_to_wait:
            return self._unpacked
        owner, weights = inputs[self._largest], [*map(inputs.__getitem__, self._positions)]
        instance = self._instances.get(id(owner))
        packed = instance.packed if instance else None
        if packed and packed.watch.look(weights) == packed.count:
            return packed.compiled
        with _deciding:
            packed = self._decide(owner, weights)
            return packed.compiled if packed else self._unpacked

    def _decide(self, owner: torch.Tensor, weights: Tensors) -> Packed[Compiled] | None:
        instance = self._instances.get(id(owner))
        if instance is None:
            instance = self._instances[id(owner)] = Instance(weakref.ref(owner, self._forgetter(id(owner))))
            if self._patience:  # tensors that are made for one call are not worth watching
                return None
        if instance.packed:
            if instance.packed.watch.look(weights) == instance.packed.count:
                return instance.packed
            instance.packed = None
            self._patience *= PATIENCE_GROWTH if instance.calls else 1  # the first packing was not waited for
        if instance.watch is None:
            instance.watch = self._start_watch(weights, self._extents)
            instance.calls, instance.since = 0, time.monotonic()
        else:
            instance.calls += 1
        has_lasted = time.monotonic() - instance.since > COMPILES_WORTH * self._compile_seconds
        if instance.calls >= self._patience or (instance.calls >= FIRST_PATIENCE and has_lasted):
            instance.packed, instance.watch = self._pack(instance.watch, weights), None
            self._patience = max(self._patience * (1 if instance.packed else PATIENCE_GROWTH), FIRST_PATIENCE)
        return instance.packed

    def _pack(self, watch: Watch, weights: Tensors) -> Packed[Compiled] | None:
        """The watch began before the weights are read, so a write during the compile is noticed too."""
        count, kept = watch.look(weights), watch.unchanged()
        if 2 * sum(self._extents[place] for place in kept) < sum(self._extents):
            return None
        return Packed(
            self._timed_build({self._positions[place]: weights[place] for place in kept}), watch, count
        )

    def _timed_build(self, packed: dict[int, torch.Tensor]) -> Compiled:
        start = time.monotonic()
        compiled = self._build(packed)
        self._compile_seconds = max(self._compile_seconds, time.monotonic() - start)
        return compiled

    def _forgetter(self, key: int) -> Callable[[object], object]:
        instances = self._instances
        return lambda _: instances.pop(key, None)
