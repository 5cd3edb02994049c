"""Traces a model so that only its own branches on sizes become guards.

While PyTorch works out an op's result it compares sizes, mostly to choose strides, and each comparison leaves
a guard such as `height != 1`. The graph does not depend on these, and the importer infers sizes by itself, so
they are not recorded. What an op requires of its arguments still is.

A traced size may then be wrong for other inputs: that of `x[:5]` is 5. This matters only if the model reads
the size, so each size that it reads is noted, for the importer to check.
"""

import dis
import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from types import CodeType, FrameType
from typing import Any

import torch
from torch._subclasses.fake_tensor import FakeTensor
from torch.fx.experimental import proxy_tensor

from dynopt._torch.patching import replaced
from dynopt._torch.shape_rules import with_shape_rules
from dynopt._torch.stand_ins import stand_ins
from dynopt._torch.strides import eager_strides

SIZE_METHODS = ("size", "numel", "nelement", "stride", "storage_offset")
# These look at strides before any op is dispatched.
LAYOUT_METHODS = ("contiguous", "is_contiguous", "to")

# Tracing changes state that is global to PyTorch, so a fork waits for it to end.
_tracing = threading.RLock()
os.register_at_fork(
    before=_tracing.acquire, after_in_parent=_tracing.release, after_in_child=_tracing.release
)


class GuardFilter(ExitStack):
    """Enter it around the export, and call `watch` as the model starts to run."""

    def __init__(self) -> None:
        super().__init__()
        # The tensors whose sizes the model has read, and along which axes, by `id`.
        self.read: dict[int, tuple[torch.Tensor, set[int]]] = {}
        self._thread, self._tracer = threading.get_ident(), None
        self._depth = dict.fromkeys(("op", "layout", "requirement"), 0)

    def __enter__(self) -> "GuardFilter":
        super().__enter__()
        self.enter_context(_tracing)
        self.enter_context(replaced(proxy_tensor, "proxy_call", with_shape_rules(proxy_tensor.proxy_call)))
        self.enter_context(stand_ins())
        self._count(proxy_tensor, "proxy_call", "op")
        for name in LAYOUT_METHODS:
            self._count(FakeTensor, name, "layout")
        for name in SIZE_METHODS:
            self.enter_context(replaced(FakeTensor, name, self._noting(name, getattr(FakeTensor, name))))
        shape = property(self._noting("shape", torch.Tensor.shape.__get__))
        self.enter_context(replaced(FakeTensor, "shape", shape))
        return self

    def watch(self) -> None:
        fake_mode = torch._guards.detect_fake_mode()
        self._tracer = proxy_tensor.get_proxy_mode().tracer
        self.enter_context(eager_strides(fake_mode))
        shape_env, evaluate = fake_mode.shape_env, fake_mode.shape_env.evaluate_expr

        def filtered(*arguments: Any, **keywords: Any) -> Any:
            is_pytorchs = self._is_inside_op() or self._depth["layout"]
            # Under `vmap` the model sees wrappers, whose sizes it could read unnoticed.
            if not is_pytorchs or self._depth["requirement"] or torch._C._are_functorch_transforms_active():
                return evaluate(*arguments, **keywords)
            with shape_env.suppress_guards():
                return evaluate(*arguments, **keywords)

        self.enter_context(replaced(shape_env, "evaluate_expr", filtered))
        self._count(shape_env, "guard_or_defer_runtime_assert", "requirement")

    def _is_inside_op(self) -> bool:
        """Whether PyTorch is computing the result of an op that is in the graph already."""
        is_ours = threading.get_ident() == self._thread
        return is_ours and self._depth["op"] > 0 and proxy_tensor.get_proxy_mode() is None

    def _count(self, owner: Any, name: str, activity: str) -> None:
        original = getattr(owner, name)

        @functools.wraps(original)
        def counted(*arguments: Any, **keywords: Any) -> Any:
            with self._within(activity):
                return original(*arguments, **keywords)

        self.enter_context(replaced(owner, name, counted))

    @contextmanager
    def _within(self, activity: str) -> Iterator[None]:
        step = threading.get_ident() == self._thread
        self._depth[activity] += step
        try:
            yield
        finally:
            self._depth[activity] -= step

    def _noting(self, name: str, original: Callable[..., Any]) -> Callable[..., Any]:
        def noted(tensor: torch.Tensor, *arguments: Any, **keywords: Any) -> Any:
            mode = None if self._depth["op"] else proxy_tensor.get_proxy_mode()
            if mode is not None and mode.tracer is self._tracer:
                slot = proxy_tensor.get_proxy_slot(tensor, mode.tracer, None)
                if slot is not None and slot.proxy.node.op == "call_function":
                    axis = (arguments or [keywords.get("dim")])[0] if name == "size" else None
                    axis = _subscript_of_shape(sys._getframe(1)) if name == "shape" else axis
                    axes = [axis % tensor.ndim] if type(axis) is int and tensor.ndim else range(tensor.ndim)
                    self.read.setdefault(id(tensor), (tensor, set()))[1].update(axes)
            return original(tensor, *arguments, **keywords)

        return noted


def _subscript_of_shape(frame: FrameType) -> object:
    """The 0 of `x.shape[0]`, if the frame is evaluating that. None means that any axis may be read."""
    return _shape_subscripts(frame.f_code).get(frame.f_lasti)


@functools.lru_cache(maxsize=1024)
def _shape_subscripts(code: CodeType) -> dict[int, object]:
    steps = list(dis.get_instructions(code))
    return {
        load.offset: index.argval
        for load, index, use in zip(steps, steps[1:], steps[2:], strict=False)
        if (load.opname, load.argval) == ("LOAD_ATTR", "shape")
        and index.opname in ("LOAD_CONST", "LOAD_SMALL_INT")
        and (use.opname == "BINARY_SUBSCR" or (use.opname, use.argrepr) == ("BINARY_OP", "[]"))
    }
