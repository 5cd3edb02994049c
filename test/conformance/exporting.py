"""Turns OpInfo samples into cached cases."""

import contextlib
import io
import logging
import math
import random
import re
import warnings

import safetensors.torch
import torch
from torch.testing._internal import common_device_type
from torch.testing._internal.common_methods_invocations import op_db
from torch.testing._internal.opinfo import core
from torch.utils import _pytree as pytree

from cases import DTYPES, Case

# Ops that select or order elements, so their results with NaN and infinity do not depend on an algorithm.
SELECTING = re.compile(r"max_pool|median|softmax|^((arg)?(max|min|sort)|aminmax|cum|msort|clamp|where)")
EXTREMES = [math.nan, math.inf, -math.inf, 0.0, -0.0, 1.0, -1.0, 0.5, -2.5, 1e-6, 30.0, -200.0]


def entries(suite):
    """The OpInfos that have samples of the suite's type, by name."""
    return {op.full_name: op for op in op_db if DTYPES[suite.dtype] in op.supported_dtypes("cpu")}


def export_entry(suite, op, limit):
    """Exports those of the first `limit` samples, in a seeded order, that the cache lacks."""
    folder = suite.folder / op.full_name
    if len(suite.cases(op.full_name, limit)) == limit or (folder / "complete").exists():
        return
    with quiet():
        samples = list(op.sample_inputs("cpu", DTYPES[suite.dtype]))
        random.Random(0).shuffle(samples)
        for number, sample in enumerate(samples[:limit]):
            case_folder = folder / str(number)
            if not (case_folder / "case.json").exists():
                case_folder.mkdir(parents=True, exist_ok=True)
                export_sample(suite, op, sample, case_folder).save(case_folder)
    if len(samples) <= limit:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "complete").touch()


@contextlib.contextmanager
def quiet():
    logging.disable(logging.CRITICAL)
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stderr(io.StringIO()):
        yield
    logging.disable(logging.NOTSET)


class Sample(torch.nn.Module):
    """One call of an op. Its tensors are the inputs, and its other arguments are constants."""

    def __init__(self, op, sample):
        super().__init__()
        leaves, structure = pytree.tree_flatten(((sample.input, *sample.args), sample.kwargs))

        def call(inputs):
            inputs = iter(inputs)
            values = [next(inputs) if torch.is_tensor(leaf) else leaf for leaf in leaves]
            args, kwargs = pytree.tree_unflatten(values, structure)
            return tuple(result for result in pytree.tree_leaves(op(*args, **kwargs)) if result is not None)

        self.call = call
        self.examples = lambda: copies(leaf for leaf in leaves if torch.is_tensor(leaf))

    def forward(self, *inputs):
        return self.call(inputs)


def copies(tensors):
    """Dense tensors as a file holds them."""
    dense = {"memory_format": torch.contiguous_format}
    return tuple(x.detach().clone(**(dense if x.layout == torch.strided else {})) for x in tensors)


def as_stored(tensors):
    """A complex tensor goes in and comes out as pairs."""
    return copies(torch.view_as_real(x.resolve_conj()) if x.is_complex() else x for x in tensors)


def export_sample(suite, op, sample, folder):
    case = Case(sample.summary(), tolerance=tolerance(op, DTYPES[suite.dtype]))
    case.has_values = not op.has_nondeterministic_output
    try:
        module = Sample(op, sample)
        inputs = module.examples()
        module(*copies(inputs))
        dims = tuple([torch.export.Dim.AUTO] * x.ndim for x in inputs)
        program = torch.export.export(module, copies(inputs), dynamic_shapes=(dims,) if inputs else None)
        if suite.decomposed:
            program = program.run_decompositions()
        torch.export.save(program, folder / "model.pt2")
    except Exception as error:
        case.export_error = f"{type(error).__name__}: {str(error).strip()[:200]}"
        return case

    calls = {"sample": inputs, "resized": resized(program, inputs), "extremes": with_extremes(op, inputs)}
    for name, tensors in calls.items():
        # Eager may refuse the other inputs, and no file holds a sparse tensor.
        with contextlib.suppress(Exception):
            if tensors is not None:
                save_call(module, tensors, folder, name)
                case.calls.append(name)
    return case


