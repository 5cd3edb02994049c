"""Partitioned programs give the results of one rank, over real processes."""

import itertools
import json

import numpy as np
import pytest
import torch

import accuracy
import binaries
import exports
import mpi

MODELS = ["minilm", "llama", "experts"]
POLICIES = ["data", "tensor", "pipeline", "auto"]


def trace_case(model, policy, ranks):
    """The quick set has each model under each policy, and each policy on each number of ranks."""
    is_quick = ranks == 2 + (MODELS.index(model) + POLICIES.index(policy)) % 3
    return pytest.param(model, policy, ranks, marks=[] if is_quick else [pytest.mark.sweep])


def workload(name):
    return exports.pytorch_folder(name) / "model.pt2"


def report(model, *options):
    return json.loads(binaries.run("dynopt", model, "--explain", "--json", *options))


def problems(results, expected):
    found = [accuracy.mismatch(got, want) for (got, _), want in zip(results, expected, strict=True)]
    return {call: problem for call, problem in enumerate(found) if problem}


@pytest.fixture(scope="module")
def on_one_rank(tmp_path_factory):
    """on_one_rank(model) gives the results of each call of its trace."""
    known = {}

    def on_one_rank(model):
        if model not in known:
            artifact = tmp_path_factory.mktemp("one") / "model.dynx"
            binaries.run("dynopt", workload(model), "-o", artifact)
            options, files = mpi.call_options(artifact, [inputs for inputs, _ in exports.trace(model)])
            binaries.run("dynrun", artifact, *options)
            known[model] = [dict(np.load(file)) for file in files]
            for file in [artifact, *files]:
                file.unlink()
        return known[model]

    return on_one_rank


@pytest.mark.parametrize(
    ("model", "policy", "ranks"),
    list(itertools.starmap(trace_case, itertools.product(MODELS, POLICIES, [2, 3, 4]))),
)
def test_the_whole_trace(model, policy, ranks, compile_model, on_one_rank):
    artifact = compile_model(workload(model), "--ranks", ranks, f"--policy={policy}")
    results = mpi.run(ranks, artifact, [inputs for inputs, _ in exports.trace(model)])
    assert problems(results, on_one_rank(model)) == {}
    if model != "experts":
        # A text model has two dims, which its first tensor brings.
        messages = {rank["received"]["shape_messages"] for _, traffic in results for rank in traffic[1:]}
        assert messages == {1}


@pytest.mark.parametrize(("model", "layers"), [("minilm", 6), ("llama", 4), ("gpt2", 4)])
def test_a_layer_has_two_all_reduces_and_a_rank_its_own_weights(model, layers):
    explained = report(workload(model), "--ranks=2", "--policy=tensor")
    primitives = [transfer["primitive"] for transfer in explained["communication"]["transfers"]]
    assert primitives.count("all_reduce") == 2 * layers
    assert "all_gather" not in primitives
    first, second = (
        rank["memory"]["weights"]["worst_case"] for rank in [explained, *explained["other_ranks"]]
    )
    assert second < first
    assert second < workload(model).stat().st_size / 2


def test_64_ranks_all_get_work():
    functions = binaries.run("dynopt", workload("minilm"), "--ranks=64").split("func.func")[1:]
    assert [function.count("dyn.matmul") > 0 for function in functions] == [True] * 64


def test_64_ranks_share_a_few_programs():
    lowered = binaries.run("dynopt", workload("minilm"), "--ranks=64", "--emit=asm")
    assert lowered.count("runs the code of") >= 56


PIECES = """
!x = tensor<?x6xf32, #dyn.shape<[n, 6]>>
!rows = tensor<?xi64, #dyn.shape<[n]>>
!column = tensor<?x1xi64, #dyn.shape<[n, 1]>>
!wide = tensor<?x6xi64, #dyn.shape<[n, 6]>>
func.func @main(%x: !x, %w: tensor<6x6xf32>) -> !x {
  %rows = dyn.iota : !rows
  %column = dyn.reshape %rows : !rows -> !column
  %wide = dyn.broadcast %column : !column -> !wide
  %numbers = dyn.cast %wide : !wide -> !x
  %product = dyn.matmul %x, %w : (!x, tensor<6x6xf32>) -> !x
  %y = dyn.add %product, %numbers : !x
  return %y : !x
}"""


