"""Traces a transformers model as a step over a KV cache, and any encoder as a second entry."""

import copy
import functools
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
import transformers
from torch.export import Dim
from transformers import cache_utils
from transformers.modeling_outputs import BaseModelOutput

from dynopt._errors import Error
from dynopt._torch.export import export
from dynopt._torch.exported import Exported

ENCODE, STEP = "encode", "step"
# The sizes at which it is traced. They differ, so that none is taken for another.
BATCH, PAST, NEW, SOURCE = 2, 3, 5, 7
# A sliding window is then a matter of the mask alone.
PLAIN_LAYERS = (cache_utils.DynamicLayer, cache_utils.DynamicSlidingWindowLayer)

Tensors = Sequence[torch.Tensor]


@dataclass
class Traced:
    entries: dict[str, Exported]
    state: dict[str, str]
    dims: dict[str, str] = field(default_factory=dict)
    source: str | None = None
    transcribes: bool = False


class Layer(cache_utils.DynamicLayer):
    """The keys and values of one layer, which are stored in a type of their own."""

    def __init__(
        self, stored_as: torch.dtype, used_as: torch.dtype, mask: torch.Tensor | None, stored: Tensors = ()
    ):
        super().__init__()
        self.stored_as, self.used_as, self.mask = stored_as, used_as, mask
        self._hold(stored)

    def _hold(self, stored: Tensors) -> None:
        self.stored, self.is_initialized = stored, bool(stored)
        if stored:
            self.keys, self.values = (each.to(self.used_as) for each in stored)

    def update(self, keys: torch.Tensor, values: torch.Tensor, *_: Any, **__: Any) -> Tensors:
        new = [_without_padding(each, self.mask).to(self.stored_as) for each in (keys, values)]
        self._hold([torch.cat(pair, dim=-2) for pair in zip(self.stored, new, strict=False)] or new)
        return self.keys, self.values

    def get_seq_length(self) -> int:
        return self.stored[0].shape[-2] if self.stored else 0


class Tracer:
    """The first tensor of `past`, and that of `source` if the encoder has one, is a mask."""

    def __init__(self, model: Any, has_half_cache: bool):
        self.model, self.parameters = model, inspect.signature(model.forward).parameters
        is_narrowed = has_half_cache and model.dtype == torch.float32
        self.layer = functools.partial(Layer, torch.float16 if is_narrowed else model.dtype, model.dtype)
        self.prefix = "decoder_" if model.config.is_encoder_decoder else ""
        self.has_source_mask = model.main_input_name == "input_ids"

    def _cache(self, stored: Tensors, mask: torch.Tensor | None) -> Any:
        """The mask is that of the tokens that will be added."""
        cache, layer = transformers.DynamicCache(), functools.partial(self.layer, mask)
        cache.layers = [layer(stored[at : at + 2]) for at in range(0, len(stored), 2)]
        cache.layer_class_to_replicate = layer
        return cache

    def _decode(
        self, model: Any, tokens: torch.Tensor, mask: torch.Tensor, past: Tensors, source: Tensors
    ) -> tuple[torch.Tensor, Tensors, Tensors]:
        """The last logits, the next `past`, and the keys and values of the source."""
        seen = torch.cat([past[0], mask], dim=1) if past else mask
        before = past[0].sum(dim=1, keepdim=True) if past else 0
        own = cache = self._cache(past[1:], mask)
        arguments = {f"{self.prefix}input_ids": tokens, "use_cache": True, "return_dict": True}
        optional = {
            f"{self.prefix}attention_mask": seen.long(),
            f"{self.prefix}position_ids": (before + mask.cumsum(dim=1) - 1).masked_fill(~mask, 0),
            "logits_to_keep": 1,
        }
        cross = self._cache(
            source[1 + self.has_source_mask :], source[0] if source and self.has_source_mask else None
        )
        if self.prefix:
            cache = transformers.EncoderDecoderCache(own, cross)
            arguments["encoder_outputs"] = BaseModelOutput(source[self.has_source_mask])
            optional["attention_mask"] = source[0].long() if self.has_source_mask else None
        arguments["cache" if "cache" in self.parameters else "past_key_values"] = cache
        arguments |= {name: value for name, value in optional.items() if name in self.parameters}
        logits = type(model).forward(model, **arguments).logits
        return logits[:, -1].float(), [seen, *_stored(own)], _stored(cross)

    def step(
        self,
        model: Any,
        input_ids: torch.Tensor,
        attention_mask: torch.Tensor,
        past: Tensors,
        source: Tensors,
    ) -> dict[str, Any]:
        for alike in ([input_ids, attention_mask], past, source):
            _check_sizes(input_ids, alike)
        logits, present, _ = self._decode(model, input_ids, attention_mask, past, source)
        return {"logits": logits, "present": present}

    def encode(
        self, model: Any, inputs: torch.Tensor, attention_mask: torch.Tensor | None = None
    ) -> dict[str, Any]:
        """The decoder runs on one token, for the source's keys and values. The compiler drops the rest."""
        masks = [] if attention_mask is None else [attention_mask]
        _check_sizes(inputs, [inputs, *masks])
        named = {"attention_mask": masks[0].long()} if masks else {}
        hidden = model.get_encoder()(inputs, **named, return_dict=True).last_hidden_state
        source = [*masks, _without_padding(hidden, attention_mask)]
        token = inputs.new_zeros(inputs.shape[0], 1, dtype=torch.long)
        _, present, cross = self._decode(model, token, token == 0, [], source)
        emptied = [each.new_zeros(_with_length(each, 0)) for each in present]
        return {"encoded": [*source, *cross], "present": emptied}

    def tokens(self, count: int) -> tuple[torch.Tensor, torch.Tensor]:
        ids = torch.zeros(BATCH, count, dtype=torch.long, device=self.model.device)
        return ids, ids == 0

    def source_example(self) -> tuple[torch.Tensor, ...]:
        model = self.model
        if self.has_source_mask:
            return self.tokens(SOURCE)
        convolutions = [each for each in model.get_encoder().modules() if isinstance(each, torch.nn.Conv1d)]
        positions = getattr(model.config, "max_source_positions", None)
        if model.main_input_name != "input_features" or not convolutions or positions is None:
            raise Error(f"generation.compile cannot tell the shape of {model.main_input_name}", "unsupported")
        frames = functools.reduce(lambda frames, each: frames * each.stride[0], convolutions, positions)
        return (
            torch.zeros(BATCH, convolutions[0].in_channels, frames, dtype=model.dtype, device=model.device),
        )

    def export(
        self, method: Callable[..., Any], example: tuple[Any, ...], shapes: tuple[Any, ...]
    ) -> Exported:
        # A shallow copy, so that the weights keep their names.
        model = copy.copy(self.model)
        model.forward = functools.partial(method, model)
        return export(model, example, shapes, None, {})[0]


