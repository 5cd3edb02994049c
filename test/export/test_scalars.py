"""Python numbers, element types, and the conditions under which a model was traced."""

import pytest
import torch
from exported import ANY
from torch import randn
from torch.export import Dim

from binaries import ToolError


def test_arithmetic_on_sizes(build):
    def model(x):
        n = x.shape[0]
        numbers = (n // 3, (2 - n) % 5, n**2, torch.sym_max(n, 5), torch.sym_int(n * 2.5), n / 7, n**-0.5)
        return *[x * number for number in numbers], torch.arange(n, -2, -2), torch.linspace(0, 3, 7), n + 1

    build(model, (randn(6),), ({0: ANY},)).check(*[(randn(size),) for size in (6, 1, 11)])


def test_an_int_input_stays_dynamic(build):
    def model(x, n):
        return x * n, torch.ones(n * n), n // 2

    compiled = build(model, (randn(3), 4), (None, ANY))
    compiled.check(*[(randn(3), n) for n in (4, 2, -3, 9)])


def test_numbers_read_from_tensors_may_be_negative(build):
    def model(x, shift, flag):
        n, scale = shift.item(), x.max().item()
        return x * scale + n // 2 + n % 3, x[n:], x[n % 5], x.tril(n), x * flag.item()

    calls = [(randn(5, 5), torch.tensor(n), torch.tensor(n > 0)) for n in (2, -3, 0, -9, 9)]
    build(model, calls[0]).check(*calls)


def test_an_input_that_the_export_fixed_cannot_differ(build_plain):
    compiled = build_plain(lambda x, scale, negate: -x * scale if negate else x, (randn(3), 2.5, True))
    compiled.check((randn(3), 2.5, True), (randn(3), 2.5, True))
    with pytest.raises(ToolError, match=r"fixed input scale at 2\.5"):
        compiled.run((randn(3), 3.0, True))
    with pytest.raises(ToolError, match="fixed input negate at true"):
        compiled.run((randn(3), 2.5, False))


def test_an_input_that_the_export_fixed_may_be_left_out(build_plain, run_artifact):
    compiled = build_plain(lambda x, scale, negate: -x * scale if negate else x, (randn(3), 2.5, True))
    results = run_artifact(compiled.artifact, {"x": torch.ones(3).numpy()})
    assert results["out0"].tolist() == [-2.5] * 3


def test_promotion(build):
    def model(byte, whole, half, flag):
        precise = torch.tensor(0.1, dtype=torch.float64)
        return (
            byte + 200,
            byte * whole.to(torch.int8),
            whole / 4,
            whole * 0.5,
            whole * precise,
            half * precise,
            half * 1e-3,
            half + whole,
            flag + flag,
            flag * 3,
            torch.where(flag, whole, 2.5),
            (half.bfloat16() + half),
            (half * 7).to(torch.int16),
            whole + torch.tensor(2**33),
        )

    def inputs(size):
        whole = torch.randint(-99, 99, (size,), dtype=torch.int32)
        return whole.to(torch.uint8), whole, randn(size).half(), whole > 0

    build(model, inputs(5), ({0: ANY},) * 4).check(inputs(5), inputs(37), inputs(0))


def test_derived_dims_and_ranges_are_checked(build_plain):
    n = Dim("n", min=3, max=8)
    compiled = build_plain(lambda x, y: x + y[1::2], (randn(4), randn(9)), ({0: n}, {0: 2 * n + 1}))
    compiled.check((randn(3), randn(7)), (randn(8), randn(17)))
    for sizes, complaint in [((2, 5), "min is 3"), ((9, 19), "max is 8"), ((4, 8), r"y\[0\]")]:
        with pytest.raises(ToolError, match=complaint):
            compiled.run(tuple(map(randn, sizes)))


@pytest.mark.parametrize(
    ("condition", "accepted", "refused"),
    [(lambda n: n % 4 == 0, 12, 6), (lambda n: n // 2 != 1, 5, 3), (lambda n: n * 0.3 > 2, 7, 6)],
)
def test_a_branch_that_tracing_took_is_guarded(build_plain, condition, accepted, refused):
    def model(batch):
        return batch["x"] + 1 if condition(batch["x"].shape[0]) else batch["x"] - 1

    compiled = build_plain(model, ({"x": randn(8)},), ({"x": {0: ANY}},))
    compiled.check(({"x": randn(accepted)},))
    with pytest.raises(ToolError, match="exited with 1"):
        compiled.run(({"x": randn(refused)},))


def test_guards_against_size_one_can_be_ignored(build_plain):
    model = torch.nn.Conv1d(2, 3, 2, stride=2)
    example, dynamic, shortest = (randn(2, 2, 9),), ({2: ANY},), (randn(2, 2, 3),)
    with pytest.raises(ToolError, match="!= 1"):
        build_plain(model, example, dynamic).run(shortest)
    build_plain(model, example, dynamic, "--ignore-size-one-guards").check(shortest)


def test_a_guard_that_fails_only_at_size_one_can_be_waived(build_plain):
    def model(x):
        return x * (2 if x.numel() != x.shape[1] + 5 else 3)

    compiled = build_plain(model, (randn(3, 4),), ({0: ANY, 1: ANY},), "--ignore-size-one-guards")
    assert compiled.run((torch.ones(6, 1),))[0]["out0"].tolist() == [[2.0]] * 6
    with pytest.raises(ToolError, match="!="):
        compiled.run((randn(2, 5),))


def test_a_dynamic_size_is_never_taken_for_a_broadcast_or_a_squeeze(build_plain):
    compiled = build_plain(lambda x: x.squeeze(0) * 2, (randn(3, 2),), ({0: ANY},))
    compiled.check((randn(5, 2),))
    with pytest.raises(ToolError, match="squeeze must drop the same axes"):
        compiled.run((randn(1, 2),))
