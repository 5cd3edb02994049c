"""Tiny random models from `transformers`, with the inputs that each kind takes."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
import transformers as hf
from torch.export import Dim

VOCABULARY = 99
# Each setting under the names that the configurations have for it.
SMALL = {
    "vocab_size": VOCABULARY,
    "hidden_size d_model n_embd dim embedding_size emb_dim": 32,
    "intermediate_size d_ff ffn_dim encoder_ffn_dim decoder_ffn_dim hidden_dim": 48,
    "num_hidden_layers n_layer n_layers num_layers num_decoder_layers encoder_layers decoder_layers": 1,
    "num_attention_heads n_head n_heads num_heads encoder_attention_heads decoder_attention_heads": 4,
    "num_key_value_heads": 2,
    "head_dim d_kv": 8,
    "pad_token_id decoder_start_token_id": 0,
    "bos_token_id": 1,
    "eos_token_id": 2,
    "use_cache": False,
}


@dataclass
class Kind:
    """`feed` makes named inputs from sizes. The first sizes are the example; `axes` may vary."""

    feed: Callable[..., dict[str, torch.Tensor]]
    sizes: list[tuple[int, ...]]
    axes: dict[str, tuple[int, ...]]

    def dynamic_shapes(self):
        return {"inputs": tuple(dict.fromkeys(axes, Dim.AUTO) for axes in self.axes.values())}


def tokens(batch, length):
    lengths = torch.randint((length + 1) // 2, length + 1, (batch, 1))
    mask = (torch.arange(length) < lengths).long()
    return {"input_ids": torch.randint(3, VOCABULARY, (batch, length)), "attention_mask": mask}


def uneven_masks():
    """Padding on the right, on the left, in holes, everywhere and nowhere."""
    positions = torch.arange(37)
    mixed = torch.stack([positions < 5, positions >= 30, positions % 3 == 1, positions < 0, positions >= 0])
    return [mixed.long(), torch.zeros(2, 3, dtype=torch.long), torch.ones(3, 4, dtype=torch.long)]


def targets(batch, length):
    return {"decoder_input_ids": torch.randint(3, VOCABULARY, (batch, length))}


def pixels(batch, height=32, width=32):
    return {"pixel_values": torch.randn(batch, 3, height, width)}


TEXT = Kind(tokens, [(3, 11), (1, 1), (2, 37), (1, 6)], {"input_ids": (0, 1), "attention_mask": (0, 1)})
TRANSLATION = Kind(
    lambda batch, source, target: tokens(batch, source) | targets(batch, target),
    [(3, 11, 7), (1, 1, 1), (2, 5, 19)],
    TEXT.axes | {"decoder_input_ids": (0, 1)},
)
IMAGE = Kind(pixels, [(2, 64, 80), (1, 45, 71), (3, 96, 50)], {"pixel_values": (0, 2, 3)})
FIXED_IMAGE = Kind(pixels, [(2,), (1,), (5,)], {"pixel_values": (0,)})
WAVEFORM = Kind(
    lambda batch, length: {"input_values": torch.randn(batch, length)},
    [(2, 400), (1, 173), (3, 1001)],
    {"input_values": (0, 1)},
)
SPEECH = Kind(
    lambda batch, target: {"input_features": torch.randn(batch, 10, 40)} | targets(batch, target),
    [(2, 7), (1, 1), (3, 18)],
    {"input_features": (0,), "decoder_input_ids": (0, 1)},
)

PATCHES = {"image_size": 32, "patch_size": 8}
FEATURE_ENCODER = {
    "conv_dim": (16, 16),
    "conv_stride": (5, 2),
    "conv_kernel": (10, 3),
    "num_feat_extract_layers": 2,
    "num_conv_pos_embeddings": 8,
    "num_conv_pos_embedding_groups": 2,
}
ARCHITECTURES = {
    "bert": (TEXT, {}),
    "roberta": (TEXT, {}),
    "albert": (TEXT, {}),
    "deberta-v2": (TEXT, {"relative_attention": True, "pos_att_type": ["p2c", "c2p"], "position_buckets": 8}),
    "mpnet": (TEXT, {}),
    "gpt_neox": (TEXT, {}),
    "mistral": (TEXT, {"sliding_window": 8}),
    "gemma2": (TEXT, {}),
    "bloom": (TEXT, {}),
    "opt": (TEXT, {"word_embed_proj_dim": 16}),
    "t5": (TRANSLATION, {}),
    "bart": (TRANSLATION, {}),
    "vit": (FIXED_IMAGE, PATCHES),
    "swin": (
        FIXED_IMAGE,
        {"image_size": 32, "embed_dim": 8, "depths": [2], "num_heads": [2], "window_size": 4},
    ),
    "convnext": (IMAGE, {"num_stages": 2, "hidden_sizes": [8, 16], "depths": [1, 1]}),
    "regnet": (IMAGE, {"hidden_sizes": [8, 16], "depths": [1, 1], "groups_width": 4}),
    "wav2vec2": (WAVEFORM, FEATURE_ENCODER),
    "whisper": (SPEECH, {"num_mel_bins": 10, "max_source_positions": 20}),
}


class FirstOutput(torch.nn.Module):
    def __init__(self, inner, names):
        super().__init__()
        self.inner, self.names = inner, names

    def forward(self, *inputs):
        return self.inner(**dict(zip(self.names, inputs, strict=True)))[0]


def build(name, kind, settings):
    defaults = hf.AutoConfig.for_model(name).to_dict()
    small = {key: value for keys, value in SMALL.items() for key in keys.split() if key in defaults}
    model = hf.AutoModel.from_config(hf.AutoConfig.for_model(name, **(small | settings)))
    # Fresh biases are 0 and fresh scales are 1, which would hide a mistake in either.
    for parameter in model.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    return FirstOutput(model, list(kind.axes)).eval()
