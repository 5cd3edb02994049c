"""The `dynopt` command of an installed package."""

import os
import signal
import sys

from dynopt import _native


def main() -> int:
    # Python's own handler would not get a turn until the compile had ended.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    script = os.path.abspath(sys.argv[0])
    return 0 if _native.run_command(script, [os.path.basename(script), *sys.argv[1:]]) else 1
