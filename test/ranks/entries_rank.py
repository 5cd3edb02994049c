"""One rank of a job whose ranks all call the entries of one program from Python."""

import sys

import numpy as np
import pytest
import torch

import dynopt
from dynopt import generation
from entry_pair import Pair, rows
from tiny_decoders import assert_same_tokens, build, padded

pair = Pair()
program = dynopt.compile(pair.entries(), pair.examples(), state=Pair.STATE, ranks=2, policy="tensor")
for name, inputs, expected in pair.conversation():
    found = program.entry(name)(**inputs)
    if dynopt.rank() == 0 and expected is not None:
        np.testing.assert_allclose(found["y"], expected, rtol=1e-4, atol=1e-5)

with pytest.raises(dynopt.Error, match="rank 0 has called another program or entry"):
    program.entry(["encode", "decode"][dynopt.rank()])(rows(2, 3))
if dynopt.rank() == 0:
    torch.testing.assert_close(torch.as_tensor(program.state("past")), pair.past, rtol=1e-4, atol=1e-5)

for family, side in [("llama", "left"), ("t5", "right")]:
    model, prompts = build(family), padded([7, 2, 4], side)
    decoder = generation.compile(model, max_length=32, ranks=2, policy="tensor")
    assert_same_tokens(decoder, model, prompts, max_new_tokens=9)
    # Each rank has a seed of its own, and half of all tokens end a row.
    sampled = decoder.generate(**prompts, do_sample=True, eos_token_id=list(range(48)), max_new_tokens=9)
    np.save(f"{sys.argv[1]}/{family}{dynopt.rank()}.npy", sampled)
