"""From a module and its example inputs to a `.pt2` file, and back from flat results."""

import copy
import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch.export import Dim, ExportedProgram, ShapesCollection
from torch.export.dynamic_shapes import _IntWrapper
from torch.export.graph_signature import ConstantArgument, InputKind, OutputKind, TensorArgument
from torch.utils import _pytree as pytree

from dynopt._dims import MARKS, Constraint, Shape, gather, varying_axes
from dynopt._errors import Error

Constraints = Mapping[str, str | Constraint]


class Example:
    """One call's arguments, with each leaf under the name that the importer will give it."""

    def __init__(self, forward: Callable[..., Any], given: object):
        arguments, keywords = ((), dict(given)) if isinstance(given, Mapping) else (given, {})
        arguments = arguments if isinstance(arguments, tuple) else (arguments,)
        try:
            bound = inspect.signature(forward).bind(*arguments, **keywords)
        except TypeError as error:
            raise Error(f"an example does not fit the model's arguments: {error}", "input_count") from None
        names = []
        for name, value in bound.arguments.items():
            is_spread = bound.signature.parameters[name].kind is inspect.Parameter.VAR_POSITIONAL
            names += [f"{name}_{position}" for position in range(len(value))] if is_spread else [name]
        leaves, self.structure = pytree.tree_flatten_with_path((bound.args, bound.kwargs))
        self.leaves: dict[str, Any] = {}
        for (is_keyword, argument, *rest), leaf in leaves:
            name = "_".join([argument.key if is_keyword.idx else names[argument.idx], *map(_key_text, rest)])
            self.leaves[name if name not in self.leaves else f"{name}_{len(self.leaves)}"] = leaf

    def shapes(self) -> dict[str, Shape]:
        """An int counts as a shape of one axis."""
        return {
            name: tuple(getattr(leaf, "shape", [leaf]))
            for name, leaf in self.leaves.items()
            if type(leaf) is int or isinstance(leaf, torch.Tensor)
        }

    def marks(self) -> dict[str, str | Constraint]:
        marks: dict[str, str | Constraint] = {}
        for name, leaf in self.leaves.items():
            for bounds in getattr(leaf, "_dynamo_dynamic_range", ()):
                own = {f"{name}[{bounds.dim}]": Constraint(min=bounds.min or 0, max=bounds.max)}
                marks = merged(marks, own)
            marks = merged(
                marks, {f"{name}[{axis}]": each for axis, each in getattr(leaf, MARKS, {}).items()}
            )
        return marks


def _key_text(key: object) -> str:
    return str(next(getattr(key, field) for field in ("idx", "key", "name") if hasattr(key, field)))


def merged(one: Constraints, other: Constraints) -> dict[str, str | Constraint]:
    both = {
        name: f"and({one[name]},{other[name]})" for name in one if name in other and one[name] != other[name]
    }
    return {**one, **other, **both}


def export(
    model: Any, examples: object, dynamic_shapes: Any, group: Any, dims: Constraints
) -> tuple[ExportedProgram, Constraints]:
    """The export, and the constraints marked on the examples. Every rank exports at the same sizes."""
    module = model if isinstance(model, torch.nn.Module) else _as_module(model)
    listed = examples if isinstance(examples, list) else [examples] * (examples is not None)
    report: Any
    try:
        own = [Example(module.forward, example) for example in listed]
        if not own:
            raise Error("a module needs example inputs", "misuse")
        report = [(example.shapes(), example.marks()) for example in own]
    except Error as error:  # the other ranks must not be left waiting
        report = error
    seen, marks = [], dict[str, str | Constraint]()
    for of_rank in gather(report, group):
        if isinstance(of_rank, Error):
            raise of_rank
        for shapes, marked in of_rank:
            seen.append(shapes)
            marks = merged(marks, marked)

    dynamic = _dynamic_axes(seen, merged(marks, dims))
    sizes = seen[0] if dynamic_shapes is not None else _sizes_to_trace(seen, dynamic)
    leaves, collected = [], ShapesCollection()
    for name, leaf in own[0].leaves.items():
        axes = dynamic.get(name) if dynamic_shapes is None else None
        if isinstance(leaf, torch.Tensor):
            leaf = leaf.detach() if leaf.shape == sizes[name] else leaf.new_zeros(sizes[name])
        elif axes:
            leaf = _IntWrapper(sizes[name][0])
        if axes:
            collected[leaf] = (
                dict.fromkeys(axes, Dim.DYNAMIC) if isinstance(leaf, torch.Tensor) else Dim.DYNAMIC
            )
        leaves.append(leaf)
    arguments, keywords = pytree.tree_unflatten(leaves, own[0].structure)
    shapes = collected if dynamic_shapes is None else dynamic_shapes
    return torch.export.export(module, arguments, keywords, dynamic_shapes=shapes), marks


