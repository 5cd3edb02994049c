"""Files that have been repacked, cut or tampered with, and what the importer says about source lines."""

import inspect
import json
import random
import subprocess
import zipfile

import pytest
import torch
from exported import ANY, Compiled, save
from torch import nn, randn

import binaries

GRAPH, WEIGHTS = "model/models/model.json", "model/data/weights/model_weights_config.json"


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Conv1d(2, 4, 3), nn.LayerNorm(3), nn.Linear(3, 4))

    def forward(self, x):
        y = self.layers(x).transpose(1, 2)
        y[:, 1:].mul_(2)
        return torch.cat([y[y[:, 0, 0] > 0], y]).softmax(-1).view(-1, 8)


@pytest.fixture(scope="module")
def net():
    return Net()


@pytest.fixture(scope="module")
def good(net, tmp_path_factory):
    return save(net, (randn(3, 2, 5),), ({0: ANY},), tmp_path_factory.mktemp("good") / "model.pt2")


def entries(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def pack(files, folder, compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(folder / "changed.pt2", "w", compression) as archive:
        for name, contents in files.items():
            archive.writestr(name, contents)
    return folder / "changed.pt2"


def attempt(path):
    return subprocess.run([binaries.path_of("dynopt"), path], capture_output=True, text=True, timeout=60)


def refusal(path):
    done = attempt(path)
    assert done.returncode == 1, done.stderr
    return done.stderr


def test_a_recompressed_archive_works(net, good, tmp_path, compile_model):
    files = {name.replace("model/", "other name/", 1): contents for name, contents in entries(good).items()}
    Compiled(net, compile_model(pack(files, tmp_path, zipfile.ZIP_DEFLATED))).check((randn(6, 2, 5),))


def test_a_name_of_any_length_works(tmp_path):
    """With 8 letters, the first entry of the directory is as long as the records that follow the last."""
    program = torch.export.export(nn.Linear(2, 2), (randn(2),))
    for length in (1, 7, 8, 9, 40):
        torch.export.save(program, tmp_path / f"{'m' * length}.pt2")
        assert attempt(tmp_path / f"{'m' * length}.pt2").returncode == 0


@pytest.mark.parametrize(
    ("entry", "old", "new", "complaint"),
    [
        (GRAPH, '"major": 8', '"major": 9', "schema version 9."),
        (GRAPH, '"nodes": [', '"nodes": ' + "[" * 10_000, "malformed"),
        (GRAPH, '"arg": {"as_tensor": {"name": "linear"', '"arg": {"as_tensor": {"name": "lost"', "`lost`"),
        (GRAPH, "aten.softmax.int", "aten.sum.dim_IntList", "PyTorch recorded"),
        (GRAPH, '"guards_code": [', '"guards_code": ["exit(3)"], "unused": [', "function exit"),
        (WEIGHTS, '"use_pickle": false', '"use_pickle": true', "pickles are never loaded"),
        (WEIGHTS, '"storage_offset": {"as_int": 0}', '"storage_offset": {"as_int": 1}', "bytes stored"),
        (WEIGHTS, '"sizes": [{"as_int": 4}', '"sizes": [{"as_int": 4611686018427387904}', "bytes stored"),
        (WEIGHTS, '"sizes": [{"as_int": 4}', '"sizes": [{"as_int": 2}', "does not fit the graph"),
        (WEIGHTS, '"weight_0"', '"../../elsewhere"', "cannot read"),
    ],
    ids=lambda text: text[-24:],
)
def test_a_false_statement_is_refused(good, tmp_path, entry, old, new, complaint):
    files = entries(good)
    assert old.encode() in files[entry]
    files[entry] = files[entry].replace(old.encode(), new.encode())
    assert complaint in refusal(pack(files, tmp_path))


def test_cut_damaged_and_foreign_files_are_refused(good, tmp_path):
    path, whole, weight = (
        tmp_path / "bad.pt2",
        good.read_bytes(),
        entries(good)["model/data/weights/weight_0"],
    )
    for contents, complaint in [
        (whole[:9], "cut short"),
        (whole[: len(whole) // 2], "cut short"),
        (whole.replace(weight, weight[::-1]), "checksum"),
    ]:
        path.write_bytes(contents)
        assert complaint in refusal(path)
    torch.save(Net().state_dict(), path)
    assert "use torch.export.save" in refusal(path)
    bomb = pack(
        entries(good) | {"model/data/weights/weight_0": bytes(300 << 20)}, tmp_path, zipfile.ZIP_DEFLATED
    )
    assert "would unpack to" in refusal(bomb)


def test_wrong_arguments_never_crash(good, tmp_path):
    files, generator, statuses = entries(good), random.Random(0), set()
    numbers = [-(2**63), -3, 0, 2, 2**31 - 1, 2**63 - 1]
    for _ in range(60):
        program = json.loads(files[GRAPH])
        arguments = [item for node in program["graph_module"]["graph"]["nodes"] for item in node["inputs"]]
        odd = [
            {"as_int": generator.choice(numbers)},
            {"as_ints": generator.sample(numbers, 2)},
            {"as_ints": []},
        ]
        generator.choice(arguments)["arg"] = generator.choice([*odd, generator.choice(arguments)["arg"]])
        statuses.add(attempt(pack(files | {GRAPH: json.dumps(program)}, tmp_path)).returncode)
    assert statuses - {0} == {1}


class Unsupported(nn.Module):
    def forward(self, x):
        torch.fft.hfft(x)
        first = torch.poisson(x)
        return first + torch.binomial(x, x)


def line_of(function, text):
    lines, first = inspect.getsourcelines(function)
    return first + next(number for number, line in enumerate(lines) if text in line)


def test_all_needed_unsupported_ops_are_reported_with_their_lines(tmp_path):
    message = refusal(save(Unsupported(), (torch.ones(3),), None, tmp_path / "model.pt2"))
    for op in ("poisson", "binomial"):
        assert f"aten.{op}" in message
        assert f"test_files.py:{line_of(Unsupported.forward, op)}" in message
    assert "aten.fft_hfft" not in message


def test_ops_carry_their_source_op_module_and_stack(good):
    text = binaries.run("dynopt", good, "--mlir-print-debuginfo")
    line = f'test_files.py":{line_of(Net.forward, "layers")}:'
    for part in ('"aten.linear.default"', '"layers.2"', "callsite(", line):
        assert part in text
