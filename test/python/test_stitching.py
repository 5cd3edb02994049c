"""Large inference graphs are traced call by call. Here even small ones are."""

import random

import pytest
import torch
import torch.nn.functional as F
from transformers import LlamaConfig, LlamaForCausalLM

from compiling import assert_like_eager, compiled, graphs
from dynopt._torch import backend, calls, stitching
from export import architectures


@pytest.fixture
def outcomes(monkeypatch):
    """For each graph, whether it was stitched."""
    seen = []

    def stitch(*arguments):
        stitched = stitching.stitch(*arguments)
        seen.append(stitched is not None)
        return stitched

    monkeypatch.setattr(stitching, "LEAST_CALLS", 0)
    monkeypatch.setattr(backend, "stitch", stitch)
    return seen


def equal_constants(x, y):
    whole = x.long()
    return whole + 1, whole + 1.0, whole + True, 1 / (x * 0.0), 1 / (x * -0.0), x * x, x * y, y * x


def layouts_and_sizes(x, y):
    rows, columns = x.shape
    flat = x.t().reshape(-1), y.reshape(-1), x.contiguous(), y.t().contiguous()
    return (
        *flat,
        x[: rows // 2] * columns,
        x.max(1)[1],
        F.adaptive_avg_pool1d(x[None].mT, 1),
        x.size(0) + 1,
        x + torch.tensor([2.0]),
    )


def changes(x, y):
    hidden = F.linear(x[None], y)
    hidden += 1
    x.mul_(2).add_(y)
    x[0] = y[1]
    return x, hidden.relu_(), x + 1


def view_of_changed(x, y):
    hidden = x + y
    row = hidden[0]
    hidden.mul_(2)
    return row + 1


def changed_through_view(x, y):
    x[1:].mul_(2)
    return x + y


def returns_view_of_changed_input(x, y):
    return x.add_(y)[0]


def changes_shape(x, y):
    return (x @ y.t()).t_() + 1


def reads_storage(x, y):
    return (x + y)[1:].as_strided((2,), (1,)) * 2


STITCHED = [equal_constants, layouts_and_sizes, changes]
LEFT = [view_of_changed, changed_through_view, returns_view_of_changed_input, changes_shape, reads_storage]


@pytest.mark.parametrize("function", STITCHED + LEFT)
def test_results_and_aliases_are_as_in_eager(function, outcomes):
    optimized = compiled(function)
    for shape in [(5, 7), (9, 4)]:
        assert_like_eager(function, optimized, torch.randn(shape), torch.randn(shape))
    assert outcomes == [function in STITCHED]


@pytest.mark.filterwarnings("ignore::dynopt.FallbackWarning")
def test_inputs_that_overlap_a_changed_one(outcomes):
    def function(x, y):
        return x.add_(1) * y

    ours, theirs = torch.arange(6.0), torch.arange(6.0)
    assert torch.equal(
        compiled(function, dynamic=False, strict=False)(ours[:4], ours[2:]), function(theirs[:4], theirs[2:])
    )
    assert outcomes == [False]


def test_a_graph_with_gradients_is_left(outcomes):
    x = torch.randn(4, requires_grad=True)
    compiled(lambda x: (x * x).sum())(x).backward()
    assert torch.equal(x.grad, 2 * x)
    assert outcomes == [False]


STEPS = ["{0} + {1}", "{0}.t()", "{0}.flip(0)", "{0}.contiguous()", "{0}[:]", "{0}.clone()", "{0}.detach()"]
STEPS += ["{0}.mul_(3)", "{0}.add_({1} * 2)", "{0}.copy_({1} - 1)", "{0}.float()", "{0} @ {1}"]


@pytest.mark.parametrize("seeds", [range(25), pytest.param(range(25, 1000), marks=pytest.mark.sweep)])
def test_random_views_and_changes(seeds):
    stitched_count = 0

    def run_stitched(module, examples):
        nonlocal stitched_count
        stitched = stitching.stitch(module, examples, torch._guards.TracingContext.get().fake_mode, {})
        stitched_count += stitched is not None
        return stitched.called_through(lambda inputs: stitched.module(*inputs)) if stitched else module

    for seed in seeds:
        choose, names, lines = random.Random(seed).choice, ["a", "b"], ["def function(a, b):"]
        for number in range(5):
            lines.append(f"    v{number} = {choose(STEPS).format(choose(names), choose(names))}")
            names.append(f"v{number}")
        namespace = {}
        exec("\n".join([*lines, f"    return {choose(names)}, {choose(names)}, v4"]), namespace)
        torch.compiler.reset()
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(stitching, "LEAST_CALLS", 0)
            optimized = torch.compile(namespace["function"], backend=run_stitched, fullgraph=True)
            assert_like_eager(namespace["function"], optimized, torch.randn(3, 3), torch.randn(3, 3))
    assert stitched_count > len(seeds) / 2


@pytest.mark.parametrize("cache", ["static", pytest.param("dynamic", marks=pytest.mark.sweep)])
def test_layers_share_their_traces(cache, outcomes, monkeypatch):
    traced, trace = [], calls.Calls._trace
    monkeypatch.setattr(calls.Calls, "_trace", lambda *given: traced.append(given) or trace(*given))
    sizes = {"hidden_size": 32, "intermediate_size": 48, "num_attention_heads": 4, "num_key_value_heads": 2}
    model = LlamaForCausalLM(LlamaConfig(vocab_size=99, num_hidden_layers=3, **sizes)).eval()
    prompt, settings = torch.randint(3, 99, (1, 5)), {"max_new_tokens": 4, "cache_implementation": cache}
    expected = model.generate(prompt, **settings)
    model.forward = compiled(model.forward, dynamic=None)
    assert torch.equal(model.generate(prompt, **settings), expected)
    assert all(outcomes) and len(traced) < 80 * len(outcomes)
    assert graphs()[-1].explain().count("8], written in place") == (6 if cache == "static" else 0)


def test_many_inputs_of_one_shape_share_a_dim_until_they_differ():
    def grow(caches):
        return [torch.cat([cache, cache[:1] + 1]) for cache in caches]

    optimized, counts = compiled(grow, dynamic=None), []
    for lengths in [[3] * 8, [4] * 8, [9] * 8, range(2, 10), [5] * 8]:
        assert_like_eager(grow, optimized, [torch.randn(length, 2) for length in lengths])
        counts.append(len(graphs()))
    assert counts == [1, 2, 2, 3, 3]
    assert [graph.explain().count(": min(2), from") for graph in graphs()] == [0, 1, 8]


@pytest.mark.sweep
@pytest.mark.parametrize("name", architectures.ARCHITECTURES)
@torch.no_grad()
def test_architectures(name, outcomes):
    kind, settings = architectures.ARCHITECTURES[name]
    model = architectures.build(name, kind, settings)
    optimized = compiled(model, dynamic=None, fullgraph=False)
    for sizes in kind.sizes[0], kind.sizes[2]:
        inputs = kind.feed(*sizes).values()
        torch.testing.assert_close(optimized(*inputs), model(*inputs), atol=1e-4, rtol=1e-4)
    assert all(outcomes)
