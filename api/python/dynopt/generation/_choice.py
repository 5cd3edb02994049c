"""Choosing each row's next token from its logits."""

import numpy as np

from dynopt._errors import Error
from dynopt.generation._settings import Settings, listed


class Chooser:
    """For one call of `generate`, whose rows start with `prompt_length` tokens and may grow to `length`."""

    def __init__(self, settings: Settings, prompt_length: int, length: int, paddings: np.ndarray):
        self.settings, self.prompt_length, self.length = settings, prompt_length, length
        # How many tokens at the start of each row are not part of its text.
        self.paddings = paddings
        self.random = np.random.default_rng(settings.seed) if settings.do_sample else None

    def choose(self, logits: np.ndarray, tokens: np.ndarray) -> np.ndarray:
        """`tokens` are the rows so far. `logits` are changed."""
        self._discourage_repeats(logits, tokens)
        self._restrict(logits, tokens.shape[1])
        best = logits.argmax(axis=1)
        if np.isnan(logits[np.arange(len(best)), best]).any():
            raise Error(f"the model's logits after {tokens.shape[1]} tokens are NaN", "check_failed")
        if self.random is None:
            return best
        return np.array([self._sample(row, self.random.random()) for row in logits], np.int64)

    def _discourage_repeats(self, logits: np.ndarray, tokens: np.ndarray) -> None:
        penalty, size = self.settings.repetition_penalty, self.settings.no_repeat_ngram_size
        if penalty == 1 and size == 0:
            return
        for row, own, padding in zip(logits, tokens, self.paddings, strict=True):
            used = _within(own[padding:], row)
            row[used] = np.where(row[used] < 0, row[used] * penalty, row[used] / penalty)
            if 0 < size <= len(own):
                ngrams = np.lib.stride_tricks.sliding_window_view(own, size)
                starts_alike = (ngrams[:, :-1] == own[len(own) - size + 1 :]).all(axis=1)
                row[_within(ngrams[starts_alike, -1], row)] = -np.inf

    def _restrict(self, logits: np.ndarray, count: int) -> None:
        settings = self.settings
        least = settings.min_length
        if settings.min_new_tokens is not None:
            least = self.prompt_length + settings.min_new_tokens
        if count < least:
            logits[:, _within(settings.end_tokens, logits)] = -np.inf

        is_forced_start = self.prompt_length == 1 and settings.forced_bos_token_id is not None
        forced = listed(settings.forced_eos_token_id) if count == self.length - 1 else []
        if forced := forced or (listed(settings.forced_bos_token_id) if count == 1 else []):
            logits[:] = -np.inf
            logits[:, _within(forced, logits)] = 0

        hidden = listed(settings.suppress_tokens)
        if count == self.prompt_length + is_forced_start:
            hidden += listed(settings.begin_suppress_tokens)
        if hidden:
            logits[:, _within(hidden, logits)] = -np.inf

    def _sample(self, logits: np.ndarray, uniform: float) -> int:
        settings, peak = self.settings, logits.max()
        if not np.isfinite(peak):
            return int(logits.argmax())
        least = -np.inf
        if 0 < settings.top_k < len(logits):
            least = np.partition(logits, -settings.top_k)[-settings.top_k]
        tokens = np.flatnonzero(logits >= least)
        weights = np.exp((logits[tokens].astype(np.float64) - peak) / settings.temperature)
        if settings.top_p < 1:
            order = np.argsort(-weights)
            totals = np.cumsum(weights[order])
            kept = order[: np.searchsorted(totals, settings.top_p * totals[-1]) + 1]
            tokens, weights = tokens[kept], weights[kept]
        # The likeliest token has a weight of 1.
        totals = np.cumsum(np.where(weights >= settings.min_p, weights, 0))
        return int(tokens[np.searchsorted(totals, uniform * totals[-1], side="right")])


def _within(tokens: np.ndarray | list[int], logits: np.ndarray) -> np.ndarray:
    """A config may name tokens for which the model has no logit."""
    tokens = np.asarray(tokens, np.int64)
    return tokens[(tokens >= 0) & (tokens < logits.shape[-1])]
