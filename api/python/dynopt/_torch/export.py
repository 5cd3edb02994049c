"""Traces a module or function, from its example inputs."""

import contextlib
import inspect
import os
import re
import sys
import traceback
import warnings
from collections.abc import Callable, Collection, Sequence
from typing import Any

import torch
from torch.export import Dim
from torch.fx.experimental.symbolic_shapes import GuardOnDataDependentSymNode

from dynopt._dims import Constraint, Constraints, gather, merged
from dynopt._errors import CompileWarning, Error
from dynopt._nesting import Kind, Nesting, Node, Path
from dynopt._torch.examples import Example, dynamic_axes, sizes_to_trace
from dynopt._torch.exported import Exported, without_transforms
from dynopt._torch.guards import GuardFilter
from dynopt._torch.structure import Describer

TORCH = os.path.dirname(torch.__file__) + os.sep
DYNOPT = os.path.dirname(os.path.dirname(__file__)) + os.sep


class Flattened(torch.nn.Module):
    """The model as a function from tensors and numbers to tensors and numbers, which PyTorch can export."""

    ROOT = "model"

    def __init__(self, model: Callable[..., Any], call: Callable[..., tuple[Any, ...]]):
        super().__init__()
        self.model, self.call = model, call

    # The importer finds a guard's input by this name and a position.
    def forward(self, *flat_args: Any) -> tuple[Any, ...]:
        return self.call(self.model, flat_args)


class _IntArgument(torch.SymInt):
    """A dynamic int for which the model's `isinstance(k, int)` is true, as it is when the model runs."""

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(self) if sys._getframe(1).f_code.co_filename.startswith((TORCH, DYNOPT)) else int


class _Call:
    """Rebuilds the arguments, calls the model, and takes apart what it returns and what it has changed."""

    def __init__(self, example: Example, loss_of: Callable[[Any], Any] | None, batch: Collection[str]):
        self.example, self.guards, self.loss_of, self.batch = example, GuardFilter(), loss_of, batch
        self.outcome = Node(Kind.TUPLE)
        self.axes_read: list[list[int]] = []

    def run(self, model: Callable[..., Any], leaves: Sequence[Any]) -> tuple[Any, ...]:
        example, before = self.example, Describer()
        batch = [leaf for name, leaf in zip(example.leaves, leaves, strict=True) if name in self.batch]
        for other in batch[1:]:
            torch._check(other.shape[0] == batch[0].shape[0])
        self.guards.watch()
        rest = (_IntArgument(each.node) if isinstance(each, torch.SymInt) else each for each in leaves)
        nodes = dict(zip(example.parameters.keys, example.parameters.children, strict=True))
        given = {name: nodes[name].build(rest, {}) for name in example.given}
        for name, value in given.items():
            before.describe(value, (name,))
        unchanged = {path: _described(each, path, before) for path, each in before.objects.items()}
        count = len(example.bound.args)
        result = model(*list(given.values())[:count], **dict(list(given.items())[count:]))
        result = self.loss_of(result) if self.loss_of else result

        after = Describer(is_result=True, arguments=before)
        children = [after.describe(result, ("the result",))]
        returned = list(after.objects.values())
        for path, each in before.objects.items():
            if (
                not any(each is other for other in returned)
                and _described(each, path, before) != unchanged[path]
            ):
                children.append(after.describe(each, path))
        self.outcome = Node(Kind.TUPLE, tuple(range(len(children))), tuple(children))
        # Being outputs keeps the tensors whose sizes were read in the graph.
        self.axes_read = [sorted(axes) for _, axes in self.guards.read.values()]
        return (*after.leaves, *(tensor for tensor, _ in self.guards.read.values()))


def _described(argument: object, path: Path, before: Describer) -> dict[str, Any]:
    """Something that differs once the model has set an attribute of an argument."""
    return Describer(arguments=before).describe(argument, path).to_json()


