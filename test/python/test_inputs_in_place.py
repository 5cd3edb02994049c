"""A scatter into an input writes only its own rows of the caller's tensor."""

import time

import numpy as np
import pytest
import torch
from transformers import LlamaConfig, LlamaForCausalLM

import dynopt
from compiling import assert_like_eager, compiled, graphs, output_of, start_python
from dynopt._torch import graph, progress


def write(cache, rows, places, late):
    return cache.index_copy_(1, places, rows).sum((0, 2))[late]


def arguments(late=0):
    # It ends with a page, as large tensors do under many allocators.
    storage = torch.randn(2 * 50 * 8 + 2048)
    end = 1024 + -storage.data_ptr() % 4096 // 4
    cache = storage[end - 2 * 50 * 8 : end].view(2, 50, 8)
    return cache, torch.randn(2, 3, 8), torch.tensor([7, 1, 49]), torch.tensor([late])


@pytest.fixture
def copies(monkeypatch):
    """The shapes of the results that compiled parts have returned in buffers of their own."""
    shapes, original = [], graph._from_capsule

    def noting(capsule):
        tensor = original(capsule)
        shapes.append(tuple(tensor.shape))
        return tensor

    monkeypatch.setattr(graph, "_from_capsule", noting)
    return shapes


@pytest.mark.parametrize("as_given", [lambda each: each, torch.Tensor.numpy], ids=["torch", "numpy"])
def test_a_program_writes_into_the_callers_array_unless_it_fails(as_given):
    program = dynopt.compile(write, arguments())
    assert "new cache: f32[2, 50, 8], written in place" in dynopt.explain(write, arguments())
    cache, *others, late = arguments(late=50)
    expected, version = cache.clone(), cache._version
    with pytest.raises(dynopt.Error, match="out of range"):
        program(*map(as_given, (cache, *others, late)))
    assert torch.equal(cache, expected)
    result = program(*map(as_given, (cache, *others, late - 1)))
    np.testing.assert_allclose(result, write(expected, *others, late - 1), rtol=1e-5)
    assert torch.equal(cache, expected)
    assert cache._version > version or as_given is torch.Tensor.numpy


def test_nothing_is_read_on_either_side_of_an_input():
    script = """
        import ctypes, mmap, numpy, torch, dynopt
        from torch.nn import functional

        def guarded(tensor, at_end):
            pages, page = mmap.mmap(-1, 3 * mmap.PAGESIZE), mmap.PAGESIZE
            offset = 2 * page - tensor.nbytes if at_end else page
            array = numpy.frombuffer(pages, "f4", tensor.numel(), offset).reshape(tensor.shape)
            array[...] = tensor
            for start in (0, 2 * page):
                address = ctypes.c_void_p(array.ctypes.data - offset + start)
                assert ctypes.CDLL(None).mprotect(address, ctypes.c_size_t(page), 0) == 0
            return array

        def model(query, key):
            return functional.scaled_dot_product_attention(query, key, key), functional.pad(key, (3, 2)) * 2

        def inputs(queries, keys, depth):
            return torch.randn(1, 2, queries, depth), torch.randn(1, 2, keys, depth)

        # Where the depth is known to be short, a masked load is all that an FMA needs.
        for depth in ("dynamic", "max(15)"):
            dims = {"query[3]": depth, "key[3]": depth}
            program = dynopt.compile(model, [inputs(2, 5, 9), inputs(3, 11, 12)], dims=dims)
            for given in (inputs(2, 2, 9), inputs(3, 13, 15), inputs(9, 7, 3)):
                for at_end in (False, True):
                    found = program(*(guarded(each, at_end) for each in given))
                    torch.testing.assert_close(tuple(map(torch.as_tensor, found)), model(*given))
    """
    output_of(start_python(script))


def test_an_input_that_is_strided_or_overlaps_another_is_written_back():
    def shifted(cache, rows):
        return cache.index_copy_(0, torch.tensor([1, 2]), rows).sum() + rows.sum()

    program = dynopt.compile(shifted, (torch.zeros(4, 3), torch.zeros(2, 3)))
    for view in (lambda whole: whole[:12].view(4, 3)), (lambda whole: whole[::2].view(4, 3)):
        whole = torch.arange(24.0)
        expected, rows = view(whole).clone(), whole[:6].view(2, 3)
        assert shifted(expected, rows.clone()) == program(view(whole), rows)
        assert torch.equal(view(whole), expected)


def test_torch_compile_updates_in_place(copies):
    given, optimized = arguments(), compiled(write, dynamic=False)
    expected = given[0].clone()
    torch.testing.assert_close(optimized(*given), write(expected, *given[1:]))
    assert torch.equal(given[0], expected)
    assert copies == [(1,)]


def old_value_goes_to_pytorch(cache, rows, places, late):
    old = cache.clone()
    cache.index_copy_(1, places, rows)
    return torch.rand_like(old) * old


def new_value_is_returned(cache, rows, places, late):
    new = cache.index_copy(1, places, rows)
    cache.copy_(new)
    return new, cache[0]


@pytest.mark.filterwarnings("ignore::dynopt.FallbackWarning")
@pytest.mark.parametrize("function", [old_value_goes_to_pytorch, new_value_is_returned])
def test_other_readers_of_a_changed_input_see_what_they_do_in_eager(function):
    cache, *others = arguments()
    assert_like_eager(function, compiled(function, dynamic=False, strict=False), cache.clone(), *others)


def test_generate_with_a_static_cache():
    sizes = {"hidden_size": 32, "intermediate_size": 48, "num_attention_heads": 4, "num_key_value_heads": 2}
    model = LlamaForCausalLM(LlamaConfig(vocab_size=99, num_hidden_layers=1, **sizes)).eval()
    prompt, settings = torch.randint(3, 99, (1, 5)), {"max_new_tokens": 6, "cache_implementation": "static"}
    expected = model.generate(prompt, **settings)
    model.forward = compiled(model.forward, dynamic=None)
    assert torch.equal(model.generate(prompt, **settings), expected)
    assert graphs()[-1].explain().count("8], written in place") == 2


def test_a_long_stage_says_what_it_is(monkeypatch, capsys):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    monkeypatch.delenv("DYNOPT_PROGRESS", raising=False)
    said, deadline = "", time.monotonic() + 60
    with progress.progress("compiling a graph"):
        while "\n" not in said and time.monotonic() < deadline:
            time.sleep(0.01)
            said += capsys.readouterr().err
    assert said.startswith("dynopt: ") and said.endswith(" s, compiling a graph\n")
