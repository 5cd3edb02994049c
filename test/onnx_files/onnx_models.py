"""Small models from ONNX's text syntax, and what ONNX Runtime makes of them."""

import numpy as np
import onnx
import onnx.parser
import onnxruntime

GENERATOR = np.random.default_rng(0)


def normal(*shape):
    return GENERATOR.standard_normal(shape, np.float32)


def integers(low, high, *shape, dtype=np.int64):
    return GENERATOR.integers(low, high, shape).astype(dtype)


def parse(text, opset=21, **initializers):
    opsets = f'"": {opset}, "com.microsoft": 1, "local": 1'
    model = onnx.parser.parse_model(f"<ir_version: 10, opset_import: [{opsets}]>\n{text}")
    model.graph.initializer.extend(
        onnx.numpy_helper.from_array(np.asarray(a), n) for n, a in initializers.items()
    )
    return model


def runtime(model):
    """A function from inputs to results, both by name."""
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    session = onnxruntime.InferenceSession(model.SerializeToString(), options)
    names = [output.name for output in session.get_outputs()]
    return lambda inputs: dict(zip(names, session.run(names, inputs), strict=True))
