"""What a user may choose, in one table."""

import difflib
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, TypedDict

from dynopt._dims import Constraint
from dynopt._errors import Error

AHEAD, BACKEND, LOAD = "dynopt.compile", "torch.compile", "dynopt.load"
WEIGHT_POLICIES = ("auto", "inputs", "frozen")

# What a value must be, in words and as a test.
Kind = tuple[str, Callable[[Any], bool]]


def _is_list(value: object) -> bool:
    return isinstance(value, list | tuple | set | frozenset)


def _is_dims(value: object) -> bool:
    return isinstance(value, Mapping) and all(
        isinstance(name, str) and isinstance(constraint, str | Constraint)
        for name, constraint in value.items()
    )


FLAG: Kind = ("True or False", lambda value: isinstance(value, bool))
TEXT: Kind = ("a string", lambda value: isinstance(value, str))
TEXTS: Kind = ("a list of strings", lambda value: _is_list(value) and all(isinstance(x, str) for x in value))
OPS: Kind = (
    "a list of ops or their names",
    lambda value: _is_list(value) and all(isinstance(op, str) or callable(op) for op in value),
)
DIMS: Kind = ("a dict from names to constraints", _is_dims)
COUNT: Kind = (
    "None or from 1 to 1024",
    lambda value: value is None or (type(value) is int and 0 < value <= 1024),
)
POLICY: Kind = (" or ".join(map(repr, WEIGHT_POLICIES)), lambda value: value in WEIGHT_POLICIES)


def _option(default: object, kind: Kind, users: tuple[str, ...], meaning: str) -> Any:
    return field(default_factory=lambda: default, metadata={"kind": kind, "users": users, "meaning": meaning})


@dataclass(frozen=True)
class Options:
    dims: Mapping[str, str | Constraint] = _option(
        {}, DIMS, (AHEAD,), "Constraints by dim or input axis, such as {'x[1]': 'mul(8)'}."
    )
    assume: Collection[str] = _option((), TEXTS, (AHEAD,), "Claims that every call meets: ['x[0] == y[0]'].")
    target: str = _option("cpu", TEXT, (AHEAD,), "Where kernels run: 'cpu', or a GPU such as 'sm_80'.")
    ranks: int | None = _option(None, COUNT, (AHEAD,), "Splits the program over ranks, for `dynrun` to run.")
    policy: str = _option("auto", TEXT, (AHEAD,), "How to split it: 'auto', 'data', 'tensor' or 'pipeline'.")
    cpu: str = _option("native", TEXT, (AHEAD, BACKEND), "The CPU to compile for, by its LLVM name.")
    products: str = _option(
        "f32", TEXT, (AHEAD, BACKEND), "'f32', 'direct' for no Winograd, or 'bf16' for rounded operands."
    )
    cache: bool = _option(True, FLAG, (AHEAD, BACKEND), "Whether to use the on-disk cache.")
    threads: int | None = _option(
        None,
        COUNT,
        (AHEAD, BACKEND, LOAD),
        "Threads for a call. None follows PyTorch, or else uses every core.",
    )
    weights_as_inputs: bool = _option(False, FLAG, (AHEAD,), "Makes the weights inputs of the program.")
    ignore_size_one_guards: bool = _option(
        False, FLAG, (AHEAD,), "Drops an export's guards that only keep a size from being 0 or 1."
    )
    strict: bool = _option(False, FLAG, (BACKEND,), "Makes it an error for an op to run in PyTorch.")
    exclude: Collection[object] = _option(
        (), OPS, (BACKEND,), "Ops to run in PyTorch, such as ['aten.gelu']."
    )
    weights: str = _option(
        "auto",
        POLICY,
        (BACKEND,),
        "'auto' packs the weights whose every write can be noticed, 'inputs' packs none, and 'frozen' packs "
        "all and notices only the writes that PyTorch counts.",
    )

    @classmethod
    def given_to(cls, user: str, given: Mapping[str, Any]) -> "Options":
        known = {option.name: option.metadata for option in fields(cls) if user in option.metadata["users"]}
        for name, value in given.items():
            if name not in known:
                close = difflib.get_close_matches(str(name), known, n=1)
                advice = f"did you mean {close[0]!r}?" if close else f"it has {', '.join(known)}"
                raise Error(f"{user} has no option {name!r}; {advice}", "invalid_option")
            expected, is_valid = known[name]["kind"]
            if not is_valid(value):
                raise Error(f"option {name!r} must be {expected}, not {value!r}", "invalid_option")
        return cls(**given)

    @property
    def constraints(self) -> list[tuple[str, str]]:
        return [(name, str(constraint)) for name, constraint in self.dims.items()]

    @property
    def assumptions(self) -> list[str]:
        return sorted(self.assume)


class CompileOptions(TypedDict, total=False):
    """The keyword arguments of `compile`, for type checkers."""

    dims: Mapping[str, str | Constraint]
    assume: Collection[str]
    target: str
    ranks: int | None
    policy: str
    cpu: str
    products: str
    cache: bool
    threads: int | None
    weights_as_inputs: bool
    ignore_size_one_guards: bool


def list_options() -> dict[str, str]:
    """Each option by name, with its meaning, its default and what takes it."""
    defaults = Options()
    return {
        option.name: f"{option.metadata['meaning']} The default is {getattr(defaults, option.name)!r}. "
        f"For {' and '.join(option.metadata['users'])}."
        for option in fields(Options)
    }
