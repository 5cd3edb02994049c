"""Custom ops as PyTorch ops, so that tracing keeps each call whole."""

import ast
import operator
from collections.abc import Callable, Sequence
from typing import Any

import torch

from dynopt import _native
from dynopt._custom import Implementation
from dynopt._errors import Error

OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.USub: operator.neg,
}
FUNCTIONS = {"min": torch.sym_min, "max": torch.sym_max}


def define(
    name: str, annotation: str, function: Any, dtypes: Sequence[torch.dtype] | None, effects: bool
) -> tuple[Any, Implementation]:
    """The op that the user is to call, and what compiled code calls."""
    is_new = not type(function).__module__.startswith("torch.")
    if name.count("::") != 1:
        raise Error(f"a PyTorch op is named like 'library::op', not {name!r}", "invalid_option")
    if is_new:
        function = torch.library.custom_op(name, function, mutates_args=())
    op = _look_up(name)
    if op._schema.is_mutable or op.is_view:
        raise Error(f"{name} changes or returns its arguments, so only PyTorch can run it", "invalid_option")
    if is_new:
        function.register_fake(lambda *given, **named: _fake_results(op, annotation, dtypes, given, named))
    if effects:
        torch.fx.node.has_side_effect(op)

    def implementation(tensors: list[torch.Tensor], keywords: dict[str, Any]) -> Any:
        with torch.no_grad():
            return op(**_by_name(op, tensors, keywords))

    return function, implementation


def _look_up(name: str) -> Any:
    library, _, rest = name.partition("::")
    packet, _, overload = rest.partition(".")
    try:
        return getattr(getattr(getattr(torch.ops, library), packet), overload or "default")
    except AttributeError:
        raise Error(f"PyTorch has no op called {name}", "invalid_option") from None


def _by_name(op: Any, tensors: list[torch.Tensor], keywords: dict[str, Any]) -> dict[str, Any]:
    """A list of tensors arrives spread out, with its length under its name."""
    arguments, rest = dict(keywords), iter(tensors)
    for argument in op._schema.arguments:
        name, kind = argument.name, str(argument.type)
        if "Tensor" not in kind:
            continue
        if "List" in kind and isinstance(keywords.get(name), int):
            arguments[name] = [next(rest) for _ in range(keywords[name])]
        elif name not in keywords and (tensor := next(rest, None)) is not None:
            arguments[name] = tensor
    return arguments


def _fake_results(
    op: Any,
    annotation: str,
    dtypes: Sequence[torch.dtype] | None,
    given: Sequence[Any],
    named: dict[str, Any],
) -> Any:
    schema = op._schema
    arguments = {each.name: each.default_value for each in schema.arguments if each.has_default_value()}
    arguments |= dict(zip((each.name for each in schema.arguments), given, strict=False)) | named
    ordered = [arguments[each.name] for each in schema.arguments]
    leaves = [leaf for value in ordered for leaf in (value if _has_tensors(value) else [value])]
    tensors = [leaf for leaf in leaves if isinstance(leaf, torch.Tensor)]
    dims: dict[str, torch.SymInt] = {}

    def spelled(size: int | torch.SymInt) -> str:
        if isinstance(size, int):
            return str(size)
        name = next(
            (name for name, dim in dims.items() if dim.node.expr == size.node.expr), f"size{len(dims)}"
        )
        dims[name] = size
        return name

    shapes = [[*map(spelled, leaf.shape)] if isinstance(leaf, torch.Tensor) else None for leaf in leaves]
    keywords = {
        name: spelled(value) for name, value in arguments.items() if type(value) in (int, torch.SymInt)
    }
    try:
        inferred = _native.infer_shapes(
            annotation, [shape for shape in shapes if shape is not None], keywords
        )
    except Error:
        if None not in shapes:
            raise
        # It may have a `?` for each argument that is no tensor.
        inferred = _native.infer_shapes(annotation, shapes, keywords)

    if dtypes is not None and len(dtypes) != len(inferred):
        raise Error(f"{schema.name} has {len(inferred)} results, but {len(dtypes)} dtypes", "invalid_option")
    results = []
    for number, shape in enumerate(inferred):
        if shape is None:
            message = f"PyTorch needs the rank of each result of {schema.name}: write a `?` for each axis"
            raise Error(message, "invalid_option")
        new_size = torch.library.get_ctx().new_dynamic_size
        sizes = [
            new_size() if size is None else _evaluate(ast.parse(size, mode="eval").body, dims)
            for size in shape
        ]
        dtype = dtypes[number] if dtypes else tensors[0].dtype if tensors else None
        results.append(torch.empty(sizes, dtype=dtype, device=tensors[0].device if tensors else "cpu"))
    if len(schema.returns) == 1:
        return results if "List" in str(schema.returns[0].type) else results[0]
    return tuple(results) or None


def _has_tensors(value: object) -> bool:
    return isinstance(value, list | tuple) and any(isinstance(item, torch.Tensor) for item in value)


def _evaluate(size: ast.expr, dims: dict[str, torch.SymInt]) -> Any:
    match size:
        case ast.Constant(value):
            return value
        case ast.Name(name):
            return dims[name]
        case ast.UnaryOp(op, operand):
            return OPERATORS[type(op)](_evaluate(operand, dims))
        case ast.BinOp(left, op, right):
            return OPERATORS[type(op)](_evaluate(left, dims), _evaluate(right, dims))
        case ast.Call(ast.Name(name), operands):
            return FUNCTIONS[name](*(_evaluate(operand, dims) for operand in operands))
    raise Error(f"cannot evaluate the size {ast.unparse(size)}", "internal")
