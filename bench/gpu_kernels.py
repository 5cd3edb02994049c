"""Prints what a workload's GPU kernels use, and the global memory traffic that the CUDA stand-in counts."""

import argparse
import tempfile
from pathlib import Path

import binaries
import exports
import ptxas
import stand_in
from workloads import WORKLOADS

SECTOR_BYTES = 32


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/gpu.sh kernels", description=__doc__)
    parser.add_argument("model", choices=WORKLOADS)
    parser.add_argument("call", type=int, help="the number of a shape in the model's trace, from 0")
    parser.add_argument("--target", default="sm_80")
    options = parser.parse_args()
    model, calls = exports.pytorch_folder(options.model) / "model.pt2", exports.trace(options.model)
    if not 0 <= options.call < len(calls):
        parser.error(f"the trace has {len(calls)} calls")

    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        binaries.run("dynopt", model, "--target", options.target, "--emit=ptx", "-o", scratch / "model.ptx")
        binaries.run("dynopt", model, "--target", options.target, "-o", scratch / "model.dynx")
        resources = ptxas.assemble(scratch / "model.ptx", options.target)
        seen = stand_in.run_artifact(scratch / "model.dynx", "--input", calls[options.call][0])

    print("| kernel | registers | shared bytes | KiB loaded | KiB stored | sectors used |")
    print("|---|--:|--:|--:|--:|--:|")
    for name, launch in {launch["kernel"]: launch for launch in seen}.items():
        loads, stores, uses = launch["loads"], launch["stores"], resources[name]
        used = (loads["bytes"] + stores["bytes"]) / (SECTOR_BYTES * (loads["sectors"] + stores["sectors"]))
        traffic = f"{loads['bytes'] / 1024:.0f} | {stores['bytes'] / 1024:.0f} | {min(used, 1):.0%}"
        print(f"| `{name}` | {uses.registers} | {uses.shared_bytes} | {traffic} |")


if __name__ == "__main__":
    main()
