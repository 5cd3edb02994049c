"""Exports a model, compiles it, and compares calls of the artifact with eager PyTorch."""

import copy
import inspect
from pathlib import Path

import numpy as np
import torch
from torch.utils import _pytree as pytree

import binaries
from accuracy import mismatch

ANY = torch.export.Dim.DYNAMIC


class Function(torch.nn.Module):
    """A function as a module whose `forward` has the same argument names."""

    def __init__(self, function):
        super().__init__()
        self.forward = function


def save(model, example, dynamic, path, decomposed=False):
    model = copy.deepcopy(model) if isinstance(model, torch.nn.Module) else Function(model)
    with torch.no_grad():
        program = torch.export.export(model, copy.deepcopy(example), dynamic_shapes=dynamic)
        torch.export.save(program.run_decompositions() if decomposed else program, path)
    return path


def named_inputs(model, arguments):
    """Each leaf, under its argument's name and its keys."""
    bound = inspect.signature(getattr(model, "forward", model)).bind(*arguments).arguments
    leaves = pytree.tree_leaves_with_path(dict(bound))
    return {"_".join(map(key_text, path)): np.asarray(leaf) for path, leaf in leaves if leaf is not None}


def key_text(key):
    return str(key.idx if isinstance(key, pytree.SequenceKey) else key.key)


class Compiled:
    def __init__(self, model, artifact: Path, gpu_artifact: Path | None = None):
        self.model, self.artifact, self.gpu_artifact = model, artifact, gpu_artifact

    def run(self, *calls):
        """The results of each call, made in one process so that state carries over."""
        folder, options = self.artifact.parent, []
        for number, arguments in enumerate(calls):
            np.savez(folder / f"{number}.in.npz", **named_inputs(self.model, arguments))
            options += ["--then"] * (number > 0)
            options += ["--input", folder / f"{number}.in.npz", "--output", folder / f"{number}.out.npz"]
        binaries.run("dynrun", self.artifact, *options)
        return [dict(np.load(folder / f"{number}.out.npz")) for number in range(len(calls))]

    def check(self, *calls):
        if self.gpu_artifact:
            Compiled(self.model, self.gpu_artifact).check(*calls)
        model = copy.deepcopy(self.model)
        for number, (arguments, actual) in enumerate(zip(calls, self.run(*calls), strict=True)):
            with torch.no_grad():
                leaves = pytree.tree_leaves(model(*copy.deepcopy(arguments)))
            leaves = [
                np.array(leaf.numpy() if torch.is_tensor(leaf) else leaf)
                for leaf in leaves
                if leaf is not None
            ]
            expected = {f"out{position}": leaf for position, leaf in enumerate(leaves)}
            assert (why := mismatch(actual, expected)) is None, f"call {number}: {why}"
