"""The tokens with which the decoder of an encoder-decoder starts."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dynopt._errors import Error
from dynopt.generation._settings import Settings


def start_token(settings: Settings) -> int:
    for token in (settings.decoder_start_token_id, settings.bos_token_id):
        if token is not None:
            return token
    raise Error("the decoder needs a first token: pass decoder_start_token_id", "invalid_option")


def after_start(settings: Settings, batch: int, given: np.ndarray | None) -> np.ndarray:
    """What is `given`, behind the start token unless it has that already."""
    start = np.full((batch, 1), start_token(settings), np.int64)
    if given is None:
        return start
    return given if (given[:, :1] == start).any() else np.concatenate([start, given], axis=1)


def for_speech(
    settings: Settings, batch: int, first_logits: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """The start token, then the language and the task. If no language is given, the model is asked."""
    is_chosen = settings.language is not None or settings.task is not None
    forced = {} if is_chosen else dict(settings.forced_decoder_ids or [])
    start = after_start(settings, batch, None)
    language: Any = forced.pop(1, None)
    if settings.language is not None:
        names = [settings.language] if isinstance(settings.language, str) else settings.language
        if len(names) not in (1, batch):
            raise Error(f"there are {len(names)} languages for a batch of {batch}", "invalid_option")
        language = [_token("language", name, settings.lang_to_id) for name in names]
    elif language is None and settings.lang_to_id:
        languages = np.array(sorted(settings.lang_to_id.values()))
        language = languages[first_logits(start)[:, languages].argmax(axis=1)]
    rest = [forced[position] for position in sorted(forced)]
    if is_chosen:
        rest.append(_token("task", settings.task or "transcribe", settings.task_to_id))
    if settings.no_timestamps_token_id not in rest[-1:]:
        rest.append(settings.no_timestamps_token_id)
    columns = [np.broadcast_to(column, batch) for column in (language, *rest) if column is not None]
    return np.column_stack([start, *columns]).astype(np.int64)


def _token(option: str, name: object, tokens: dict[str, int] | None) -> int:
    plain = {key.strip("<|>"): token for key, token in (tokens or {}).items()}
    key = str(name).lower().strip("<|>")
    if key not in plain:
        known = f"it has {', '.join(plain)}" if plain else "it has no such choice"
        raise Error(f"the model has no {option} {name!r}; {known}", "invalid_option")
    return plain[key]
