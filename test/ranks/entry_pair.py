"""An encoder and a decoder that share weights and a growing cache."""

import torch
from torch import nn

WIDTH = 32


def rows(batch, count):
    return torch.randn(batch, count, WIDTH)


class Encode(nn.Module):
    def __init__(self, layers):
        super().__init__()
        self.layers = layers

    def forward(self, source):
        memory = self.layers(source)
        return {"new_memory": memory, "present": memory[:, :0]}


class Decode(Encode):
    def forward(self, x, memory, past):
        present = torch.cat([past, self.layers(x)], 1)
        return {"y": self.layers(present.sum(1) * memory.mean(1)), "present": present}


class Pair:
    STATE = {"memory": "new_memory", "past": "present"}

    def __init__(self):
        torch.manual_seed(0)
        layers = nn.Sequential(nn.Linear(WIDTH, 96), nn.Tanh(), nn.Linear(96, WIDTH)).requires_grad_(False)
        self.encode, self.decode = Encode(layers), Decode(layers)

    def entries(self):
        return {"encode": self.encode, "decode": self.decode}

    def examples(self):
        steps = [(rows(2, 3), rows(2, 4), rows(2, 5)), (rows(3, 6), rows(3, 7), rows(3, 8))]
        return {"encode": [rows(2, 3), rows(4, 5)], "decode": steps}

    def conversation(self):
        """Each call's entry, inputs and result."""
        for batch in (5, 1, 2):
            source = rows(batch, 9)
            memory, self.past = self.encode(source).values()
            yield "encode", {"source": source}, None
            for count in (4, 1, 1):
                x = rows(batch, count)
                y, self.past = self.decode(x, memory, self.past).values()
                yield "decode", {"x": x}, y
