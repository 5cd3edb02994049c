"""Prints lowering/src/math/coefficients.rs: the polynomials and constants of the elementary functions.

python scripts/fit_math.py | rustfmt > lowering/src/math/coefficients.rs
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count

from mpmath import mp, mpf

mp.dps = 100

Function = Callable[[mpf], mpf]

NODES = 200
# The relative error that a fit may add to a result: a fraction of the last place.
SINGLE = mpf(2) ** -25.5
DOUBLE = mpf(2) ** -56
LOG_RATIO = (mp.sqrt(2) - 1) / (mp.sqrt(2) + 1)
ERFC_CENTRE = 4
ERFC_END = 28

HEADER = """//! Written by `scripts/fit_math.py`. A polynomial starts with its constant term.

#![allow(clippy::approx_constant)]

use super::float::PerType;"""


@dataclass
class Fit:
    """A polynomial near `target`, whose error matters in proportion to `weight`."""

    name: str
    meaning: str
    interval: tuple[mpf, mpf]
    target: Function
    weight: Function
    tolerances: tuple[mpf, ...] = (SINGLE, DOUBLE)

    def shortest(self, tolerance: mpf) -> list[mpf]:
        """Least squares at the Chebyshev nodes, which comes close to the minimax polynomial."""
        low, high = self.interval
        nodes = [low + (high - low) * (1 + mp.cospi((k + mpf(0.5)) / NODES)) / 2 for k in range(NODES)]
        samples = [(x, self.target(x), self.weight(x)) for x in nodes]
        moments: list[mpf] = []
        products = []
        for terms in count(1):
            moments += [mp.fsum(w * w * x**k for x, _, w in samples) for k in (2 * terms - 2, 2 * terms - 1)]
            products.append(mp.fsum(w * w * y * x ** (terms - 1) for x, y, w in samples))
            gram = mp.matrix([moments[row : row + terms] for row in range(terms)])
            fit = list(mp.lu_solve(gram, products))
            if all(abs(w * (mp.polyval(fit[::-1], x) - y)) < tolerance for x, y, w in samples):
                break
        return fit


def odd_tail(name: str, meaning: str, limit: mpf, function: Function) -> Fit:
    """For `function(x) = x + x^3 p(x^2)`."""

    def target(z: mpf) -> mpf:
        return (function(mp.sqrt(z)) / mp.sqrt(z) - 1) / z

    meaning = f"`({meaning} - x) / x^3` in `x^2`, for `|x| <= {mp.nstr(limit, 3)}`."
    return Fit(name, meaning, (mpf(0), limit**2), target, lambda z: z / (1 + z * target(z)))


def scaled_erfc(t: mpf) -> mpf:
    x = ERFC_CENTRE * (1 + t) / (1 - t)
    return (1 + 2 * x) * mp.exp(x * x) * mp.erfc(x)


def fits() -> Iterator[Fit]:
    yield Fit(
        "EXP",
        "`(exp(x) - 1 - x) / x^2`, for `|x| <= ln(2)/2`.",
        (-mp.ln2 / 2, mp.ln2 / 2),
        lambda x: (mp.expm1(x) - x) / x**2,
        lambda x: x**2 / mp.expm1(x),
    )
    yield odd_tail("SINH", "sinh(x)", mpf(1), mp.sinh)
    yield Fit(
        "LOG_F32",
        "`(log1p(x) - x) / x^2`, for `1 + x` within a factor of `sqrt(2)` of 1.",
        (mp.sqrt(0.5) - 1, mp.sqrt(2) - 1),
        lambda x: (mp.log1p(x) - x) / x**2,
        lambda x: x**2 / mp.log1p(x),
        (SINGLE,),
    )
    yield Fit(
        "ATANH",
        "`(atanh(x) - x - x^3/3) / x^5` in `x^2`, for `|x| <= 0.172`, with 12 bits to spare for `pow`.",
        (mpf(0), LOG_RATIO**2),
        lambda z: (mp.atanh(mp.sqrt(z)) / mp.sqrt(z) - 1 - z / 3) / z**2,
        lambda z: z**2,
        (mpf(2) ** -65,),
    )
    yield odd_tail("SIN", "sin(x)", mp.pi / 4, mp.sin)
    yield Fit(
        "COS",
        "`(cos(x) - 1) / x^2` in `x^2`, for `|x| <= 0.785`.",
        (mpf(0), (mp.pi / 4) ** 2),
        lambda z: (mp.cos(mp.sqrt(z)) - 1) / z,
        lambda z: z / mp.cos(mp.sqrt(z)),
    )
    yield odd_tail("ATAN", "atan(x)", mpf(1), mp.atan)
    yield Fit(
        "ERF",
        "`erf(x) / x - 1` in `x^2`, for `|x| <= 1`.",
        (mpf(0), mpf(1)),
        lambda z: mp.erf(mp.sqrt(z)) / mp.sqrt(z) - 1,
        lambda _: 1,
        (DOUBLE,),
    )
    yield Fit(
        "ERFC",
        f"`(1 + 2x) exp(x^2) erfc(x)` in `(x - {ERFC_CENTRE}) / (x + {ERFC_CENTRE})`, "
        f"for `0.5 <= x <= {ERFC_END}`.",
        (
            (mpf(0.5) - ERFC_CENTRE) / (0.5 + ERFC_CENTRE),
            mpf(ERFC_END - ERFC_CENTRE) / (ERFC_END + ERFC_CENTRE),
        ),
        scaled_erfc,
        lambda _: 1,
        (DOUBLE,),
    )
    yield Fit(
        "LGAMMA",
        "`lgamma(2 + x) / (x (x + 1))`, for `|x| <= 1`.",
        (mpf(-1), mpf(1)),
        lambda x: mp.loggamma(2 + x) / (x * (x + 1)),
        lambda _: 2,
        (DOUBLE,),
    )
    yield Fit(
        "STIRLING",
        "`x (lgamma(x) - (x - 1/2) ln(x) + x - ln(2 pi)/2)` in `1 / x^2`, for `x >= 8`.",
        (mpf(0), mpf(1) / 64),
        lambda z: stirling_remainder(1 / mp.sqrt(z)),
        lambda z: z,
        (DOUBLE,),
    )
    yield Fit(
        "SINC",
        "`sin(pi x) / (pi x)` in `x^2`, for `|x| <= 0.5`.",
        (mpf(0), mpf(0.25)),
        lambda z: mp.sincpi(mp.sqrt(z)),
        lambda _: 1,
        (DOUBLE,),
    )


def stirling_remainder(x: mpf) -> mpf:
    return x * (mp.loggamma(x) - (x - 0.5) * mp.log(x) + x - mp.log(2 * mp.pi) / 2)


def in_parts(value: mpf, bits: int, parts: int) -> list[mpf]:
    """Numbers that add up to `value`. All but the last have only `bits` bits."""
    if parts == 1:
        return [value]
    with mp.workprec(bits):
        head = +value
    return [head, *in_parts(value - head, bits, parts - 1)]


def emit(name: str, meaning: str, lists: list[list[mpf]]) -> None:
    texts = [f"&[{', '.join(repr(float(number)) for number in numbers)}]" for numbers in lists]
    print(f"\n/// {meaning}")
    if len(texts) == 1:
        print(f"pub const {name}: &[f64] = {texts[0]};")
    else:
        print(f"pub const {name}: PerType<&[f64]> = PerType {{ f32: {texts[0]}, f64: {texts[1]} }};")


def main() -> None:
    print(HEADER)
    for fit in fits():
        emit(fit.name, fit.meaning, [fit.shortest(tolerance) for tolerance in fit.tolerances])
    exact = "in two parts. The product of the first with an exponent is exact."
    for name, text, value in [("LN_2", "ln(2)", mp.ln2), ("LOG10_2", "log10(2)", mp.log10(2))]:
        emit(name, f"`{text}` {exact}", [in_parts(value, 12, 2), in_parts(value, 40, 2)])
    meaning = "`pi/2` as a sum of f64s. The product of all but the last with a 20-bit number is exact."
    emit("HALF_PI", meaning, [in_parts(mp.pi / 2, 33, 2), in_parts(mp.pi / 2, 33, 4)])
    with mp.workprec(1400):
        words = [int(mp.ldexp(2 / mp.pi, 64 * word)) % 2**64 for word in range(20)]
    print("\n/// The bits of `2/pi`. The first word is its whole part.")
    print(f"pub const TWO_OVER_PI: [u64; {len(words)}] = [{', '.join(f'{word:#018x}' for word in words)}];")


if __name__ == "__main__":
    main()
