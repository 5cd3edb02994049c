"""One cache over a decoder's weights."""

from typing import Any

import numpy as np

from dynopt._arrays import is_torch
from dynopt._errors import Error
from dynopt._program import Program
from dynopt.generation._description import Description


def as_array(value: Any, name: str) -> np.ndarray:
    if is_torch(value):
        value = value.detach().cpu()
        value = (value.float() if value.is_floating_point() and value.itemsize < 4 else value).numpy()
    try:
        return np.asarray(value)
    except ValueError:
        raise Error(f"the rows of {name} differ in length: pad them on the left", "input_shape") from None


def as_tokens(value: Any, name: str) -> np.ndarray:
    tokens = as_array(value, name)
    if tokens.ndim != 2 or 0 in tokens.shape:
        shape = list(tokens.shape)
        raise Error(f"{name} must be [batch, tokens] with at least one of each, not {shape}", "input_shape")
    if tokens.dtype.kind not in "iu":
        raise Error(f"{name} must hold integers, not {tokens.dtype}", "input_type")
    return tokens.astype(np.int64, copy=False)


def as_mask(value: Any, shape: tuple[int, ...]) -> np.ndarray:
    if value is None:
        return np.ones(shape, bool)
    mask = as_array(value, "attention_mask")
    if mask.shape != shape:
        raise Error(f"attention_mask is {list(mask.shape)}, but must be {list(shape)}", "input_shape")
    return mask != 0


class Session:
    def __init__(self, program: Program, description: Description):
        self.program, self.description = program, description
        self._step = program.entry("step")
        self.length = 0
        # It is known once the cache or the encoder has seen an input.
        self.batch: int | None = None

    def reset(self) -> None:
        self.program.reset_state()
        self.length, self.batch = 0, None

    def encode(self, source: Any, mask: Any) -> int:
        """Starts afresh with the encoder's input. Returns the batch size."""
        name = self.description.source
        if name is None:
            raise Error("the model has no encoder", "misuse")
        encode = self.program.entry("encode")
        given = as_tokens(source, name) if encode.inputs[0].dtype == "int64" else as_array(source, name)
        given = given.astype(encode.inputs[0].dtype.replace("bfloat16", "float32"), copy=False)
        # An encoder of a fixed size has no mask.
        encode(*(given, as_mask(mask, given.shape[:2])) if len(encode.inputs) > 1 else (given,))
        self.length, self.batch = 0, len(given)
        return len(given)

    def step(self, tokens: np.ndarray, mask: np.ndarray) -> np.ndarray:
        (batch, count), most = tokens.shape, self.description.max_length
        if self.description.source and self.batch is None:
            raise Error("the model has an encoder: call encode before step", "misuse")
        if self.batch not in (None, batch):
            raise Error(
                f"the cache holds a batch of {self.batch}, not {batch}: call reset first", "input_shape"
            )
        if self.length + count > most:
            raise Error(
                f"the cache holds {self.length} tokens, and {count} more pass max_length={most}",
                "input_shape",
            )
        logits = self._step(tokens, mask)["logits"]
        self.length, self.batch = self.length + count, batch
        return logits
