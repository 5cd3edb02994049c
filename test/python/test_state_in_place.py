"""State that is overwritten in place, and state that grows."""

import copy
import pickle
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.export import Dim
from torch.nn import functional

import dynopt
import state_updates
from compiling import output_of, start_python
from state_updates import UPDATES, Updating, call


@pytest.mark.parametrize("update", UPDATES, ids=lambda update: update.__name__)
def test_a_buffer_changes_as_in_eager_and_only_on_success(update):
    state_updates.check(update)


def test_the_same_on_a_gpu(gpu):
    code = """
        import sys
        sys.path.append(sys.argv[1])
        from state_updates import *
        from test_state_in_place import check_growing_cache
        for update in at_a_counter, twice_with_a_read_between, every_element, a_weight_that_is_trained:
            check(update, target="sm_80")
        check_growing_cache(torch.float32, (3, 1, 1, 9), target="sm_80")
    """
    output_of(start_python(code, Path(__file__).parent, PYTHONPATH=str(Path(dynopt.__file__).parents[1])))


def test_a_scatter_that_fails_half_way_is_undone():
    model, (rows, places, late) = Updating(state_updates.index_copy), call(5)
    program = dynopt.compile(model, (rows, places, late))
    places[3] = 40
    with pytest.raises(dynopt.Error, match="index 40 in places is out of range"):
        program(rows, places, late)
    np.testing.assert_array_equal(program.state("cache"), model.cache)


ENDLESS = """
!all = tensor<9x2xf32>
func.func @main(%rows: !all {dyn.state}, %total: tensor<2xf32> {dyn.state}, %row: tensor<2xf32>,
                %at: tensor<i64>, %goes_on: tensor<i1>)
    -> (!all {dyn.updates = 0}, tensor<2xf32> {dyn.updates = 1}) {
  %written = dyn.scatter %row into %rows[%at] : (tensor<2xf32>, !all, tensor<i64>) -> !all
  %sum = dyn.add %total, %row : tensor<2xf32>
  %never = dyn.while %goes_on : (tensor<i1>) -> tensor<i1> {
  ^bb0(%flag: tensor<i1>):
    dyn.yield %flag : tensor<i1>
  } do {
  ^bb0(%flag: tensor<i1>):
    dyn.yield %flag : tensor<i1>
  }
  return %written, %sum : !all, tensor<2xf32>
}"""


def test_a_cancelled_call_is_undone():
    assert dynopt.explain(ENDLESS).count("written in place") == 2
    program = dynopt.compile(ENDLESS)
    program([1.0, 2.0], 3, False)
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_REAL, 0.2)
    try:
        with pytest.raises(KeyboardInterrupt):
            program([5.0, 6.0], 3, True)
    finally:
        signal.signal(signal.SIGALRM, before)
    assert program.state("rows").tolist() == [[0, 0]] * 3 + [[1, 2]] + [[0, 0]] * 5
    assert program.state("total").tolist() == [1, 2]


def test_a_buffer_of_zeros_is_not_stored(tmp_path):
    model = Updating(state_updates.index_copy)
    model.cache = torch.zeros(2, 3, 1 << 16, 8)
    dynopt.compile(model, call(2)).save(tmp_path / "model.dynx")
    assert (tmp_path / "model.dynx").stat().st_size < 100_000
    program, (rows, places, late) = dynopt.load(tmp_path / "model.dynx"), call(2)
    program(rows, places, late)
    np.testing.assert_array_equal(program.state("cache"), model.cache.index_copy(2, places, rows))
    program.reset_state()
    assert not program.state("cache").any()


def attend(x, late, past):
    keys, values = (
        torch.cat([old, (x * scale).to(old.dtype)], 2) for old, scale in zip(past, (1, 2), strict=True)
    )
    attended = functional.scaled_dot_product_attention(x, keys.float(), values.float())
    return {"attended": attended[late], "present": [keys, values]}


def growing_cache(dtype, **options):
    examples = (
        torch.randn(2, 3, 4, 16),
        torch.tensor([0]),
        [torch.zeros(2, 3, 5, 16, dtype=dtype) for _ in "kv"],
    )
    # Nothing but the checks of the concats says that the batches are equal.
    cache = {0: Dim.DYNAMIC, 2: Dim("past", max=3000)}
    shapes = {0: Dim.DYNAMIC, 2: Dim.DYNAMIC}, None, [cache, cache]
    arguments = {"dynamic_shapes": shapes, "state": {"past_*": "present_*"}, **options}
    assert dynopt.explain(attend, examples, **arguments).count("appended in place") == 2
    return dynopt.compile(attend, examples, **arguments)


