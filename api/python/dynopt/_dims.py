"""Which axes of the inputs are dynamic, and what is known of them."""

import sys
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from dynopt._errors import Error

Key = TypeVar("Key", bound=Hashable)
Shape = tuple[int, ...]

# Where `mark` leaves its constraints on a tensor, by axis.
MARKS = "_dynopt_marks"


@dataclass(frozen=True, kw_only=True)
class Constraint:
    """A dynamic size that is a multiple of `mul`, from `min` to `max` inclusive."""

    mul: int = 1
    min: int = 0
    max: int | None = None

    def __post_init__(self) -> None:
        numbers = (self.mul, self.min, 0 if self.max is None else self.max)
        if any(type(number) is not int or number < 0 for number in numbers) or self.mul == 0:
            raise Error(
                f"{self!r} needs whole numbers that are not negative, and mul above 0", "invalid_option"
            )
        if self.max is not None and self.max // self.mul * self.mul < self.min:
            raise Error(f"no size meets {self!r}", "invalid_option")

    def __str__(self) -> str:
        parts = [f"mul({self.mul})"] * (self.mul > 1) + [f"min({self.min})"] * (self.min > 0)
        parts += [f"max({self.max})"] * (self.max is not None)
        return f"and({','.join(parts)})" if len(parts) > 1 else "".join(parts) or "dynamic"

    def allows(self, size: int) -> bool:
        return size % self.mul == 0 and self.min <= size and (self.max is None or size <= self.max)


def mark(tensor: Any, axis: int, *, mul: int = 1, min: int = 0, max: int | None = None) -> None:
    """Makes an axis of a PyTorch tensor dynamic, and constrains it in every call of what is compiled."""
    torch = sys.modules.get("torch")
    if torch is None or not isinstance(tensor, torch.Tensor):
        raise Error(f"only a PyTorch tensor can be marked, not {type(tensor).__name__}; use dims=", "misuse")
    if not -tensor.ndim <= axis < tensor.ndim:
        raise Error(f"a tensor of rank {tensor.ndim} has no axis {axis}", "misuse")
    constraint, axis = Constraint(mul=mul, min=min, max=max), axis % tensor.ndim
    if not constraint.allows(tensor.shape[axis]):
        raise Error(f"axis {axis} is {tensor.shape[axis]}, which does not meet {constraint}", "input_shape")
    torch._dynamo.mark_dynamic(tensor, axis)
    setattr(tensor, MARKS, getattr(tensor, MARKS, {}) | {axis: constraint})


def infer_dims(
    examples: Iterable[Sequence[Any] | Mapping[str, Any]], *, group: Any = None
) -> dict[Any, list[int]]:
    """For each array of the examples, by its position or key, the axes whose sizes differ among them.

    With a `torch.distributed` group or an mpi4py communicator, every rank must call this, and all get the
    answer for the examples of them all.
    """
    arguments = (each.items() if isinstance(each, Mapping) else enumerate(each) for each in examples)
    seen = [{key: tuple(value.shape) for key, value in each if hasattr(value, "shape")} for each in arguments]
    return varying_axes([shapes for of_rank in gather(seen, group) for shapes in of_rank])


def gather(own: Any, group: Any) -> list[Any]:
    """What each rank gives, in the order of the ranks."""
    if group is None:
        return [own]
    if hasattr(group, "allgather") and hasattr(group, "Get_rank"):
        return list(group.allgather(own))
    distributed = sys.modules.get("torch.distributed")
    if distributed is None or not isinstance(group, distributed.ProcessGroup):
        kind = type(group).__name__
        raise Error(
            f"group must be a torch.distributed group or an mpi4py communicator, not {kind}", "misuse"
        )
    gathered = [None] * distributed.get_world_size(group)
    distributed.all_gather_object(gathered, own, group)
    return gathered


def varying_axes(examples: Sequence[Mapping[Key, Shape]]) -> dict[Key, list[int]]:
    if not examples:
        raise Error("there are no example inputs", "misuse")
    first = examples[0]
    for other in examples:
        if other.keys() != first.keys():
            raise Error(f"one example has the inputs {list(first)}, and another {list(other)}", "input_count")
        for key, shape in other.items():
            if len(shape) != len(first[key]):
                raise Error(
                    f"input {key} has shapes {first[key]} and {shape}, of different ranks", "input_shape"
                )
    return {
        key: [axis for axis, size in enumerate(shape) if any(other[key][axis] != size for other in examples)]
        for key, shape in first.items()
    }


Constraints = Mapping[str, str | Constraint]


def merged(one: Constraints, other: Constraints) -> dict[str, str | Constraint]:
    both = {
        name: f"and({one[name]},{other[name]})" for name in one if name in other and one[name] != other[name]
    }
    return {**one, **other, **both}
