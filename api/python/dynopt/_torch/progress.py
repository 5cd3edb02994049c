"""Says what `torch.compile` is doing, when that takes long."""

import contextlib
import os
import sys
import threading
import time
from collections.abc import Iterator

QUIET_SECONDS = 2
SECONDS_BETWEEN_LINES = 10


@contextlib.contextmanager
def progress(stage: str) -> Iterator[None]:
    """As in the `dynopt` command, `DYNOPT_PROGRESS=0` turns it off."""
    start, has_ended = time.monotonic(), threading.Event()

    def report() -> None:
        wait = QUIET_SECONDS
        while not has_ended.wait(wait):
            print(f"dynopt: {time.monotonic() - start:.0f} s, {stage}", file=sys.stderr, flush=True)
            wait = SECONDS_BETWEEN_LINES

    reporter = threading.Thread(target=report, name="dynopt-progress", daemon=True)
    # Without the thread there is only no progress.
    with contextlib.suppress(RuntimeError):
        if os.environ.get("DYNOPT_PROGRESS") != "0" and sys.stderr:
            reporter.start()
    try:
        yield
    finally:
        has_ended.set()
