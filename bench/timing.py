"""Warms up and times a call in the same way as `dynrun --bench`."""

import statistics
import time
from collections.abc import Callable

WARM_UP_SECONDS = 0.05
WARM_UP_CALLS = 2


def seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def median_ms(call: Callable[[], object], runs: int) -> float:
    warm_up = [seconds(call)]  # `dynrun` makes its first call before it warms up, too
    while len(warm_up) <= WARM_UP_CALLS or sum(warm_up[1:]) < WARM_UP_SECONDS:
        warm_up.append(seconds(call))
    return 1000 * statistics.median(seconds(call) for _ in range(runs))
