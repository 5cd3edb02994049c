"""`dynopt.compile` takes an ONNX file's path or bytes."""

import numpy as np
import onnx.parser
import pytest

import dynopt

MODEL = """<ir_version: 10, opset_import: ["": 21]>
g (float[n] "in:0") => (float[] "low:0", float[] high) { "low:0" = Floor("in:0")  high = Ceil("in:0") }"""


@pytest.mark.parametrize("as_bytes", [False, True])
def test_inputs_and_results_keep_their_names(tmp_path, as_bytes):
    path, x = tmp_path / "model.onnx", np.float32([0.5, -2.25])
    path.write_bytes(onnx.parser.parse_model(MODEL).SerializeToString())
    results = dynopt.compile(path.read_bytes() if as_bytes else path)(**{"in:0": x})
    assert (results["low:0"].tolist(), results.high.tolist()) == ([0, -3], [1, -2])


def test_an_op_that_is_lacking_is_named():
    with pytest.raises(dynopt.Error, match="Unheard: this op is not supported"):
        dynopt.compile(onnx.parser.parse_model(MODEL.replace("Ceil", "Unheard")).SerializeToString())
