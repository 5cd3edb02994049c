"""A program takes and gives the same things in memory, after `save` and `load`, and as a copy."""

import collections
import copy
import dataclasses
import pickle
import types

import numpy as np
import pytest
import torch
from torch import nn, randn
from torch.export import Dim
from torch.utils._pytree import tree_leaves

import dynopt
from compiling import output_of, start_python

Pair = collections.namedtuple("Pair", ["first", "values"])


@dataclasses.dataclass
class Summary:
    total: torch.Tensor
    unit: str = "m"


class Features(collections.UserDict):
    @property
    def ids(self):
        return self["ids"]


class Rich(nn.Module):
    def forward(self, features, mask=None, scale=2, mode="fast", flag=True):
        x = features.ids * scale + (features["extra"] if flag else 0)
        return {"x": x, "rest": (None, [x.shape[0]]), "pair": Pair(x + 1, x + 2), "summary": Summary(x.sum())}


def features(n):
    return Features(ids=randn(n), extra=randn(n))


def every_form(program, folder):
    program.save(folder / "first.dynx")
    dynopt.load(folder / "first.dynx").save(folder / "second.dynx")
    loaded = dynopt.load(folder / "second.dynx")
    (folder / "second.dynx").unlink()
    copies = [pickle.loads(pickle.dumps(each)) for each in (program, loaded)]
    return [program, loaded, *copies, copy.deepcopy(program), copy.copy(loaded)]


def test_arguments_and_results_keep_their_nesting_and_names(tmp_path):
    examples = [{"features": features(n), "flag": False} for n in (3, 4)]
    given = features(6)
    x = given.ids * 2
    for program in every_form(dynopt.compile(Rich(), examples), tmp_path):
        for result in [
            program(given),
            program(types.MappingProxyType(dict(given)), None, 2, mode="fast", flag=False),
            program(features_ids=given.ids, features_extra=given["extra"]),
        ]:
            assert list(result.keys()) == ["x", "rest", "pair", "summary"] and "x" in result
            named = result["x"], result[0], result["pair"].values, result[2][0], result["summary"].total
            torch.testing.assert_close(named, (x, x, x + 2, x + 1, x.sum()))
            assert (result["rest"], result["summary"].unit) == ((None, [6]), "m")
        for keywords in ({"flag": True}, {"scale": 3}, {"mask": x}, {"mode": "slow"}):
            with pytest.raises(dynopt.Error, match=f"fixed input {next(iter(keywords))}"):
                program(given, **keywords)
        with pytest.raises(dynopt.Error, match=r"features has the parts \['ids'\]"):
            program({"ids": x})


def test_named_results_serve_as_a_tuple_and_as_a_dict(tmp_path):
    class Model(nn.Module):
        def forward(self, x):
            return {"twice": x * 2, "total": x.sum()}

    x, exported = randn(3), torch.export.export(Model(), (randn(3),))
    program, loaded, *_ = every_form(dynopt.compile(exported), tmp_path)
    torch.export.save(exported, tmp_path / "model.pt2")
    assert isinstance(program(x), dict)
    for result in (loaded(x), dynopt.compile(tmp_path / "model.pt2")(x)):
        twice, total = pickle.loads(pickle.dumps(result))
        torch.testing.assert_close([result, dict(result), {"twice": twice, "total": total}], [Model()(x)] * 3)
        torch.testing.assert_close([result.total, tree_leaves(result)], [total, tree_leaves(program(x))])

    code = """
        import pickle, sys, numpy, dynopt
        result = pickle.loads(pickle.dumps(dynopt.load(sys.argv[1])))(numpy.ones(3, "f"))
        print(result["twice"].tolist(), "torch" in sys.modules)
    """
    assert output_of(start_python(code, tmp_path / "first.dynx")) == "[2.0, 2.0, 2.0] False"


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_copy_starts_from_the_current_state(dtype):
    class Counter(nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("total", torch.zeros(2, dtype=dtype))

        def forward(self, x):
            return self.total.add_(x).float()

    program, one = dynopt.compile(Counter(), torch.ones(2)), np.ones(2, np.float32)
    program(one)
    for other in (copy.deepcopy(program), pickle.loads(pickle.dumps(copy.copy(program)))):
        assert other(one).tolist() == [2, 2]
        other.reset_state()
        assert other(one).tolist() == [1, 1]
    assert program.state("total").tolist() == [1, 1]


def test_an_object_that_the_model_changes_is_changed(tmp_path):
    class Memory:
        def __init__(self, rows):
            self.rows, self.count, self.table, self.dtype = rows, len(rows), torch.ones(2), torch.float32

    def remember(x, memory):
        memory.rows, memory.count = torch.cat([memory.rows, x]), memory.count + x.shape[0]
        return memory.rows.sum(0) * memory.table / memory.count

    program = dynopt.compile(remember, [(randn(n, 2), Memory(randn(n + 3, 2))) for n in (2, 3)])
    for each in every_form(program, tmp_path):
        ours = Memory(randn(4, 2))
        theirs = copy.deepcopy(ours)
        for x in (randn(1, 2), randn(5, 2)):
            torch.testing.assert_close(each(x, ours), remember(x, theirs))
        torch.testing.assert_close((ours.rows, ours.count), (theirs.rows, 10))
        ours.dtype = torch.float64
        with pytest.raises(dynopt.Error, match=r"fixed input memory\['dtype'\]"):
            each(x, ours)


@torch.no_grad()
def test_a_stock_language_model_and_its_cache(tmp_path):
    from transformers import LlamaConfig, LlamaForCausalLM

    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    model = LlamaForCausalLM(LlamaConfig(vocab_size=50, **sizes)).eval()

    def ids(batch, length):
        return torch.randint(50, (batch, length))

    prompt = dynopt.compile(model, [ids(2, 5), ids(3, 7)])
    examples = [
        {"input_ids": ids(batch, 1), "cache": model(ids(batch, length)).cache}
        for batch, length in [(2, 5), (3, 7)]
    ]
    step = dynopt.compile(model, examples)
    prompt.save(tmp_path / "prompt.dynx")
    step.save(tmp_path / "step.dynx")
    text = ids(1, 6)
    expected = model(text)
    assert type(prompt(text)) is type(expected)
    for first, later in [
        (prompt, step),
        map(dynopt.load, (tmp_path / "prompt.dynx", tmp_path / "step.dynx")),
    ]:
        result = first(text[:, :4])
        for position in (4, 5):
            result = later(text[:, position, None], cache=result.cache)
            torch.testing.assert_close(result.logits[:, 0], expected.logits[:, position])
        torch.testing.assert_close(result[1].layers[0].keys, expected.cache.layers[0].keys)


def test_dynamic_shapes_and_tied_weights():
    class Tied(nn.Module):
        def __init__(self):
            super().__init__()
            self.b, self.a = nn.Linear(2, 2, bias=False), nn.Linear(2, 2, bias=False)
            self.a.weight = self.b.weight

        def forward(self, batch, *rest):
            return self.a(self.b(batch["x"])) + rest[0]

    model, n, x = Tied(), Dim("n", max=9), randn(5, 2)
    for shapes in ({"batch": {"x": {0: n}}, "rest": ({0: n},)}, ({"x": [n, None]}, ({0: n},))):
        example = {"x": randn(3, 2)}, randn(3, 2)
        program = dynopt.compile(model, example, dynamic_shapes=shapes, weights_as_inputs=True)
        assert [each.name for each in program.inputs] == ["batch_x", "rest_0", "a.weight"]
        result = program({"x": x}, x, **{"a.weight": model.a.weight})
        torch.testing.assert_close(result, model({"x": x}, x))
