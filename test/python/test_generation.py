"""`dynopt.generation` against transformers."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
import transformers

import dynopt
from dynopt import generation
from tiny_decoders import DECODERS, ENCODER_DECODERS, assert_same_tokens, build, padded

IN_EVERY_RUN = ("gpt2", "mistral", "bloom", "t5")


@pytest.fixture(scope="module")
def model():
    return build("llama")


@pytest.fixture(scope="module")
def compiled(model):
    return generation.compile(model, max_length=700, cache=False)


@pytest.fixture
def decoder(compiled):
    return compiled.new_session()


@pytest.mark.parametrize(
    "family",
    [
        pytest.param(name, marks=[] if name in IN_EVERY_RUN else pytest.mark.sweep)
        for name in DECODERS | ENCODER_DECODERS
    ],
)
def test_greedy_tokens_of_a_family(family):
    model, side = build(family), "left" if family in DECODERS else "right"
    decoder = generation.compile(model, max_length=64)
    for lengths in ([1], [9], [12, 1, 5]):
        assert_same_tokens(decoder, model, padded(lengths, side), max_new_tokens=20)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"max_length": 17},
        {"max_new_tokens": 30, "eos_token_id": list(range(40, 52)), "pad_token_id": 7},
        {"max_new_tokens": 30, "eos_token_id": list(range(3, 90)), "min_new_tokens": 4},
        {"max_new_tokens": 30, "repetition_penalty": 1.7},
        {"max_new_tokens": 60, "no_repeat_ngram_size": 2},
        {"max_new_tokens": 9, "suppress_tokens": list(range(50)), "begin_suppress_tokens": list(range(95))},
        {"max_new_tokens": 9, "forced_eos_token_id": 2},
        {"max_new_tokens": 9, "do_sample": True, "top_k": 1},
        {"generation_config": transformers.GenerationConfig(max_new_tokens=5, repetition_penalty=2.0)},
    ],
    ids=lambda options: "-".join(options),
)
def test_options_mean_what_they_do_in_transformers(model, decoder, options):
    assert_same_tokens(decoder, model, padded([6, 2, 11]), **options)


def test_a_missing_mask_follows_from_the_padding(model, decoder):
    assert_same_tokens(decoder, model, {"input_ids": padded([3, 8])["input_ids"]}, max_new_tokens=8)


@pytest.mark.parametrize(
    ("options", "warpers"),
    [
        ({"temperature": 0.7, "top_k": 0}, [transformers.TemperatureLogitsWarper(0.7)]),
        ({"top_k": 5}, [transformers.TopKLogitsWarper(5)]),
        ({"top_p": 0.6}, [transformers.TopKLogitsWarper(50), transformers.TopPLogitsWarper(0.6)]),
        ({"min_p": 0.2, "top_k": None}, [transformers.MinPLogitsWarper(0.2)]),
    ],
)
def test_samples_have_the_right_distribution(model, decoder, options, warpers):
    prompt, count = torch.tensor([[5, 6]]), 4000
    expected = (
        transformers.LogitsProcessorList(warpers)(prompt, model(prompt).logits[:, -1]).softmax(1)[0].detach()
    )
    drawn = decoder.generate(prompt.expand(count, 2), max_new_tokens=1, do_sample=True, seed=1, **options)
    shares = drawn[:, -1].bincount(minlength=97) / count
    assert ((shares - expected).abs() <= 5 * (expected / count).sqrt() + (expected > 0) / count).all()


def test_a_seed_fixes_the_sample(decoder):
    def sample(seed):
        return decoder.generate(
            [[5, 6]], max_new_tokens=12, min_new_tokens=12, do_sample=True, seed=seed
        ).tolist()

    assert sample(3) == sample(3) != sample(4)


def test_steps_over_a_long_cache(model, decoder):
    ids = torch.randint(3, 97, (2, 700))
    expected, end = model(ids).logits.detach(), 0
    for count in (1, 300, 1, 1, 6, 7, 380, 3, 1):
        logits, end = decoder.step(ids[:, end : end + count]), end + count
        torch.testing.assert_close(logits, expected[:, end - 1], atol=1e-4, rtol=0)
    assert decoder.length == decoder.max_length


def test_a_cache_of_16_bits(model):
    ids, decoder = torch.randint(3, 97, (1, 40)), generation.compile(model, products="bf16")
    decoder.step(ids[:, :-1])
    found, expected = decoder.step(ids[:, -1:]).log_softmax(1), model(ids).logits[:, -1].log_softmax(1)
    assert 0 < (expected.exp() * (expected - found)).sum() < 1e-2


@pytest.mark.parametrize(
    ("tokens", "message"),
    [
        ([[3, 97]], "index 97 in input_ids is out of range"),
        ([[-1]], "index -1 in input_ids is out of range"),
        ([[3] * 698], "holds 3 tokens, and 698 more pass max_length=700"),
        ([[3], [4]], "holds a batch of 1, not 2"),
        ([3, 4], r"must be \[batch, tokens\]"),
        ([[]], "at least one of each"),
        ([[0.5]], "must hold integers"),
        ([[1], [2, 3]], "differ in length"),
    ],
)
def test_a_bad_step_leaves_the_cache(model, decoder, tokens, message):
    decoder.step([[5, 6, 7]])
    with pytest.raises(dynopt.Error, match=message):
        decoder.step(tokens)
    expected = model(torch.tensor([[5, 6, 7, 8]])).logits[:, -1].detach()
    np.testing.assert_allclose(decoder.step([[8]]), expected, atol=1e-4)
    decoder.reset()
    assert decoder.step([[1], [2], [3]]).shape == (3, 97)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_beams": 4}, "lacks num_beams=4"),
        ({"temprature": 1.0}, "no option 'temprature'; did you mean 'temperature'"),
        ({"bad_words_ids": [[3]]}, "no option 'bad_words_ids'"),
        ({"top_p": 1.5}, "top_p must be a number from 0 to 1"),
        ({"do_sample": True, "temperature": 0}, "temperature must be above 0"),
        ({"max_new_tokens": 700}, "2 tokens and 700 new ones do not fit in max_length=700"),
        ({"max_length": 2}, "leaves no room"),
        ({"attention_mask": [[1]]}, r"attention_mask is \[1, 1\], but must be \[1, 2\]"),
        ({"language": "en"}, "only for a model of speech"),
    ],
)
def test_bad_options_are_named(decoder, options, message):
    with pytest.raises(dynopt.Error, match=message):
        decoder.generate([[5, 6]], **options)


def test_what_cannot_generate_is_refused(tmp_path):
    with pytest.raises(dynopt.Error, match="Linear is not a transformers model"):
        generation.compile(torch.nn.Linear(2, 2))
    mamba = transformers.MambaForCausalLM(
        transformers.MambaConfig(vocab_size=9, hidden_size=8, num_hidden_layers=1)
    )
    with pytest.raises(dynopt.Error, match="MambaForCausalLM"):
        generation.compile(mamba.eval())
    dynopt.compile(torch.relu, (torch.ones(2),)).save(tmp_path / "other.dynx")
    with pytest.raises(dynopt.Error, match="not made by generation.compile"):
        generation.load(tmp_path / "other.dynx")


def test_streams_are_apart_from_each_other_and_from_steps(decoder):
    prompts = [padded([4, 9]), padded([7])]
    expected = [
        decoder.generate(**prompt, max_new_tokens=12, min_new_tokens=12)[:, -12:] for prompt in prompts
    ]
    decoder.step([[5]])
    streams = [decoder.stream(**prompt, max_new_tokens=12, min_new_tokens=12) for prompt in prompts]
    for steps, whole in zip(zip(*zip(*streams, strict=True), strict=True), expected, strict=True):
        assert torch.stack(steps, 1).equal(whole)
    with ThreadPoolExecutor(4) as threads:
        found = threads.map(
            lambda prompt: decoder.generate(**prompt, max_new_tokens=12, min_new_tokens=12), prompts * 4
        )
        assert all(ids[:, -12:].equal(whole) for ids, whole in zip(found, expected * 4, strict=True))
    assert decoder.length == 1


def test_a_streamer_is_handed_the_prompt_and_each_token(decoder):
    class Streamer(list):
        put = list.append

        def end(self):
            self.append(None)

    streamer = Streamer()
    ids = decoder.generate(np.array([[5, 6]]), max_new_tokens=4, streamer=streamer)
    assert streamer.pop() is None
    np.testing.assert_array_equal(np.column_stack(streamer), ids)


def test_a_saved_decoder_needs_only_numpy(tmp_path):
    model = build("llama", num_hidden_layers=1)
    model.generation_config.update(max_new_tokens=6, repetition_penalty=1.5, num_beams=2)
    generation.compile(model, max_length=32).save(tmp_path / "chat.dynx")
    script = """if True:
        import sys
        sys.modules["torch"] = sys.modules["transformers"] = None
        from dynopt import Error, generation
        decoder = generation.load("chat.dynx", threads=2)
        print(decoder.generate([[5, 6, 7]], num_beams=1).tolist())
        try:
            decoder.generate([[5]])
        except Error as error:
            print(error)
    """
    printed = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    tokens, refusal = printed.stdout.splitlines() or pytest.fail(printed.stderr)
    assert tokens == str(model.generate(torch.tensor([[5, 6, 7]]), num_beams=1).tolist())
    assert "generation config has num_beams=2" in refusal


def test_steps_of_an_encoder_decoder():
    model, tokens = build("bart"), torch.tensor([[1, 8, 9], [1, 4, 4]])
    decoder = generation.compile(model, max_length=16)
    with pytest.raises(dynopt.Error, match="call encode before step"):
        decoder.step(tokens)
    decoder.encode([[4, 5]])
    decoder.step(tokens[:1])
    for lengths in ([3, 9], [140, 2]):
        source = padded(lengths, "right")
        decoder.encode(source["input_ids"], source["attention_mask"])
        decoder.step(tokens[:, :2])
        expected = model(**source, decoder_input_ids=tokens).logits[:, -1].detach()
        torch.testing.assert_close(decoder.step(tokens[:, 2:]), expected, atol=1e-4, rtol=0)
    assert_same_tokens(decoder, model, source, decoder_input_ids=tokens[:, 1:], max_new_tokens=8)


TEXTS = [
    "translate English to German: The house is wonderful, and its garden is large.",
    "The capital of France",
]


@pytest.mark.sweep
@pytest.mark.parametrize(
    "name", ["HuggingFaceTB/SmolLM2-135M-Instruct", "distilbert/distilgpt2", "google-t5/t5-small"]
)
def test_a_trained_model(name):
    has_encoder = transformers.AutoConfig.from_pretrained(name).is_encoder_decoder
    kind = transformers.AutoModelForSeq2SeqLM if has_encoder else transformers.AutoModelForCausalLM
    model = kind.from_pretrained(name, dtype=torch.float32)
    tokenizer = transformers.AutoTokenizer.from_pretrained(
        name, padding_side="right" if has_encoder else "left"
    )
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    decoder = generation.compile(model, cache=False)
    for texts in (TEXTS[:1], TEXTS):
        assert_same_tokens(
            decoder, model, tokenizer(texts, padding=True, return_tensors="pt"), max_new_tokens=32
        )


@pytest.mark.sweep
def test_a_trained_model_of_speech():
    name, seconds = "openai/whisper-tiny", np.arange(48_000) / 16_000
    model = transformers.AutoModelForSpeechSeq2Seq.from_pretrained(name)
    sounds = [np.sin(2000 * seconds + 90 * np.sin(9 * seconds)), np.random.default_rng(0).normal(size=9000)]
    inputs = transformers.AutoFeatureExtractor.from_pretrained(name)(
        sounds, sampling_rate=16_000, return_tensors="pt"
    )
    decoder = generation.compile(model, cache=False)
    assert_same_tokens(decoder, model, inputs, max_new_tokens=16)
    assert_same_tokens(
        decoder,
        model,
        {"input_features": inputs.input_features[:1]},
        language="de",
        task="translate",
        max_new_tokens=16,
    )


@pytest.mark.sweep
def test_the_chat_example(tmp_path):
    command = [sys.executable, Path(__file__).parents[2] / "examples/chat.py"]
    done = subprocess.run(
        command, input="What is the capital of France?\n", cwd=tmp_path, capture_output=True, text=True
    )
    assert "Paris" in done.stdout, done.stderr
