"""Packed weights are never stale, and changing ones do not cost a compile at every step."""

import copy
import gc
import os
import weakref

import numpy as np
import pytest
import torch

from compiling import compiled, compiles, graphs
from dynopt import _native
from dynopt._torch import weights


def network():
    return torch.nn.Sequential(torch.nn.Linear(128, 96), torch.nn.ReLU(), torch.nn.Linear(96, 3))


def check(model, optimized, calls=1):
    for rows in range(2, 2 + calls):
        x = torch.randn(rows, 128)
        with torch.no_grad():
            torch.testing.assert_close(optimized(x), model(x))


def optimiser_step(model):
    model(torch.randn(4, 128)).square().sum().backward()
    torch.optim.SGD(model.parameters(), lr=0.01, fused=True).step()


def one_element(model):
    model[0].weight.data[48] += 1


def through_an_old_view(model):
    model.view[48] += 1


def set_data(model):
    model[0].weight.data = torch.randn(96, 128) / 10


CHANGES = {
    "numpy": through_an_old_view,
    "load_state_dict": lambda model: model.load_state_dict(network().state_dict()),
    "assign": lambda model: model.load_state_dict(network().state_dict(), assign=True),
    "optimiser": optimiser_step,
    "data": set_data,
    "data.mul_": lambda model: model[0].weight.data.mul_(0.5),
    "data.copy_ of a bias": lambda model: model[2].bias.data.copy_(torch.randn(3)),
    "one row": one_element,
}


@pytest.fixture(scope="module")
def tracks_pages():
    weight = torch.zeros(1 << 16)
    return _native.Watch([(weight.data_ptr(), weight.nbytes)]).unchanged() == [0]


def test_every_change_is_seen_at_once(tracks_pages, monkeypatch):
    monkeypatch.setattr(weights, "PATIENCE_GROWTH", 1)
    model = network()
    model.view = model[0].weight.detach().numpy()
    optimized = compiled(model)
    check(model, optimized, calls=2)
    assert compiles() == [4 if tracks_pages else 0]
    for done, change in enumerate(CHANGES.values(), 1):
        change(model)
        check(model, optimized, calls=5)
        assert compiles() == ([4, 0] + [4] * done if tracks_pages else [0]), (
            "new values are packed once they last"
        )


def test_instances_keep_their_own_weights_and_take_them_along():
    models = [network() for _ in range(2)]
    optimized = [compiled(model) for model in models]
    for _ in range(6):
        for pair in zip(models, optimized, strict=True):
            check(*pair)
    assert len(compiles()) <= 3
    weight = weakref.ref(models[1][0].weight.untyped_storage())
    del models, optimized, pair
    gc.collect()
    assert weight() is None


def test_weights_that_keep_changing_are_inputs():
    model = network()
    optimized = compiled(model)
    for _ in range(40):
        check(model, optimized)
        model[0].weight.data.mul_(0.99)
    assert len(compiles()) <= 2


def test_the_rest_stay_packed_while_one_keeps_changing(tracks_pages):
    model = network()
    optimized = compiled(model)
    for _ in range(20):
        check(model, optimized)
        model[2].weight.data.add_(0.01)
    assert compiles() == ([4, 0, 3] if tracks_pages else [0])


def test_a_second_graph_does_not_hide_a_write_from_the_first():
    model = network()

    def negated(x):
        return -model(x)

    first, second = compiled(model), compiled(negated)
    check(model, first)
    one_element(model)
    check(negated, second)
    check(model, first)


@pytest.mark.parametrize("is_shared", [True, False])
def test_a_forked_child_and_its_parent(is_shared):
    model = network().share_memory() if is_shared else network()
    optimized, x = compiled(model), torch.randn(2, 128)
    with torch.no_grad():
        before = optimized(x)
        changed = copy.deepcopy(model)
        one_element(changed)
        after = changed(x)
        if (child := os.fork()) == 0:
            try:
                one_element(model)
                os._exit(0 if torch.allclose(optimized(x), after, atol=1e-5) else 1)
            finally:
                os._exit(2)
        assert os.waitpid(child, 0)[1] == 0
        assert not torch.allclose(before, after, atol=1e-3)
        torch.testing.assert_close(optimized(x), after if is_shared else before)


@pytest.mark.parametrize(("policy", "expected"), [("inputs", [0]), ("frozen", [4, 0])])
def test_other_policies(policy, expected):
    model = network()
    optimized = compiled(model, weights=policy)
    check(model, optimized)
    CHANGES["load_state_dict"](model)
    check(model, optimized)
    assert compiles() == expected


def test_a_write_to_any_byte_is_noticed_and_one_beside_them_is_not(tracks_pages, tmp_path):
    (tmp_path / "one").write_bytes(b"\1")
    memory = np.zeros(80_000, np.uint8)
    start, end = 100, 70_000
    address = memory.ctypes.data + start
    for position in [start - 1, start, start + 4095, 30_000, end - 4096, end - 1, end]:
        watch = _native.Watch([(address, end - start)])
        assert watch.look([address]) == tracks_pages
        with open(tmp_path / "one", "rb", buffering=0) as source:  # the kernel's own writes count too
            source.readinto(memory[position : position + 1])
        assert watch.look([address]) == (tracks_pages and not start <= position < end), position


def test_heavy_weights_are_packed_only_once_the_graph_has_run_for_long(tracks_pages, monkeypatch):
    monkeypatch.setattr(weights, "BYTES_IN_A_SECOND", 100)
    model = network()
    optimized = compiled(model)
    check(model, optimized, calls=3)
    assert compiles() == [0]
    graphs()[0].parts[0].weights.seconds_running += 1000
    check(model, optimized, calls=2)
    assert compiles() == ([0, 4] if tracks_pages else [0])
