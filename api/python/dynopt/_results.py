"""Results that can be read by name as well as by position."""

import functools
import sys
from collections.abc import Iterable, Mapping
from typing import Any


class Results(tuple[Any, ...]):
    """A tuple whose items also have names, as in `results["logits"]` and `results.logits`."""

    __module__ = "dynopt"
    _by_name: dict[Any, Any]
    _are_fields: bool

    def __new__(cls, names: Iterable[Any], values: Iterable[Any], are_fields: bool = False) -> "Results":
        """A field hides the method of its name, as `values` must in the result of `topk`."""
        _tell_pytorch()
        self = super().__new__(cls, values)
        self._by_name, self._are_fields = dict(zip(names, self, strict=True)), are_fields
        for name, value in self._by_name.items():
            if isinstance(name, str) and not name.startswith("__") and (are_fields or not hasattr(cls, name)):
                vars(self).setdefault(name, value)
        return self

    def __getitem__(self, key: Any) -> Any:
        is_position = isinstance(key, slice) or (hasattr(key, "__index__") and key not in self._by_name)
        return super().__getitem__(key) if is_position else self._by_name[key]

    def __contains__(self, key: object) -> bool:
        return key in self._by_name if isinstance(key, str) else super().__contains__(key)

    def keys(self) -> Iterable[Any]:
        return self._by_name.keys()

    def values(self) -> Iterable[Any]:
        return self._by_name.values()

    def items(self) -> Iterable[tuple[Any, Any]]:
        return self._by_name.items()

    def get(self, key: Any, default: Any = None) -> Any:
        return self._by_name.get(key, default)

    def __reduce__(self) -> tuple[Any, ...]:
        return Results, (list(self._by_name), tuple(self), self._are_fields)

    def __repr__(self) -> str:
        return f"Results({', '.join(f'{name}={value!r}' for name, value in self._by_name.items())})"


# So that it compares with the model's own dict, in `torch.testing.assert_close` for one.
Mapping.register(Results)


class ResultDict(dict[Any, Any]):
    """The dict that a model returned, in which an int that is no key is a position."""

    def __init__(self, *items: Any):
        _tell_pytorch()
        super().__init__(*items)

    def __missing__(self, key: Any) -> Any:
        if type(key) is not int or not -len(self) <= key < len(self):
            raise KeyError(key)
        return list(self.values())[key]

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (list(self.items()),)


def named_items(value: Mapping[Any, Any]) -> dict[Any, Any]:
    return value._by_name if isinstance(value, Results) else dict(value)


def _tell_pytorch() -> None:
    if pytree := sys.modules.get("torch.utils._pytree"):
        _register(pytree)


@functools.cache
def _register(pytree: Any) -> None:
    """PyTorch would take a subclass of tuple or dict for a leaf, in `tree_map` and the like."""
    pytree._private_register_pytree_node(
        Results,
        lambda results: (list(results), (list(results._by_name), results._are_fields)),
        lambda values, context: Results(context[0], values, context[1]),
        flatten_with_keys_fn=lambda results: (
            [(pytree.MappingKey(name), value) for name, value in results._by_name.items()],
            (list(results._by_name), results._are_fields),
        ),
    )
    of_dict = pytree.SUPPORTED_NODES[dict]
    pytree._private_register_pytree_node(
        ResultDict,
        of_dict.flatten_fn,
        of_dict.unflatten_fn,
        flatten_with_keys_fn=of_dict.flatten_with_keys_fn,
    )
