"""Compiling ahead of the call, and loading what was compiled."""

import os
import sys
import warnings
from dataclasses import replace
from typing import Any, Unpack

from dynopt import _custom, _native
from dynopt._errors import CompileWarning, Error
from dynopt._nesting import Nesting
from dynopt._options import AHEAD, LOAD, CompileOptions, Options
from dynopt._program import Program


def compile(
    source: object,
    examples: Any = None,
    *,
    dynamic_shapes: Any = None,
    group: Any = None,
    **options: Unpack[CompileOptions],
) -> Program:
    """Compiles a program, with a copy of its weights as they are now.

    `source` is an `ExportedProgram`, a module or function, the path of a `.pt2`, `.mlir` or `.mlirbc` file,
    the bytes of one, or `dyn` text.

    A module needs `examples`: a tuple of arguments, a dict of keyword arguments, or a list of several of
    those. An axis is dynamic if it differs among them, is marked, or is named in `dims`; or else
    `dynamic_shapes` says so, as for `torch.export.export`. With a `group` of ranks, all must call this, and
    their examples are pooled.
    """
    chosen = Options.given_to(AHEAD, options)
    compiler, program, nesting = _opened(source, examples, dynamic_shapes, group, chosen)
    artifact = compiler.compile(program)
    if artifact.warnings:
        warnings.warn(artifact.warnings.rstrip(), CompileWarning, stacklevel=2)
    return Program(artifact, chosen.threads, nesting)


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


def load(path: str | os.PathLike[str], *, threads: int | None = None) -> Program:
    """Loads a `.dynx` file. It is native code: trust it as you would a shared library."""
    options = Options.given_to(LOAD, {"threads": threads})
    return Program(_native.Runner.load(path, _custom.registered()), options.threads)


def reset() -> None:
    """Forgets all that `torch.compile` has compiled, with its packed weights. The on-disk cache stays."""
    if dynamo := sys.modules.get("torch._dynamo"):
        dynamo.reset()
    if backend := sys.modules.get("dynopt._torch.backend"):
        backend.backend.reset()


def _opened(
    source: object, examples: Any, dynamic_shapes: Any, group: Any, options: Options
) -> tuple[_native.Compiler, _native.Source, Nesting | None]:
    torch = sys.modules.get("torch")
    is_exported = torch is not None and isinstance(source, torch.export.ExportedProgram)
    is_model = torch is not None and callable(source) and not is_exported
    if not is_model and any(argument is not None for argument in (examples, dynamic_shapes, group)):
        raise Error("examples, dynamic_shapes and group are only for a PyTorch module or function", "misuse")
    if not (is_model or is_exported):
        return _native.Compiler(options, _custom.registered()), _read(source), None

    from dynopt._torch import export

    if is_model:
        exported, marks = export.export(source, examples, dynamic_shapes, group, options.dims)
        options = replace(options, dims=export.merged(marks, options.dims))
    else:
        exported = export.Exported.given(source)
    return _native.Compiler(options, _custom.registered()), exported.source(), exported.nesting


def _read(source: object) -> _native.Source:
    if isinstance(source, bytes | bytearray | memoryview):
        return _native.Source.contents(bytes(source), "<bytes>")
    if isinstance(source, str) and ("\n" in source or "{" in source) and not os.path.exists(source):
        return _native.Source.contents(source.encode(), "<text>")
    if isinstance(source, str | os.PathLike):
        return _native.Source.file(source)
    kind = type(source).__name__
    raise Error(f"cannot compile {kind}: give an ExportedProgram, a module, a path or text", "misuse")
