"""The models, names and files that the manual's examples take for granted."""

import pickle

import numpy as np
import torch

VOCABULARY, WIDTH = 64, 32


class Model(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.embedding = torch.nn.Embedding(VOCABULARY, WIDTH)
        self.hidden = torch.nn.Linear(WIDTH, WIDTH)
        self.lm_head = torch.nn.Linear(WIDTH, VOCABULARY)

    def forward(self, input_ids, attention_mask=None):
        logits = self.lm_head(torch.nn.functional.gelu(self.hidden(self.embedding(input_ids))))
        return {"logits": logits if attention_mask is None else logits * attention_mask[..., None]}


class Function(torch.nn.Module):
    def __init__(self, forward):
        super().__init__()
        self.forward = forward


class Trained(Model):
    def forward(self, input_ids):
        return super().forward(input_ids)["logits"].square().mean()


def encoder(source):
    return {"new_memory": source.sum(1)}


def decoder(token, memory, past_0=None):
    if past_0 is None:
        return token + memory
    present = torch.cat([past_0, token], 1)
    return {"logits": present.mean(1) + memory.sum(1), "present_0": present}


def tokens(batch, length):
    return torch.randint(VOCABULARY, (batch, length))


def write_files(folder):
    def export(name, model, *inputs, dims=None):
        program = torch.export.export(model.eval(), inputs, dynamic_shapes=dims and [dims] * len(inputs))
        torch.export.save(program, folder / name)

    ids, mask = tokens(2, 16), torch.ones(2, 16, dtype=torch.int64)
    dims = {0: torch.export.Dim("batch", max=64), 1: torch.export.Dim("seq", max=512)}
    export("model.pt2", Model(), ids, mask, dims=dims)
    export("sampler.pt2", Function(lambda x: x + torch.rand(x.shape)), ids)
    np.save(folder / "ids.npy", ids)
    np.save(folder / "mask.npy", mask)
    for name in "in", "prompt", "token":
        np.savez(folder / f"{name}.npz", input_ids=ids, attention_mask=mask)
    write_onnx(folder)

    # One page has other programs under these names.
    (folder / "state.md").mkdir()
    source, token = torch.ones(2, 3, 4), torch.ones(2, 4)
    export("state.md/encoder.pt2", Function(encoder), source)
    export("state.md/decoder.pt2", Function(decoder), token, token + 1)
    np.savez(folder / "state.md/source.npz", source=source)
    np.savez(folder / "state.md/token.npz", token=token)


def write_onnx(folder):
    import onnx

    graphs = {
        "model": """(int64[n, s] input_ids, int64[n, s] attention_mask) => (int64[n, s] logits)
            { logits = Mul(input_ids, attention_mask) }""",
        "decoder": """(float[1, n] x, float[1, past_sequence_length] past) => (float[1, total] present)
            { present = Concat<axis = 1>(past, x) }""",
    }
    models = {
        name: onnx.parser.parse_model(f'<ir_version: 8, opset_import: ["" : 17]> {name} {graph}')
        for name, graph in graphs.items()
    }
    graph = models["decoder"].graph
    graph.input[1].name = graph.node[0].input[0] = "past_key_values.0"
    graph.output[0].name = graph.node[0].output[0] = "present.0"
    for name, model in models.items():
        onnx.save(model, folder / f"{name}.onnx")


def chat_model():
    """A tiny Llama, with a tokenizer that knows a few words."""
    import tokenizers
    import transformers

    words = tokenizers.models.WordLevel({"?": 0, "user": 1, "Hi!": 2}, unk_token="?")
    tokenizer = transformers.PreTrainedTokenizerFast(
        tokenizer_object=tokenizers.Tokenizer(words),
        chat_template="{% for turn in messages %}{{ turn.content }}{% endfor %}",
    )
    sizes = {"hidden_size": 64, "intermediate_size": 64, "num_hidden_layers": 1, "num_attention_heads": 2}
    config = transformers.LlamaConfig(vocab_size=VOCABULARY, max_position_embeddings=128, **sizes)
    return {"llm": transformers.LlamaForCausalLM(config).eval(), "tokenizer": tokenizer}


def python_names(page):
    import dynopt

    ids, longer_ids, model = tokens(2, 16), tokens(3, 24), Model().eval()
    names = {"dynopt": dynopt, "pickle": pickle, "torch": torch, "F": torch.nn.functional, "model": model}
    names |= {"ids": ids, "input_ids": ids, "a": ids, "longer_ids": longer_ids, "b": longer_ids}
    names |= {"array": ids.numpy(), "prompt": ids.numpy(), "mask": torch.ones_like(ids)}
    names |= dict.fromkeys(["examples", "my_examples"], [(ids,), (longer_ids,)])
    names |= {"batch": {"input_ids": ids}, "batches": [{"input_ids": longer_ids}]}
    names |= {"values": torch.randn(9, 64), "offsets": torch.tensor([0, 2, 9])}
    if page == "README.md":
        names |= chat_model()
    elif page == "python.md":
        torch.distributed.init_process_group(
            "gloo", store=torch.distributed.HashStore(), rank=0, world_size=1
        )
        schema = "(Tensor x) -> Tensor"
        names["blur"] = torch.library.custom_op(
            "mylib::blur", lambda x: x / 2, mutates_args=(), schema=schema
        )
    elif page == "state.md":
        source, token, memory, past = (torch.ones(2, *shape) for shape in [(3, 4), (4,), (4,), (5,)])
        names |= {"encoder": encoder, "source_examples": (source,), "source": source, "users": ["ann", "bo"]}
        names |= {"decoder": decoder, "tokens": token}
        names["token_examples"] = [(token, memory, past), (token, memory, past.repeat(1, 2))]
    elif page == "training.md":
        rate = torch.optim.SGD(model.parameters())
        names |= {"model": Trained(), "scheduler": torch.optim.lr_scheduler.StepLR(rate, 10)}
    return names
