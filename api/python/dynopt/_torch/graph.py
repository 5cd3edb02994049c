"""Compiles one of AOTAutograd's graphs."""

import contextlib
import itertools
import re
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import sympy
import torch
from torch import fx

from dynopt import _custom, _native
from dynopt._arrays import to_capsule, torch_stream
from dynopt._errors import Error
from dynopt._options import Options
from dynopt._torch.devices import target_of
from dynopt._torch.host import Host, values_needed
from dynopt._torch.part import Part
from dynopt._torch.placement import Exclusions, Placement, op_name
from dynopt._torch.progress import progress
from dynopt._torch.sizes import Sizes
from dynopt._torch.weights import MemoryWatch, VersionWatch, Weights

_to_capsule, _from_capsule = torch._C._to_dlpack, torch._C._from_dlpack


RANDOM_KEY = "random_key"


class Streams:
    """Numbers the parts that are random, in the order in which they first run."""

    _numbers = itertools.count()

    @classmethod
    def take(cls) -> int:
        return next(cls._numbers)

    @classmethod
    def restart(cls) -> None:
        cls._numbers = itertools.count()


@dataclass(frozen=True)
class Context:
    """What Dynamo knows of a graph, beyond its nodes."""

    options: Options
    excluded: Exclusions
    shape_env: Any
    constraints: Mapping[sympy.Expr, str]
    input_names: Mapping[fx.Node, str] = field(default_factory=dict)
    # The inputs that are likely to be the same tensor, unchanged, from call to call.
    static: frozenset[fx.Node] = frozenset()
    # For each node that is the new value of an input, that input, if it may be changed while the graph runs.
    changed: Mapping[fx.Node, fx.Node] = field(default_factory=dict)
    # What messages call the graph.
    title: str = "a graph"


@dataclass(frozen=True)
class Program:
    runner: _native.Runner
    # The positions of the part's inputs that are not packed.
    taken: list[int]
    # Where each of the part's outputs is among the program's results, unless it is an unchanged input.
    results: list[int | None]


class CompiledPart:
    """Compiles at the first call, when the weights are at hand."""

    def __init__(self, part: Part, context: Context):
        self.part, self.threads, self.title = part, context.options.threads, context.title
        axes = {part.axis_with(size): constraint for size, constraint in context.constraints.items()}
        self.options = replace(context.options, dims={axis: each for axis, each in axes.items() if axis})
        self.gpu = part.placement.device if part.placement.device.type == "cuda" else None
        if self.gpu:
            # What a GPU writes cannot be watched.
            weights = "frozen" if self.options.weights == "frozen" else "inputs"
            self.options = replace(self.options, target=target_of(self.gpu) or "", weights=weights)
        # For each compile so far, how many weights it packed, and whether the cache had it.
        self.compiles: list[tuple[int, bool]] = []
        extents = {}
        for position, each in enumerate(part.inputs):
            is_static = each.source in context.static and self.options.weights != "inputs"
            if is_static and each.tensor is not None and not part.is_only_looked_up(each.source):
                extents[position] = part.sizes.extent(each.tensor) or 0
        watch = VersionWatch if self.options.weights == "frozen" else MemoryWatch
        self.weights = Weights(
            {position: size for position, size in extents.items() if size}, self._build, watch
        )

    def compiler(self) -> _native.Compiler:
        return _native.Compiler(self.options, _custom.registered())

    def _build(self, packed: dict[int, torch.Tensor]) -> Program:
        inputs = self.part.inputs
        weights = [
            (inputs[position].name, self._capsule(position, weight.cpu()))
            for position, weight in packed.items()
        ]
        with progress(f"compiling {self.title}{', with its weights packed' if packed else ''}"):
            source = _native.Source.traced(self.part.to_json(packed)).with_weights(weights)
            artifact = self.compiler().compile(source)
            # The source's copy of the weights goes before the program makes its own.
            del source
            with torch.cuda.device(self.gpu) if self.gpu else contextlib.nullcontext():
                runner = artifact.load(_custom.registered())
        self.compiles.append((len(packed), artifact.was_cached))
        taken = [position for position in range(len(inputs)) if position not in packed]
        if RANDOM_KEY in runner.state_names():
            # Each part draws from a stream of its own.
            key = np.random.SeedSequence([self.options.seed or 0, Streams.take()]).generate_state(
                1, np.uint64
            )
            runner.set_state(RANDOM_KEY, to_capsule(key.view(np.int64).reshape(()), RANDOM_KEY))
        names = dict(zip(taken, (name for (name, _, _), _ in runner.inputs()), strict=True))
        updated = {name: position for position, (_, name) in enumerate(runner.outputs())}
        updates, ordinary = self.part.updates, itertools.count()
        results = [
            updated.get(names[updates[node]]) if node in updates else next(ordinary)
            for node in self.part.outputs
        ]
        return Program(runner, taken, results)

    def _capsule(self, position: int, tensor: torch.Tensor) -> object:
        order = self.part.inputs[position].order
        tensor = tensor.permute(order) if order else tensor
        return _to_capsule(tensor.contiguous() if self.gpu else tensor)

    def __call__(self, inputs: Sequence[torch.Tensor]) -> list[torch.Tensor]:
        part, program = self.part, self.weights.compiled_for(inputs)
        capsules = [self._capsule(position, inputs[position]) for position in program.taken]
        start = time.monotonic()
        if self.gpu:
            results = program.runner.run_on_device(capsules, torch_stream(self.gpu.index))
        else:
            results = program.runner.run(capsules, self.threads or torch.get_num_threads(), True)
        self.weights.seconds_running += time.monotonic() - start
        found = (None if position is None else results[position] for position in program.results)
        # AOTAutograd then copies an input to itself, which PyTorch skips.
        return [
            inputs[part.updates[node]] if each is None else _from_capsule(each.capsule(axes))
            for node, each, axes in zip(part.outputs, found, part.output_axes, strict=True)
        ]


