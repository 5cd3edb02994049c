"""Each bad file gets an error that names the cause, and no artifact."""

import subprocess

import onnx
import pytest
from onnx_models import normal, parse

import binaries

PRODUCT = "g (float[n, 30] x) => (float[] y) { y = MatMul(x, w) }"


@pytest.fixture
def refusal(tmp_path):
    def refusal(model):
        path, artifact = tmp_path / "in" / "model.onnx", tmp_path / "model.dynx"
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(model if isinstance(model, bytes) else model.SerializeToString())
        command = [binaries.path_of("dynopt"), path, "-o", artifact]
        done = subprocess.run(command, capture_output=True, text=True, timeout=60)
        assert done.returncode == 1 and "internal" not in done.stderr and not artifact.exists(), done.stderr
        return done.stderr

    return refusal


def test_everything_that_is_lacking_is_named_in_one_run(refusal):
    text = """g (float[n] x, string[n] words, bool flag) => (float[] y, string[] z) {
        a = local.First(x)
        b = If(flag) <then_branch = t () => (float[] c) { c = local.Second(a) },
                      else_branch = e () => (float[] d) { d = local.Defined(a) }>
        y = local.First(b)
        z = StringConcat(words, words)
        unused = local.Unused(x)
    }
    <domain: "local", opset_import: ["local": 1]>
    Defined (x) => (y) { y = local.Third(x) }"""
    message = refusal(parse(text))
    for name in ("local.First", "local.Second", "local.Third", "StringConcat", "`words`", "and 1 more"):
        assert name in message
    assert "Unused" not in message


@pytest.mark.parametrize(
    "contents, cause",
    [
        (b"", "not an ONNX model"),
        (b"<html>Not found</html>", "not an ONNX model"),
        (b"version https://git-lfs.github.com/spec/v1\n", "Git LFS pointer"),
        (parse(PRODUCT, w=normal(30, 8)).SerializeToString()[:500], "cut short"),
    ],
    ids=["empty", "foreign", "pointer", "cut"],
)
def test_a_file_that_is_no_model(refusal, contents, cause):
    assert cause in refusal(contents)


@pytest.mark.parametrize(
    "nodes, cause",
    [
        ("a = Add(x, y)  y = Neg(a)", "cycle"),
        ("y = Neg(nothing)", "`nothing`, which nothing defines"),
        ("y = Neg(x)  y = Abs(x)", "defined twice"),
        ('["block/mix"] y = Transpose<perm = [3]>(x)', "in node `block/mix`"),
        ('y = Softmax<axis = "last">(x)', "`axis` must be an integer"),
    ],
)
def test_a_graph_that_makes_no_sense(refusal, nodes, cause):
    assert cause in refusal(parse(f"g (float[n] x) => (float[] y) {{ {nodes} }}"))


@pytest.mark.parametrize("opset", [6, 99])
def test_an_opset_out_of_range(refusal, opset):
    assert f"opset {opset}" in refusal(parse("g (float[n] x) => (float[] y) { y = Add(x, x) }", opset))


def functions(count, calls):
    """Each function calls the next one that many times."""
    text = "g (float[n] x) => (float[] y) { y = local.F0(x) }"
    for level in range(count):
        nodes = "  ".join(f"v{call + 1} = local.F{level + 1}(v{call})" for call in range(calls))
        text += f'<domain: "local", opset_import: ["local": 1]> F{level} (v0) => (v{calls}) {{ {nodes} }}'
    return text + f'<domain: "local", opset_import: ["": 21]> F{count} (x) => (y) {{ y = Neg(x) }}'


def test_functions_past_the_limits(refusal):
    assert "limit of 16" in refusal(parse(functions(17, 1)))
    assert "over 1048576 nodes" in refusal(parse(functions(12, 10)))
    assert "calls itself" in refusal(parse(functions(2, 1).replace("Neg", "local.F0")))


def test_branches_nested_past_the_limit(refusal):
    nodes = "y0 = Neg(x)"
    for level in range(20):
        branches = (
            f"then_branch = t () => (float[] y{level}) {{ {nodes} }}, else_branch = e () => (float[] x) {{}}"
        )
        nodes = f"y{level + 1} = If(flag) <{branches}>"
    assert "limit of 16" in refusal(parse(f"g (float[n] x, bool flag) => (float[] y20) {{ {nodes} }}"))


@pytest.mark.parametrize(
    "dims, cause",
    [
        ([30, 9], "needs 1080 bytes"),
        ([30, 2**40], "bytes"),
        ([2**62] * 2, "not possible"),
        ([-1], "not possible"),
    ],
)
def test_a_tensor_whose_size_lies(refusal, dims, cause):
    model = parse(PRODUCT, w=normal(30, 8))
    model.graph.initializer[0].dims[:] = dims
    assert cause in refusal(model)


@pytest.mark.parametrize(
    "location, offset, cause",
    [
        ("gone.bin", 0, "missing"),
        ("../outside.bin", 0, "outside the model's folder"),
        ("{folder}/outside.bin", 0, "outside the model's folder"),
        ("link.bin", 0, "outside the model's folder"),
        (".", 0, "not a regular file"),
        ("inside.bin", 4, "past the end"),
    ],
)
def test_external_data_that_cannot_be_used(refusal, tmp_path, location, offset, cause):
    model = parse(PRODUCT, w=normal(30, 8))
    tensor = model.graph.initializer[0]
    (tmp_path / "in").mkdir()
    for name in ("outside.bin", "in/inside.bin"):
        (tmp_path / name).write_bytes(tensor.raw_data)
    (tmp_path / "in/link.bin").symlink_to(tmp_path / "outside.bin")
    tensor.ClearField("raw_data")
    tensor.data_location = onnx.TensorProto.EXTERNAL
    tensor.external_data.add(key="location", value=location.format(folder=tmp_path))
    tensor.external_data.add(key="offset", value=str(offset))
    assert cause in refusal(model)
