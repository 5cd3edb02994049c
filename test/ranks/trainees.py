"""Small models to train, their batches, and the same training in eager PyTorch."""

import copy
import itertools

import torch
import torch.nn.functional as F
from torch import nn

VOCABULARY = 67
# With 3 ranks or 4 micro-batches, some shards are uneven and some are empty.
SHAPES = [(4, 9), (5, 14), (1, 6), (2, 21), (7, 3), (3, 17)]


class Tiny(nn.Module):
    """A language model with a tied embedding, a frozen layer and a layer that it does not use.

    With dropout, it attends too.
    """

    def __init__(self, dropout=0.0):
        super().__init__()
        self.tokens, self.positions = nn.Embedding(VOCABULARY, 16), nn.Parameter(torch.randn(32, 16))
        self.norm, self.up, self.down = nn.LayerNorm(16), nn.Linear(16, 40), nn.Linear(40, 16)
        self.frozen, self.unused = nn.Linear(16, 16).requires_grad_(False), nn.Linear(2, 2)
        self.head, self.dropout = nn.Linear(16, VOCABULARY), nn.Dropout(dropout)
        self.head.weight = self.tokens.weight

    def forward(self, input_ids, labels, attention_mask=None):
        x = self.frozen(self.tokens(input_ids) + self.positions[: input_ids.shape[1]])
        if self.dropout.p:
            heads = x.unflatten(2, (2, 8)).transpose(1, 2)
            attended = F.scaled_dot_product_attention(
                heads, heads, heads, dropout_p=self.dropout.p, is_causal=True
            )
            x = x + attended.transpose(1, 2).flatten(2)
        x = x + self.down(self.dropout(F.gelu(self.up(self.norm(x)))))
        return F.cross_entropy(self.head(x).flatten(0, 1) / 4, labels.flatten())


class ResNet(nn.Module):
    def __init__(self):
        import transformers

        super().__init__()
        config = transformers.ResNetConfig(
            embedding_size=4, hidden_sizes=[6, 8], depths=[1, 1], layer_type="basic", num_labels=3
        )
        self.network = transformers.ResNetForImageClassification(config)

    def forward(self, pixel_values, labels):
        return self.network(pixel_values, labels=labels)


def make(name):
    """In training mode, with no dropout."""
    torch.manual_seed(0)
    if name in ("tiny", "dropout"):
        return Tiny(dropout=0.3 * (name == "dropout"))
    if name == "resnet":
        # The kink of a ReLU would otherwise turn a rounding into another gradient.
        return ResNet().double()
    import transformers

    sizes = {"vocab_size": VOCABULARY, "hidden_size": 24, "num_hidden_layers": 2, "num_attention_heads": 6}
    sizes |= {"max_position_embeddings": 32, "bos_token_id": 1, "eos_token_id": 1, "use_cache": False}
    if name == "gpt2":
        dropouts = dict.fromkeys(("resid_pdrop", "embd_pdrop", "attn_pdrop"), 0.0)
        return transformers.GPT2LMHeadModel(transformers.GPT2Config(**sizes, **dropouts))
    if name == "llama":
        config = transformers.LlamaConfig(**sizes, intermediate_size=40, num_key_value_heads=2)
        return transformers.LlamaForCausalLM(config)
    dropouts = {"hidden_dropout_prob": 0.0, "attention_probs_dropout_prob": 0.0}
    config = transformers.BertConfig(**sizes, **dropouts, intermediate_size=40, num_labels=3)
    return transformers.BertForSequenceClassification(config)


def batch(name, shape, seed):
    generator, (size, length) = torch.Generator().manual_seed(seed), shape
    classes = torch.randint(3, (size,), generator=generator)
    if name == "resnet":
        images = torch.randn(size, 3, 18 + length, 40 - length, generator=generator, dtype=torch.float64)
        return {"pixel_values": images, "labels": classes}
    ids = torch.randint(VOCABULARY, shape, generator=generator)
    mask = torch.arange(length) < torch.randint(2, length + 1, (size, 1), generator=generator)
    labels = classes if name == "bert" else ids.masked_fill(~mask, -100)
    return {"input_ids": ids, "attention_mask": mask.long(), "labels": labels}


def batches(name, count):
    return [batch(name, shape, seed) for seed, shape in zip(range(count), itertools.cycle(SHAPES))]


def adamw(model):
    """Its `eps` keeps a gradient that is 0 but for rounding from becoming a whole step."""
    matrices = [each for each in model.parameters() if each.dim() > 1]
    vectors = [each for each in model.parameters() if each.dim() <= 1]
    return torch.optim.AdamW([{"params": matrices}, {"params": vectors, "weight_decay": 0}], 2e-3, eps=1e-4)


class Eager:
    """Has the methods of a trainer, over a copy of the model and the optimizer."""

    def __init__(self, model, optimizer, max_grad_norm=None, accumulate=1):
        self.model, self.optimizer = copy.deepcopy((model, optimizer))
        self.max_grad_norm, self.accumulate, self.steps = max_grad_norm, accumulate, 0

    def loss(self, batch):
        result = self.model(**batch)
        return getattr(result, "loss", result)

    def step(self, **batch):
        return self.learn(self.loss(batch))

    def learn(self, loss):
        (loss / self.accumulate).backward()
        self.steps += 1
        if self.steps % self.accumulate == 0:
            if self.max_grad_norm:
                nn.utils.clip_grad_norm_(self.model.parameters(), self.max_grad_norm)
            self.optimizer.step()
            self.optimizer.zero_grad()
        return loss.detach()

    def assert_same_as(self, model, optimizer):
        close = {"rtol": 1e-3, "atol": 2e-5}
        torch.testing.assert_close(model.state_dict(), self.model.state_dict(), **close)
        torch.testing.assert_close(
            optimizer.state_dict()["state"], self.optimizer.state_dict()["state"], **close
        )


def assert_same_loss(actual, expected):
    torch.testing.assert_close(actual, expected, rtol=1e-4, atol=1e-5)
