"""Branches, loops, and `with` blocks."""

import torch
from exported import ANY
from torch import randn
from torch._higher_order_ops import map as map_rows
from torch._higher_order_ops import scan, while_loop


def test_branches_may_give_different_sizes(build):
    def model(x):
        by_data = torch.cond(x.sum() > 0, lambda x: x[x > 1] * 2, lambda x: torch.cat([x, x]), (x,))
        by_shape = torch.cond(x.shape[0] > 4, lambda x: x * x.shape[0], lambda x: x.cos(), (x,))
        return by_data + 1, by_shape

    calls = [(sign * (torch.rand(size) + 0.5),) for size, sign in [(6, 1), (6, -1), (3, 1), (1, -1)]]
    build(model, calls[0], ({0: ANY},)).check(*calls)


def test_a_loop_with_a_branch_inside(build):
    def model(x, limit):
        def body(turns, x):
            return turns + 1, torch.cond(turns % 2 == 0, lambda x: x * 2, lambda x: x + 1, (x,))

        return while_loop(lambda _, x: x.sum() < limit, body, (torch.tensor(0), x))

    calls = [(torch.rand(size), torch.tensor(limit)) for size, limit in [(3, 100.0), (5, 0.0), (1, 1e4)]]
    build(model, calls[0], ({0: ANY}, None)).check(*calls)


def test_scan_and_map(build_plain):
    def model(x):
        total, products = scan(lambda total, row: (total + row, total * row), torch.zeros(3), x)
        return total, products, map_rows(lambda row, total: row.sum() * total, x, total)

    calls = [(randn(rows, 3),) for rows in (4, 9)]
    build_plain(model, calls[0], ({0: ANY},)).check(*calls)


def test_with_blocks(build):
    def model(x):
        changed = x.clone()
        with torch.enable_grad():
            changed[0] += 1
        with torch.autocast("cpu"):
            rounded = x @ x.t()
            with torch.autocast("cpu", enabled=False):
                exact = x @ x.t()
        return changed, rounded.float(), exact

    # These products are exact in f32, so they round to bf16 in one way only.
    calls = [(torch.randint(-99, 99, (rows, 3)).float(),) for rows in (4, 2)]
    build(model, calls[0], ({0: ANY},)).check(*calls)
