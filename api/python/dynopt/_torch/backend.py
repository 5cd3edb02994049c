"""What `torch.compile(backend="dynopt")` calls."""

import contextlib
import functools
import itertools
import re
import warnings
import weakref
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import sympy
import torch
from torch import fx
from torch._decomp import core_aten_decompositions, get_decompositions
from torch._dynamo.backends.common import aot_autograd
from torch._functorch._aot_autograd.descriptors import InputMutationAOTOutput, PlainAOTInput
from torch._functorch.partitioners import min_cut_rematerialization_partition

from dynopt import _custom, _native
from dynopt._dims import MARKS
from dynopt._errors import Error, FallbackWarning
from dynopt._options import BACKEND, Options
from dynopt._torch.graph import CompiledGraph, Context, Streams
from dynopt._torch.jagged import let_guards_read_batch_sizes, trace_jagged_tensors_for
from dynopt._torch.placement import Exclusions
from dynopt._torch.progress import progress
from dynopt._torch.schema import readable_path
from dynopt._torch.sizes import equate_repeated_sizes, expression
from dynopt._torch.stitching import stitch
from dynopt._torch.strides import eager_strides

# By a number, in the order in which they were compiled, with what kind each is.
_graphs: weakref.WeakValueDictionary[tuple[int, str], CompiledGraph] = weakref.WeakValueDictionary()
_numbers = itertools.count(1)
# The ops that have been warned of, each with the Python function in which it was met.
_warned: set[tuple[str, object]] = set()


class Backend:
    __name__ = "dynopt"

    def __call__(
        self,
        module: fx.GraphModule,
        example_inputs: Sequence[Any],
        *,
        options: Mapping[str, Any] | None = None,
        mode: str | None = None,
    ) -> Callable[..., Any]:
        if mode is not None:
            raise Error(f"dynopt has no mode {mode!r}; see dynopt.list_options()", "invalid_option")
        return Trace(module, example_inputs, Options.given_to(BACKEND, options or {})).compile()

    def reset(self) -> None:
        """`torch.compiler.reset` calls this too."""
        _graphs.clear()
        _warned.clear()
        Streams.restart()


backend = Backend()
trace_jagged_tensors_for(backend)


def explain() -> str:
    return "".join(
        f"graph {number}, {kind}\n{graph.explain()}\n" for (number, kind), graph in _graphs.items()
    )


