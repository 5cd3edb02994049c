"""A matrix product and flash attention as they are usually written in Triton, compiled to PTX with no GPU."""

from typing import Any

import triton
import triton.language as tl
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from gpu.stand_in import Kernel

WARP = 32
LOG2_E = 1.4426950408889634
# Triton specialises a kernel on which of its integer arguments are multiples of this.
SPECIALISED_MULTIPLE = 16


@triton.jit
def product(
    left: tl.tensor,
    right: tl.tensor,
    result: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    depth: tl.tensor,
    tile_rows: tl.constexpr,
    tile_columns: tl.constexpr,
    tile_depth: tl.constexpr,
    sum_type: tl.constexpr,
) -> None:
    # Blocks that run together cover 8 rows of tiles, so that they share their operands in the cache.
    band, within = tl.program_id(0) // (8 * tl.cdiv(columns, tile_columns)), tl.program_id(0)
    within %= 8 * tl.cdiv(columns, tile_columns)
    height = min(tl.cdiv(rows, tile_rows) - band * 8, 8)
    row = (band * 8 + within % height) * tile_rows + tl.arange(0, tile_rows)
    column = within // height * tile_columns + tl.arange(0, tile_columns)
    step = tl.arange(0, tile_depth)

    left += (row % rows)[:, None] * depth + step[None, :]
    right += step[:, None] * columns + (column % columns)[None, :]
    sums = tl.zeros((tile_rows, tile_columns), sum_type)
    for start in range(0, depth, tile_depth):
        a = tl.load(left, mask=step[None, :] < depth - start, other=0)
        b = tl.load(right, mask=step[:, None] < depth - start, other=0)
        sums = tl.dot(a, b, sums, out_dtype=sum_type)
        left += tile_depth
        right += tile_depth * columns
    inside = (row[:, None] < rows) & (column[None, :] < columns)
    tl.store(result + row[:, None] * columns + column[None, :], sums, mask=inside)


@triton.jit
def attend_to(
    state: tl.tuple,
    queries: tl.tensor,
    keys: tl.tensor,
    values: tl.tensor,
    row: tl.tensor,
    start: tl.tensor,
    end: tl.tensor,
    scale: tl.tensor,
    tile_keys: tl.constexpr,
    size: tl.constexpr,
    is_diagonal: tl.constexpr,
) -> tuple[tl.tensor, ...]:
    peak, weight, sums = state
    for first in range(start, end, tile_keys):
        column = first + tl.arange(0, tile_keys)
        place = column[:, None] * size + tl.arange(0, size)[None, :]
        scores = tl.dot(queries, tl.trans(tl.load(keys + place)))
        if is_diagonal:
            scores = tl.where(row[:, None] >= column[None, :], scores, -1e6)
        new_peak = tl.maximum(peak, tl.max(scores, 1) * scale)
        shares = tl.exp2(scores * scale - new_peak[:, None])
        factor = tl.exp2(peak - new_peak)
        weight = weight * factor + tl.sum(shares, 1)
        sums = tl.dot(shares.to(queries.dtype), tl.load(values + place), sums * factor[:, None])
        peak = new_peak
    return peak, weight, sums


@triton.jit
def causal_attention(
    query: tl.tensor,
    key: tl.tensor,
    value: tl.tensor,
    result: tl.tensor,
    length: tl.tensor,
    tile_queries: tl.constexpr,
    tile_keys: tl.constexpr,
    size: tl.constexpr,
    scale: tl.constexpr,
) -> None:
    first, head = tl.program_id(0) * tile_queries, tl.program_id(1) * length * size
    row = first + tl.arange(0, tile_queries)
    place = head + row[:, None] * size + tl.arange(0, size)[None, :]
    queries, keys, values = tl.load(query + place), key + head, value + head
    peak = tl.full((tile_queries,), float("-inf"), tl.float32)
    state = (peak, tl.zeros((tile_queries,), tl.float32), tl.zeros((tile_queries, size), tl.float32))
    state = attend_to(state, queries, keys, values, row, 0, first, scale, tile_keys, size, False)
    end = first + tile_queries
    _, weight, sums = attend_to(state, queries, keys, values, row, first, end, scale, tile_keys, size, True)
    tl.store(result + place, sums / weight[:, None])


def _compile(
    kernel: Any, tensors: list[str], sizes: list[int], constants: list[object], grid: tuple[int, int]
) -> Kernel:
    types = [f"*{name}" for name in tensors] + ["i32"] * len(sizes) + ["constexpr"] * len(constants)
    multiples = [True] * len(tensors) + [size % SPECIALISED_MULTIPLE == 0 for size in sizes]
    source = ASTSource(
        kernel,
        dict(zip(kernel.arg_names, types, strict=True)),
        dict(zip(kernel.arg_names[len(multiples) :], constants, strict=True)),
        {(at,): [["tt.divisibility", SPECIALISED_MULTIPLE]] for at, holds in enumerate(multiples) if holds},
    )
    built = triton.compile(source, GPUTarget("cuda", 80, WARP), {"num_warps": 4, "num_stages": 3})
    threads = WARP * built.metadata.num_warps
    return Kernel(built.name, built.asm["ptx"], grid, threads, built.metadata.shared, sizes)


def compile_product(operands: str, result: str, sizes: list[int], tile: list[int]) -> Kernel:
    """Types have Triton's names, such as `bf16`. Sizes and the tile are rows, columns and depth."""
    blocks = triton.cdiv(sizes[0], tile[0]) * triton.cdiv(sizes[1], tile[1])
    sum_type = tl.int32 if operands == "i8" else tl.float32
    return _compile(product, [operands, operands, result], sizes, [*tile, sum_type], (blocks, 1))


def compile_attention(element: str, heads: int, length: int, size: int, tile: list[int]) -> Kernel:
    """The tile is queries and keys, and the length is a multiple of both."""
    constants: list[object] = [*tile, size, LOG2_E / size**0.5]
    return _compile(causal_attention, [element] * 4, [length], constants, (length // tile[0], heads))