def save_call(module, inputs, folder, name):
    def results(prefix, inputs):
        tensors = (torch.tensor(x, dtype=torch.float64) if type(x) is float else x for x in module(*inputs))
        return {f"{prefix}{number}": x for number, x in enumerate(as_stored(map(torch.as_tensor, tensors)))}

    expected = results("out", copies(inputs))
    with contextlib.suppress(Exception):
        expected |= results("exact", copies(x.double() if x.is_floating_point() else x for x in inputs))
    named = {f"inputs_{number}": x for number, x in enumerate(as_stored(inputs))}
    safetensors.torch.save_file(named, folder / f"{name}.in.safetensors")
    safetensors.torch.save_file(expected, folder / f"{name}.out.safetensors")


def resized(program, inputs):
    """The inputs cut, or else extended, to other sizes that the exported program accepts."""
    placeholders = {node.name: node.meta["val"] for node in program.graph.find_nodes(op="placeholder")}
    shapes = [placeholders[name].shape for name in program.graph_signature.user_inputs]

    def fit(x, shape, change):
        for axis, size in enumerate(shape):
            if isinstance(size, torch.SymInt):
                hints = size.node.shape_env.backed_var_to_val
                expression = size.node.expr
                wanted = expression.subs({dim: change(int(hints[dim])) for dim in expression.free_symbols})
                x = x.index_select(axis, torch.arange(int(wanted)) % x.shape[axis])
        return x

    for change in (lambda size: max(2, size * 3 // 4), lambda size: size + 1):
        with contextlib.suppress(Exception):
            others = tuple(fit(x, shape, change) for x, shape in zip(inputs, shapes, strict=True))
            if any(x.shape != other.shape for x, other in zip(inputs, others, strict=True)):
                program.module()(*copies(others))
                return others
    return None


def with_extremes(op, inputs):
    """The inputs with a third of their floats replaced by NaN, infinities, zeros and the like."""
    is_ufunc = isinstance(op, core.UnaryUfuncInfo | core.BinaryUfuncInfo | core.ReductionOpInfo)
    if not (is_ufunc or SELECTING.search(op.full_name)) or not any(x.is_floating_point() for x in inputs):
        return None
    generator = torch.Generator().manual_seed(0)
    # Eager's recurrences for the orthogonal polynomials stop early at a NaN, and return an arbitrary number.
    values = [value for value in EXTREMES if "_polynomial_" not in op.full_name or math.isfinite(value)]

    def sprinkle(x):
        picks = torch.randint(3 * len(values), x.shape, generator=generator)
        extremes = torch.tensor(values, dtype=x.dtype)[picks % len(values)]
        return torch.where(picks < len(values), extremes, x)

    return tuple(sprinkle(x) if x.is_floating_point() else x for x in inputs)


def tolerance(op, dtype):
    """The widest (rtol, atol) that the OpInfo declares for this type on the CPU."""
    rtol = atol = 0.0
    for info in op.decorators:
        if not isinstance(info, core.DecorateInfo):
            info = core.DecorateInfo(info)
        if info.device_type not in (None, "cpu") or (info.dtypes and dtype not in info.dtypes):
            continue
        for decorator in info.decorators:
            if isinstance(decorator, common_device_type.precisionOverride):
                atol = max(atol, decorator.d.get(dtype, 0))
            elif isinstance(decorator, common_device_type.toleranceOverride) and dtype in decorator.d:
                rtol, atol = max(rtol, decorator.d[dtype].rtol), max(atol, decorator.d[dtype].atol)
    return rtol, atol
