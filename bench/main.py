"""Times dynopt beside its peers, after checking its results. Use an idle machine."""

import argparse
import importlib
import sys
import tempfile
from pathlib import Path
from types import ModuleType

from arguments import UsageError
from binaries import ToolError
from engines import WrongResult

PROGRAM, DEFAULT = "scripts/bench.sh", "models"
COMMANDS = {
    "models": "whole models beside PyTorch, ONNX Runtime and OpenVINO, and studies of dynopt alone",
    "ops": "single ops beside eager PyTorch",
    "generation": "text generation beside llama.cpp",
    "quantized": "each weight format beside ONNX Runtime's int8",
    "training": "training steps beside Inductor and DDP",
    "torch-compile": "what Python and torch.compile add to a call",
    "first-prompts": "how long transformers' generate takes to start under torch.compile",
    "gpu-times": "whole models on this machine's GPU",
    "gpu-kernels": "the registers and traffic of a model's GPU kernels",
    "gpu-triton": "our tensor-core kernels beside Triton's",
    "gpu-pack": "writes a check to run on a machine that has a GPU",
}


def overview() -> str:
    commands = "\n".join(f"  {name:<15}{about}" for name, about in COMMANDS.items())
    return (
        f"usage: {PROGRAM} [COMMAND] [ARGUMENT...]\n\n{__doc__}\n\n{commands}\n\n"
        f"The default command is `{DEFAULT}`. Each has its own --help."
    )


def parse(words: list[str]) -> tuple[ModuleType, argparse.ArgumentParser, argparse.Namespace]:
    name, *words = words if words and words[0] in COMMANDS else [DEFAULT, *words]
    # Only this command is imported, so it needs none of the others' packages.
    command = importlib.import_module(f"commands.{name.replace('-', '_')}")
    prog = PROGRAM if name == DEFAULT else f"{PROGRAM} {name}"
    parser = argparse.ArgumentParser(prog, description=command.__doc__)
    command.add_arguments(parser)
    return command, parser, parser.parse_args(words)


def main(words: list[str]) -> int:
    if words in (["--help"], ["-h"]):
        print(overview())
        return 0
    command, parser, options = parse(words)
    try:
        with tempfile.TemporaryDirectory() as scratch:
            command.run(options, Path(scratch))
    except UsageError as error:
        parser.error(str(error))
    except (WrongResult, ToolError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
