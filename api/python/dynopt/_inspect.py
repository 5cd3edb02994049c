"""Asking an artifact what it is."""

import json
import os
from typing import Any

from dynopt import _native


class Description(dict[str, Any]):
    """What `dynrun --inspect=json` gives. It prints as the text of `dynrun --inspect`."""

    __module__ = "dynopt"

    def __init__(self, fields: dict[str, Any], text: str):
        super().__init__(fields)
        self._text = text

    def __str__(self) -> str:
        return self._text


def inspect(path: str | os.PathLike[str]) -> Description:
    """Says what a `.dynx` file holds. It loads none of the code, so the file may be for any machine."""
    fields, text = _native.describe(path)
    return Description(json.loads(fields), text)