def test_ranks_that_share_code_each_have_their_own_piece(compile_model, tmp_path):
    """Each row gets its own number, so a rank needs both the size and the start of its piece."""
    (tmp_path / "pieces.mlir").write_text(PIECES)
    options = [tmp_path / "pieces.mlir", "--ranks=6", "--policy=data"]
    assert binaries.run("dynopt", *options, "--emit=asm").count("runs the code of") >= 2
    random = np.random.default_rng(0)
    w = random.standard_normal((6, 6), np.float32)
    calls = [{"x": random.standard_normal((rows, 6), np.float32), "w": w} for rows in [*range(14), 1003]]
    expected = [
        {"out0": call["x"] @ w + np.arange(len(call["x"]), dtype=np.float32)[:, None]} for call in calls
    ]
    assert problems(mpi.run(6, compile_model(*options), calls), expected) == {}


class Transformer(torch.nn.Module):
    """Its projection of queries, keys and values is fused, and it keeps a count of its tokens."""

    def __init__(self):
        super().__init__()
        self.embedding = torch.nn.Embedding(50, 24)
        self.layer = torch.nn.TransformerEncoderLayer(24, 3, 40, activation="gelu", batch_first=True)
        self.register_buffer("seen", torch.zeros(()))

    def forward(self, ids):
        self.seen += ids.numel()
        return self.layer(self.embedding(ids)) + self.seen


@pytest.fixture(scope="module")
def transformer(tmp_path_factory):
    """Its export, some calls, and their results in eager PyTorch."""
    torch.manual_seed(0)
    model, path = Transformer().eval(), tmp_path_factory.mktemp("transformer") / "model.pt2"
    dims = {"ids": {0: torch.export.Dim("batch", min=1, max=32), 1: torch.export.Dim("seq", min=1, max=64)}}
    calls = [torch.randint(50, sizes) for sizes in [(1, 1), (5, 9), (2, 17)]]
    torch.export.save(torch.export.export(model, (calls[1],), dynamic_shapes=dims), path)
    expected = [{"out0": model(ids).detach().numpy()} for ids in calls]
    return path, [{"ids": ids.numpy()} for ids in calls], expected


@pytest.mark.parametrize("policy", ["data", "tensor", "pipeline"])
def test_a_small_transformer(policy, target, transformer, compile_model):
    model, calls, expected = transformer
    artifact = compile_model(model, "--ranks=2", f"--policy={policy}", f"--target={target}")
    results = mpi.run(2, artifact, calls)
    assert problems(results, expected) == {}
    assert results[1][1][1]["received"]["tensor_messages"] > 0


def test_a_fused_projection_is_split_by_heads(transformer):
    transfers = report(transformer[0], "--ranks=2", "--policy=tensor")["communication"]["transfers"]
    assert [each["primitive"] for each in transfers if each["primitive"].startswith("all")] == [
        "all_reduce"
    ] * 2


CUSTOM_PRODUCTS = """
!x = tensor<?x7xf32, #dyn.shape<[n, 7]>>
!hidden = tensor<?x2xf32, #dyn.shape<[n, 2]>>
!up = tensor<7x2xf32>
!down = tensor<2x7xf32>
func.func @main(%x: !x, %up: !up, %a: tensor<2xf32>, %down: !down, %b: tensor<7xf32>) -> !x {
  %h = dyn.custom "biased"(%x, %up, %a) "m k+, k+ n, n -> m n" : (!x, !up, tensor<2xf32>) -> !hidden
  %y = dyn.custom "SECOND"(%h, %down, %b) "m k+, k+ n, n -> m n" : (!hidden, !down, tensor<7xf32>) -> !x
  return %y : !x
}"""


@pytest.mark.parametrize(("second", "combine"), [("biased", np.add), ("scaled", np.multiply)])
def test_a_custom_op_applies_its_vector_once(second, combine, compile_model, build_c, tmp_path):
    (tmp_path / "model.mlir").write_text(CUSTOM_PRODUCTS.replace("SECOND", second))
    options = ["--ranks=3", "--policy=tensor"]
    transfers = report(tmp_path / "model.mlir", *options)["communication"]["transfers"]
    assert "rvgather" in [transfer["primitive"] for transfer in transfers]

    random = np.random.default_rng(0)
    shapes = {"x": (5, 7), "up": (7, 2), "a": (2,), "down": (2, 7), "b": (7,)}
    call = {name: random.standard_normal(shape, np.float32) for name, shape in shapes.items()}
    if second == "biased":
        call["b"][3] = -np.inf
    expected = combine((call["x"] @ call["up"] + call["a"]) @ call["down"], call["b"])
    artifact = compile_model(tmp_path / "model.mlir", *options)
    results = mpi.run(3, artifact, [call], "--plugin", build_c("test/ranks/products.c"))
    assert problems(results, [{"out0": expected}]) == {}
