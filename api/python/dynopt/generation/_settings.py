"""The options of `generate`. They have the names and meanings that transformers gives them."""

import difflib
import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

from dynopt._errors import Error

# Options that we lack, each with the value at which it does nothing.
NEUTRAL: dict[str, object] = {
    "diversity_penalty": 0,
    "encoder_no_repeat_ngram_size": 0,
    "encoder_repetition_penalty": 1,
    "epsilon_cutoff": 0,
    "eta_cutoff": 0,
    "guidance_scale": 1,
    "num_beam_groups": 1,
    "num_beams": 1,
    "num_return_sequences": 1,
    "typical_p": 1,
    **dict.fromkeys(["output_attentions", "output_hidden_states", "output_logits", "output_scores"], False),
    **dict.fromkeys(["remove_invalid_values", "return_dict_in_generate", "return_timestamps"], False),
    "token_healing": False,
}
# These change no token, or act only in a search that we refuse.
IDLE = {
    "cache_implementation",
    "compile_config",
    "disable_compile",
    "early_stopping",
    "length_penalty",
    "max_cache_len",
    "prefill_chunk_size",
    "renormalize_logits",
    "transformers_version",
    "use_cache",
}


class Kind(NamedTuple):
    expected: str
    is_valid: Callable[[Any], bool]


def _is_count(value: object, least: int = 0) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) >= least


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def _is_tokens(value: object) -> bool:
    return all(map(_is_count, value if isinstance(value, list | tuple) else [value]))


FLAG = Kind("True or False", lambda value: isinstance(value, bool))
COUNT = Kind("a whole number that is not negative", _is_count)
LENGTH = Kind("a whole number above 0", lambda value: _is_count(value, 1))
TOKENS = Kind("a token id or a list of them", _is_tokens)
NOT_NEGATIVE = Kind("a number that is not negative", lambda value: _is_number(value) and value >= 0)
POSITIVE = Kind("a number above 0", lambda value: _is_number(value) and value > 0)
SHARE = Kind("a number from 0 to 1", lambda value: _is_number(value) and 0 <= value <= 1)
NAMES = Kind("a string or a list of them", lambda value: isinstance(value, str | list | tuple))
TABLE = Kind("a dict or a list", lambda value: isinstance(value, dict | list))
INTEGER = Kind("a whole number", lambda value: isinstance(value, numbers.Integral))


def _option(kind: Kind, default: Any = None) -> Any:
    return field(default=default, metadata={"kind": kind})


@dataclass(frozen=True)
class Settings:
    max_length: int | None = _option(LENGTH)
    max_new_tokens: int | None = _option(LENGTH)
    min_length: int = _option(COUNT, 0)
    min_new_tokens: int | None = _option(COUNT)

    do_sample: bool = _option(FLAG, False)
    temperature: float = _option(NOT_NEGATIVE, 1.0)
    top_k: int = _option(COUNT, 50)
    top_p: float = _option(SHARE, 1.0)
    min_p: float = _option(SHARE, 0.0)
    seed: int | None = _option(COUNT)

    repetition_penalty: float = _option(POSITIVE, 1.0)
    no_repeat_ngram_size: int = _option(COUNT, 0)
    suppress_tokens: Any = _option(TOKENS)
    begin_suppress_tokens: Any = _option(TOKENS)
    forced_bos_token_id: int | None = _option(COUNT)
    forced_eos_token_id: Any = _option(TOKENS)

    bos_token_id: int | None = _option(COUNT)
    eos_token_id: Any = _option(TOKENS)
    pad_token_id: int | None = _option(INTEGER)
    decoder_start_token_id: int | None = _option(COUNT)

    # For models of speech.
    language: Any = _option(NAMES)
    task: Any = _option(NAMES)
    lang_to_id: Any = _option(TABLE)
    task_to_id: Any = _option(TABLE)
    forced_decoder_ids: Any = _option(TABLE)
    no_timestamps_token_id: int | None = _option(COUNT)

    @classmethod
    def of(cls, config: Mapping[str, Any], given: Mapping[str, Any]) -> "Settings":
        """What the caller has `given` takes the place of the model's `config`."""
        # As in transformers, None turns top-k off, though it is on by default.
        chosen: dict[str, Any] = {"top_k": 0} if given.get("top_k", 0) is None else {}
        for name, value in {**config, **given}.items():
            value = value.tolist() if hasattr(value, "tolist") else value
            is_neutral = name in NEUTRAL and value in (None, NEUTRAL[name])
            if name not in KINDS and name not in IDLE and not is_neutral:
                if value is not None or name not in config:
                    raise _lacking(name, value, is_given=name in given)
            elif name in KINDS and value is not None:
                if not KINDS[name].is_valid(value):
                    raise Error(f"{name} must be {KINDS[name].expected}, not {value!r}", "invalid_option")
                chosen[name] = value
        settings = cls(**chosen)
        if settings.do_sample and settings.temperature == 0:
            raise Error(
                "temperature must be above 0; for the likeliest token, use do_sample=False", "invalid_option"
            )
        return settings

    @property
    def end_tokens(self) -> list[int]:
        return listed(self.eos_token_id)

    @property
    def filler(self) -> int:
        """What follows the end of a row."""
        return self.pad_token_id if self.pad_token_id is not None else (self.end_tokens or [0])[0]


KINDS: dict[str, Kind] = {option.name: option.metadata["kind"] for option in fields(Settings)}


def listed(tokens: Any) -> list[int]:
    return [] if tokens is None else list(tokens) if isinstance(tokens, list | tuple) else [tokens]


def options_of(config: Any) -> dict[str, Any]:
    """What a `GenerationConfig` sets. It may hold any name, so only ours and transformers' count."""
    names = {*KINDS, *NEUTRAL, *vars(type(config)())}
    return {
        name: value
        for name, value in vars(config).items()
        if name in names and value is not None and not name.startswith("_")
    }


def _lacking(name: str, value: object, is_given: bool) -> Error:
    if not is_given:
        remedy = f"pass {name}={NEUTRAL.get(name)!r} to do without it"
        message = f"the model's generation config has {name}={value!r}, which generate lacks: {remedy}"
    elif name in NEUTRAL:
        message = f"generate lacks {name}={value!r}; it can do only {name}={NEUTRAL[name]!r}"
    else:
        close = difflib.get_close_matches(name, KINDS, n=1, cutoff=0.8)
        message = f"generate has no option {name!r}" + (f"; did you mean {close[0]!r}?" if close else "")
    return Error(message, "invalid_option")
