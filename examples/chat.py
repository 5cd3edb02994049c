"""A chat in the terminal, which prints each answer as it is generated.

    python examples/chat.py [MODEL]

The first run compiles the model and saves it in the current folder. Later runs only load that file.
"""

import sys
from pathlib import Path

from transformers import AutoModelForCausalLM, AutoTokenizer, TextStreamer

import dynopt
from dynopt import generation

MOST_NEW_TOKENS = 256


def main(name: str = "HuggingFaceTB/SmolLM2-135M-Instruct") -> None:
    tokenizer, saved = AutoTokenizer.from_pretrained(name), Path(f"{Path(name).name}.dynx")
    if not saved.exists():
        print(f"Compiling {name} to {saved}", file=sys.stderr)
        model = AutoModelForCausalLM.from_pretrained(name, dtype="float32")
        generation.compile(model, products="bf16").save(saved)
    decoder = generation.load(saved)
    streamer = TextStreamer(tokenizer, skip_prompt=True, skip_special_tokens=True)

    messages = []
    print("> ", end="", flush=True)
    for line in sys.stdin:
        messages.append({"role": "user", "content": line.strip()})
        prompt = tokenizer.apply_chat_template(messages, add_generation_prompt=True, return_tensors="np")
        try:
            ids = decoder.generate(**prompt, max_new_tokens=MOST_NEW_TOKENS, streamer=streamer)
        except dynopt.Error as error:
            sys.exit(f"error: {error}")
        answer = tokenizer.decode(ids[0, prompt["input_ids"].shape[1] :], skip_special_tokens=True)
        messages.append({"role": "assistant", "content": answer})
        print("> ", end="", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
