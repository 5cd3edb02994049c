"""Traces a whole step: an exported forward pass, its gradients and the optimiser's update."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, fx
from torch._dispatch.python import enable_python_dispatcher
from torch.export import graph_signature as signatures
from torch.export.graph_signature import InputKind, InputSpec, OutputKind, OutputSpec, TensorArgument
from torch.fx.experimental.proxy_tensor import make_fx

from dynopt._errors import Error
from dynopt._torch import schema
from dynopt._torch.exported import Exported
from dynopt._torch.placement import is_view
from dynopt.training import _attention, _gradients
from dynopt.training._optimizers import Optimizer, Tensors, state_name

# The input that holds the settings of each cohort, and then whether this step applies its gradients.
SETTINGS = "optimizer:settings"
# The state in which a parameter's gradients add up.
ACCUMULATED = "gradient"


@dataclass(frozen=True)
class Recipe:
    """What happens between the backward pass and the update."""

    max_grad_norm: float | None
    accumulate: int


@dataclass
class _Program:
    """As much of an `ExportedProgram` as the importer needs."""

    graph: fx.Graph
    graph_signature: signatures.ExportGraphSignature
    state_dict: Tensors
    constants: Tensors
    range_constraints: dict[Any, Any]
    _guards_code: list[str]


@dataclass
class Step(Exported):
    # The placeholders of the state whose first value the trainer sets, each with the name of that.
    trained: Sequence[tuple[str, str]] = ()

    def _input_spec(self, spec: Any, argument: schema.Json) -> schema.Json:
        if name := dict(self.trained).get(spec.arg.name):
            return {"trained": {"arg": argument["as_tensor"], "name": name}}
        return super()._input_spec(spec, argument)

    def _sizes_read(self, node: fx.Node) -> list[fx.Node]:
        """A gradient is shaped by traced sizes, which a view that clamps has only for some inputs."""
        return super()._sizes_read(node) + [node] * (is_view(node) and "slice" in str(node.target))


def loss_of(result: Any) -> Tensor:
    loss = result.get("loss") if isinstance(result, dict) else getattr(result, "loss", result)
    if not isinstance(loss, Tensor):
        advice = "; a transformers model computes one if the batch has labels" if loss is None else ""
        raise Error(f"the model must return its loss, or something with a .loss{advice}", "misuse")
    if not loss.is_floating_point() or any(type(size) is not int or size != 1 for size in loss.shape):
        raise Error(f"the loss must be one float, but has dtype {loss.dtype} and {loss.dim()} axes", "misuse")
    return loss.reshape(())


def trace(forward: Exported, model: torch.nn.Module, optimizer: Optimizer, recipe: Recipe) -> Step:
    tracer = _Tracer(forward, model, optimizer, recipe)
    try:
        with (
            tracer.fake_mode,
            enable_python_dispatcher(),
            torch.enable_grad(),
            fx.traceback.preserve_node_meta(),
        ):
            module = make_fx(tracer.run, _gradients.rules())(*tracer.inputs())
    except (Error, MemoryError):
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error).strip()}"
        raise Error(f"PyTorch cannot trace the model's backward pass: {cause}", "unsupported") from error
    return tracer.described(module)


class _Forward(fx.Interpreter):
    def run_node(self, node: fx.Node) -> Any:
        if node.target is torch.ops.aten.scaled_dot_product_attention.default:
            arguments, keywords = self.fetch_args_kwargs_from_env(node)
            with self._set_current_node(node):
                if (fused := _attention.attention(*arguments, **keywords)) is not None:
                    return _attention.laid_out_as(node.meta["val"], fused)
        return super().run_node(node)


class _Tracer:
    """The traced function takes the export's inputs, then the settings, and then the optimiser's state."""

    def __init__(self, forward: Exported, model: torch.nn.Module, optimizer: Optimizer, recipe: Recipe):
        self.forward, self.optimizer, self.recipe = forward, optimizer, recipe
        self.specs = forward.program.graph_signature.input_specs
        self.values = [node.meta["val"] for node in forward.program.graph.find_nodes(op="placeholder")]
        self.fake_mode = torch._guards.detect_fake_mode(self.values)
        # A tied parameter has a placeholder for each of its names, and goes by the first.
        first = {each: name for name, each in model.named_parameters()}
        named = {
            f"{forward.root}.{name}": first[each]
            for name, each in model.named_parameters(remove_duplicate=False)
        }
        optimized = {name for name, _, _ in optimizer.members()}
        self.names = [
            named.get(spec.target) if named.get(spec.target) in optimized else None for spec in self.specs
        ]
        self.state = {
            state_name(name, key): (name, parameter)
            for name, parameter, cohort in optimizer.members()
            for key in cohort.rule.state + (ACCUMULATED,) * (recipe.accumulate > 1)
        }
        self.updated: set[str] = set()

    def inputs(self) -> list[Any]:
        values = [
            each.detach().requires_grad_(name is not None) if isinstance(each, Tensor) else each
            for each, name in zip(self.values, self.names, strict=True)
        ]
        settings = torch.empty(sum(map(len, self.optimizer.settings())) + 1, dtype=torch.float64)
        return [
            *values,
            settings,
            *(torch.empty(each.shape, dtype=each.dtype) for _, each in self.state.values()),
        ]

    def run(self, *inputs: Any) -> list[Tensor]:
        given, (settings, *state) = inputs[: len(self.names)], inputs[len(self.names) :]
        parameters: Tensors = {}
        given = tuple(
            parameters.setdefault(name, each) if name else each
            for name, each in zip(self.names, given, strict=True)
        )
        loss, *sized = _Forward(self.forward.program.graph_module).run(*given)
        if not loss.requires_grad:
            raise Error("the loss does not depend on any parameter of the optimizer", "misuse")
        found = torch.autograd.grad(loss, list(parameters.values()), allow_unused=True)
        gradients = {
            name: _widened(each) for name, each in zip(parameters, found, strict=True) if each is not None
        }
        self.updated = set(gradients)
        with torch.no_grad():
            self._update(parameters | dict(zip(self.state, state, strict=True)), gradients, settings)
        return [loss.detach(), *sized]

    def _update(self, held: Tensors, gradients: Tensors, settings: Tensor) -> None:
        numbers, count = iter(settings.unbind()), self.recipe.accumulate
        by_cohort = [{name: next(numbers) for name in each} for each in self.optimizer.settings()]
        applies = next(numbers) != 0
        if count > 1:
            gradients = {
                name: held[state_name(name, ACCUMULATED)] + each / count for name, each in gradients.items()
            }
        clipped = _clipped(gradients, self.recipe.max_grad_norm)
        for cohort, by in zip(self.optimizer.cohorts, by_cohort, strict=True):
            rounded = {
                dtype: {name: each.to(dtype) for name, each in by.items()}
                for dtype in (torch.float32, torch.float64)
            }
            for name in filter(gradients.__contains__, cohort.parameters):
                state = {key: _widened(held[state_name(name, key)]) for key in cohort.rule.state}
                gradient = clipped[name]
                value, state = cohort.rule.formula(
                    _widened(held[name]), state, gradient, rounded[gradient.dtype]
                )
                new = {state_name(name, key): each for key, each in state.items()} | {name: value}
                if count > 1:
                    new = {key: torch.where(applies, each, held[key]) for key, each in new.items()}
                    new[state_name(name, ACCUMULATED)] = torch.where(applies, 0, gradients[name])
                for key, each in new.items():
                    held[key].copy_(each)

    def described(self, module: fx.GraphModule) -> Step:
        program, graph = self.forward.program, module.graph
        placeholders = list(graph.find_nodes(op="placeholder"))
        given, (settings, *state) = placeholders[: len(self.specs)], placeholders[len(self.specs) :]
        specs, trained = {}, dict[str, fx.Node]()
        for node, spec, name, value in zip(given, self.specs, self.names, self.values, strict=True):
            node.meta.setdefault("val", value)
            if name in self.updated:
                trained.setdefault(name, node)
            else:
                specs[node] = replace(spec, arg=replace(spec.arg, name=node.name))
        specs[settings] = InputSpec(InputKind.USER_INPUT, TensorArgument(settings.name), None)
        trained |= {
            name: node
            for (name, (owner, _)), node in zip(self.state.items(), state, strict=True)
            if owner in self.updated
        }
        # A token is the one kind of input that has no stored value, and is not the user's.
        specs |= {
            node: InputSpec(InputKind.TOKEN, TensorArgument(node.name), None) for node in trained.values()
        }
        constants = dict(program.constants)
        for node in graph.find_nodes(op="get_attr"):
            if isinstance(constant := operator.attrgetter(node.target)(module), Tensor):
                with graph.inserting_after(settings):
                    lifted = graph.placeholder(f"lifted{node.name}")
                lifted.meta["val"], constants[lifted.name] = node.meta["val"], constant
                specs[lifted] = InputSpec(InputKind.CONSTANT_TENSOR, TensorArgument(lifted.name), lifted.name)
                node.replace_all_uses_with(lifted)
                graph.erase_node(node)
        for unused in (node for node in placeholders if node not in specs):
            graph.erase_node(unused)

        signature = signatures.ExportGraphSignature(
            [specs[node] for node in graph.find_nodes(op="placeholder")],
            [
                OutputSpec(OutputKind.USER_OUTPUT, TensorArgument(node.name), None)
                for node in graph.output_node().args[0]
            ],
        )
        step: Any = _Program(
            graph, signature, program.state_dict, constants, program.range_constraints, program._guards_code
        )
        forward, states = self.forward, [(node.name, name) for name, node in trained.items()]
        paths = [*forward.paths[0], (SETTINGS,)], forward.paths[1]
        return Step(step, forward.nesting, paths, forward.root, forward.axes_read, states)


def _widened(tensor: Tensor) -> Tensor:
    return tensor if tensor.dtype == torch.float64 else tensor.float()


def _clipped(gradients: Tensors, most: float | None) -> Tensors:
    """As `torch.nn.utils.clip_grad_norm_` leaves them."""
    if most is None:
        return gradients
    squares = [(each * each).sum() for each in gradients.values()]
    factor = (most / (sum(squares[1:], squares[0]).sqrt() + 1e-6)).clamp(max=1)
    return {name: each * factor.to(each.dtype) for name, each in gradients.items()}
