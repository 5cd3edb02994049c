"""Fine-tunes a language model on a text, with batches as long as their longest paragraph.

python examples/fine_tune.py LICENSE
mpirun -n 2 python examples/fine_tune.py LICENSE --policy pipeline
"""

import argparse
import random
import re
import statistics
from pathlib import Path

import torch
import transformers
from tqdm import trange

import dynopt
from dynopt import training

IGNORED = -100


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("text", type=Path, help="a file whose paragraphs are the samples")
    parser.add_argument("--model", default="distilbert/distilgpt2", help="a name on the hub, or a folder")
    parser.add_argument("--steps", type=int, default=40)
    parser.add_argument("--batch-size", type=int, default=4)
    parser.add_argument("--max-length", type=int, default=64, help="in tokens")
    parser.add_argument("--learning-rate", type=float, default=2e-4)
    parser.add_argument("--policy", default="auto", choices=["auto", "data", "tensor", "pipeline"])
    parser.add_argument("--checkpoint", type=Path, help="saved every 20 steps, and resumed from if it exists")
    parser.add_argument("--output", type=Path, help="a folder for the trained model")
    return parser.parse_args()


def padded(samples: list[list[int]]) -> dict[str, torch.Tensor]:
    """The padding comes last, where a causal model never looks."""
    labels = torch.nn.utils.rnn.pad_sequence([*map(torch.tensor, samples)], True, IGNORED)
    return {"input_ids": labels.clamp(min=0), "labels": labels}


def main() -> None:
    options, is_first = parse_arguments(), dynopt.rank() == 0
    tokenizer = transformers.AutoTokenizer.from_pretrained(options.model)
    try:
        text = options.text.read_text("utf-8-sig")
    except (OSError, UnicodeError) as error:
        raise SystemExit(f"cannot read {options.text} as UTF-8 text: {error}") from None
    paragraphs = [" ".join(each.split()) for each in re.split(r"\n\s*\n", text)]
    samples = tokenizer(paragraphs, truncation=True, max_length=options.max_length)["input_ids"]
    samples = [each for each in samples if len(each) > 1]
    if not samples:
        raise SystemExit(f"{options.text} has no paragraph of two tokens or more")

    model = transformers.AutoModelForCausalLM.from_pretrained(options.model, dtype=torch.float32).train()
    model.config.use_cache = False
    optimizer = torch.optim.AdamW(model.parameters(), options.learning_rate)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.1, options.steps)
    # Both axes differ between the examples, so both are dynamic.
    examples = [padded([[0] * 8] * 2), padded([[0] * 9] * 3)]
    trainer = training.compile(model, optimizer, examples, max_grad_norm=1.0, policy=options.policy)
    if options.checkpoint and options.checkpoint.exists():
        schedule.load_state_dict(trainer.load(options.checkpoint))

    losses: list[float] = []
    progress = trange(trainer.steps, options.steps, disable=not is_first)
    for step in progress:
        losses.append(
            trainer.step(**padded(random.Random(step).choices(samples, k=options.batch_size))).item()
        )
        schedule.step()
        progress.set_postfix(loss=f"{losses[-1]:.3f}")
        if options.checkpoint and trainer.steps % 20 == 0:
            trainer.save(options.checkpoint, schedule.state_dict())

    trainer.sync()
    if is_first and losses:
        print(f"the loss went from {statistics.mean(losses[:5]):.3f} to {statistics.mean(losses[-5:]):.3f}")
    if is_first and options.output:
        model.config.use_cache = True
        model.save_pretrained(options.output)
        tokenizer.save_pretrained(options.output)


if __name__ == "__main__":
    main()
