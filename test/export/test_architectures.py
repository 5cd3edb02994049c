"""Models from `transformers` match eager PyTorch at several shapes, from one plain export."""

import json

import architectures
import pytest
import torch
from exported import Compiled

import binaries

# One has a bias that is computed from every row. The other caps its scores between two products.
KEEPS_PADDING = {"deberta-v2", "gemma2"}


@pytest.mark.parametrize("name", architectures.ARCHITECTURES)
def test_architecture(name, build_plain, tmp_path):
    kind, settings = architectures.ARCHITECTURES[name]
    calls = [tuple(kind.feed(*sizes).values()) for sizes in kind.sizes]
    model = architectures.build(name, kind, settings)
    build_plain(model, calls[0], kind.dynamic_shapes(), on_gpu=False).check(*calls)
    if kind is architectures.TEXT:
        outcomes = check_without_padding(model, tmp_path / "model.pt2")
        assert outcomes == ({"packed", "kept"} if name in KEEPS_PADDING else {"packed"})


def check_without_padding(model, path):
    """Returns what `--explain` says became of the rows."""

    def zeroed(*inputs):
        return model(*inputs).where(inputs[1][..., None] != 0, 0)

    artifact = path.with_suffix(".dynx")
    report = binaries.run("dynopt", path, "--padding=inputs_1", "--explain", "--json", "-o", artifact)
    masks = architectures.uneven_masks()
    Compiled(zeroed, artifact).check(
        *[(torch.randint_like(mask, 3, architectures.VOCABULARY), mask) for mask in masks]
    )
    return {note["outcome"] for note in json.loads(report)["unused_rows"]}
