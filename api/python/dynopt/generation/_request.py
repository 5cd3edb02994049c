"""One call of `generate`, from its arguments to its tokens."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from dynopt._arrays import is_torch
from dynopt._errors import Error
from dynopt.generation import _prompts
from dynopt.generation._choice import Chooser
from dynopt.generation._description import Description
from dynopt.generation._session import Session, as_array, as_mask, as_tokens
from dynopt.generation._settings import Settings, options_of

# Where nothing says how many. It is transformers' number.
USUAL_NEW_TOKENS = 20


class Request:
    def __init__(self, description: Description, inputs: Any, mask: Any, options: Mapping[str, Any]):
        given, name = dict(options), description.source or "input_ids"
        if isinstance(inputs, Mapping):
            inputs, given = None, {**inputs, **given}
        if (inputs is None) == (given.get(name) is None):
            raise Error(f"generate needs {name}, once", "input_count")
        self.inputs, self.mask = given.pop(name, inputs), given.pop("attention_mask", mask)
        self.given_prompt = given.pop("decoder_input_ids", None) if description.source else None
        config = given.pop("generation_config", None)
        self.given = given if config is None else options_of(config) | given
        self.description, self.is_torch = description, is_torch(self.inputs)
        self.settings = Settings.of(description.config, self.given)
        if not description.transcribes and (speech := {"language", "task"} & self.given.keys()):
            raise Error(f"{min(speech)} is only for a model of speech", "invalid_option")

    def start(self, session: Session) -> np.ndarray:
        """Runs any encoder. Returns the decoder's prompt."""
        if self.description.source is None:
            prompt = as_tokens(self.inputs, "input_ids")
            self.prompt_mask = as_mask(self._given_or_inferred_mask(), prompt.shape)
        else:
            prompt = self._decoder_prompt(
                session, session.encode(self.inputs, self._given_or_inferred_mask())
            )
            self.prompt_mask = as_mask(None, prompt.shape)
        self.prompt_length = self.count = prompt.shape[1]
        self.length = self._final_length()
        self.tokens = prompt
        return prompt

    def _given_or_inferred_mask(self) -> Any:
        tokens, pad = as_array(self.inputs, "input_ids"), self.settings.pad_token_id
        is_ambiguous = pad is None or pad in self.settings.end_tokens or tokens.dtype.kind not in "iu"
        return self.mask if self.mask is not None or is_ambiguous else tokens != pad

    def _decoder_prompt(self, session: Session, batch: int) -> np.ndarray:
        def first_logits(tokens: np.ndarray) -> np.ndarray:
            return session.step(tokens, as_mask(None, tokens.shape))

        given = None if self.given_prompt is None else as_tokens(self.given_prompt, "decoder_input_ids")
        if given is not None and len(given) != batch:
            raise Error(f"decoder_input_ids has {len(given)} rows, but the batch has {batch}", "input_shape")
        if not self.description.transcribes:
            return _prompts.after_start(self.settings, batch, given)
        return _prompts.for_speech(self.settings, batch, first_logits) if given is None else given

    def _final_length(self) -> int:
        """What the caller asks for must fit in the cache. What the model's config asks for is cut to fit."""
        settings, prompt, most = self.settings, self.prompt_length, self.description.max_length
        if settings.max_new_tokens is not None:
            name, length = "max_new_tokens", prompt + settings.max_new_tokens
        elif settings.max_length is not None:
            name, length = "max_length", settings.max_length + prompt * self.description.transcribes
        else:
            name, length = "max_length", prompt + USUAL_NEW_TOKENS
        if name not in self.given:
            length = min(length, most)
        # The last token never enters the cache.
        if max(prompt, length - 1) > most:
            asked = f"{prompt} tokens and {max(length - prompt, 1)} new ones"
            raise Error(
                f"{asked} do not fit in max_length={most}, for which this was compiled", "input_shape"
            )
        if length <= prompt:
            raise Error(
                f"the prompt has {prompt} tokens, so max_length={length} leaves no room", "input_shape"
            )
        return length

    def continuation(self, session: Session) -> Iterator[np.ndarray]:
        """Yields each step's tokens, until every row has ended."""
        settings, batch = self.settings, len(self.tokens)
        chooser = Chooser(settings, self.prompt_length, self.length, self.prompt_mask.argmax(axis=1))
        # The cache may hold the start of the prompt, from asking for a language.
        new, mask = self.tokens[:, session.length :], self.prompt_mask[:, session.length :]
        has_ended, end_tokens = np.zeros(batch, bool), np.array(settings.end_tokens, np.int64)
        while self.count < self.length and not has_ended.all():
            chosen = chooser.choose(session.step(new, mask), self.tokens[:, : self.count])
            # Ranks that sampled apart would end at different steps.
            chosen = session.as_on_first_rank(chosen)
            # An ended row still feeds the model a real token, which its filler need not be.
            new, mask = chosen[:, None], np.ones((batch, 1), bool)
            tokens = np.where(has_ended, settings.filler, chosen)
            has_ended |= (new == end_tokens).any(axis=1)
            self._append(tokens)
            yield tokens

    def _append(self, tokens: np.ndarray) -> None:
        if self.count == self.tokens.shape[1]:
            self.tokens = np.pad(self.tokens, [(0, 0), (0, self.count)])
        self.tokens[:, self.count] = tokens
        self.count += 1

    def result(self) -> np.ndarray:
        tokens = self.tokens[:, : self.count]
        if not self.description.transcribes:
            return tokens.copy()
        text = tokens[:, self.prompt_length :]
        is_past_end = np.logical_or.accumulate(np.isin(text, self.settings.end_tokens), axis=1)
        return np.where(is_past_end, self.settings.filler, text)[:, ~is_past_end.all(axis=0)]
