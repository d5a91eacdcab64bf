"""The random layers of a model, and the attributes that switch them off for inner passes.

Eval mode for the whole model would do that, but it also changes BatchNorm and what the model
returns. So a layer is switched off if it is one of torch's dropout classes, if the user names it,
or if it passes one test of behaviour: it draws random numbers in training mode, and in eval mode
it draws none, returns the same kind of output and still passes a gradient to its input.
"""

from __future__ import annotations

import contextlib
import contextvars
import pickle
import random
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .modes import Override, overridden
from .rows import tensors_in

_DROPOUT = (
    nn.Dropout,
    nn.Dropout1d,
    nn.Dropout2d,
    nn.Dropout3d,
    nn.AlphaDropout,
    nn.FeatureAlphaDropout,
    nn.RReLU,
)
# The running step's random layers, for a constraint that calls the model in the weight pass.
STEP_SWITCHES: contextvars.ContextVar[Iterable[Override]] = contextvars.ContextVar(
    "step_switches", default=()
)


class Restart(Exception):
    """The model needs the step's passes run in another way, which has been noted."""


def dropout_switches(modules: Iterable[nn.Module]) -> list[Override]:
    """List the attributes that switch torch's own dropout off in these modules."""
    switches: list[Override] = []
    for module in modules:
        kind = type(module)
        if isinstance(module, torch.jit.ScriptModule):
            kind = getattr(nn, getattr(module, "original_name", ""), kind)
        if issubclass(kind, _DROPOUT):
            switches.append((module, "training", False))
        if isinstance(module, nn.Dropout):  # fused attention reads the rate, and never calls it
            switches.append((module, "p", 0.0))
        if isinstance(module, (nn.MultiheadAttention, nn.RNNBase)):
            switches.append((module, "dropout", 0.0))
    return switches


def without_randomness(model: nn.Module) -> contextlib.AbstractContextManager[None]:
    """Switch off the model's dropout, and the random layers that the running step knows."""
    return overridden([*dropout_switches(model.modules()), *STEP_SWITCHES.get()])


class BehaviourTest:
    """The test of behaviour. Its verdict on a layer holds for all layers of that class.

    A forward pass may change its arguments, such as a cache of keys, so no layer is called twice
    with the same ones. The step restarts when a layer draws, and again after its trial.
    """

    def __init__(self) -> None:
        self.passed: set[type] = set()
        self._tried: set[type] = set()
        self._suspect: tuple[nn.Module, Any] | None = None  # with the kind of its output
        self._running: list[nn.Module] = []
        self._drew: set[nn.Module] = set()
        self._state = b""

    @contextlib.contextmanager
    def watching(self, device: torch.device) -> Iterator[None]:
        """Span a forward pass. If that restarts, the generators are put back where they were."""
        self._device, self._running, self._drew = device, [], set()
        self._state = _generator_states(device)
        start = torch.get_rng_state(), _device_state(device)
        with contextlib.ExitStack() as hooks:
            hooks.enter_context(nn.modules.module.register_module_forward_pre_hook(self._enter))
            hooks.enter_context(nn.modules.module.register_module_forward_hook(self._leave))
            if self._suspect is not None:
                layer = self._suspect[0]
                hooks.enter_context(layer.register_forward_pre_hook(self._try, with_kwargs=True))
            try:
                yield
            except Restart:
                torch.set_rng_state(start[0])
                if start[1] is not None:
                    torch.get_device_module(device).set_rng_state(start[1], device)
                raise

    def _enter(self, module: nn.Module, arguments: object) -> None:
        self._note_draws()
        self._running.append(module)

    def _leave(self, module: nn.Module, arguments: object, output: object) -> None:
        self._note_draws()
        self._running.pop()
        if module not in self._drew or type(module) in self._tried:
            return
        # TorchScript takes no hooks, and has one class for all modules.
        if not isinstance(module, torch.jit.ScriptModule) and module.training:
            self._tried.add(type(module))
            self._suspect = module, _kind(output)
            raise Restart

    def _note_draws(self) -> None:
        """Put the draws since the last hook down to the innermost running module."""
        state = _generator_states(self._device)
        if state != self._state and self._running:
            self._drew.add(self._running[-1])
        self._state = state

    def _try(self, layer: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        assert self._suspect is not None
        kind, self._suspect = self._suspect[1], None
        try:
            if _works_in_eval_mode(layer, [*args], {**kwargs}, kind, self._device):
                self.passed.add(type(layer))
        except Restart:  # a part that only eval mode calls has drawn
            pass
        except Exception as error:
            warnings.warn(
                f"{type(layer).__name__} draws random numbers but fails in eval mode ({error!r}), "
                "so the attack faces its noise. List the layers to switch off in "
                "FALOptimizer(random_layers=[...]), which may be empty.",
                RuntimeWarning,
                stacklevel=2,
            )
        raise Restart


def _works_in_eval_mode(
    layer: nn.Module, args: list[Any], kwargs: dict[str, Any], kind: Any, device: torch.device
) -> bool:
    before, leaf = _generator_states(device), None
    with (
        overridden([(layer, "training", False)]),
        torch.enable_grad(),
        # A gradient checkpoint around the layer must not see this graph.
        torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda saved: saved),
    ):
        arguments: dict[Any, Any] = dict(enumerate(args)) | kwargs
        for key, value in arguments.items():
            if isinstance(value, Tensor) and value.is_floating_point():
                leaf = value.detach().requires_grad_()
                arguments[key] = leaf.clone()
                break
        output = layer.forward(*[arguments.pop(n) for n in range(len(args))], **arguments)
    if _generator_states(device) != before or _kind(output) != kind:
        return False
    if leaf is None:
        return True
    outputs = [tensor for tensor in tensors_in(output) if tensor.requires_grad]
    directions = [torch.randn_like(tensor) for tensor in outputs]
    (gradient,) = torch.autograd.grad(outputs, leaf, directions, allow_unused=True)
    return gradient is not None and bool(gradient.any())


def _kind(output: object) -> tuple[type, list[int]]:
    return type(output), [tensor.ndim for tensor in tensors_in(output)]


def _device_state(device: torch.device) -> Tensor | None:
    if device.type not in ("cuda", "mps", "xpu"):
        return None
    return torch.get_device_module(device).get_rng_state(device)


def _generator_states(device: torch.device) -> bytes:
    """Return the states of torch's, Python's and NumPy's global generators, to compare them."""
    states = torch.get_rng_state(), _device_state(device)
    of_torch = [np.from_dlpack(state).tobytes() for state in states if state is not None]
    return pickle.dumps((of_torch, random.getstate(), np.random.get_state()))
