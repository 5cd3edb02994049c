"""This process as one of several that `mpirun` has started."""

import atexit
import contextlib
import json
from collections.abc import Callable, Iterator
from concurrent import futures
from typing import Any

from dynopt import _native
from dynopt._errors import Error

DEFAULT_TIMEOUT = 120.0
SECONDS_BETWEEN_SIGNS_OF_LIFE = 0.1

_joined: list[_native.Ranks] = []


def joined(timeout: float | None = None) -> _native.Ranks | None:
    """All the ranks, or None in a process that runs alone. They part when the process exits."""
    if not _joined and _native.Ranks.is_launched():
        _joined.append(_native.Ranks(timeout or DEFAULT_TIMEOUT))
        atexit.register(_finish)
    if _joined and timeout:
        _joined[0].set_timeout(timeout)
    return _joined[0] if _joined else None


def _finish() -> None:
    # Whatever has gone wrong between the ranks was raised when it did.
    with contextlib.suppress(Error):
        _joined[0].finish()


def rank() -> int:
    """This process's number among those that `mpirun` has started, or 0 if it runs alone."""
    ranks = joined()
    return ranks.rank if ranks else 0


def rank_count() -> int:
    """How many processes `mpirun` has started, or 1."""
    ranks = joined()
    return ranks.count if ranks else 1


def load_part(
    alone: Callable[[], _native.Runner],
    on_ranks: Callable[[_native.Ranks], _native.Runner],
    timeout: float | None,
) -> _native.Runner:
    """Loads an artifact whole, or this rank's part of one that is for several."""
    try:
        return alone()
    except Error as error:
        ranks = joined(timeout) if error.code == "ranks" else None
        if ranks is None:
            raise
    return on_ranks(ranks)


@contextlib.contextmanager
def together(ranks: _native.Ranks | None) -> Iterator[None]:
    """Around work of one rank's own. If that raises, so does the step that the other ranks take next."""
    try:
        yield
    except Exception as error:
        tell_others(ranks, error)
        raise


def tell_others(ranks: _native.Ranks | None, error: Exception) -> None:
    if ranks:
        ranks.fail(str(error) if isinstance(error, Error) else f"{type(error).__name__}: {error}")


def from_each(ranks: _native.Ranks | None, own: bytes, is_patient: bool = False) -> list[bytes]:
    """What each rank gives. With `is_patient`, one may take any time to get here."""
    given = ranks.exchange(own, is_patient) if ranks else [own]
    given[ranks.rank if ranks else 0] = own
    return given


def on_first(ranks: _native.Ranks | None, work: Callable[[], None]) -> None:
    """Has rank 0 do work of any length. It keeps telling the others so, who thus notice if it stalls."""
    if ranks is None:
        return work()
    if ranks.rank == 0:
        with futures.ThreadPoolExecutor(1) as pool:
            job = pool.submit(work)
            while futures.wait([job], SECONDS_BETWEEN_SIGNS_OF_LIFE).not_done:
                from_each(ranks, b"busy")
        with together(ranks):
            job.result()
    while from_each(ranks, b"")[0]:
        pass


def values_from_each(ranks: _native.Ranks | None, own: Any, is_patient: bool = False) -> list[Any]:
    """The same for what JSON can hold."""
    return [json.loads(each) for each in from_each(ranks, json.dumps(own).encode(), is_patient)]
