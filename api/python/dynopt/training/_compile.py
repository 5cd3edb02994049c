"""From a model and its optimiser to a trainer."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Unpack

import torch

from dynopt import _custom, _native, _ranks
from dynopt._dims import Constraints, merged, varying_axes
from dynopt._errors import CompileWarning, Error
from dynopt._nesting import MAIN, nestings_to_json
from dynopt._options import AHEAD, CompileOptions, Options
from dynopt._program import Program
from dynopt._torch import export
from dynopt.training import _step
from dynopt.training._optimizers import Optimizer
from dynopt.training._trainer import Trainer

FOR_SEVERAL_RANKS = ("ranks", "policy", "micro_batches", "memory_limit", "inputs", "shard_optimizer")
NOT_FOR_TRAINING = ("weights_as_inputs", "state")


def compile(
    model: torch.nn.Module,
    optimizer: torch.optim.Optimizer,
    examples: Any,
    *,
    dynamic_shapes: Any = None,
    max_grad_norm: float | None = None,
    accumulate: int = 1,
    **options: Unpack[CompileOptions],
) -> Trainer:
    """Compiles the forward pass, the backward pass and the optimizer's update as one program.

    The model returns its loss, or something with a `.loss`. `examples`, `dynamic_shapes` and the options are
    as for `dynopt.compile`. Gradients are clipped to `max_grad_norm`, and every `accumulate` steps make one
    update, with the mean of their gradients. Under `mpirun`, every rank must call this, and all start from
    the values that rank 0 has.
    """
    chosen = Options.given_to(AHEAD, options)
    _check(model, max_grad_norm, accumulate, options)
    ranks = _ranks.joined(chosen.timeout)
    given = _for_ranks(options, ranks.count if ranks else 1)
    # Other policies need the whole batch, so the trainer joins the ranks' own.
    is_local = given.get("inputs") == "local"
    joins_batches = is_local and bool(
        given.get("policy") in ("tensor", "pipeline") or given.get("shard_optimizer")
    )
    compiling = Options.given_to(AHEAD, given | {"seed": 0} | ({"inputs": "whole"} if joins_batches else {}))

    with _ranks.together(ranks):
        wrapped = Optimizer(optimizer, model)
    batch: list[str] = []
    if is_local and dynamic_shapes is None:
        axes, batch = _local_axes(model, examples, ranks)
        compiling = replace(compiling, dims=merged(axes, compiling.dims))
    contents = b""
    if ranks is None or ranks.rank == 0:
        with _ranks.together(ranks):
            recipe = _step.Recipe(max_grad_norm, accumulate)
            contents = _artifact(model, wrapped, examples, dynamic_shapes, batch, recipe, compiling).bytes()
    contents = _ranks.from_each(ranks, contents, is_patient=True)[0]
    program = Program(_native.Artifact.from_bytes(contents), chosen.threads)
    seed = torch.initial_seed() if chosen.seed is None else chosen.seed
    return Trainer(program, model, wrapped, ranks, accumulate, seed, joins_batches)


def _check(model: object, max_grad_norm: object, accumulate: object, options: Mapping[str, Any]) -> None:
    if not isinstance(model, torch.nn.Module):
        raise Error(f"only a torch.nn.Module can be trained, not {type(model).__name__}", "misuse")
    if not (max_grad_norm is None or (isinstance(max_grad_norm, int | float) and max_grad_norm > 0)):
        raise Error(f"max_grad_norm must be None or above 0, not {max_grad_norm!r}", "invalid_option")
    if type(accumulate) is not int or accumulate < 1:
        raise Error(
            f"accumulate must be a whole number of steps from 1, not {accumulate!r}", "invalid_option"
        )
    for name in NOT_FOR_TRAINING:
        if options.get(name):
            raise Error(f"option {name!r} is not for training", "invalid_option")


def _for_ranks(options: Mapping[str, Any], count: int) -> dict[str, Any]:
    """The same script runs alone, where the options for several ranks mean nothing."""
    if (wanted := options.get("ranks")) not in (None, count):
        raise Error(f"ranks is {wanted}, but this job has {count}: start it with mpirun -n {wanted}", "ranks")
    if count > 1:
        return {**options, "ranks": count}
    return {name: value for name, value in options.items() if name not in FOR_SEVERAL_RANKS}


def _local_axes(
    model: torch.nn.Module, examples: Any, ranks: _native.Ranks | None
) -> tuple[Constraints, list[str]]:
    """The batch and the axes that differ among all the ranks' examples, and the inputs that have the batch.

    Once those are known to be as long, `mask.view(len(ids), -1)` has a size even if the batch is empty.
    """
    with _ranks.together(ranks):
        listed = examples if isinstance(examples, list) else [examples]
        own = [export.Example(model.forward, example) for example in listed]
    seen = [
        shapes
        for each in _ranks.values_from_each(ranks, [it.shapes() for it in own], True)
        for shapes in each
    ]
    axes = varying_axes(seen)
    tensors = [name for name, leaf in own[0].leaves.items() if isinstance(leaf, torch.Tensor) and leaf.dim()]
    batch = [name for name in tensors if all(shapes[name][0] == shapes[tensors[0]][0] for shapes in seen)]
    for name in batch:
        axes[name].append(0)
    return {f"{name}[{axis}]": "dynamic" for name in tensors for axis in axes[name]}, batch


def _traced(
    model: torch.nn.Module,
    optimizer: Optimizer,
    examples: Any,
    dynamic_shapes: Any,
    batch: list[str],
    recipe: _step.Recipe,
    dims: Constraints,
) -> tuple[_native.Source, Constraints]:
    with torch.enable_grad():
        forward, marks = export.export(model, examples, dynamic_shapes, None, dims, _step.loss_of, batch)
    step = _step.trace(forward, model, optimizer, recipe)
    return step.source().with_nesting(nestings_to_json({MAIN: step.nesting})), marks


def _artifact(
    model: torch.nn.Module,
    optimizer: Optimizer,
    examples: Any,
    dynamic_shapes: Any,
    batch: list[str],
    recipe: _step.Recipe,
    options: Options,
) -> _native.Artifact:
    source, marks = _traced(model, optimizer, examples, dynamic_shapes, batch, recipe, options.dims)
    compiler = _native.Compiler(replace(options, dims=merged(marks, options.dims)), _custom.registered())
    artifact = compiler.compile(source)
    if artifact.warnings:
        warnings.warn(artifact.warnings.rstrip(), CompileWarning, stacklevel=3)
    return artifact
