"""Models from `transformers` match eager PyTorch at several shapes, from one plain export."""

import architectures
import pytest


@pytest.mark.parametrize("name", architectures.ARCHITECTURES)
def test_architecture(name, build_plain):
    kind, settings = architectures.ARCHITECTURES[name]
    calls = [tuple(kind.feed(*sizes).values()) for sizes in kind.sizes]
    model = architectures.build(name, kind, settings)
    build_plain(model, calls[0], kind.dynamic_shapes(), on_gpu=False).check(*calls)
