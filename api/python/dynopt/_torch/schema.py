"""Writes FX nodes in the JSON of an export, which is what the importer reads.

PyTorch's own serializer takes only a whole `ExportedProgram`, which a piece of a traced graph is not, and
refuses some of those.
"""

import functools
import math
import operator
import os
import re
from collections.abc import Callable, Sequence
from typing import Any

import sympy
import torch
from torch import fx

from dynopt._torch.sizes import Sizes, expression, expressions, is_integer

Json = dict[str, Any]

VERSION = {"major": 8, "minor": 0}
STRIDED = 7
DTYPES = {
    torch.uint8: 1,
    torch.int8: 2,
    torch.int16: 3,
    torch.int32: 4,
    torch.int64: 5,
    torch.float16: 6,
    torch.float32: 7,
    torch.float64: 8,
    torch.bool: 12,
    torch.bfloat16: 13,
    torch.uint16: 28,
    torch.uint32: 34,
    torch.uint64: 35,
}

# The importer holds each of their elements as a pair of floats.
COMPLEX = {torch.complex32: 9, torch.complex64: 10, torch.complex128: 11}
# The importer refuses a tensor by its code, and says why.
FLOAT8, UNKNOWN, SPARSE = 29, 0, 1

_spelled = functools.lru_cache(maxsize=4096)(sympy.srepr)


def _dtype_code(dtype: torch.dtype) -> int:
    return DTYPES.get(dtype) or COMPLEX.get(dtype) or (FLOAT8 if dtype.is_floating_point else UNKNOWN)


def target_of(node: fx.Node) -> str:
    target = node.target
    if isinstance(target, torch._ops.OpOverload):
        return f"torch.ops.{target}"
    if isinstance(target, torch._ops.HigherOrderOperator):
        return f"torch.ops.higher_order.{target.name()}"
    return f"{getattr(target, '__module__', '')}.{getattr(target, '__name__', target)}"


def subgraph_of(node: fx.Node) -> fx.GraphModule | None:
    found = operator.attrgetter(node.target)(node.graph.owning_module) if node.op == "get_attr" else None
    return found if isinstance(found, fx.GraphModule) else None


def readable_path(source: str) -> str:
    """`fc.weight` for what Dynamo calls `L['self']._modules['fc']._parameters['weight']`."""
    path = re.sub(r"\._(?:modules|parameters|buffers)(?=\[)", "", source)
    path = re.sub(r"\['?([^\]']*)'?\]", r".\1", path)
    return re.sub(r"^[LG]\.(?:self(?:\.|$))?", "", path)


def constant(value: object) -> Json | None:
    """An argument that is no node, unless the schema has no form for it."""
    match value:
        case None:
            return {"as_none": True}
        case bool():
            return {"as_bool": value}
        case int() if -(2**63) <= value < 2**63:
            return {"as_int": value}
        case float():
            return {"as_float": value if math.isfinite(value) else str(value)}
        case str():
            return {"as_string": value}
        case torch.dtype() if value in DTYPES:
            return {"as_scalar_type": DTYPES[value]}
        case torch.device() | torch.layout() | torch.memory_format():
            return {"as_device": None}
    return None


def any_constant(value: object) -> Json:
    """As `constant`, but what has no form is written as something that any op which reads it refuses."""
    if isinstance(value, torch.dtype):
        return {"as_scalar_type": _dtype_code(value)}
    if isinstance(value, complex):
        return {"as_complex": {"real": str(value.real), "imag": str(value.imag)}}
    return constant(value) or {"as_custom_obj": None}


def _metadata(node: fx.Node, root: str | None) -> Json:
    """With a `root`, the model is that attribute of a wrapper, which is left out."""
    modules, stack = [], node.meta.get("stack_trace")
    for key, (path, kind) in (node.meta.get("nn_module_stack") or {}).items():
        name = kind if isinstance(kind, str) else f"{kind.__module__}.{kind.__qualname__}"
        if root and name.startswith(f"{__package__}."):
            continue
        path = re.sub(rf"^{root}\b\.?", "", readable_path(path)) if root else readable_path(path)
        # A key is an address, and `@N` for a later call.
        modules.append(f"{''.join(str(key).partition('@')[1:])},{path},{name}")
    if root and stack:
        stack = "\n".join(line for line in stack.splitlines() if os.path.dirname(__file__) not in line)
    return {"stack_trace": stack, "nn_module_stack": ";".join(modules) or None}


def _name_in_whole(node: fx.Node) -> str:
    is_item = node.target is operator.getitem
    return f"{_name_in_whole(node.args[0])}.{node.args[1]}" if is_item else f"%{node.name}"


