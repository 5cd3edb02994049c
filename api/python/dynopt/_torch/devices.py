"""Where a graph's compiled parts run."""

import torch
from torch import fx
from torch.utils._pytree import tree_leaves

# The driver compiles PTX to suit the very GPU, so only the targets that change our kernels are told apart.
TARGETS = {(8, 0): "sm_80", (7, 5): "sm_75"}
EXACT_TARGETS = {(9, 0): "sm_90a"}


def target_of(device: torch.device) -> str | None:
    """None for a device that dynopt cannot compile for."""
    if device.type != "cuda" or torch.version.hip:
        return "cpu" if device.type == "cpu" else None
    capability = torch.cuda.get_device_capability(device)
    if capability in EXACT_TARGETS:
        return EXACT_TARGETS[capability]
    return next((target for least, target in TARGETS.items() if capability >= least), None)


def device_of(graph: fx.Graph) -> torch.device:
    """The first GPU that it uses, or else the CPU."""
    values = tree_leaves([node.meta.get("val") for node in graph.nodes])
    devices = dict.fromkeys(value.device for value in values if isinstance(value, torch.Tensor))
    return next((each for each in devices if target_of(each) not in (None, "cpu")), torch.device("cpu"))


def is_on_cpu_scalars(node: fx.Node) -> bool:
    values = tree_leaves([each.meta.get("val") for each in (node, *node.all_input_nodes)])
    return all(value.is_cpu and value.ndim == 0 for value in values if isinstance(value, torch.Tensor))


def is_within_reach(tensor: torch.Tensor, node: fx.Node, device: torch.device) -> bool:
    """Whether a node's operand or result suits a part on `device`. A GPU may read a CPU scalar."""
    is_result = any(tensor is result for result in tree_leaves(node.meta.get("val")))
    return bool(tensor.device == device or (tensor.is_cpu and tensor.ndim == 0 and not is_result))
