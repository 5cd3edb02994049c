"""Text generation with transformers' decoders and encoder-decoders, over a KV cache that grows in place.

    decoder = generation.compile(model, max_length=2048)
    ids = decoder.generate(input_ids, max_new_tokens=64)

Only `compile` needs PyTorch and transformers.
"""

from dynopt.generation._compile import compile, load
from dynopt.generation._decoder import Decoder

__all__ = ["Decoder", "compile", "load"]
