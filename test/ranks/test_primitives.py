"""Each primitive against NumPy. One program for each number of ranks runs them all, at several shapes."""

from dataclasses import dataclass

import numpy as np
import pytest

import mpi
from dist_text import WITHIN_GROUP, Text

BETWEEN_GROUPS = {"move", "broadcast", "rdscatter", "rvscatter", "rdgather", "rvgather"}
JOINING = {"all_gather", "all_to_all", "rdgather"}
CUTTING = {"reduce_scatter", "all_to_all", "chunk", "rdscatter"}
ADDING = {"all_reduce", "reduce_scatter", "rvgather"}
DTYPES = {
    "f32": np.float32,
    "f64": np.float64,
    "i32": np.int32,
    "i64": np.int64,
    "f16": np.float16,
    "i8": np.int8,
}

# The sizes a and b of the first two axes, and the size of each rank's piece where an axis is joined.
SIZES = [
    (12, 12, [3, 3, 3, 3]),
    (7, 5, [1, 4, 2, 3]),
    (1, 1, [0, 2, 0, 1]),
    (0, 5, [2, 0, 1, 0]),
    (5, 0, [0, 0, 0, 0]),
    # Long enough for MPI to hold a message until it is asked for, and for a sum to be added in shares.
    (151, 149, [40, 1, 0, 55]),
    (2, 3, [1, 1, 1, 1]),
]


@dataclass
class Case:
    primitive: str
    sources: list
    destinations: list
    # The axis that is joined or, failing that, cut. An all_to_all cuts the other of the first two.
    axis: int = 0
    dtype: str = "f32"

    @property
    def cut(self):
        return 1 - self.axis if self.primitive == "all_to_all" else self.axis

    def operand(self, rank):
        """The name and shape of the input that a source gives."""
        shape = ["a", "b", 3]
        if self.primitive in JOINING:
            shape[self.axis] = f"n{rank}"
            return f"piece{self.axis}_{rank}", shape
        return f"{self.dtype}_{0 if self.primitive in ('chunk', 'vchunk') else rank}", shape

    def expected(self, inputs):
        """The result of each destination."""
        operands, ways = [inputs[self.operand(rank)[0]] for rank in self.sources], len(self.destinations)
        whole = operands[0]
        if self.primitive in JOINING:
            whole = np.concatenate(operands, self.axis)
        if self.primitive in ADDING:
            whole = np.sum(operands, 0, whole.dtype if whole.dtype.kind == "i" else np.float64).astype(
                whole.dtype
            )
        if self.primitive in CUTTING:
            return np.array_split(whole, ways, self.cut)
        if self.primitive in ("vchunk", "rvscatter"):
            return [whole] + [np.zeros_like(whole)] * (ways - 1)
        return [whole] * ways


def cases(ranks):
    """Groups are out of order, some leave rank 0 out, and some have a rank that is source and destination."""
    everyone, others = [*range(1, ranks), 0], list(range(ranks - 1, 0, -1))
    found = [Case("move", [1], [0]), Case("move", [0], [ranks - 1], dtype="i8")]
    for axis, group in enumerate([everyone, others] if ranks == 4 else [everyone[::-1], everyone]):
        found += [Case(primitive, group, group, axis) for primitive in sorted(WITHIN_GROUP)]
    for axis, (one, group) in enumerate([(0, others), (1, everyone)]):
        found += [
            Case(primitive, [one], group, axis) for primitive in ["broadcast", "rdscatter", "rvscatter"]
        ]
        found += [Case(primitive, group, [one], axis) for primitive in ["rdgather", "rvgather"]]
    if ranks == 2:
        found += [Case("all_reduce", everyone, everyone, dtype=dtype) for dtype in DTYPES if dtype != "f32"]
    return found


def program(ranks):
    """Rank 0 hands each source its operand, and takes every result back."""
    text, inputs, placed = Text(ranks), {}, {}
    for number, case in enumerate(cases(ranks)):
        operands, shapes, clauses = {}, {}, ""
        for rank in case.sources:
            name, shape = case.operand(rank)
            if name not in inputs:
                inputs[name] = text.input(name, shape, case.dtype)
            if (name, rank) not in placed:
                placed[name, rank] = text.move(inputs[name], 0, rank)
            operands[rank] = placed[name, rank]
        if case.primitive in JOINING:
            clauses += f"join {case.axis} "
        if case.primitive in CUTTING:
            clauses += f'cut {case.cut} of "{"ab"[case.cut]}"'
        ways = len(case.destinations)
        for position, rank in enumerate(case.destinations):
            shapes[rank] = ["a", "b", 3]
            if case.primitive in JOINING:
                # Only rank 0 knows the pieces. The others are told their sum.
                known = " + ".join(f"n{source}" for source in case.sources)
                shapes[rank][case.axis] = f"total{number}" if rank else known
            if case.primitive in CUTTING:
                shapes[rank][case.cut] = f"({'ab'[case.cut]} + {ways - 1 - position})//{ways}"
        for rank, value in text.primitive(case.primitive, operands, shapes, clauses).items():
            text.give(f"case{number}_{rank}", rank, value)
    return text


def random_inputs(text, ranks, a, b, pieces):
    random, sizes = (
        np.random.default_rng(a + b),
        {"a": a, "b": b} | {f"n{r}": pieces[r] for r in range(ranks)},
    )

    def array(value):
        shape, dtype = [sizes.get(size, size) for size in value.shape], DTYPES[value.dtype]
        if value.dtype.startswith("i"):
            return random.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape, dtype)
        return random.standard_normal(shape).astype(dtype)

    return {value.name[1:]: array(value) for value in text.inputs}


@pytest.fixture(scope="module")
def jobs():
    """What each job was given and gave back. All the primitives share one."""
    return {}


@pytest.mark.parametrize("primitive", sorted(WITHIN_GROUP | BETWEEN_GROUPS))
@pytest.mark.parametrize("ranks", [2, 3, 4])
def test_primitive(primitive, ranks, target, compile_text, jobs):
    if (ranks, target) not in jobs:
        jobs[ranks, target] = None
        text = program(ranks)
        calls = [random_inputs(text, ranks, *sizes) for sizes in SIZES]
        outcomes = mpi.run(ranks, compile_text(text, target), calls, "--named")
        jobs[ranks, target] = list(zip(calls, outcomes, strict=True))
    assert jobs[ranks, target], "the job failed in an earlier test"
    chosen = [(number, case) for number, case in enumerate(cases(ranks)) if case.primitive == primitive]
    assert chosen
    for inputs, (results, _) in jobs[ranks, target]:
        for number, case in chosen:
            given = [results[f"case{number}_{rank}"] for rank in case.destinations]
            for result, expected in zip(given, case.expected(inputs), strict=True):
                # Three float terms can be added in more than one order.
                if primitive in ADDING and len(case.sources) > 2:
                    np.testing.assert_allclose(
                        result, expected, rtol=0, atol=2e-6, strict=True, err_msg=str(case)
                    )
                else:
                    np.testing.assert_array_equal(result, expected, strict=True, err_msg=str(case))
            if primitive == "all_reduce":
                assert len({result.tobytes() for result in given}) == 1, "every rank has the same bits"
