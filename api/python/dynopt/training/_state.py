"""A program's state as whole tensors, whichever ranks hold it and in whatever pieces."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from dynopt import _native
from dynopt._arrays import from_exported, to_capsule
from dynopt._ranks import from_each, values_from_each

Box = tuple[slice, ...]


class Layout(NamedTuple):
    dtype: torch.dtype
    shape: list[int]
    # What each rank that holds any of it has.
    boxes: dict[int, Box]


def to_bytes(tensor: Tensor) -> bytes:
    return tensor.detach().cpu().contiguous().reshape(-1).view(torch.uint8).numpy().tobytes()


def from_bytes(contents: bytes, dtype: torch.dtype) -> Tensor:
    return torch.frombuffer(bytearray(contents), dtype=dtype) if contents else torch.empty(0, dtype=dtype)


class State:
    """Every rank must call each method, with the same names."""

    def __init__(self, runner: _native.Runner, ranks: _native.Ranks | None):
        self._runner, self._ranks, self._rank = runner, ranks, ranks.rank if ranks else 0
        self.layouts: dict[str, Layout] = {}
        for rank, pieces in enumerate(values_from_each(ranks, runner.state_pieces())):
            for (name, dtype, written), place in pieces:
                sizes = [*map(int, written)]
                shape, start = place or (sizes, [0] * len(sizes))
                layout = self.layouts.setdefault(name, Layout(getattr(torch, dtype), shape, {}))
                layout.boxes[rank] = tuple(
                    slice(first, first + size) for first, size in zip(start, sizes, strict=True)
                )

    def get(self, name: str) -> Tensor:
        dtype, shape, boxes = self.layouts[name]
        # Of the ranks with the same piece, the first sends it.
        senders = {str(box): rank for rank, box in reversed(boxes.items())}.values()
        held = self._runner.state(name) if self._rank in senders else None
        own = from_exported(held, as_torch=True) if held else torch.empty(0)
        if self._ranks is None:
            return own
        whole, pieces = torch.empty(shape, dtype=dtype), from_each(self._ranks, to_bytes(own))
        for rank in senders:
            whole[boxes[rank]] = from_bytes(pieces[rank], dtype).view(whole[boxes[rank]].shape)
        return whole

    def set(self, values: Mapping[str, Tensor]) -> None:
        """Takes the values that rank 0 has. Any other state stays as it is."""
        for name in values_from_each(self._ranks, [name for name in self.layouts if name in values])[0]:
            dtype, shape, boxes = self.layouts[name]
            whole = values[name].detach().to("cpu", dtype) if self._rank == 0 else torch.empty(0)
            if self._ranks:
                whole = from_bytes(from_each(self._ranks, to_bytes(whole))[0], dtype).view(shape)
            if self._rank in boxes:
                self._runner.set_state(name, to_capsule(whole[boxes[self._rank]], name))
