"""Tiny random models that generate, and what transformers makes of them."""

import torch
import transformers

SIZES = {"vocab_size": 97, "hidden_size": 32, "intermediate_size": 48, "num_hidden_layers": 2}
HEADS = {"num_attention_heads": 4, "num_key_value_heads": 2, "head_dim": 8}
LLAMA = SIZES | HEADS
GPT = {"vocab_size": 97, "n_embd": 32, "n_layer": 2, "n_head": 4}
BART = {"vocab_size": 97, "d_model": 32, "encoder_layers": 1, "decoder_layers": 2}
BART |= {
    f"{side}_{name}": size
    for side in ("encoder", "decoder")
    for name, size in (("attention_heads", 4), ("ffn_dim", 48))
}
DECODERS = {
    "llama": LLAMA,
    "gpt2": GPT,
    "mistral": LLAMA | {"sliding_window": 6},
    "bloom": {"vocab_size": 97, "hidden_size": 32, "n_layer": 2, "n_head": 4},
    "qwen2": LLAMA,
    "qwen3": LLAMA,
    "gemma": LLAMA,
    "gemma2": LLAMA | {"sliding_window": 6},
    "gemma3_text": LLAMA | {"sliding_window": 6, "layer_types": ["sliding_attention", "full_attention"]},
    "phi": LLAMA,
    "phi3": LLAMA,
    "olmo2": LLAMA,
    "granite": LLAMA,
    "cohere": LLAMA,
    "stablelm": LLAMA,
    "starcoder2": LLAMA,
    "mixtral": LLAMA | {"num_local_experts": 4},
    "gpt_neox": SIZES | {"num_attention_heads": 4},
    "gpt_neo": {
        "vocab_size": 97,
        "hidden_size": 32,
        "num_layers": 2,
        "num_heads": 4,
        "window_size": 6,
        "attention_types": [[["global", "local"], 1]],
    },
    "gptj": GPT | {"rotary_dim": 4},
    "gpt_bigcode": GPT,
    "opt": {
        "vocab_size": 97,
        "hidden_size": 32,
        "num_hidden_layers": 2,
        "num_attention_heads": 4,
        "ffn_dim": 48,
        "word_embed_proj_dim": 32,
    },
    "falcon": {"vocab_size": 97, "hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 4},
    "mpt": {"vocab_size": 97, "d_model": 32, "n_layers": 2, "n_heads": 4},
}
ENCODER_DECODERS = {
    "t5": {"vocab_size": 97, "d_model": 32, "d_kv": 8, "d_ff": 48, "num_layers": 2, "num_heads": 4},
    "bart": BART,
    "marian": BART,
    "m2m_100": BART,
}
TOKENS = {"pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2}


def build(family, **more):
    torch.manual_seed(0)
    if family in DECODERS:
        kind, settings = transformers.AutoModelForCausalLM, DECODERS[family]
    else:
        kind, settings = (
            transformers.AutoModelForSeq2SeqLM,
            ENCODER_DECODERS[family] | {"decoder_start_token_id": 1},
        )
    model = kind.from_config(transformers.AutoConfig.for_model(family, **settings | TOKENS | more)).eval()
    # As they are made, these models repeat one token whatever they attend to.
    for parameter in model.parameters():
        if parameter.ndim > 1:
            torch.nn.init.normal_(parameter, std=0.3)
    return model


def padded(lengths, side="left"):
    ids = torch.randint(3, 97, (len(lengths), max(lengths)))
    mask = torch.arange(max(lengths)) < torch.tensor(lengths)[:, None]
    mask = (mask.flip(1) if side == "left" else mask).long()
    return {"input_ids": ids * mask, "attention_mask": mask}


def assert_same_tokens(decoder, model, inputs, **options):
    assert decoder.generate(**inputs, **options).tolist() == model.generate(**inputs, **options).tolist()
