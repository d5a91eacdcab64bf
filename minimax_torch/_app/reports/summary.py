"""A run's metrics in words, for the terminal and the report's title."""

from __future__ import annotations

from typing import Any

NORMS = {"linf": "L-infinity", "l2": "L2", "l1": "L1"}


def radius(eps: float) -> str:
    """Write eps as people state it: 8/255, or 0.1."""
    levels = eps * 255
    in_levels = abs(levels - round(levels)) < 1e-4 and abs(eps - round(eps, 3)) > 1e-9
    return f"{round(levels)}/255" if in_levels else f"{eps:.4g}"


def threat(metrics: dict[str, Any]) -> str:
    """Name the ball."""
    return f"{NORMS[metrics['norm']]}, eps {radius(metrics['eps'])}"


def lines(metrics: dict[str, Any], thorough: bool) -> list[str]:
    """Return the headline figures; if `thorough`, tables by class and by eps too."""
    epoch = "" if metrics["best_epoch"] is None else f" of epoch {metrics['best_epoch']}"
    found = [
        f"Model{epoch}, on {metrics['examples']} test examples:",
        f"  clean accuracy   {metrics['clean_accuracy']:.1%}",
        f"  robust accuracy  {metrics['robust_accuracy']:.1%}  (PGD, {threat(metrics)})",
    ]
    if "autoattack_accuracy" in metrics:
        accuracy, count = metrics["autoattack_accuracy"], metrics["autoattack_examples"]
        found.append(f"  with AutoAttack  {accuracy:.1%}  ({count} examples)")
    found += [f"  under its own {name} bound  {v:.1%}" for name, v in metrics["own_threat"].items()]
    for name, levels in metrics["bounds"].items():
        measured = (
            f"{levels[split]:.4g} on {split}" for split in ("train", "test") if split in levels
        )
        found.append(f"  constraint {name} <= {levels['bound']:g}: {', '.join(measured)}")
    found += [
        f"  constraint {line}"
        for line in metrics["constraints"]
        if line.partition(":")[0] not in metrics["bounds"]
    ]
    if "kkt" in metrics:
        found.append(f"  largest KKT residual  {max(metrics['kkt'].values()):.1e}")
    return found + _tables(metrics) if thorough else found


def _tables(metrics: dict[str, Any]) -> list[str]:
    table = metrics["by_class"]
    width = max(5, *map(len, table["clean"]))
    rows = [f"\n{'class':<{width}}" + "".join(f"{name:>12}" for name in table)]
    for name in table["clean"]:
        cells = (f"{column[name]:.1%}" if name in column else "-" for column in table.values())
        rows.append(f"{name:<{width}}" + "".join(f"{cell:>12}" for cell in cells))
    rows.append(f"\n{'eps':<8}{'pgd':>9}")
    return rows + [f"{radius(p['eps']):<8}{p['accuracy']:>9.1%}" for p in metrics["by_eps"]]
