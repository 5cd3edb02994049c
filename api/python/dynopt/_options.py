"""What a user may choose: the compiler's options, from its own table, and those of this package."""

import difflib
import json
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, fields, make_dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from dynopt import _native
from dynopt._dims import Constraint
from dynopt._errors import Error
from dynopt._option_types import CompilerKeywords

AHEAD, BACKEND, LOAD = "dynopt.compile", "torch.compile", "dynopt.load"
WEIGHT_POLICIES = ("auto", "inputs", "frozen")


class Kind(NamedTuple):
    """What a value must be, in words and as a test, and the texts in which the compiler takes it."""

    expected: str
    is_valid: Callable[[Any], bool]
    texts: Callable[[Any], list[str]] = lambda value: [] if value is None else [str(value)]


def _is_list(value: object) -> bool:
    return isinstance(value, list | tuple | set | frozenset)


def _is_pairs(value: object) -> bool:
    return isinstance(value, Mapping) and all(
        isinstance(name, str) and isinstance(each, str | Constraint) for name, each in value.items()
    )


FLAG = Kind("True or False", lambda value: isinstance(value, bool), lambda value: [str(value).lower()])
TEXT = Kind("a string", lambda value: isinstance(value, str))
TEXTS = Kind(
    "a list of strings", lambda value: _is_list(value) and all(isinstance(x, str) for x in value), sorted
)
PAIRS = Kind(
    "a dict from names to strings or constraints",
    _is_pairs,
    lambda pairs: [f"{name}={pairs[name]}" for name in pairs],
)
COUNT = Kind("None or a whole number", lambda value: value is None or type(value) is int)
BYTES = Kind("None, a number of bytes or a string", lambda value: value is None or type(value) in (int, str))
THREADS = Kind(
    "None or from 1 to 1024", lambda value: value is None or (type(value) is int and 0 < value <= 1024)
)
SECONDS = Kind(
    "None or a number of seconds above 0",
    lambda value: value is None or (type(value) in (int, float) and value > 0),
)
OPS = Kind(
    "a list of ops or their names",
    lambda value: _is_list(value) and all(isinstance(op, str) or callable(op) for op in value),
)
POLICY = Kind(" or ".join(map(repr, WEIGHT_POLICIES)), lambda value: value in WEIGHT_POLICIES)


def _option(default: object, kind: Kind, users: tuple[str, ...], meaning: str, **more: str) -> Any:
    metadata = {"kind": kind, "users": users, "meaning": meaning, **more}
    return field(default_factory=lambda: default, metadata=metadata)


def _declared(row: Mapping[str, Any]) -> tuple[str, Any, Any]:
    """The field for a row of the compiler's table."""
    kinds: dict[str, tuple[Kind, object]] = {
        "switch": (FLAG, False),
        "text": (TEXT, row["default"]),
        "count": (COUNT, None),
        "bytes": (BYTES, None),
        "texts": (TEXTS, ()),
        "pairs": (PAIRS, {}),
    }
    kind, default = kinds[row["kind"]]
    users = (AHEAD, BACKEND) if row["for_torch_compile"] else (AHEAD,)
    return row["keyword"], Any, _option(default, kind, users, row["help"], compiler_name=row["name"])


if TYPE_CHECKING:

    @dataclass(frozen=True)
    class _CompilerOptions:
        """The fields that this package reads itself."""

        dims: Mapping[str, str | Constraint] = field(default_factory=dict)
        seed: int | None = None
        target: str = "cpu"

else:
    _rows = json.loads(_native.declarations())
    _CompilerOptions = make_dataclass("_CompilerOptions", map(_declared, _rows), frozen=True)


@dataclass(frozen=True)
class Options(_CompilerOptions):
    cache: bool = _option(True, FLAG, (AHEAD, BACKEND), "Whether to use the on-disk cache.")
    threads: int | None = _option(
        None,
        THREADS,
        (AHEAD, BACKEND, LOAD),
        "Threads for a call. None follows PyTorch, or else uses every core.",
    )
    timeout: float | None = _option(
        None, SECONDS, (AHEAD, LOAD), "The most seconds that a rank waits for another. None is 120."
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
            kind = known[name]["kind"]
            if not kind.is_valid(value):
                raise Error(f"option {name!r} must be {kind.expected}, not {value!r}", "invalid_option")
        return cls(**given)

    @property
    def settings(self) -> list[tuple[str, str]]:
        """The compiler's options, each as its name there and the text of a value."""
        return [
            (option.metadata["compiler_name"], text)
            for option in fields(_CompilerOptions)
            for text in option.metadata["kind"].texts(getattr(self, option.name))
        ]


class CompileOptions(CompilerKeywords, total=False):
    """The keyword arguments of `compile`, for type checkers."""

    cache: bool
    threads: int | None
    timeout: float | None


def list_options() -> dict[str, str]:
    """Each option by name, with its meaning, its default and what takes it."""
    defaults = Options()
    return {
        option.name: f"{option.metadata['meaning']} The default is {getattr(defaults, option.name)!r}. "
        f"For {' and '.join(option.metadata['users'])}."
        for option in fields(Options)
    }
