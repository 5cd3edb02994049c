"""Writes random float32 values as a .npy file, without NumPy: random_npy.py 2x7x64 OUT.npy"""

import math
import random
import struct
import sys
from pathlib import Path


def random_npy(shape: tuple[int, ...]) -> bytes:
    header = repr({"descr": "<f4", "fortran_order": False, "shape": shape}).encode()
    # With the 10 bytes before it and its newline, the header fills a multiple of 64.
    header += b" " * (-(len(header) + 11) % 64) + b"\n"
    generator = random.Random(0)
    values = [generator.gauss(0, 1) for _ in range(math.prod(shape))]
    preamble = b"\x93NUMPY\x01\x00" + struct.pack("<H", len(header))
    return preamble + header + struct.pack(f"<{len(values)}f", *values)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    Path(sys.argv[2]).write_bytes(random_npy(tuple(int(size) for size in sys.argv[1].split("x"))))