def _without_padding(rows: torch.Tensor, mask: torch.Tensor | None) -> torch.Tensor:
    """Zeros in the place of rows that no query sees, which frees the compiler from computing them."""
    if mask is None:
        return rows
    return torch.where(mask[:, None, :, None] if rows.ndim == 4 else mask[:, :, None], rows, 0)


def _stored(cache: Any) -> Tensors:
    return [tensor for layer in cache.layers for tensor in layer.stored]


def _length_axis(tensor: torch.Tensor) -> int:
    """Of a mask, of hidden states, or of keys and values."""
    return max(1, tensor.ndim - 2)


def _check_sizes(batch: torch.Tensor, alike: Tensors) -> None:
    """Tells the trace that these have one batch size and one length."""
    for each in alike:
        torch._check(each.shape[0] == batch.shape[0])
        torch._check(each.shape[_length_axis(each)] == alike[0].shape[_length_axis(alike[0])])


def _with_length(tensor: torch.Tensor, length: int) -> list[int]:
    return [length if axis == _length_axis(tensor) else size for axis, size in enumerate(tensor.shape)]


def trace(model: Any, max_length: int, has_half_cache: bool) -> Traced:
    _check_cache(model)
    tracer, entries = Tracer(model, has_half_cache), {}
    source_length = Dim.DYNAMIC if tracer.has_source_mask else Dim.STATIC

    # A named dim would refuse the limits that a model's code puts on a length. These become checks.
    def shapes(tensors: Tensors, length: Any = Dim.DYNAMIC) -> list[dict[int, Any]]:
        return [{0: Dim.DYNAMIC, _length_axis(each): length} for each in tensors]

    source: Tensors = []
    with torch.no_grad():
        if tracer.prefix:
            example = tracer.source_example()
            source = tracer.encode(model, *example)["encoded"]
            entries[ENCODE] = tracer.export(tracer.encode, example, tuple(shapes(example, source_length)))
        past = tracer.step(model, *tracer.tokens(PAST), [], source)["present"]
        if len(past) == 1 or any(each.shape[_length_axis(each)] != PAST for each in past):
            raise Error(
                f"{type(model).__name__} does not keep a key and a value for each token", "unsupported"
            )
        past, source = ([each.contiguous() for each in some] for some in (past, source))
        dynamic = (*shapes(tracer.tokens(NEW)), shapes(past), shapes(source, source_length))
        entries[STEP] = tracer.export(tracer.step, (*tracer.tokens(NEW), past, source), dynamic)
    dims = {
        f"{STEP}:input_ids[1]": f"and(min(1),max({max_length}))",
        f"{STEP}:past_0[1]": f"max({max_length})",
    }
    if not tracer.prefix:
        return Traced(entries, {"past_*": "present_*"}, dims)
    transcribes = "language" in inspect.signature(model.generate).parameters
    return Traced(
        entries, {"past_*": "present_*", "source_*": "encoded_*"}, dims, model.main_input_name, transcribes
    )


def _check_cache(model: Any) -> None:
    for layer in transformers.DynamicCache(config=model.config).layers:
        if type(layer) not in PLAIN_LAYERS:
            cause = f"{type(model).__name__} has a {type(layer).__name__} in its cache"
            raise Error(f"{cause}, and generation.compile takes only keys and values", "unsupported")
