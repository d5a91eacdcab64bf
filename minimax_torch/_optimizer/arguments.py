"""Checks what the user passes as x's groups, as the adversary and as the base optimizer."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._adversary.base import Adversary, Block, PublicAdversary
from .._adversary.tensors import TensorAdversary
from ..prox import Operator

DEFAULT_LR = 1e-3
_NO_TENSOR = (
    "The adversary has no tensor that requires a gradient. Create it with requires_grad=True, or "
    "pass adversary=None."
)


def checked_prox(prox: Any) -> Operator | None:
    """Return a group's "prox" entry, or raise if it is no operator."""
    if prox is None or isinstance(prox, Operator):
        return prox
    raise TypeError(
        f"A group's 'prox' must be an operator such as prox.Box(-1, 1), got {prox!r}. Wrap a "
        "function that projects onto a set in prox.Projection, or subclass prox.Operator."
    )


def checked_layers(layers: Any) -> list[torch.nn.Module] | None:
    """Read the `random_layers` argument as a list."""
    if layers is None:
        return None
    found = list(layers) if isinstance(layers, Iterable) else [layers]
    for layer in found:
        if not isinstance(layer, torch.nn.Module):
            raise TypeError(
                "random_layers must list the model's own modules, as in [m for m in "
                f"model.modules() if isinstance(m, DropPath)]; got {layer!r}."
            )
    return found


def listed(given: Any) -> list[Any]:
    """Read the `adversary` argument as a list."""
    if given is None:
        return []
    items = [given] if isinstance(given, (PublicAdversary, Tensor, dict)) else given
    if not isinstance(items, Iterable) or isinstance(items, (str, set)):
        raise TypeError(
            "adversary must be a Perturbation, a WeightPerturbation, a tensor or a group, a list "
            f"of those, or None; got {type(given).__name__}. Note that lr is given by keyword."
        )
    items = list(items)
    if not items:
        raise ValueError(_NO_TENSOR)
    return items


def adversaries(items: list[Any]) -> list[Adversary]:
    """Return the parts of y. All tensors and groups make one adversary, the last."""
    found = [item.as_player() for item in items if isinstance(item, PublicAdversary)]
    if len(set(found)) < len(found):
        raise ValueError(
            "An adversary is listed twice. List it once, however many inputs it attacks."
        )
    rest = [item for item in items if not isinstance(item, PublicAdversary)]
    return [*found, TensorAdversary(_blocks(rest))] if rest else found


def _blocks(items: list[Any]) -> list[Block]:
    """Read tensors, named tensors or groups of them."""
    blocks = []
    for item in items:
        group = item if isinstance(item, dict) else {"params": [item]}
        if "params" not in group or set(group) - {"params", "prox", "lr"}:
            raise ValueError(
                "An adversary's group takes 'params' and, optionally, 'prox' and 'lr' (a cap on "
                f"its step size); got the keys {sorted(group)}."
            )
        lr = (
            None if group.get("lr") is None else _checks.positive("The adversary's lr", group["lr"])
        )
        for entry in [group["params"]] if isinstance(group["params"], Tensor) else group["params"]:
            tensor = entry[1] if isinstance(entry, tuple) else entry
            if not (isinstance(tensor, Tensor) and tensor.is_leaf and tensor.is_floating_point()):
                raise TypeError(
                    "The adversary's tensors must be floating-point leaves, such as "
                    "torch.zeros(n, requires_grad=True)."
                )
            blocks.append(Block(tensor, checked_prox(group.get("prox")), lr))
    if not any(block.tensor.requires_grad for block in blocks):
        raise ValueError(_NO_TENSOR)
    return blocks


def require_distinct(x: Iterable[Tensor], blocks: list[Block]) -> None:
    """Raise if a tensor is listed twice in y, or in both players."""
    y = {id(block.tensor) for block in blocks}
    if len(y) < len(blocks) or any(id(tensor) in y for tensor in x):
        raise ValueError(
            "A tensor is listed twice. Each belongs once, to params or to the adversary."
        )


def base_lr(base: Callable[..., torch.optim.Optimizer], lr: Any) -> Any:
    """Return the learning rate, which may come from a partial, after checking `base` itself."""
    if isinstance(base, torch.optim.Optimizer) or not callable(base):
        raise TypeError(
            "base must be an optimizer class or a functools.partial of one, such as "
            f"partial(torch.optim.SGD, momentum=0.9); got {type(base).__name__}."
        )
    settings = base.keywords if isinstance(base, functools.partial) else {}
    if getattr(base, "func", base) is torch.optim.LBFGS or settings.get("maximize"):
        raise ValueError(
            "base must be a first-order optimizer that minimizes. For quasi-Newton steps on a full "
            "batch, use solve()."
        )
    _checks.positive("lr", lr, or_zero=True)
    if "lr" in settings and lr not in (DEFAULT_LR, settings["lr"]):
        raise ValueError(f"lr is given twice, as {lr} and in base as {settings['lr']}. Keep one.")
    return settings.get("lr", lr)
