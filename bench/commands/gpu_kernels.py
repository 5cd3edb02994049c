"""Prints what a workload's GPU kernels use, and the global memory traffic that the CUDA stand-in counts."""

import argparse
from pathlib import Path

import binaries
import exports
import tables
from arguments import UsageError
from gpu import ptxas, stand_in
from workloads import WORKLOADS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", choices=WORKLOADS)
    parser.add_argument("call", type=int, help="the number of a shape in the model's trace, from 0")
    parser.add_argument("--target", default="sm_80")


def run(options: argparse.Namespace, scratch: Path) -> None:
    model, calls = exports.pytorch_folder(options.model) / "model.pt2", exports.trace(options.model)
    if not 0 <= options.call < len(calls):
        raise UsageError(f"the trace has {len(calls)} calls")
    binaries.run("dynopt", model, "--target", options.target, "--emit=ptx", "-o", scratch / "model.ptx")
    binaries.run("dynopt", model, "--target", options.target, "-o", scratch / "model.dynx")
    resources = ptxas.assemble(scratch / "model.ptx", options.target)
    seen = stand_in.run_artifact(scratch / "model.dynx", "--input", calls[options.call][0])

    print(tables.heading(["kernel", "registers", "shared bytes", "KiB loaded", "KiB stored", "sectors used"]))
    for name, launch in {launch["kernel"]: launch for launch in seen}.items():
        loads, stores, uses = launch["loads"], launch["stores"], resources[name]
        asked = stand_in.SECTOR_BYTES * (loads["sectors"] + stores["sectors"])
        used = min((loads["bytes"] + stores["bytes"]) / asked, 1)
        traffic = [f"{each['bytes'] / 1024:.0f}" for each in (loads, stores)]
        print(tables.row([f"`{name}`", str(uses.registers), str(uses.shared_bytes), *traffic, f"{used:.0%}"]))
