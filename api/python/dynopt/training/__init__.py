"""Trains a PyTorch model with one compiled program, alone or on several ranks.

trainer = dynopt.training.compile(model, optimizer, examples)
for batch in batches:
    loss = trainer.step(**batch)
trainer.sync()
"""

from dynopt.training._compile import compile
from dynopt.training._trainer import Trainer

__all__ = ["Trainer", "compile"]
