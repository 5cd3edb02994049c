"""Source groups, patterns, --explain, pictures and profiles, on an exported model."""

import json
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch

import binaries

LAYERS, WIDTH = 3, 16
EXAMPLES = Path(__file__).parents[2] / "examples"


class Norm(torch.nn.Module):
    def forward(self, x):
        centred = x - x.mean(-1, keepdim=True)
        return centred / torch.sqrt(centred.pow(2).mean(-1, keepdim=True) + 1e-5)


class Block(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.up = torch.nn.Linear(WIDTH, 2 * WIDTH)
        self.down = torch.nn.Linear(2 * WIDTH, WIDTH, bias=False)
        self.norm = Norm()

    def forward(self, x):
        hidden = torch.nn.functional.gelu(self.up(self.norm(x)))
        return x + self.down(hidden)


class Model(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.blocks = torch.nn.Sequential(*(Block() for _ in range(LAYERS)))
        self.head = torch.nn.Linear(WIDTH, WIDTH)

    def forward(self, x):
        return self.head(self.head(self.blocks(x))), self.head(x)


@pytest.fixture(scope="module")
def model():
    torch.manual_seed(0)
    return Model().eval()


@pytest.fixture(scope="module", params=["plain", "decomposed"])
def path(model, request, tmp_path_factory):
    shapes = {"x": {0: torch.export.Dim("batch", max=64)}}
    program = torch.export.export(model, (torch.randn(3, 5, WIDTH),), dynamic_shapes=shapes)
    path = tmp_path_factory.mktemp("reports") / "model.pt2"
    torch.export.save(program if request.param == "plain" else program.run_decompositions(), path)
    return path


def ask(path, *options):
    return json.loads(binaries.run("dynopt", path, *options, "--json"))


def names(nodes):
    return sorted(node["name"] for node in nodes)


@pytest.mark.parametrize("query", [["--find-module", "torch.nn.Linear"], ["--find-op", "linear"]])
def test_each_call_is_a_group(path, query):
    groups = ask(path, *query)["groups"]
    inside = [f"blocks.{layer}.{name}" for layer in range(LAYERS) for name in ["up", "down"]]
    assert [group["module"] for group in groups] == [*inside, "head", "head", "head"]
    assert names(groups[0]["parameters"]) == ["blocks.0.up.bias", "blocks.0.up.weight"]
    assert names(groups[1]["parameters"]) == ["blocks.0.down.weight"]
    assert [node["type"] for node in groups[0]["outputs"]] == [f"f32[x_0, 5, {2 * WIDTH}]"]
    assert names(groups[-1]["inputs"]) == ["x"]
    assert [group["feeds"] for group in groups] == [[]] * 6 + [[7], [], []]
    assert [group["reaches"] for group in groups] == [list(range(first, 8)) for first in range(1, 9)] + [[]]


def test_groups_of_different_kinds_connect(path):
    groups = ask(path, "--find-module", "Norm", "--find-module", "Block", "--find-op", "gelu")["groups"]
    assert [group["source"].split(".")[-1] for group in groups[:6]] == ["Norm"] * 3 + ["Block"] * 3
    assert len(groups) == 9
    assert groups[3]["feeds"] == [1, 4]
    assert len(groups[3]["parameters"]) == 3


def test_a_query_that_finds_nothing_says_what_there_is(path):
    command = [binaries.path_of("dynopt"), path, "--find-module", "Line"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stdout == "groups: 0\n"
    assert "Block, Linear, Model, Norm" in done.stderr


def test_a_replaced_model_computes_the_replacement(model, path, compile_model, run_artifact, monkeypatch):
    patterns = EXAMPLES / "tanh_gelu.mlir"
    matches = ask(path, "--match", patterns)["matches"]
    assert [match["dims"] for match in matches] == [{"n": f"{10 * WIDTH}*x_0"}] * LAYERS
    x = 3 * torch.randn(7, 5, WIDTH)
    exact, gelu = model(x)[0].detach().numpy(), torch.nn.functional.gelu
    monkeypatch.setattr(torch.nn.functional, "gelu", lambda x: gelu(x, approximate="tanh"))
    expected = model(x)[0].detach().numpy()
    actual = run_artifact(compile_model(path, "--replace", patterns), {"x": x.numpy()})["out0"]
    np.testing.assert_allclose(actual, expected, atol=3e-6)
    assert np.abs(actual - exact).max() > 2e-5


def test_explain_gives_each_kernel_its_source(path):
    report = ask(path, "--explain")
    assert [(dim["name"], dim["axes"]) for dim in report["dims"]] == [("x_0", ["x[0]"])]
    assert report["memory"]["results"] == {"bytes": "640*x_0", "worst_case": 640 * 64, "unbounded_dims": []}
    assert all(kernel["origin"]["lines"] for kernel in report["kernels"])
    norms = [kernel for kernel in report["kernels"] if kernel["ops"] == ["layer_norm"]]
    assert len(norms) == LAYERS
    assert norms[0]["origin"]["lines"][0]["text"] == "centred = x - x.mean(-1, keepdim=True)"
    text = binaries.run("dynopt", path, "--explain")
    assert text.count("| centred = x - x.mean(") == 1
    assert "in blocks.{0-2}.norm" in text


def test_norms_multiply_on_request(model, path, compile_model, run_artifact):
    passes, x = ["--simplify", "--match-norms"], torch.randn(7, 5, WIDTH)
    kernels = ask(path, *passes, "--explain")["kernels"]
    assert sum(kernel["ops"][-3:] == ["sqrt", "div", "mul"] for kernel in kernels) == LAYERS
    actual = run_artifact(compile_model(path, *passes), {"x": x.numpy()})["out0"]
    np.testing.assert_allclose(actual, model(x)[0].detach().numpy(), atol=3e-6)


def test_the_picture_shows_one_block(path):
    graph = binaries.run("dynopt", path, "--emit=dot")
    drawn = subprocess.run(["dot", "-Tsvg"], input=graph, capture_output=True, text=True, check=True)
    assert drawn.stderr == ""
    assert f"{LAYERS} \N{MULTIPLICATION SIGN} blocks.{{0-2}}" in graph
    assert drawn.stdout.count("norm (Norm)") == 1


def test_the_profile_names_each_kernels_source(path, compile_model, tmp_path):
    np.savez(tmp_path / "in.npz", x=np.ones((2, 5, WIDTH), np.float32))
    trace = tmp_path / "trace.json"
    command = [binaries.path_of("dynrun"), compile_model(path), "-i", tmp_path / "in.npz", "--profile"]
    table = subprocess.run([*command, "--trace", trace], capture_output=True, text=True, check=True).stderr
    events = [event for event in json.loads(trace.read_text())["traceEvents"] if event.get("cat") == "kernel"]
    kernels = ask(path, "--explain")["kernels"]
    assert [event["args"]["module"] for event in events] == [
        kernel["origin"]["modules"][0] for kernel in kernels
    ]
    for event in events:
        assert event["args"]["source"].startswith("test_reports.py:")
        assert f"{event['name']}  {event['args']['source']}  {event['args']['module']}\n" in table
