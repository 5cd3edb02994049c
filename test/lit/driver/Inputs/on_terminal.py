"""Runs a command on a pseudo-terminal, and prints what it wrote with escapes and returns spelled out."""

import contextlib
import os
import pty
import sys

os.environ["TERM"] = "xterm"
child, terminal = pty.fork()
if child == 0:
    os.execvp(sys.argv[1], sys.argv[1:])
written = b""
# Linux reports the end of a terminal as an error.
with contextlib.suppress(OSError):
    while data := os.read(terminal, 4096):
        written += data
os.waitpid(child, 0)
print(written.decode().replace("\r\n", "\n").replace("\r", "<CR>").replace("\x1b", "<ESC>"))
