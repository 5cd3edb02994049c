"""A program for several ranks in which a worker can fail."""

import numpy as np

from dist_text import Text

# Each message is too long for MPI to send before it is asked for.
TABLE = np.arange(40_000, dtype=np.float32).reshape(-1, 4)
GOOD = {"table": TABLE, "index": np.array([2, 0])}


def lookup(ranks=3):
    """The last rank looks up rows, while tables that it is yet to wait for are on their way to every rank."""
    text, last = Text(ranks), ranks - 1
    text.attributes[0].append("dyn.dims = {k = #dyn.dim<max = 8>}")
    table, index = text.input("table", ["n", 4]), text.input("index", ["k"], "i64")
    own_table, own_index = text.move(table, 0, last), text.move(index, 0, last)
    copies = text.primitive("broadcast", {0: table}, dict.fromkeys(range(1, ranks), ["n", 4]), is_async=True)
    gather = f"dyn.gather {own_table.name}[{own_index.name}] : ({own_table.type}, {own_index.type}) -> {{}}"
    found = text.move(text.compute(last, ["k", 4], "f32", gather), last, 1)
    text.give("found", 1, found)
    text.give("copy", 1, text.wait(copies)[1])
    return text