class Trace:
    """A graph from Dynamo. AOTAutograd makes of it one for inference, or a forward and a backward one."""

    def __init__(self, module: fx.GraphModule, example_inputs: Sequence[Any], options: Options):
        self._traced = module, example_inputs
        compile_id = torch._guards.CompileContext.current_compile_id()
        self.frame = compile_id.frame_id if compile_id else None
        tracing = torch._guards.TracingContext.try_get()
        shape_env = tracing.fake_mode.shape_env if tracing and tracing.fake_mode else None
        self._fake_mode = tracing.fake_mode if tracing else None
        if shape_env:
            equate_repeated_sizes(module.graph, shape_env)
            let_guards_read_batch_sizes(shape_env)
        # PyTorch's own logs call it so.
        title = f"graph [{compile_id}]" if compile_id else "a graph"
        self.context = Context(options, Exclusions(options.exclude), shape_env, {}, title=title)
        self.names: list[str] = []
        self.static: list[bool] = []
        self.trained = [getattr(given, "requires_grad", False) for given in example_inputs]
        self.marks: list[tuple[Any, str]] = []
        for node, given in zip(module.graph.find_nodes(op="placeholder"), example_inputs, strict=True):
            source = getattr(node, "_dynamo_source", None)
            self.names.append(
                re.sub(r"[^\w.]", "_", readable_path(source.name) if source else "") or node.name
            )
            is_marked = node.meta.get("tensor_dict", {}).get("_dynamo_static_input_type")
            self.static.append(bool(is_marked) or isinstance(given, torch.nn.Parameter))
            for axis, constraint in getattr(given, MARKS, {}).items():
                self.marks.append((node.meta["example_value"].shape[axis], str(constraint)))

    def compile(self) -> Callable[..., Any]:
        # The backward graph is compiled much later, and the examples must not be kept until then.
        (module, examples), fake_mode = vars(self).pop("_traced"), vars(self).pop("_fake_mode")
        rules = {op: rule for op, rule in decompositions().items() if not self._is_kept_whole(op)}
        compile_all = aot_autograd(
            inference_compiler=functools.partial(self._compile_graph, "inference"),
            fw_compiler=functools.partial(self._compile_graph, "forward"),
            bw_compiler=lambda module, inputs: self._compile_graph("backward", module, inputs),
            partition_fn=min_cut_rematerialization_partition,
            decompositions=rules,
        )
        with (
            progress(f"tracing {self.context.title} to ATen ops"),
            eager_strides(fake_mode) if fake_mode else contextlib.nullcontext(),
        ):
            if fake_mode and (stitched := stitch(module, examples, fake_mode, rules)):
                return stitched.called_through(self._compile_graph("inference", stitched.module, ()))
            return compile_all(module, examples)

    def _is_kept_whole(self, op: Any) -> bool:
        return self.context.excluded.has(str(op)) or _custom.is_registered(op.name())

    def _compile_graph(self, kind: str, module: fx.GraphModule, _: Sequence[Any]) -> CompiledGraph:
        context = replace(self.context, constraints=self._constraints())
        if kind != "backward":
            context = self._with_inputs(context, module.graph, is_training=kind == "forward")
        graph = CompiledGraph(module, context)
        self._report(graph.reasons)
        _graphs[next(_numbers), kind] = graph
        return graph

    def _constraints(self) -> dict[sympy.Expr, str]:
        """The user's marks, and the factors that guards have found."""
        known = [(expression(size), constraint) for size, constraint in self.marks]
        for remainder in getattr(self.context.shape_env, "divisible", ()):
            if len(remainder.args) == 2 and remainder.args[1].is_Integer and remainder.args[1] > 0:
                known.append((remainder.args[0], f"mul({remainder.args[1]})"))
        merged: dict[sympy.Expr, str] = {}
        for size, constraint in sorted(known, key=str):
            merged[size] = f"and({merged[size]},{constraint})" if size in merged else constraint
        return {size: constraint for size, constraint in merged.items() if not size.is_Integer}

    def _with_inputs(self, context: Context, graph: fx.Graph, is_training: bool) -> Context:
        end = graph.output_node()
        outputs = zip(end.meta.get("desc") or (), end.args[0], strict=False)
        mutated = {
            each.mutated_input: new for each, new in outputs if isinstance(each, InputMutationAOTOutput)
        }
        changed = {}
        names, static = {}, {node for node in graph.nodes if node.op == "get_attr"}
        for node in graph.find_nodes(op="placeholder"):
            if isinstance(origin := node.meta.get("desc"), PlainAOTInput):
                names[node] = self.names[origin.idx]
                is_trained = is_training and self.trained[origin.idx]
                if self.static[origin.idx] and origin not in mutated and not is_trained:
                    static.add(node)
                if origin in mutated and not is_training and not self.trained[origin.idx]:
                    changed[mutated[origin]] = node
        return replace(context, input_names=names, static=frozenset(static), changed=changed)

    def _report(self, reasons: Mapping[str, tuple[str, fx.Node]]) -> None:
        places = {name: _place(node) for name, (_, node) in reasons.items()}
        if reasons and self.context.options.strict:
            listed = "".join(f"\n  {name}{places[name]}: {reason}" for name, (reason, _) in reasons.items())
            raise Error(f"option 'strict' forbids these ops to run in PyTorch:{listed}", "unsupported")
        for name, (reason, _) in reasons.items():
            if (name, self.frame) not in _warned:
                _warned.add((name, self.frame))
                message = f"dynopt leaves {name}{places[name]} to PyTorch: {reason}"
                warnings.warn(message, FallbackWarning, stacklevel=1)


def _place(node: fx.Node) -> str:
    frames = re.findall(r'File "(.*)", line (\d+)', node.meta.get("stack_trace") or "")
    return f" (at {':'.join(frames[-1])})" if frames else ""


@functools.cache
def decompositions() -> dict[Any, Callable[..., Any]]:
    """PyTorch's own rules for ops that the importer lacks, most of them gradients.

    Random ops stay whole, so that they draw the same numbers as in eager.
    """
    aten = torch.ops.aten
    rules = {**core_aten_decompositions(), **get_decompositions([aten.native_batch_norm_backward])}
    return {
        op: rule
        for op, rule in rules.items()
        if isinstance(op, torch._ops.OpOverload)
        and not _native.is_supported(f"torch.ops.{op}")
        and torch.Tag.nondeterministic_seeded not in op.tags
    }
