"""One cache over a decoder's weights."""

import io
from typing import Any

import numpy as np

from dynopt import _ranks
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
        self._step, self._ranks = program.entry("step"), program._loaded.ranks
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
        given = as_array(source, name)
        with _ranks.together(self._ranks):
            # Only the first rank's program has inputs.
            arguments = _encoder_inputs(encode, given, name, mask) if encode.inputs else ()
        encode(*arguments)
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
        results = self._step(tokens, mask)
        self.length, self.batch = self.length + count, batch
        return self.as_on_first_rank(results["logits"] if results else np.empty(0))

    def as_on_first_rank(self, own: np.ndarray) -> np.ndarray:
        if self._ranks is None:
            return own
        said = io.BytesIO()
        if self._ranks.rank == 0:
            np.save(said, own)
        return np.load(io.BytesIO(_ranks.from_each(self._ranks, said.getvalue())[0]), allow_pickle=False)


def _encoder_inputs(encode: Program, source: np.ndarray, name: str, mask: Any) -> tuple[np.ndarray, ...]:
    dtype = encode.inputs[0].dtype.replace("bfloat16", "float32")
    given = as_tokens(source, name) if dtype == "int64" else source.astype(dtype, copy=False)
    # An encoder of a fixed size has no mask.
    return (given, as_mask(mask, given.shape[:2])) if len(encode.inputs) > 1 else (given,)
