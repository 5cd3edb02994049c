"""A compiled model that generates."""

import contextlib
import os
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from dynopt._arrays import is_torch
from dynopt._program import Program
from dynopt.generation._description import Description
from dynopt.generation._request import Request
from dynopt.generation._session import Session, as_mask, as_tokens


class Decoder:
    """What `generation.compile` and `generation.load` give.

    Any number of threads may `generate` or `stream` at once, since each call has a cache of its own. `step`,
    `encode` and `reset` work on the decoder's own cache, for one thread at a time.
    """

    __module__ = "dynopt.generation"

    def __init__(self, program: Program):
        self._program, self._description = program, Description.from_json(program.notes)
        self._own: Session | None = None
        self._idle: list[Session] = []

    @property
    def max_length(self) -> int:
        """The most tokens that a cache can hold for each row."""
        return self._description.max_length

    @property
    def length(self) -> int:
        """The tokens for each row that `step` has put in the cache, padding included."""
        return self._own.length if self._own else 0

    def generate(
        self, inputs: Any = None, attention_mask: Any = None, *, streamer: Any = None, **options: Any
    ) -> Any:
        """Continues each row as transformers' `generate` does, and gives the same `[batch, tokens]` ids.

        `inputs` are token ids, padded on the left, or the encoder's input. They may be given by name, as a
        tokenizer has them. A `streamer`, such as transformers' `TextStreamer`, is handed each token.
        """
        request = Request(self._description, inputs, attention_mask, options)
        with self._lent_session() as session:
            try:
                prompt = request.start(session)
                if streamer is not None:
                    streamer.put(_like(prompt, request.is_torch))
                for tokens in request.continuation(session):
                    if streamer is not None:
                        streamer.put(_like(tokens, request.is_torch))
            finally:
                # Another thread may be waiting for the streamer's text.
                if streamer is not None:
                    streamer.end()
        return _like(request.result(), request.is_torch)

    def stream(self, inputs: Any = None, attention_mask: Any = None, **options: Any) -> Iterator[Any]:
        """As `generate`, but yields the `[batch]` new tokens of each step. Leave the loop to stop early."""
        return self._streamed(Request(self._description, inputs, attention_mask, options))

    def _streamed(self, request: Request) -> Iterator[Any]:
        with self._lent_session() as session:
            request.start(session)
            for tokens in request.continuation(session):
                yield _like(tokens, request.is_torch)

    def step(self, input_ids: Any, attention_mask: Any = None) -> Any:
        """Appends `[batch, n]` tokens to the cache, and gives the last one's `[batch, vocabulary]` logits.

        `attention_mask` is 0 for new tokens that are padding. After an error the cache is as it was.
        """
        tokens = as_tokens(input_ids, "input_ids")
        return _like(self._session().step(tokens, as_mask(attention_mask, tokens.shape)), is_torch(input_ids))

    def encode(self, inputs: Any, attention_mask: Any = None) -> None:
        """For an encoder-decoder: empties the cache, and runs the encoder for the steps that follow."""
        self._session().encode(inputs, attention_mask)

    def reset(self) -> None:
        """Empties the cache, after which `step` takes any batch size."""
        self._session().reset()

    def new_session(self) -> "Decoder":
        """A decoder with an empty cache of its own, over the same copy of the weights."""
        return Decoder(self._program.new_session())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes a `.dynx` file, with the generation config and without the cache."""
        self._program.save(path)

    def _session(self) -> Session:
        self._own = self._own or Session(self._program, self._description)
        return self._own

    @contextlib.contextmanager
    def _lent_session(self) -> Iterator[Session]:
        try:
            session = self._idle.pop()
        except IndexError:
            session = Session(self._program.new_session(), self._description)
        try:
            yield session
        finally:
            session.reset()
            # One is enough to spare a lone caller the start of threads.
            self._idle[:] = [session]

    def __repr__(self) -> str:
        return f"<dynopt.generation.Decoder with {self.length} of {self.max_length} tokens in its cache>"


def _like(array: np.ndarray, as_torch: bool) -> Any:
    return sys.modules["torch"].from_numpy(array) if as_torch else array
