"""The compiler's options, for type checkers. scripts/generate_docs.py writes this file."""

from collections.abc import Collection, Mapping
from typing import TypedDict

from dynopt._dims import Constraint


class CompilerKeywords(TypedDict, total=False):
    target: str
    cpu: str
    products: str
    quantize: str
    keep_float: Collection[str]
    dims: Mapping[str, str | Constraint]
    assume: Collection[str]
    state: Mapping[str, str | Constraint]
    padding: str
    weights_as_inputs: bool
    ignore_size_one_guards: bool
    seed: int | None
    ranks: int | None
    policy: str
    micro_batches: int | None
    inputs: str
    shard_optimizer: bool
    memory_limit: int | str | None
