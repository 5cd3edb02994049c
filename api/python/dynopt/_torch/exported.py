"""An `ExportedProgram` as the importer reads it. No file is written, so nothing has to be serializable."""

import json
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import fx
from torch.export import ExportedProgram
from torch.export.graph_signature import ConstantArgument, InputKind, OutputKind, TensorArgument

from dynopt import _native
from dynopt._arrays import to_capsule
from dynopt._errors import Error
from dynopt._nesting import Kind, Nesting, Node, Path
from dynopt._torch import schema
from dynopt._torch.placement import READS_LAYOUT, READS_STORAGE, is_one_of, is_view
from dynopt._torch.sizes import Sizes
from dynopt._torch.stand_ins import stand_ins
from dynopt._torch.structure import of_spec

# The importer inlines these, and PyTorch traced their bodies along with the rest of the model.
WITH_BLOCKS = ("wrap_with_set_grad_enabled", "wrap_with_autocast")
FLEX_ATTENTION = "torch.ops.higher_order.flex_attention"


@dataclass
class Exported:
    program: ExportedProgram
    nesting: Nesting
    # The keys that lead to each input and result of the export, which give them their names.
    paths: tuple[list[Path], list[Path]]
    # If dynopt traced it, the attribute under which a wrapper holds the model.
    root: str | None = None
    # The last outputs are then no results, but tensors whose sizes the model read along these axes.
    axes_read: Sequence[list[int]] = ()

    @classmethod
    def given(cls, program: ExportedProgram) -> "Exported":
        """One that the user made."""
        signature, call = program.graph_signature, program.module_call_graph[0].signature
        inputs = [spec.arg for spec in signature.input_specs if spec.kind == InputKind.USER_INPUT]
        outputs = [spec.arg for spec in signature.output_specs if spec.kind == OutputKind.USER_OUTPUT]

        def parameters(leaves: Iterator[Node]) -> Node:
            positional, keywords = of_spec(call.in_spec, leaves, is_result=False).children
            names = call.forward_arg_names or [f"argument {position}" for position in positional.keys]
            keys = (*names[: len(positional.keys)], *keywords.keys)
            return Node(Kind.DICT, keys, positional.children + keywords.children)

        def result(leaves: Iterator[Node]) -> Node:
            return of_spec(call.out_spec, leaves, is_result=True)

        nesting = Nesting(
            parameters(map(_leaf, inputs)), Node(Kind.TUPLE, (0,), (result(map(_leaf, outputs)),))
        )
        # Unlike the program, the export has an input or an output for each None and string.
        input_paths = (
            parameters(Node(Kind.ARRAY) for _ in inputs).leaf_paths() if call.forward_arg_names else []
        )
        paths = input_paths, result(Node(Kind.ARRAY) for _ in outputs).leaf_paths()
        return cls(without_transforms(program), nesting, paths)

    def source(self) -> _native.Source:
        program, graph = self.program, self.program.graph
        writer = schema.GraphWriter(Sizes.of_export(program), None, self.root, self._sizes_read)
        writer.add_graph(graph)
        outputs = list(zip(program.graph_signature.output_specs, writer.json["outputs"], strict=True))
        for axes in reversed(self.axes_read):
            name = outputs.pop()[1]["as_name"]
            writer.json["outputs"].pop()
            writer.json["sizes_read"][name] = axes + writer.json["sizes_read"].get(name, [])
        inputs = zip(program.graph_signature.input_specs, writer.json["inputs"], strict=True)
        signature = {
            "input_specs": [self._input_spec(*pair) for pair in inputs],
            "output_specs": [self._output_spec(*pair) for pair in outputs],
        }
        payloads, weights = self._weights(writer)
        in_memory = {
            "tracer": "dynopt" if self.root else "export",
            "paths": [[[*map(str, path)] for path in paths] for paths in self.paths],
            "payloads": payloads,
        }
        text = json.dumps(
            writer.program(signature) | {"guards_code": program._guards_code, "in_memory": in_memory}
        )
        return _native.Source.traced(text).with_weights(weights)

    def _name(self, target: str) -> str:
        return target.removeprefix(f"{self.root}.") if self.root else target

    def _sizes_read(self, node: fx.Node) -> list[fx.Node]:
        """The tensors whose traced sizes a node may rely on, though the model was not seen to read them."""
        if not self.root or not isinstance(node.target, torch._ops.OperatorBase):
            return []
        if isinstance(node.target, torch._ops.HigherOrderOperator) and node.target.name() not in WITH_BLOCKS:
            bodies = filter(None, map(schema.subgraph_of, node.all_input_nodes))
            # Dynamo traced these, with all its guards. But none says that the k of `x[-k:]` is not 0.
            views = (inner for body in bodies for inner in body.graph.nodes if is_view(inner))
            return [*node.all_input_nodes, *(view for view in views if len(view.all_input_nodes) > 1)]
        return node.all_input_nodes if is_one_of(node, READS_STORAGE + READS_LAYOUT) else []

    def _input_spec(self, spec: Any, argument: schema.Json) -> schema.Json:
        named, name = argument.get("as_tensor"), self._name(spec.target or "")
        match spec.kind:
            case InputKind.USER_INPUT if isinstance(spec.arg, ConstantArgument):
                return {
                    "constant_input": {"name": spec.arg.name, "value": schema.any_constant(spec.arg.value)}
                }
            case InputKind.USER_INPUT:
                return {"user_input": {"arg": argument}}
            case InputKind.PARAMETER:
                return {"parameter": {"arg": named, "parameter_name": name}}
            case InputKind.BUFFER:
                return {"buffer": {"arg": named, "buffer_name": name, "persistent": bool(spec.persistent)}}
            case InputKind.CONSTANT_TENSOR:
                return {"tensor_constant": {"arg": named, "tensor_constant_name": name}}
            case InputKind.CUSTOM_OBJ:
                return {"custom_obj": {"custom_obj_name": name}}
        return {"token": None}

    def _output_spec(self, spec: Any, argument: schema.Json) -> schema.Json:
        named = {"name": argument.get("as_name")}
        match spec.kind:
            case OutputKind.USER_OUTPUT:
                return {"user_output": {"arg": argument}}
            case OutputKind.BUFFER_MUTATION | OutputKind.PARAMETER_MUTATION:
                return {"buffer_mutation": {"arg": named, "buffer_name": self._name(spec.target)}}
            case OutputKind.USER_INPUT_MUTATION:
                return {"user_input_mutation": {"arg": named, "user_input_name": f"%{spec.target}"}}
            case OutputKind.TOKEN:
                return {"token": None}
        return {"loss_output": None}

    def _weights(self, writer: schema.GraphWriter) -> tuple[schema.Json, list[tuple[str, object]]]:
        """Where each weight lies, and the values that are needed. Tied ones go by their first name."""
        program, signature = self.program, self.program.graph_signature
        stored, nodes = (
            program.state_dict | program.constants,
            {node.name: node for node in program.graph.nodes},
        )
        kinds = (InputKind.PARAMETER, InputKind.BUFFER, InputKind.CONSTANT_TENSOR)
        specs = sorted(
            (spec for spec in signature.input_specs if spec.kind in kinds), key=lambda spec: spec.target
        )
        mutated = {spec.target for spec in signature.output_specs}
        payloads, first_names, storages, weights = {}, dict[str, str](), dict[int, int](), {}
        for spec in specs:
            name, tensor = self._name(spec.target), stored[spec.target]
            is_used = bool(nodes[spec.arg.name].users) or spec.target in mutated
            if why := _unusable(tensor):
                if is_used:
                    raise Error(f"the model's tensor {name} {why}", "weights")
                continue
            storage = storages.setdefault(tensor.untyped_storage()._cdata, len(storages))
            payloads[name] = {
                "path_name": str(storage),
                "use_pickle": False,
                "tensor_meta": writer.meta(tensor),
            }
            key = first_names.setdefault(json.dumps(payloads[name]), name)
            if is_used and key not in weights:
                weights[key] = to_capsule(tensor.detach().cpu(), name)
        return payloads, list(weights.items())


