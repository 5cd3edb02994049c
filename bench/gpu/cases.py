"""The programs of the check for real hardware: each kind of kernel, and some small models."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor, nn
from torch.nn import functional

F32, F16, BF16, I64 = torch.float32, torch.float16, torch.bfloat16, torch.int64
# The error that is allowed, as a share of the largest result.
TOLERANCES = {F32: 1e-4, F16: 4e-3, BF16: 3e-2}
INDEX_LIMIT = 50

Sizes = dict[str, int]


class Function(nn.Module):
    def __init__(self, function: Callable[..., Tensor]):
        super().__init__()
        self.forward = function


@dataclass
class Case:
    """`inputs` gives each argument's shape, in which a letter is a dynamic dim. `indices` is an i64 input."""

    make: Callable[[], nn.Module]
    dtype: torch.dtype
    inputs: dict[str, str]
    checked: list[Sizes]
    timed: Sizes
    options: list[str] = field(default_factory=list)
    # The type as which the program is accurate, if that is not its own.
    accurate_as: torch.dtype | None = None
    # Without one, it is the oldest that has its kernels, since PTX runs on any later GPU.
    target: str | None = None

    @property
    def tolerance(self) -> float:
        return TOLERANCES[self.accurate_as or self.dtype]

    def model(self) -> nn.Module:
        torch.manual_seed(0)
        return self.make().eval().requires_grad_(False).to(self.dtype)

    def arguments(self, sizes: Sizes) -> dict[str, Tensor]:
        def tensor(name: str, axes: str) -> Tensor:
            shape = [sizes[axis] if axis.isalpha() else int(axis) for axis in axes.split()]
            return (
                torch.randint(INDEX_LIMIT, shape) if name == "indices" else torch.randn(shape).to(self.dtype)
            )

        return {name: tensor(name, axes) for name, axes in self.inputs.items()}


def product(dtype: torch.dtype, *options: str, accurate_as: torch.dtype | None = None) -> Case:
    """The sizes choose each tile, with and without a split sum."""
    shapes = [(1, 200, 2056), (16, 72, 40), (70, 136, 1096), (130, 264, 72), (3900, 392, 40)]
    checked = [dict(m=m, n=n, k=k) for m, n, k in shapes[: 5 if dtype == BF16 else 4]]
    constraints = [
        "--dim=b[0]=and(mul(8),max(16384))",
        "--dim=b[1]=and(mul(8),max(16384))",
        "--dim=a[0]=max(16384)",
    ]
    timed = dict(m=4096, n=4096, k=4096)
    inputs = dict(a="m k", b="k n")
    return Case(
        lambda: Function(lambda a, b: a @ b),
        dtype,
        inputs,
        checked,
        timed,
        [*constraints, *options],
        accurate_as,
    )


def attention(dtype: torch.dtype, size: int, is_causal: bool, checked: list[Sizes], timed: Sizes) -> Case:
    def attend(query: Tensor, key: Tensor, value: Tensor) -> Tensor:
        return functional.scaled_dot_product_attention(query, key, value, is_causal=is_causal)

    inputs = dict(query=f"1 h {'k' if is_causal else 'q'} {size}", key=f"1 h k {size}", value=f"1 h k {size}")
    return Case(lambda: Function(attend), dtype, inputs, checked, timed)


def along_rows(function: Callable[[Tensor], Tensor]) -> Case:
    checked = [dict(m=37, n=50), dict(m=2, n=20_011)]
    return Case(lambda: Function(function), F32, dict(x="m n"), checked, dict(m=4, n=1 << 22))


def encoder() -> nn.Module:
    layer = nn.TransformerEncoderLayer(128, 2, 512, activation=nn.GELU("tanh"), batch_first=True)
    return nn.Sequential(layer, nn.LayerNorm(128))


def convolutions() -> nn.Module:
    first, second = nn.Conv2d(3, 32, 5, 2, 2), nn.Conv2d(32, 64, 3, padding=1)
    return nn.Sequential(first, nn.ReLU(), nn.MaxPool2d(2), second, nn.ReLU())


def added_rows(x: Tensor, indices: Tensor) -> Tensor:
    return x.new_zeros(INDEX_LIMIT, x.shape[1]).index_add(0, indices, x)


DECODING = [dict(h=2, q=1, k=1500), dict(h=2, q=70, k=100)], dict(h=32, q=1, k=32768)

CASES = {
    "product f32": product(F32),
    "product bf16": product(BF16),
    "product bf16, sm_90a": replace(
        product(BF16), checked=[dict(m=3900, n=392, k=40), dict(m=1540, n=1800, k=1032)], target="sm_90a"
    ),
    "product tf32": product(F32, "--products=tf32", accurate_as=F16),
    "product int8": Case(
        lambda: nn.Linear(1024, 520),
        F32,
        dict(input="m 1024"),
        [dict(m=3), dict(m=70)],
        dict(m=1 << 16),
        ["--products=int8"],
        BF16,
    ),
    "product f16, odd sizes": Case(
        lambda: Function(lambda a, b: (a @ b.T).relu()),
        F16,
        dict(a="m k", b="n k"),
        [dict(m=67, n=131, k=45), dict(m=3, n=9, k=1027)],
        dict(m=4001, n=4003, k=4005),
    ),
    "causal attention bf16": attention(
        BF16, 64, True, [dict(h=2, k=5), dict(h=3, k=300)], dict(h=32, k=4096)
    ),
    "decoding attention f16": attention(F16, 128, False, *DECODING),
    "decoding attention f32": attention(F32, 64, False, *DECODING),
    "softmax": along_rows(lambda x: x.softmax(-1)),
    "column sums": along_rows(lambda x: x.reshape(-1, 1).expand(-1, 2).square().sum(0)),
    "cumsum": along_rows(lambda x: x.cumsum(-1)),
    "sort": along_rows(lambda x: x.argsort(dim=-1, stable=True)),
    "nonzero": along_rows(lambda x: (x > 1).nonzero()),
    "scatter": Case(
        lambda: Function(added_rows),
        F32,
        dict(x="m 24", indices="m"),
        [dict(m=9), dict(m=3000)],
        dict(m=1 << 20),
    ),
    "encoder bf16": Case(encoder, BF16, dict(input="b s 128"), [dict(b=2, s=37)], dict(b=64, s=512)),
    "convolutions f16": Case(convolutions, F16, dict(input="b 3 48 40"), [dict(b=2)], dict(b=1024)),
}
