"""Models from `transformers` match eager PyTorch at several shapes, from one plain export."""

import architectures
import pytest


@pytest.mark.parametrize("name", architectures.ARCHITECTURES)
def test_architecture(name, build_plain):
    kind, settings = architectures.ARCHITECTURES[name]
    calls = [tuple(kind.feed(*sizes).values()) for sizes in kind.sizes]
    build_plain(architectures.build(name, kind, settings), calls[0], kind.dynamic_shapes()).check(*calls)
