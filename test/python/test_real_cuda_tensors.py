"""PyTorch's own CUDA tensors, which the stand-in cannot hold. `scripts/gpu.sh` runs these."""

import copy
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn

import dynopt
import trainees
from compiling import assert_like_eager, compiled
from dynopt import generation, training
from tiny_decoders import assert_same_tokens, build, padded

pytestmark = pytest.mark.hardware


def on_gpu(batch):
    return {name: tensor.cuda() for name, tensor in batch.items()}


def doubling():
    return dynopt.compile(lambda x: x * 2, [(torch.ones(3),), (torch.ones(5),)], target="sm_80")


def test_a_call_waits_for_the_callers_stream():
    program, large = doubling(), torch.randn(4096, 4096, device="cuda")
    for stream in (torch.cuda.default_stream(), torch.cuda.Stream()):
        with torch.cuda.stream(stream):
            for _ in range(5):
                late = (large @ large @ large).flatten()
                assert torch.equal(program(late), late * 2)


def test_results_that_are_kept_stay_as_they_were():
    program, x = doubling(), torch.randn(100_000, device="cuda")
    results = [program(x[step:] + step) for step in range(40)]
    assert all(torch.equal(result, (x[step:] + step) * 2) for step, result in enumerate(results))


def test_inputs_may_be_strided_unaligned_or_empty():
    program, x = doubling(), torch.randn(1001, device="cuda")
    for view in (x[::2], x[1:], x[:0]):
        assert torch.equal(program(view), view * 2)


def test_threads_share_a_program():
    program = doubling()

    def is_right(size):
        x = torch.randn(size, device="cuda")
        return torch.equal(program(x), x * 2)

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(is_right, range(2, 50_000, 499)))


def test_a_bad_index_is_reported_and_the_gpu_stays_usable():
    table = nn.Embedding(10, 8).requires_grad_(False)
    program = dynopt.compile(table, [(torch.tensor([1, 2]),), (torch.tensor([1, 2, 3]),)], target="sm_80")
    with pytest.raises(dynopt.Error, match="index 10 .*out of range"):
        program(torch.tensor([3, 10], device="cuda"))
    assert torch.equal(program(torch.tensor([3, 9], device="cuda")).cpu(), table.weight[[3, 9]])


def test_a_module_on_the_gpu_compiles_ahead():
    model = nn.Sequential(nn.Linear(24, 40), nn.GELU()).cuda().requires_grad_(False)
    calls = [(torch.randn(rows, 24, device="cuda"),) for rows in (3, 5, 200)]
    program = dynopt.compile(model, calls[:2], target="sm_80")
    torch.testing.assert_close(program(*calls[2]), model(*calls[2]))


@pytest.mark.parametrize("weights", ["inputs", "frozen"])
@pytest.mark.parametrize("name", ["gpt2", "llama", "bert", "resnet"])
def test_torch_compile_infers(name, weights):
    model = trainees.make(name).eval().cuda()
    optimized = compiled(model, weights=weights)
    with torch.no_grad():
        for batch in map(on_gpu, trainees.batches(name, 4)):
            del batch["labels"]
            batch |= {"labels": None} if name == "resnet" else {}
            torch.testing.assert_close(optimized(**batch).logits, model(**batch).logits)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
@pytest.mark.parametrize("learns", [False, True])
def test_torch_compile_takes_each_attention_that_pytorch_picks(dtype, learns):
    def attend(x):
        return nn.functional.scaled_dot_product_attention(x, x * 0.5, x + 1, is_causal=True)

    optimized = compiled(attend, strict=not learns)
    for length in (37, 200):
        x = torch.randn(2, 4, length, 64, device="cuda", dtype=dtype, requires_grad=learns)
        results = [optimized(x), attend(x.double())]
        if learns:
            results = [torch.autograd.grad(each.square().sum(), x)[0] for each in results]
        allowed = max(1e-5, 4 * torch.finfo(dtype).eps) * results[1].abs().max()
        assert (results[0] - results[1]).abs().max() <= allowed


def test_torch_compile_keeps_strides_aliases_and_updates():
    def function(x, total):
        total += x.sum(0)
        y = x.T * 2
        return y, y[1:]

    optimized = compiled(function)
    for rows in (3, 70):
        assert_like_eager(
            function, optimized, torch.randn(rows, 5, device="cuda"), torch.ones(5, device="cuda")
        )


@pytest.mark.parametrize("name", ["tiny", "llama", "resnet"])
def test_torch_compile_gives_eagers_gradients(name):
    models = [trainees.make(name).cuda() for _ in range(2)]
    for model in (torch.compile(models[0], backend="dynopt", dynamic=True), models[1]):
        for batch in map(on_gpu, trainees.batches(name, 2)):
            result = model(**batch)
            getattr(result, "loss", result).backward()
    torch.testing.assert_close(*([each.grad for each in model.parameters()] for model in models))


@pytest.mark.parametrize("name", ["tiny", "llama", "bert", "resnet"])
def test_a_trainer_takes_batches_on_the_gpu(name):
    model, batches = trainees.make(name), trainees.batches(name, 8)
    optimizer = trainees.adamw(model)
    eager = trainees.Eager(model, optimizer, max_grad_norm=1.0)
    trainer = training.compile(model, optimizer, batches[:2], max_grad_norm=1.0, target="sm_80")
    for batch in batches:
        trainees.assert_same_loss(trainer.step(**on_gpu(batch)).cpu(), eager.step(**batch))
    trainer.sync()
    eager.assert_same_as(model, optimizer)


@pytest.mark.parametrize("family", ["llama", "gpt2", "mixtral"])
def test_a_decoder_gives_transformers_tokens(family):
    model = build(family)
    decoder = generation.compile(copy.deepcopy(model).cuda(), max_length=700, target="sm_80")
    for lengths in ([1], [12, 1, 5], [510]):
        assert_same_tokens(decoder, model, padded(lengths), max_new_tokens=20)
