"""What an artifact records of the model that it generates for."""

import json
from dataclasses import asdict, dataclass
from typing import Any

from dynopt._errors import Error

KEY = "dynopt.generation"


@dataclass(frozen=True)
class Description:
    max_length: int
    # What the model's generation config sets.
    config: dict[str, Any]
    # For an encoder-decoder, the name of the encoder's input.
    source: str | None = None
    # Its prompt says the language and the task, and is no part of what it returns.
    transcribes: bool = False

    def to_json(self) -> str:
        return json.dumps({KEY: asdict(self)}, default=str)

    @classmethod
    def from_json(cls, text: str | None) -> "Description":
        try:
            return cls(**json.loads(text or "")[KEY])
        except (ValueError, KeyError, TypeError):
            raise Error(
                "this artifact was not made by generation.compile: use dynopt.load", "misuse"
            ) from None
