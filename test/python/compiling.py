"""What the tests of `torch.compile` share."""

import copy
import os
import subprocess
import sys
import textwrap

import torch
from torch.utils._pytree import tree_leaves

from dynopt._torch import backend


def compiled(function, dynamic=True, fullgraph=True, **options):
    """Unless a test says otherwise, nothing may be left to PyTorch."""
    options = {"strict": True} | options
    return torch.compile(function, backend="dynopt", dynamic=dynamic, fullgraph=fullgraph, options=options)


def graphs():
    return list(backend._graphs.values())


def compiles():
    """For each compile so far, how many weights it packed."""
    return [packed for graph in graphs() for part in graph.parts for packed, _ in part.compiles]


def assert_like_eager(function, optimized, *arguments):
    """The same values, strides and aliases, in the results and in the arguments afterwards."""
    outcomes = []
    for each in (function, optimized):
        own = copy.deepcopy(arguments)
        torch.manual_seed(1)
        outcomes.append(tree_leaves((each(*own), own)))
    expected, actual = outcomes
    torch.testing.assert_close(actual, expected, equal_nan=True)
    assert [type(each) for each in actual] == [type(each) for each in expected]
    assert _layouts(actual) == _layouts(expected)


def _layouts(values):
    tensors = [each for each in values if isinstance(each, torch.Tensor) and each.numel()]
    storages = [each.untyped_storage().data_ptr() for each in tensors]
    return [
        (
            [stride for size, stride in zip(each.shape, each.stride(), strict=True) if size > 1],
            storages.index(storage),
        )
        for each, storage in zip(tensors, storages, strict=True)
    ]


def start_python(code, *arguments, **environment):
    command = [sys.executable, "-c", textwrap.dedent(code), *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, env=os.environ | environment, **pipes)


def output_of(process):
    try:
        out, err = process.communicate(timeout=300)
    finally:
        process.kill()
    assert process.returncode == 0, err
    return out.strip()
