"""llama.cpp as a peer: its model files, and its C interface behind the methods of a dynopt decoder."""

import ctypes
from pathlib import Path
from typing import Any

import gguf
import llama_cpp
import numpy as np

from binaries import ToolError

QUANTISED = {"Q8_0": llama_cpp.LLAMA_FTYPE_MOSTLY_Q8_0, "Q4_0": llama_cpp.LLAMA_FTYPE_MOSTLY_Q4_0}
_SILENT = llama_cpp.llama_log_callback(lambda *_: None)
llama_cpp.llama_log_set(_SILENT, None)


def write_bf16(model: Any, path: Path) -> None:
    """Writes a transformers model of Llama's architecture, with no tokenizer."""
    config, writer = model.config, gguf.GGUFWriter(path, "llama")
    writer.add_file_type(gguf.LlamaFileType.MOSTLY_BF16)
    writer.add_tokenizer_model("none")
    writer.add_vocab_size(config.vocab_size)
    writer.add_context_length(config.max_position_embeddings)
    writer.add_embedding_length(config.hidden_size)
    writer.add_block_count(config.num_hidden_layers)
    writer.add_feed_forward_length(config.intermediate_size)
    writer.add_head_count(config.num_attention_heads)
    writer.add_head_count_kv(config.num_key_value_heads)
    writer.add_rope_dimension_count(config.head_dim)
    writer.add_rope_freq_base(config.rope_parameters["rope_theta"])
    writer.add_layer_norm_rms_eps(config.rms_norm_eps)
    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH.LLAMA, config.num_hidden_layers)
    for name, parameter in model.named_parameters():
        weight = parameter.detach().float().numpy()
        if name.endswith(("q_proj.weight", "k_proj.weight")):
            # llama.cpp rotates neighbouring columns, where transformers rotates the halves of a head.
            halves = weight.reshape(-1, 2, config.head_dim // 2, weight.shape[1])
            weight = halves.swapaxes(1, 2).reshape(weight.shape)
        kind = gguf.GGMLQuantizationType.BF16 if weight.ndim == 2 else gguf.GGMLQuantizationType.F32
        writer.add_tensor(
            names.get_name(name, try_suffixes=[".weight"]), gguf.quantize(weight, kind), raw_dtype=kind
        )
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def quantise(source: Path, path: Path, kind: str) -> None:
    settings = llama_cpp.llama_model_quantize_default_params()
    settings.ftype = QUANTISED[kind]
    if llama_cpp.llama_model_quantize(bytes(source), bytes(path), ctypes.byref(settings)) != 0:
        raise ToolError(f"llama.cpp could not quantise {source} to {kind}")


class Llama:
    def __init__(self, path: Path, threads: int, batch: int, max_length: int, flash_attention: bool):
        llama_cpp.llama_backend_init()
        model = llama_cpp.llama_model_load_from_file(bytes(path), llama_cpp.llama_model_default_params())
        if not model:
            raise ToolError(f"llama.cpp could not load {path}")
        settings = llama_cpp.llama_context_default_params()
        settings.n_ctx = settings.n_batch = batch * max_length
        settings.n_seq_max, settings.flash_attn_type = batch, int(flash_attention)
        settings.n_threads = settings.n_threads_batch = threads
        self.context = llama_cpp.llama_init_from_model(model, settings)
        self.tokens = llama_cpp.llama_batch_init(batch * max_length, 0, 1)
        self.vocabulary = llama_cpp.llama_vocab_n_tokens(llama_cpp.llama_model_get_vocab(model))
        self.length = 0

    def reset(self) -> None:
        llama_cpp.llama_memory_clear(llama_cpp.llama_get_memory(self.context), False)
        self.length = 0

    def step(self, input_ids: np.ndarray) -> np.ndarray:
        tokens, (batch, count) = self.tokens, input_ids.shape
        tokens.n_tokens = input_ids.size
        for number, token in enumerate(input_ids.ravel().tolist()):
            row, column = divmod(number, count)
            tokens.token[number], tokens.pos[number] = token, self.length + column
            tokens.n_seq_id[number], tokens.seq_id[number][0] = 1, row
            tokens.logits[number] = column == count - 1
        if llama_cpp.llama_decode(self.context, tokens) != 0:
            raise ToolError("llama.cpp has failed")
        self.length += count
        return np.ctypeslib.as_array(
            llama_cpp.llama_get_logits(self.context), (batch, self.vocabulary)
        ).copy()
