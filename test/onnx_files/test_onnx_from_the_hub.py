"""Files that others have exported and published, against ONNX Runtime."""

import numpy as np
import onnx
import pytest
from huggingface_hub import hf_hub_download
from onnx_models import integers, runtime

pytestmark = pytest.mark.sweep
SHAPES = [(1, 1), (1, 12), (3, 40), (2, 301)]


def minilm(name):
    return hf_hub_download("Xenova/all-MiniLM-L6-v2", f"onnx/{name}.onnx")


def sentences(batch, length):
    mask = (np.arange(length) < np.linspace(length, 1, batch)[:, None]).astype(np.int64)
    ids = integers(1000, 20000, batch, length) * mask
    return {"input_ids": ids, "attention_mask": mask, "token_type_ids": 0 * mask}


def test_a_sentence_encoder(agrees):
    agrees(onnx.load(minilm("model")), *(sentences(*shape) for shape in SHAPES))


def test_its_quantised_file_is_as_near_to_the_floats_as_in_onnx_runtime(compile_model, run_artifact):
    """One flipped code changes all that follows, so the two cannot be compared number by number."""
    artifact = compile_model(minilm("model_quantized"))
    quantised, floats = (runtime(onnx.load(minilm(name))) for name in ("model_quantized", "model"))
    for inputs in (sentences(*shape) for shape in SHAPES):
        results = run_artifact(artifact, inputs), quantised(inputs), floats(inputs)
        ours, theirs, exact = (each["last_hidden_state"] for each in results)
        rounding = np.linalg.norm(theirs - exact)
        assert np.linalg.norm(ours - theirs) < rounding
        assert np.linalg.norm(ours - exact) < 1.2 * rounding


def test_a_voice_whose_length_depends_on_its_text(agrees):
    voice = hf_hub_download("rhasspy/piper-voices", "en/en_US/ljspeech/medium/en_US-ljspeech-medium.onnx")
    no_noise = np.float32([0, 1, 0])
    calls = [
        {"input": integers(3, 60, len(lengths), max(lengths)), "input_lengths": lengths, "scales": no_noise}
        for lengths in ([3], [41], [30, 9])
    ]
    agrees(onnx.load(voice), *calls, error=1e-3)
