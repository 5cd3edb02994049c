"""Compiling ahead of the call, and loading what was compiled."""

import os
import sys
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Unpack

from dynopt import _custom, _native, _ranks
from dynopt._dims import Constraints, merged
from dynopt._errors import CompileWarning, Error
from dynopt._nesting import MAIN, Nesting, Nestings, nestings_to_json
from dynopt._options import AHEAD, LOAD, CompileOptions, Options
from dynopt._program import Program


def compile(
    source: object,
    examples: Any = None,
    *,
    dynamic_shapes: Any = None,
    group: Any = None,
    notes: str | None = None,
    **options: Unpack[CompileOptions],
) -> Program:
    """Compiles a program, with a copy of its weights as they are now.

    `source` is an `ExportedProgram`, a module or function, the path of a `.pt2`, `.onnx`, `.mlir` or
    `.mlirbc` file, the bytes of one, or `dyn` text.

    A module needs `examples`: a tuple of arguments, a dict of keyword arguments, or a list of several of
    those. An axis is dynamic if it differs among them, is marked, or is named in `dims`; or else
    `dynamic_shapes` says so, as for `torch.export.export`. With a `group` of ranks, all must call this, and
    their examples are pooled.

    A dict of sources gives a program with an entry for each. `examples` and `dynamic_shapes` are then dicts
    with the same keys. `notes` is any text, which the artifact keeps.
    """
    chosen = Options.given_to(AHEAD, options)
    if not isinstance(notes, str | None):
        raise Error(f"notes must be a string, not {type(notes).__name__}", "misuse")
    compiler, program, nestings = _opened(source, examples, dynamic_shapes, group, chosen)
    artifact = compiler.compile(program if notes is None else program.with_notes(notes))
    if artifact.warnings:
        warnings.warn(artifact.warnings.rstrip(), CompileWarning, stacklevel=2)
    return Program(artifact, chosen.threads, nestings, chosen.timeout)


def explain(
    source: object = None,
    examples: Any = None,
    *,
    dynamic_shapes: Any = None,
    group: Any = None,
    **options: Unpack[CompileOptions],
) -> str:
    """The dims, remaining checks, kernels and memory of what `compile` would make of the same arguments.

    With no arguments: the same for each graph that `torch.compile` now holds, and what runs in PyTorch.
    """
    if source is None:
        backend = sys.modules.get("dynopt._torch.backend")
        return (backend and backend.explain()) or "torch.compile has compiled nothing with dynopt.\n"
    compiler, program, _ = _opened(source, examples, dynamic_shapes, group, Options.given_to(AHEAD, options))
    return compiler.explain(program)


def load(
    path: str | os.PathLike[str], *, threads: int | None = None, timeout: float | None = None
) -> Program:
    """Loads a `.dynx` file. It is native code: trust it as you would a shared library.

    If it is for several ranks, all of them must call this.
    """
    options, ops = Options.given_to(LOAD, {"threads": threads, "timeout": timeout}), _custom.registered()
    runner = _ranks.load_part(lambda: _native.Runner.load(path, ops), lambda on: on.load(path, ops), timeout)
    return Program(runner, options.threads)


def reset() -> None:
    """Forgets all that `torch.compile` has compiled, with its packed weights. The on-disk cache stays."""
    if dynamo := sys.modules.get("torch._dynamo"):
        dynamo.reset()
    if backend := sys.modules.get("dynopt._torch.backend"):
        backend.backend.reset()


def _opened(
    source: object, examples: Any, dynamic_shapes: Any, group: Any, options: Options
) -> tuple[_native.Compiler, _native.Source, Nestings]:
    if isinstance(source, Mapping):
        for what, given in {"examples": examples, "dynamic_shapes": dynamic_shapes}.items():
            if not (given is None or (isinstance(given, Mapping) and given.keys() <= source.keys())):
                raise Error(f"{what} must be a dict with keys among the entries, {list(source)}", "misuse")
        parts = {
            str(name): (each, (examples or {}).get(name), (dynamic_shapes or {}).get(name))
            for name, each in source.items()
        }
    else:
        parts = {MAIN: (source, examples, dynamic_shapes)}
    sources, nestings, dims = [], dict[str, Nesting](), dict(options.dims)
    for name, part in parts.items():
        own_dims = {key.removeprefix(f"{name}:"): each for key, each in options.dims.items()}
        program, nesting, marks = _entry(*part, group, own_dims)
        sources.append((name, program))
        nestings |= {name: nesting} if nesting else {}
        if marks:
            prefix = f"{name}:" if isinstance(source, Mapping) else ""
            dims = merged({prefix + key: marks[key] for key in marks}, dims)
    program = _native.Source.entries(sources) if isinstance(source, Mapping) else sources[0][1]
    if nestings:
        program = program.with_nesting(nestings_to_json(nestings))
    return _native.Compiler(replace(options, dims=dims), _custom.registered()), program, nestings


def _entry(
    source: object, examples: Any, dynamic_shapes: Any, group: Any, dims: Constraints
) -> tuple[_native.Source, Nesting | None, Constraints]:
    """One program, with the constraints that are marked on its examples."""
    torch, traced = sys.modules.get("torch"), sys.modules.get("dynopt._torch.exported")
    is_exported = torch is not None and isinstance(source, torch.export.ExportedProgram)
    is_model = torch is not None and callable(source) and not is_exported
    if not is_model and any(argument is not None for argument in (examples, dynamic_shapes, group)):
        raise Error("examples, dynamic_shapes and group are only for a PyTorch module or function", "misuse")
    if traced and isinstance(source, traced.Exported):
        return source.source(), source.nesting, {}
    if not (is_model or is_exported):
        return _read(source), None, {}

    from dynopt._torch import export

    if is_model:
        exported, marks = export.export(source, examples, dynamic_shapes, group, dims)
    else:
        exported, marks = export.Exported.given(source), {}
    return exported.source(), exported.nesting, marks


def _read(source: object) -> _native.Source:
    if isinstance(source, bytes | bytearray | memoryview):
        return _native.Source.contents(bytes(source), "<bytes>")
    if isinstance(source, str) and ("\n" in source or "{" in source) and not os.path.exists(source):
        return _native.Source.contents(source.encode(), "<text>")
    if isinstance(source, str | os.PathLike):
        return _native.Source.file(source)
    kind = type(source).__name__
    raise Error(f"cannot compile {kind}: give an ExportedProgram, a module, a path or text", "misuse")