class CompiledGraph:
    def __init__(self, module: fx.GraphModule, context: Context):
        # AOTAutograd then passes the arguments as one list.
        self._boxed_call = True
        sizes, refused = Sizes(module.graph, context.shape_env), dict[fx.Node, str]()
        while True:
            placement = Placement(
                module.graph, sizes, context.excluded, refused, context.options.seed is not None
            )
            self.parts = [CompiledPart(part, context) for part in _parts(module.graph, placement, context)]
            more = {node: why for part in self.parts for node, why in _refusals(part, module.graph).items()}
            if not more:
                break
            refused |= more
        self.reasons = placement.reasons
        self._function = Host(module, placement, {each.part: each for each in self.parts}).function

    def __call__(self, arguments: list[Any]) -> Any:
        return self._function(*arguments)

    def explain(self) -> str:
        lines = [f"{name} runs in PyTorch: {reason}" for name, (reason, _) in self.reasons.items()]
        for number, each in enumerate(self.parts, 1):
            lines.append(f"part {number} of {len(self.parts)}: {len(each.part.members)} ops")
            lines += [
                f"{'found in the cache' if was_cached else 'compiled'} with {packed} weights packed"
                for packed, was_cached in each.compiles
            ]
            lines.append(each.compiler().explain(_native.Source.traced(each.part.to_json())))
        return "\n".join(lines)


def _parts(graph: fx.Graph, placement: Placement, context: Context) -> list[Part]:
    parts = [Part(members, placement, context.input_names) for members in placement.parts]
    needed = values_needed(graph, placement, parts)
    for part in parts:
        for node in part.members:
            if node in needed:
                part.add_output(node)
                if node in context.changed:
                    part.update_in_place(context.changed[node], node)
    return parts


def _refusals(compiled: CompiledPart, graph: fx.Graph) -> dict[fx.Node, str]:
    """The first node whose arguments the importer does not take, and all that are like it."""
    try:
        compiled.compiler().check(_native.Source.traced(compiled.part.to_json()))
    except Error as error:
        placement, blamed = compiled.part.placement, re.findall(r"in node (\w+)$", str(error), re.MULTILINE)
        ours = [node for node in graph.nodes if node in placement.part_of or node in placement.repeated]
        culprit = next((node for node in ours if [node.name] == blamed[-1:]), None)
        if culprit is None:
            raise
        reason = str(error).splitlines()[0].removeprefix("error: ").removeprefix(f"{op_name(culprit)}: ")
        return {
            node: reason for node in ours if node.target is culprit.target and _kind(node) == _kind(culprit)
        }
    return {}


def _kind(node: fx.Node) -> str:
    """Its constant arguments, and the types of the others."""

    def type_of(argument: fx.Node) -> object:
        value = argument.meta.get("val", argument.name)
        return (value.dtype, value.shape) if isinstance(value, torch.Tensor) else value

    return str(fx.node.map_arg((node.args, node.kwargs), type_of))
