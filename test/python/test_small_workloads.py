"""The workloads' architectures, cut down to one layer. `scripts/bench.sh torch-compile` runs them whole."""

import pytest
import torch
import transformers as hf

import accuracy
from compiling import compiled, graphs
from workloads import Experts, Text, Workload, text, vision

VOCAB, TRACE = 64, [(3, 17), (5, 40), (2, 9)]
SIZES = {"vocab_size": VOCAB, "hidden_size": 32, "num_hidden_layers": 1, "num_attention_heads": 4}


def minilm():
    return text(Text(hf.BertModel(hf.BertConfig(**SIZES, intermediate_size=48))), VOCAB, TRACE)


def llama():
    config = hf.LlamaConfig(**SIZES, intermediate_size=48, num_key_value_heads=2)
    return text(Text(hf.LlamaForCausalLM(config), use_cache=False), VOCAB, TRACE)


def gpt2():
    config = hf.GPT2Config(**SIZES, bos_token_id=1, eos_token_id=2)
    return text(Text(hf.GPT2LMHeadModel(config), use_cache=False), VOCAB, TRACE)


def resnet():
    config = hf.ResNetConfig(layer_type="basic", depths=[1], hidden_sizes=[12], embedding_size=8)
    return vision(hf.ResNetForImageClassification(config), [(2, 40, 33), (4, 27, 64)])


def experts():
    return Workload(Experts(16, 3), lambda n: {"tokens": torch.randn(n, 16)}, (), {}, [(50,), (2,), (777,)])


@pytest.mark.parametrize("make", [minilm, llama, gpt2, resnet, experts])
def test_one_graph_matches_eager(make):
    load = make()
    optimized = compiled(load.model.eval())
    with torch.no_grad():
        for sizes in load.trace:
            inputs = load.feed(*sizes).values()
            actual, expected = ({"out": each(*inputs).numpy()} for each in (optimized, load.model))
            assert accuracy.mismatch(actual, expected) is None
    assert [len(graph.parts) for graph in graphs()] == [1]