def _unusable(tensor: torch.Tensor) -> str | None:
    if type(tensor).__torch_dispatch__ is not torch.Tensor.__torch_dispatch__:
        return f"is a {type(tensor).__name__}: use a plain tensor"
    if tensor.layout != torch.strided or tensor.is_nested:
        return "is not dense: call .to_dense() on it"
    if tensor.dtype not in schema.DTYPES and tensor.dtype not in schema.COMPLEX:
        return f"has dtype {tensor.dtype}, which is not supported"
    return "is on the meta device, so it has no values: load the weights first" if tensor.is_meta else None


def _leaf(argument: object) -> Node:
    if isinstance(argument, ConstantArgument) and isinstance(argument.value, str | None):
        return Node(Kind.FIXED, value=argument.value)
    return Node(Kind.ARRAY if isinstance(argument, TensorArgument) else Kind.NUMBER)


def without_transforms(program: ExportedProgram) -> ExportedProgram:
    """An export has `vmap` as marks around ops on single samples. Tracing it again gives batched ops.

    That also writes out `flex_attention`, which maps its functions over the scores.
    """
    graphs = [each.graph for each in program.graph_module.modules() if isinstance(each, fx.GraphModule)]
    calls = (node for graph in graphs for node in graph.nodes if node.op == "call_function")
    has_marks = any(
        "._functorch." in target or target == FLEX_ATTENTION for target in map(schema.target_of, calls)
    )
    if not has_marks:
        return program
    # PyTorch warns of its own use of deprecated names.
    with warnings.catch_warnings(action="ignore", category=FutureWarning), stand_ins():
        try:
            return program.run_decompositions({})
        except Exception as error:
            first_line = str(error).partition("\n")[0]
            cause = f"PyTorch cannot turn the model's torch.func transform into plain ops: {first_line}"
            raise Error(
                f"{cause}\nWrite that part without it, or use torch.compile.", "unsupported"
            ) from error