def export(
    model: Any,
    examples: object,
    dynamic_shapes: Any,
    group: Any,
    dims: Constraints,
    loss_of: Callable[[Any], Any] | None = None,
    batch: Collection[str] = (),
) -> tuple[Exported, Constraints]:
    """The export, and the constraints marked on the examples. Every rank exports at the same sizes.

    For training, `loss_of` picks the one result to keep, and the inputs in `batch` share their first axis.
    """
    forward = model.forward if isinstance(model, torch.nn.Module) else model
    listed = examples if isinstance(examples, list) else [examples] * (examples is not None)
    report: Any
    try:
        own = [Example(forward, example) for example in listed]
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

    dynamic = dynamic_axes(seen, merged(marks, dims))
    sizes = seen[0] if dynamic_shapes is not None else sizes_to_trace(seen, dynamic)
    leaves, specs = [], list[Any]()
    for name, leaf in own[0].leaves.items():
        axes = dynamic.get(name)
        if isinstance(leaf, torch.Tensor):
            leaves.append(leaf.detach() if leaf.shape == sizes[name] else leaf.new_zeros(sizes[name]))
            specs.append(dict.fromkeys(axes, Dim.DYNAMIC) if axes else None)
        else:
            leaves.append(sizes[name][0] if axes else leaf)
            specs.append(Dim.DYNAMIC if axes else None)
    if dynamic_shapes is not None:
        specs = own[0].flat_shapes(forward, dynamic_shapes)
    if not loss_of:
        _warn_of_training(model)
    return _trace(model, _Call(own[0], loss_of, batch), leaves, specs), marks


def _trace(model: Any, call: _Call, leaves: list[Any], specs: list[Any]) -> Exported:
    example = call.example
    shapes = {"flat_args": tuple(specs)} if leaves else None
    try:
        with call.guards, warnings.catch_warnings():
            # PyTorch says this of its own recurrent layers.
            warnings.filterwarnings(
                "ignore", r"The tensor attributes? (\S+\._flat_weights\S+ )+w\w+ assigned"
            )
            program = torch.export.export(Flattened(model, call.run), tuple(leaves), dynamic_shapes=shapes)
            program = without_transforms(program)
    except (Error, MemoryError):
        raise
    except Exception as error:
        raise _untraceable(error, list(example.leaves)) from error
    paths = example.parameters.leaf_paths(), [path[1:] for path in call.outcome.leaf_paths()]
    return Exported(program, Nesting(example.parameters, call.outcome), paths, Flattened.ROOT, call.axes_read)


def _untraceable(error: Exception, names: list[str]) -> Error:
    """Says why the export failed and what to do, with our names for the inputs."""
    said = re.sub(
        r"(?:L\['flat_args'\]\[|flat_args_)(\d+)\]?", lambda found: names[int(found[1])], str(error)
    )
    frames = traceback.extract_tb(error.__traceback__)
    ours = TORCH, DYNOPT, "<", contextlib.__file__
    own = [frame for frame in frames if not frame.filename.startswith(ours)]
    place = f" at {own[-1].filename}:{own[-1].lineno}" if own else ""
    if isinstance(error, GuardOnDataDependentSymNode):
        cause = f"its code branches on a tensor's values{place}"
        remedy = "use torch.cond or torch.where, or state the condition with torch._check"
    elif "onstraints violated" in said or "specialized" in said:
        reasons = re.findall(r"^ +- (.*)", said, re.MULTILINE) or [said]
        reasons = [reason.partition(" If you're using")[0] for reason in reasons]
        cause = "its code does not allow every size that the examples or dims do: " + " ".join(reasons)
        remedy = "give that axis one size, or keep it from becoming a Python number, as in range() and len()"
    else:
        cause = f"{type(error).__name__}{place}: {said.strip()}"
        remedy = "check that the model runs on the example, and change the code that PyTorch cannot trace"
    other = "torch.compile(model, backend='dynopt') runs such code in Python"
    return Error(
        f"torch.export cannot trace the model: {cause}\nTo compile it, {remedy}. Or else {other}.",
        "unsupported",
    )


def _warn_of_training(model: Any) -> None:
    """Only where the mode matters, since a module starts out in training mode."""
    owner = getattr(model, "__self__", model)
    for name, module in owner.named_modules() if isinstance(owner, torch.nn.Module) else ():
        forward = getattr(inspect.unwrap(type(module).forward), "__code__", None)
        if getattr(forward, "co_filename", "").startswith(TORCH):
            # Dropout that does anything is an error, or has been asked for with a seed.
            depends_on_mode = getattr(module, "track_running_stats", False)
        else:
            depends_on_mode = "training" in getattr(forward, "co_names", ())
        if module.training and depends_on_mode:
            which = f"{name} ({type(module).__name__})" if name else type(module).__name__
            message = (
                f"the model is in training mode, which changes {which}: for inference, call model.eval()"
            )
            return warnings.warn(message, CompileWarning, stacklevel=6)