def _as_module(function: Callable[..., Any]) -> torch.nn.Module:
    module = type("Function", (torch.nn.Module,), {"forward": staticmethod(function)})
    return module()


def _dynamic_axes(seen: Sequence[dict[str, Shape]], dims: Constraints) -> dict[str, list[int]]:
    dynamic = varying_axes(seen)
    for key, constraint in dims.items():
        named = re.fullmatch(r"\s*(.+?)\s*\[\s*(-?\d+)\s*\]\s*", key)
        # The compiler says what is wrong with any other name.
        if named and str(constraint) != "static" and (rank := len(seen[0].get(named[1], ()))):
            axis = int(named[2])
            dynamic[named[1]] += [axis % rank] * (-rank <= axis < rank)
    return dynamic


def _sizes_to_trace(seen: Sequence[dict[str, Shape]], dynamic: dict[str, list[int]]) -> dict[str, Shape]:
    """Tracing would fix a size of 0 or 1. A whole example is best, since its sizes fit each other."""
    for shapes in seen:
        if all(shapes[name][axis] > 1 for name, axes in dynamic.items() for axis in axes):
            return shapes
    return {
        name: tuple(
            max(2, *(shapes[name][axis] for shapes in seen)) if axis in dynamic[name] else size
            for axis, size in enumerate(shape)
        )
        for name, shape in seen[0].items()
    }


def save(program: ExportedProgram, path: Path) -> None:
    # The example inputs would be pickled, and never read.
    program = copy.copy(program)
    program.example_inputs = None
    torch.export.save(program, path)


class Nesting:
    """Takes and gives what the model's `forward` does."""

    def __init__(self, program: ExportedProgram):
        signature, call = program.graph_signature, program.module_call_graph[0].signature
        self.inputs = [spec.arg for spec in signature.input_specs if spec.kind == InputKind.USER_INPUT]
        self.outputs = [spec.arg for spec in signature.output_specs if spec.kind == OutputKind.USER_OUTPUT]
        self.in_spec, self.out_spec = call.in_spec, call.out_spec
        positional, keywords = pytree.tree_unflatten(self.inputs, self.in_spec)
        self.count = len(positional)
        names = call.forward_arg_names or [f"argument {position}" for position in range(self.count)]
        self.names = [*names[: self.count], *keywords]

    def flatten(self, arguments: Sequence[Any], keywords: dict[str, Any]) -> tuple[list[Any], dict[str, Any]]:
        others = dict(keywords)
        given = [*arguments, *(others.pop(name) for name in self.names[len(arguments) :] if name in others)]
        if len(given) != len(self.names):
            raise Error(f"the model was compiled for the arguments {', '.join(self.names)}", "input_count")
        named = dict(zip(self.names[self.count :], given[self.count :], strict=True))
        try:
            leaves = self.in_spec.flatten_up_to((tuple(given[: self.count]), named))
        except ValueError as error:
            raise Error(f"the arguments are not nested as the example's: {error}", "input_count") from None
        flat = []
        for spec, leaf in zip(self.inputs, leaves, strict=True):
            if not (isinstance(spec, ConstantArgument) and isinstance(spec.value, str | None)):
                flat.append(leaf)
            elif type(leaf) is not type(spec.value) or leaf != spec.value:
                raise Error(f"the export fixed input {spec.name} at {spec.value!r}", "input_type")
        return flat, others

    def nest(self, results: list[Any]) -> Any:
        rest = iter(results)

        def leaf(spec: object) -> Any:
            if isinstance(spec, ConstantArgument) and spec.value is None:
                return None
            return next(rest) if isinstance(spec, TensorArgument) else next(rest).item()

        return pytree.tree_unflatten([leaf(spec) for spec in self.outputs], self.out_spec)
