"""PyTorch's optimisers as formulas whose settings are inputs, so that a schedule compiles nothing."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from dynopt._errors import Error

Group = Mapping[str, Any]
Tensors = dict[str, Tensor]
# The new parameter and state, from the old ones, the gradient and the settings.
Formula = Callable[[Tensor, Tensors, Tensor, Tensors], tuple[Tensor, Tensors]]


@dataclass(frozen=True)
class Rule:
    """What an optimiser does to the parameters of one group."""

    # Its tensors for each parameter, by PyTorch's names for them.
    state: tuple[str, ...]
    # The numbers for a step, given how many have been taken.
    settings: Callable[[Group, int], dict[str, float]]
    formula: Formula
    # The entries of the group that chose the formula.
    choices: Callable[[Group], dict[str, bool]]
    counts_steps: bool


def _sgd(group: Group) -> Rule:
    def choices(group: Group) -> dict[str, bool]:
        return {name: bool(group[name]) for name in ("momentum", "nesterov", "maximize")}

    def settings(group: Group, steps: int) -> dict[str, float]:
        # The first gradient goes into the momentum whole.
        admitted = 1 - group["dampening"] if steps else 1
        return {"admitted": admitted} | {name: group[name] for name in ("lr", "momentum", "weight_decay")}

    def formula(value: Tensor, state: Tensors, gradient: Tensor, by: Tensors) -> tuple[Tensor, Tensors]:
        gradient = (-gradient if chosen["maximize"] else gradient) + by["weight_decay"] * value
        if not chosen["momentum"]:
            return value - by["lr"] * gradient, {}
        velocity = state["momentum_buffer"] * by["momentum"] + by["admitted"] * gradient
        direction = gradient + by["momentum"] * velocity if chosen["nesterov"] else velocity
        return value - by["lr"] * direction, {"momentum_buffer": velocity}

    chosen = choices(group)
    return Rule(("momentum_buffer",) * chosen["momentum"], settings, formula, choices, counts_steps=False)


def _adam(group: Group) -> Rule:
    def choices(group: Group) -> dict[str, bool]:
        return {name: bool(group.get(name)) for name in ("amsgrad", "maximize", "decoupled_weight_decay")}

    def settings(group: Group, steps: int) -> dict[str, float]:
        rate, decay, (first, second) = float(group["lr"]), group["weight_decay"], map(float, group["betas"])
        return {
            "decay": 1 - rate * decay if chosen["decoupled_weight_decay"] else decay,
            "mean_admitted": 1 - first,
            "square_kept": second,
            "square_admitted": 1 - second,
            "step_size": rate / (1 - first ** (steps + 1)),
            "root_correction": 1 / math.sqrt(1 - second ** (steps + 1)),
            "eps": group["eps"],
        }

    def formula(value: Tensor, state: Tensors, gradient: Tensor, by: Tensors) -> tuple[Tensor, Tensors]:
        gradient = -gradient if chosen["maximize"] else gradient
        if chosen["decoupled_weight_decay"]:
            value = value * by["decay"]
        else:
            gradient = gradient + by["decay"] * value
        mean = state["exp_avg"] + by["mean_admitted"] * (gradient - state["exp_avg"])
        square = state["exp_avg_sq"] * by["square_kept"] + by["square_admitted"] * gradient * gradient
        new = {"exp_avg": mean, "exp_avg_sq": square}
        if chosen["amsgrad"]:
            square = new["max_exp_avg_sq"] = torch.maximum(state["max_exp_avg_sq"], square)
        return value - by["step_size"] * mean / (square.sqrt() * by["root_correction"] + by["eps"]), new

    chosen = choices(group)
    state = ("exp_avg", "exp_avg_sq", *["max_exp_avg_sq"] * chosen["amsgrad"])
    return Rule(state, settings, formula, choices, counts_steps=True)


SCHEDULED = ("lr", "betas", "momentum", "dampening", "weight_decay", "eps")
RULES = {torch.optim.SGD: _sgd, torch.optim.Adam: _adam, torch.optim.AdamW: _adam}


@dataclass
class Cohort:
    """The parameters of one group that have taken equally many steps, by their names in the model."""

    group: int
    steps: int
    rule: Rule
    choices: dict[str, bool]
    parameters: dict[str, Tensor] = field(default_factory=dict)


def state_name(parameter: str, key: str) -> str:
    return f"{parameter}:{key}"


class Optimizer:
    """A PyTorch optimiser, whose groups are read again at each step."""

    def __init__(self, optimizer: torch.optim.Optimizer, model: torch.nn.Module):
        kind = type(optimizer)
        # A subclass may update in any way.
        if kind not in RULES:
            known = ", ".join(f"torch.optim.{each.__name__}" for each in RULES)
            raise Error(
                f"dynopt cannot train with {kind.__module__}.{kind.__name__}; it has {known}", "unsupported"
            )
        if optimizer._optimizer_step_pre_hooks or optimizer._optimizer_step_post_hooks:
            raise Error("the optimizer has step hooks, which a compiled step cannot call", "unsupported")
        self.original, self._group_count = optimizer, len(optimizer.param_groups)
        names, cohorts = (
            {each: name for name, each in model.named_parameters()},
            dict[tuple[int, int], Cohort](),
        )
        for number, group in enumerate(optimizer.param_groups):
            rule = RULES[kind](group)
            for parameter in (each for each in group["params"] if each.requires_grad and each in names):
                state = optimizer.state.get(parameter, {})
                steps = int(state.get("step", state.get("momentum_buffer") is not None))
                cohort = cohorts.setdefault((number, steps), Cohort(number, steps, rule, rule.choices(group)))
                cohort.parameters[names[parameter]] = parameter
        self.cohorts = list(cohorts.values())
        if not self.cohorts:
            raise Error("the optimizer has no parameter of the model that requires a gradient", "misuse")

    def members(self) -> Iterator[tuple[str, Tensor, Cohort]]:
        return ((name, each, cohort) for cohort in self.cohorts for name, each in cohort.parameters.items())

    def settings(self) -> list[dict[str, float]]:
        """Those of each cohort for its next step."""
        groups = self.original.param_groups
        if len(groups) != self._group_count:
            raise Error("the optimizer's groups have changed: call sync(), and compile again", "misuse")
        for cohort in self.cohorts:
            now = cohort.rule.choices(groups[cohort.group])
            if changed := [name for name in now if now[name] != cohort.choices[name]]:
                message = (
                    f"{changed[0]} has been turned on or off in the optimizer: call sync(), and compile again"
                )
                raise Error(message, "misuse")
        return [cohort.rule.settings(groups[cohort.group], cohort.steps) for cohort in self.cohorts]

    def count_step(self) -> None:
        for cohort in self.cohorts:
            cohort.steps += 1

    def tensors(self) -> Tensors:
        """The state that the PyTorch optimiser has, by the names of the program's."""
        return {
            state_name(name, key): value
            for name, parameter, cohort in self.members()
            for key, value in self.original.state.get(parameter, {}).items()
            if key in cohort.rule.state and value is not None
        }

    def store(self, names: Mapping[str, object], value_of: Callable[[str], Tensor]) -> None:
        """Gives the PyTorch optimiser the program's state, which has these `names`."""
        for name, parameter, cohort in self.members():
            if name not in names:
                continue
            state = {key: value_of(state_name(name, key)).to(parameter.device) for key in cohort.rule.state}
            state |= {"step": torch.tensor(float(cohort.steps))} if cohort.rule.counts_steps else {}
            if state and cohort.steps:
                self.original.state[parameter] = state
            else:
                self.original.state.pop(parameter, None)

    def numbers(self) -> list[dict[str, Any]]:
        """The entries of each group that a scheduler may change."""

        def plain(value: Any) -> Any:
            return [*map(float, value)] if isinstance(value, tuple | list) else float(value)

        groups = self.original.param_groups
        return [{key: plain(group[key]) for key in SCHEDULED if key in group} for group in groups]

    def misfit(self, groups: list[dict[str, Any]], steps: Mapping[str, int]) -> str | None:
        """Why `resume` cannot take these."""
        if [sorted(group) for group in groups] != [sorted(group) for group in self.numbers()]:
            return "it has other parameter groups"
        for cohort in self.cohorts:
            counts = {steps.get(name) for name in cohort.parameters}
            if len(counts) > 1 or None in counts:
                return f"the parameters of group {cohort.group} have not all taken the same steps in it"
        return None

    def resume(self, groups: list[dict[str, Any]], steps: Mapping[str, int]) -> None:
        for group, saved in zip(self.original.param_groups, groups, strict=True):
            group.update(
                {key: tuple(each) if isinstance(each, list) else each for key, each in saved.items()}
            )
        for name, _, cohort in self.members():
            cohort.steps = steps[name]
