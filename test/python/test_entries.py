"""Several entries in one artifact, and sessions with state of their own."""

import copy
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch import nn

import dynopt


class Encode(nn.Module):
    def __init__(self, shared):
        super().__init__()
        self.shared = shared

    def forward(self, source):
        memory = self.shared(source)
        return {"new_memory": memory, "present": memory[:, :0]}


class Decode(nn.Module):
    def __init__(self, shared):
        super().__init__()
        self.under_another_name = shared

    def forward(self, x, memory, past):
        present = torch.cat([past, self.under_another_name(x)], 1)
        return {"y": present.sum(1) * memory.mean(1), "present": present}


def rows(batch, count):
    return torch.randn(batch, count, 256)


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    shared, path = nn.Linear(256, 256).requires_grad_(False), tmp_path_factory.mktemp("entries") / "pair.dynx"
    program = dynopt.compile(
        {"encode": Encode(shared), "decode": Decode(shared)},
        {
            "encode": [rows(2, 3), rows(4, 5)],
            "decode": [(rows(2, 3), rows(2, 4), rows(2, 5)), (rows(3, 6), rows(3, 7), rows(3, 8))],
        },
        state={"memory": "new_memory", "past": "present"},
        dims={"decode:memory[1]": "max(30)"},
        notes='{"end": "\u00e9"}',
        cache=False,
    )
    program.save(path)
    return shared, program, path


def converse(shared, program, batch):
    source, past = rows(batch, 9), rows(batch, 0)
    assert program.entry("encode")(source) is None
    for count in (4, 1, 1):
        x = rows(batch, count)
        expected, past = Decode(shared)(x, shared(source), past).values()
        torch.testing.assert_close(program.entry("decode")(x)["y"], expected, rtol=1e-4, atol=1e-4)


def test_entries_share_state_and_one_copy_of_the_weights(pair):
    shared, program, path = pair
    assert path.stat().st_size < 1.5 * shared.weight.nbytes
    for each in program.new_session(), dynopt.load(path):
        assert (each.entries, each.notes) == (("encode", "decode"), '{"end": "\u00e9"}')
        assert [given.name for given in each.entry("decode").inputs] == ["x"]
        for batch in (2, 5, 1):
            converse(shared, each, batch)
        assert copy.copy(each.entry("decode"))(rows(1, 2))["y"].shape == (1, 256)
        assert each.state("past").shape == (1, 6, 256)


def test_each_session_has_state_of_its_own(pair):
    shared, program, _ = pair
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda batch: converse(shared, program.new_session(), batch), range(1, 9)))
    assert program.state("past").size == 0


def test_misuse_is_named(pair):
    program = pair[1].new_session()
    with pytest.raises(dynopt.Error, match="no entry called 'step'; it has encode, decode"):
        program.entry("step")
    with pytest.raises(dynopt.Error, match=r"state memory\[0\]"):
        program.entry("decode")(rows(2, 1))
    with pytest.raises(dynopt.Error, match=r"state memory\[1\] would become 31, but its max is 30"):
        program(rows(2, 31))
    with pytest.raises(dynopt.Error, match="examples must be a dict with keys among the entries"):
        dynopt.compile({"a": torch.relu}, torch.ones(2))
    with pytest.raises(dynopt.Error, match="cannot name an entry"):
        dynopt.compile({"a b": torch.relu}, {"a b": torch.ones(2)})


class Counter(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("total", torch.ones(3))

    def forward(self, x, adds):
        return self.total.add_(x).sum() if adds else self.total * x


def test_a_buffer_that_one_entry_changes_is_state_in_all():
    model, x = Counter(), torch.full((3,), 2.0)
    exports = {name: torch.export.export(model, (x, name == "add")) for name in ("read", "add")}
    program = dynopt.compile(exports)
    assert program.entry("add")(x, True) == 9
    np.testing.assert_array_equal(program(x, False), [6, 6, 6])
