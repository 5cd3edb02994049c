"""Compiles a tensor program once, and runs it at every shape that its constraints allow.

    model = torch.compile(model, backend="dynopt")

Importing this package does not import PyTorch, and `load` needs only NumPy.
"""

from dynopt import generation
from dynopt._compile import compile, explain, load, reset
from dynopt._custom import custom_op
from dynopt._dims import Constraint, infer_dims, mark
from dynopt._entry import TensorType
from dynopt._errors import CompileWarning, Error, FallbackWarning
from dynopt._inspect import Description, inspect
from dynopt._native import VERSION
from dynopt._options import list_options
from dynopt._program import Program
from dynopt._ranks import rank, rank_count
from dynopt._results import Results

__version__ = VERSION
__all__ = [
    "CompileWarning",
    "Constraint",
    "Description",
    "Error",
    "FallbackWarning",
    "Program",
    "Results",
    "TensorType",
    "compile",
    "custom_op",
    "explain",
    "generation",
    "infer_dims",
    "inspect",
    "list_options",
    "load",
    "mark",
    "rank",
    "rank_count",
    "reset",
]