class GraphWriter:
    """One graph, written a node at a time or whole.

    For the former, `name_of` gives the name of a node's value, and first writes the node if it has to.
    `sizes_read` gives the tensors whose traced sizes a node relies on.
    """

    def __init__(
        self,
        sizes: Sizes,
        name_of: Callable[[fx.Node], str] | None,
        root: str | None = None,
        sizes_read: Callable[[fx.Node], list[fx.Node]] = lambda _: [],
    ):
        self.sizes, self.root, self.sizes_read = sizes, root, sizes_read
        self.name_of = name_of or _name_in_whole
        self.symbols: set[sympy.Symbol] = set()
        self._read: set[fx.Node] = set()
        tables = ("tensor_values", "sym_int_values", "sym_bool_values")
        self.json: Json = {"inputs": [], "outputs": [], "nodes": [], **{table: {} for table in tables}}

    def program(self, signature: Json) -> Json:
        bounds = {str(symbol): self.sizes.bounds(symbol) for symbol in self.symbols}
        return {
            "graph_module": {"graph": self.json, "signature": signature, "module_call_graph": []},
            "range_constraints": {
                name: {"min_val": low, "max_val": high} for name, (low, high) in bounds.items()
            },
            "schema_version": VERSION,
        }

    def size(self, size: sympy.Expr, example: int | None = None) -> Json:
        if size.is_Integer:
            return {"as_int": int(size)}
        self.symbols |= size.free_symbols
        example = self.sizes.example(size) if example is None else example
        return {
            "as_expr": {"expr_str": _spelled(size), "hint": None if example is None else {"as_int": example}}
        }

    def _meta(self, dtype: torch.dtype, shape: Sequence[Any], strides: Sequence[Any], offset: Any) -> Json:
        sizes = {"sizes": [*map(self.size, shape)], "strides": [*map(self.size, strides)]}
        return {"dtype": _dtype_code(dtype), **sizes, "storage_offset": self.size(offset), "layout": STRIDED}

    def meta(self, tensor: torch.Tensor) -> Json:
        if tensor.layout != torch.strided or tensor.is_nested:
            return self._meta(tensor.dtype, [], [], sympy.Integer(0)) | {"layout": SPARSE}
        shape, strides = expressions(tensor.shape), expressions(tensor.stride())
        return self._meta(tensor.dtype, shape, strides, expression(tensor.storage_offset()))

    def _tensor(self, name: str, meta: Json) -> Json:
        self.json["tensor_values"][name] = meta
        return {"as_tensor": {"name": name}}

    def row_major(self, name: str, dtype: torch.dtype, shape: Sequence[sympy.Expr]) -> Json:
        strides = [sympy.Mul(*shape[axis + 1 :]) for axis in range(len(shape))]
        return self._tensor(name, self._meta(dtype, shape, strides, sympy.Integer(0)))

    def value(self, name: str, value: Any) -> Json:
        """Records what tracing found of a value, and refers to it."""
        if value is None:
            return {"as_none": True}
        if isinstance(value, torch.Tensor):
            return self._tensor(name, self.meta(value))
        if isinstance(value, list | tuple):
            return {"as_sym_ints": [self.value(f"{name}.{place}", item) for place, item in enumerate(value)]}
        if is_integer(value):
            self.json["sym_int_values"][name] = self.size(expression(value))
        elif isinstance(value, bool | torch.SymBool):
            self.json["sym_bool_values"][name] = None
        return {"as_name": name}

    def argument(self, argument: Any) -> Json:
        if isinstance(argument, list | tuple):
            return {"as_sym_ints": [*map(self.argument, argument)]}
        if not isinstance(argument, fx.Node):
            return any_constant(argument)
        if (module := subgraph_of(argument)) is not None:
            return {"as_graph": {"graph": self._subgraph(module.graph)}}
        return {"as_name": self.name_of(argument)}

    def add(self, target: str, arguments: Json, results: list[Json], origin: fx.Node | None = None) -> None:
        inputs = [{"name": name, "arg": argument} for name, argument in arguments.items()]
        about = {"name": origin.name, "metadata": _metadata(origin, self.root)} if origin else {}
        self.json["nodes"].append({"target": target, "inputs": inputs, "outputs": results, **about})

    def add_node(self, node: fx.Node) -> str:
        """Gives the name of the node's value. That of an item of a tuple or list ends in its position."""
        if node.target is operator.getitem:
            return f"{self.name_of(node.args[0])}.{node.args[1]}"
        schema = getattr(node.target, "_schema", None)
        names = [each.name for each in schema.arguments] if schema else map(str, range(len(node.args)))
        given = dict(zip(names, node.args, strict=False)) | node.kwargs
        if schema:
            # Those that are left out would put a custom op's tensors in the wrong places.
            absent = (
                each
                for each in schema.arguments
                if each.name not in given and node.target.namespace != "aten"
            )
            given |= {each.name: each.default_value for each in absent}
            given = {each.name: given[each.name] for each in schema.arguments if each.name in given}
        arguments = {name: self.argument(argument) for name, argument in given.items()}
        name, value = f"%{node.name}", node.meta.get("val")
        result = self.value(name, value)
        results = result["as_sym_ints"] if isinstance(value, list | tuple) else [result] * (value is not None)
        self.add(target_of(node), arguments, results, node)
        return name

    def add_graph(self, graph: fx.Graph) -> None:
        for node in graph.nodes:
            if node.op == "placeholder":
                self.json["inputs"].append(self.value(self.name_of(node), node.meta.get("val")))
            elif node.op == "call_function":
                self._read.update(self.sizes_read(node))
                self.add_node(node)
            elif node.op == "output":
                results = node.args[0] if isinstance(node.args[0], list | tuple) else [node.args[0]]
                self.json["outputs"] = [*map(self.argument, results)]
        read = [node for node in graph.nodes if node in self._read and node.op == "call_function"]
        tensors = [node for node in read if torch.is_tensor(node.meta.get("val"))]
        self.json["sizes_read"] = {self.name_of(node): [*range(node.meta["val"].ndim)] for node in tensors}

    def _subgraph(self, graph: fx.Graph) -> Json:
        inner = GraphWriter(self.sizes, None, self.root, self.sizes_read)
        inner._read = self._read
        inner.add_graph(graph)
        self.symbols |= inner.symbols
        return inner.json
