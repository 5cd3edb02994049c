"""Compares our bf16 kernels for sm_80 with Triton's usual ones, by what can be counted with no GPU."""

import argparse
from collections.abc import Callable
from dataclasses import astuple, dataclass
from pathlib import Path

import numpy as np
import safetensors.numpy
from ml_dtypes import bfloat16

import binaries
import tables
from gpu import ptxas, stand_in, triton_kernels

TARGET, MARGIN = "sm_80", 1.1
# What one multiprocessor of sm_80 has. Its registers come in four equal parts, in steps of 8 for each thread.
MOST_WARPS, MOST_BLOCKS, REGISTERS, SHARED_BYTES, RESERVED_SHARED_BYTES = 64, 32, 1 << 16, 164 << 10, 1 << 10


@dataclass
class Counts:
    """Traffic, conflicts and spills are of all kernels of a call. The rest are of the one that loads most."""

    registers: int
    warps: int
    mebibytes: float
    conflicts: int
    instructions_for_each_mma: float
    spilled_bytes: int

    def is_close_to(self, peer: "Counts") -> bool:
        costs = ["registers", "mebibytes", "conflicts", "instructions_for_each_mma"]
        is_cheap = all(getattr(self, cost) <= MARGIN * getattr(peer, cost) for cost in costs)
        return is_cheap and self.warps * MARGIN >= peer.warps and self.spilled_bytes == 0


@dataclass
class Case:
    """A shape is a list of dims and numbers. The last is the result's."""

    op: str
    shapes: list[list[str | int]]
    dims: dict[str, int]
    peer: Callable[[], stand_in.Kernel]

    def text(self) -> str:
        def tensor(shape: list[str | int]) -> str:
            sizes = "x".join("?" if size in self.dims else str(size) for size in shape)
            return f"tensor<{sizes}xbf16, #dyn.shape<[{', '.join(map(str, shape))}]>>"

        *operands, result = map(tensor, self.shapes)
        arguments = ", ".join(f"%x{number}: {operand}" for number, operand in enumerate(operands))
        body = f"%y = {self.op} : ({', '.join(operands)}) -> {result}\nreturn %y : {result}"
        return f"func.func @main({arguments}) -> {result} {{\n{body}\n}}"

    def constraints(self) -> list[str]:
        """What Triton knows too: that indices fit in 32 bits, and which sizes are multiples of 16."""
        step = triton_kernels.SPECIALISED_MULTIPLE
        steps = {dim: step if size % step == 0 else 1 for dim, size in self.dims.items()}
        return [f"--dim={dim}=and(mul({steps[dim]}),max({4 * size}))" for dim, size in self.dims.items()]


def product(sizes: list[int], tile: list[int]) -> Case:
    shapes: list[list[str | int]] = [["m", "k"], ["k", "n"], ["m", "n"]]
    dims = dict(zip("mnk", sizes, strict=True))
    return Case(
        "dyn.matmul %x0, %x1",
        shapes,
        dims,
        lambda: triton_kernels.compile_product("bf16", "bf16", sizes, tile),
    )


CASES = {
    "product, 1536 × 1536 × 1536": product([1536, 1536, 1536], [128, 128, 32]),
    "product, 16 × 4096 × 4096": product([16, 4096, 4096], [16, 64, 64]),
    "product, 1535 × 1533 × 1531": product([1535, 1533, 1531], [128, 128, 32]),
    "causal attention, 32 × 1024 × 64": Case(
        "dyn.attention %x0, %x1, %x2 scale 0.125 causal",
        [["h", "n", 64]] * 4,
        {"h": 32, "n": 1024},
        lambda: triton_kernels.compile_attention("bf16", 32, 1024, 64, [128, 64]),
    ),
}


def resident_warps(registers: int, shared_bytes: int, threads: int) -> int:
    warps = threads // triton_kernels.WARP
    by_registers = REGISTERS // 4 // (-(-registers // 8) * 8 * triton_kernels.WARP) * 4
    by_memory = SHARED_BYTES // (shared_bytes + RESERVED_SHARED_BYTES)
    return warps * min(min(by_registers, MOST_WARPS) // warps, by_memory, MOST_BLOCKS)


def counts(ptx: Path, launches: list[stand_in.Launch]) -> Counts:
    assembled = ptx.with_suffix(".cubin")
    resources = ptxas.assemble(ptx, TARGET, assembled)
    main = max(launches, key=lambda launch: launch["loads"]["sectors"])
    registers, loop = resources[main["kernel"]].registers, ptxas.main_loop(assembled, main["kernel"])
    sectors = sum(launch[kind]["sectors"] for launch in launches for kind in ["loads", "stores", "atomics"])
    return Counts(
        registers,
        resident_warps(registers, main["shared_bytes"], main["block"][0]),
        round(sectors * stand_in.SECTOR_BYTES / 2**20, 1),
        sum(launch["bank_conflicts"] for launch in launches),
        round(len(loop) / sum("MMA" in instruction for instruction in loop), 2),
        sum(resources[launch["kernel"]].spilled_bytes for launch in launches),
    )


def compare(case: Case, scratch: Path) -> tuple[Counts, Counts]:
    """Ours and Triton's, once both have given the same result."""
    shapes = [[case.dims[size] if isinstance(size, str) else size for size in shape] for shape in case.shapes]
    random = np.random.default_rng(0)
    operands = {
        f"x{at}": random.standard_normal(shape, "f").astype(bfloat16) for at, shape in enumerate(shapes[:-1])
    }
    source, artifact, inputs, output = (
        scratch / name for name in ["p.mlir", "p.dynx", "in.safetensors", "out.safetensors"]
    )
    source.write_text(case.text())
    safetensors.numpy.save_file(operands, inputs)
    options = [source, f"--target={TARGET}", *case.constraints()]
    binaries.run("dynopt", *options, "--emit=ptx", "-o", scratch / "ours.ptx")
    binaries.run("dynopt", *options, "-o", artifact)
    ours = stand_in.run_artifact(artifact, "--input", inputs, "--output", output)

    peer, expected = case.peer(), np.empty(shapes[-1], bfloat16)
    (scratch / "peer.ptx").write_text(peer.ptx)
    theirs = stand_in.run_kernel(peer, list(operands.values()), expected)
    found = safetensors.numpy.load_file(output)["out0"]
    np.testing.assert_allclose(found.astype("f"), expected.astype("f"), rtol=2**-7, atol=2**-7)
    return counts(scratch / "ours.ptx", ours), counts(scratch / "peer.ptx", [theirs])


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "It fails if one of ours is more than 10% behind on any count, or spills."


def run(_: argparse.Namespace, scratch: Path) -> None:
    print("Each cell is ours, then Triton's.\n")
    titles = ["registers", "warps", "MiB moved", "conflicts", "instructions per `mma`", "bytes spilled"]
    print(tables.heading(["kernel", *titles]))
    behind = []
    for name, case in CASES.items():
        ours, theirs = compare(case, scratch)
        cells = [f"{own} / {other}" for own, other in zip(astuple(ours), astuple(theirs), strict=True)]
        print(tables.row([name, *cells]), flush=True)
        behind += [name] * (not ours.is_close_to(theirs))
    if behind:
        raise SystemExit(f"error: more than 10% behind: {'; '.join(behind)}")