def check_growing_cache(dtype, counts, **options):
    program = growing_cache(dtype, **options)
    for batch in (3, 1):
        past, last = [torch.zeros(batch, 3, 0, 16, dtype=dtype)] * 2, torch.tensor([batch - 1])
        for count in counts:
            x = torch.randn(batch, 3, count, 16)
            with pytest.raises(dynopt.Error, match="out of range"):
                program(x + 1, torch.tensor([batch]))
            expected, past = attend(x, last, past).values()
            torch.testing.assert_close(dict(program(x, last)), {"attended": expected}, rtol=1e-4, atol=1e-4)
        np.testing.assert_array_equal(
            program.state("past_1"), past[1].float() if dtype == torch.bfloat16 else past[1]
        )
        program.reset_state()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16])
def test_a_cache_grows(dtype):
    check_growing_cache(dtype, (5, 1, 1, 1, 1, 40, 2000, 1))


def test_a_cache_refuses_another_batch_or_too_many_rows_and_can_be_copied():
    program, first = growing_cache(torch.float32), torch.tensor([0])
    assert program.state("past_0").shape == (0, 3, 0, 16)
    program(torch.randn(5, 3, 0, 16), first)
    x = torch.randn(2, 3, 2999, 16)
    program.set_state("past_0", x)
    program.set_state("past_1", x * 2)
    with pytest.raises(dynopt.Error, match=r"state past_0\[0\]"):
        program(torch.randn(4, 3, 1, 16), first)
    with pytest.raises(dynopt.Error, match=r"state past_0\[2\] would become 3001, but its max is 3000"):
        program(torch.randn(2, 3, 2, 16), first)
    with pytest.raises(dynopt.Error, match="no state called 'past_0' of shape"):
        program.set_state("past_0", torch.zeros(2, 4, 1, 16))
    new = torch.randn(2, 3, 1, 16)
    expected = attend(new, first, [x, x * 2])["attended"]
    for each in copy.copy(program), pickle.loads(pickle.dumps(program)), program:
        torch.testing.assert_close(each(new, first)["attended"], expected)
        np.testing.assert_array_equal(each.state("past_0"), torch.cat([x, new], 2))


def test_a_mask_cannot_invent_a_past():
    def step(x, mask, past):
        present = torch.cat([past, x])
        return (present * mask).sum(), present

    dims = {"x[0]": "dynamic", "mask[0]": "dynamic", "past[0]": "dynamic"}
    program = dynopt.compile(
        step, (torch.ones(2), torch.ones(5), torch.ones(3)), dims=dims, state={"past": "out1"}
    )
    with pytest.raises(dynopt.Error, match="past"):
        program(torch.ones(2), torch.ones(5))
    assert program(torch.ones(2), torch.ones(2)) == (2,)
    assert program(torch.ones(3), torch.ones(5)) == (5,)


def test_state_that_keeps_its_shape_starts_as_zeros_of_any_batch():
    def step(x, hidden):
        return {"next": hidden / 2 + x, "before": hidden.sum()}

    examples = [(torch.ones(batch, 4), torch.ones(batch, 4)) for batch in (2, 3)]
    program = dynopt.compile(step, examples, state={"hidden": "next"})
    for batch in (5, 1):
        assert [program(torch.ones(batch, 4))["before"] for _ in range(3)] == [0, batch * 4, batch * 6]
        program.reset_state()


def test_a_window_that_slides_is_copied():
    def step(x, past):
        present = torch.cat([past, x], 1)
        return present.sum(), present[:, -3:]

    examples = torch.ones(2, 4), torch.ones(2, 2)
    options = {"dims": {"x[1]": "dynamic", "past[1]": "dynamic"}, "state": {"past": "out1"}}
    assert "second buffer, because its shape changes" in dynopt.explain(step, examples, **options)
    program = dynopt.compile(step, examples, **options)
    assert [program(torch.full((2, 2), value))[0] for value in (1.0, 2.0, 3.0)] == [4, 12, 22]
