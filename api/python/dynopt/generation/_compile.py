"""Making a decoder from a model, or from a file."""

import os
import sys
from typing import Any, Unpack

from dynopt._compile import compile as compile_program
from dynopt._compile import load as load_program
from dynopt._errors import Error
from dynopt._options import AHEAD, CompileOptions, Options
from dynopt.generation._decoder import Decoder
from dynopt.generation._description import Description
from dynopt.generation._settings import options_of

USUAL_LENGTH = 2048
GREATEST_LENGTH = 2**30


def compile(model: Any, max_length: int | None = None, **options: Unpack[CompileOptions]) -> Decoder:
    """Compiles a transformers model that can `generate`, with a copy of its weights as they are now.

    `max_length` is the most tokens that the cache can hold for each row. It costs nothing until it is used,
    and the default is the model's own limit. The options are those of `dynopt.compile`.
    """
    Options.given_to(AHEAD, options)
    if options.get("inputs") == "local":
        raise Error('ranks generate from one batch together: leave out inputs="local"', "invalid_option")
    transformers = sys.modules.get("transformers")
    if transformers is None or not isinstance(model, transformers.GenerationMixin):
        advice = "load it with AutoModelForCausalLM, AutoModelForSeq2SeqLM or the like"
        raise Error(f"{type(model).__name__} is not a transformers model that generates: {advice}", "misuse")
    if max_length is None:
        config = model.config.get_text_config(decoder=True)
        limits = (getattr(config, name, None) for name in ("max_target_positions", "max_position_embeddings"))
        max_length = min(
            next((limit for limit in limits if limit and limit > 0), USUAL_LENGTH), GREATEST_LENGTH
        )
    if type(max_length) is not int or not 1 <= max_length <= GREATEST_LENGTH:
        raise Error(f"max_length must be from 1 to {GREATEST_LENGTH}, not {max_length!r}", "invalid_option")

    from dynopt._torch import decoders

    # Products that round anyway lose little more to a cache of 16 bits.
    is_rounded = options.get("products", "f32") != "f32"
    traced = decoders.trace(model, max_length, has_half_cache=is_rounded)
    config = options_of(model.generation_config)
    description = Description(max_length, config, traced.source, traced.transcribes)
    options["dims"], options["state"] = {**traced.dims, **options.get("dims", {})}, traced.state
    return Decoder(compile_program(traced.entries, notes=description.to_json(), **options))


def load(path: str | os.PathLike[str], *, threads: int | None = None) -> Decoder:
    """Loads what `Decoder.save` wrote. It is native code: trust it as you would a shared library."""
    return Decoder(load_program(path, threads=threads))
