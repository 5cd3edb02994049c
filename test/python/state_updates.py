"""Ways in which a model changes its buffers, and a check of each against eager PyTorch."""

import copy

import pytest
import torch
from torch.export import Dim

import dynopt

IN_PLACE = "written in place"


class Updating(torch.nn.Module):
    """Applies an update, and then looks `late` up, so that a call can fail after it has changed its state."""

    def __init__(self, update):
        super().__init__()
        self.update = update
        self.register_buffer("cache", torch.randn(2, 3, 40, 8))
        self.register_buffer("mean", torch.randn(8))
        self.register_buffer("length", torch.tensor(0))

    def forward(self, rows, places, late):
        seen = self.update(self, rows, places)
        return (seen.sum() + torch.arange(4.0))[late]


def index_copy(self, rows, places):
    return self.cache.index_copy_(2, places, rows)


def at_a_counter(self, rows, places):
    self.cache[:, :, self.length + torch.arange(rows.shape[2])] = rows
    self.length += rows.shape[2]
    return self.cache


def each_row_at_its_own_place(self, rows, places):
    self.cache[torch.arange(2), :, places[0] - torch.arange(2)] = rows[:, :, 0]
    return self.cache


def twice_with_a_read_between(self, rows, places):
    self.cache.index_copy_(2, places, rows)
    between = self.cache[:, :, places] * 2
    self.cache.index_add_(2, places.flip(0), between + 1)
    return self.cache.sum() + between


def a_slice(self, rows, places):
    start = places[0].item()
    torch._check(start >= 0)
    torch._check(start + 1 <= 40)
    self.cache[:, :, start : start + 1] = rows[:, :, :1]
    return self.cache


def slices_of_several_axes(self, rows, places):
    self.cache[1, 1:, 5 : 5 + rows.shape[2], 2:6] += rows[0, 1:, :, :4]
    return self.cache


def one_of_a_stack(self, rows, places):
    self.cache[0].index_copy_(1, places, rows[0])
    self.cache[1, :, places] = rows[1] + self.cache[0].mean()
    return self.cache


def every_element(self, rows, places):
    before = self.cache.sum()
    self.mean.lerp_(rows.mean((0, 1, 2)), 0.1)
    self.cache.sub_(self.mean * 0.5)
    return before


def a_weight_that_is_trained(self, rows, places):
    weight = self.cache.view(8, -1)
    result = rows.reshape(-1, 8) @ weight
    weight -= 1e-3 * (rows.reshape(-1, 8).t() @ result)
    return result


def a_scatter_and_then_every_element(self, rows, places):
    seen = self.cache.index_copy_(2, places, rows).sum()
    self.cache.mul_(0.9)
    return seen


def every_element_and_then_read(self, rows, places):
    return rows[0, 0] @ self.cache.mul_(0.5).view(8, -1)


def old_value_read_later(self, rows, places):
    old = self.cache.clone()
    return self.cache.index_copy_(2, places, rows) * old


def two_that_need_each_other(self, rows, places):
    old = self.mean.clone()
    self.mean.add_(self.cache.sum((0, 1, 2)) / 100)
    self.cache.add_(old)
    return rows


def rolled(self, rows, places):
    self.cache.copy_(self.cache.roll(1, 2))
    return rows


# With what `explain` says of the cache.
UPDATES = {
    index_copy: IN_PLACE,
    at_a_counter: IN_PLACE,
    each_row_at_its_own_place: IN_PLACE,
    twice_with_a_read_between: IN_PLACE,
    a_slice: IN_PLACE,
    slices_of_several_axes: IN_PLACE,
    one_of_a_stack: IN_PLACE,
    every_element: IN_PLACE,
    a_weight_that_is_trained: IN_PLACE,
    a_scatter_and_then_every_element: IN_PLACE,
    every_element_and_then_read: "its new value is needed before the call is sure to succeed",
    old_value_read_later: "the old value is read after the scatter",
    two_that_need_each_other: IN_PLACE,
    rolled: "neither scatters into the old value, nor only maps each element",
}


def call(count, late=0):
    return torch.randn(2, 3, count, 8), torch.randperm(39)[:count] + 1, torch.tensor([late])


def check(update, **options):
    model, count = Updating(update), Dim("count", min=1, max=20)
    exported = torch.export.export(model, call(3), dynamic_shapes=({2: count}, {0: count}, None))
    (line,) = [line for line in dynopt.explain(exported, **options).splitlines() if "new cache:" in line]
    assert UPDATES[update] in line, line
    program = dynopt.compile(exported, **options)

    def assert_same_state():
        for name in program._loaded.runner.state_names():
            torch.testing.assert_close(torch.from_numpy(program.state(name)), getattr(model, name), **close)

    close, model = {"rtol": 1e-4, "atol": 1e-3}, copy.deepcopy(model)
    for count in (4, 1, 17):
        with pytest.raises(dynopt.Error, match="index 9 in late is out of range"):
            program(*call(count, late=9))
        assert_same_state()
        arguments = call(count)
        torch.testing.assert_close(program(*arguments), model(*arguments), rtol=1e-3, atol=1e-2)
        assert_same_state()
