"""Writes float32 vectors to a .safetensors file: FILE NAME=1,2,3 ..."""

import json
import struct
import sys

header, data = {}, b""
for argument in sys.argv[2:]:
    name, listed = argument.split("=")
    values = [float(value) for value in listed.split(",")]
    offsets = [len(data), len(data) + 4 * len(values)]
    header[name] = {"dtype": "F32", "shape": [len(values)], "data_offsets": offsets}
    data += struct.pack(f"<{len(values)}f", *values)
text = json.dumps(header).encode()
with open(sys.argv[1], "wb") as file:
    file.write(struct.pack("<Q", len(text)) + text + data)
