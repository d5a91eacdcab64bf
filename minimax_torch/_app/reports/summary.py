"""A run's metrics in words, for the terminal and the report's title."""

from __future__ import annotations

from typing import Any

from ..._adversary.norms import NORMS

SOURCES = {
    "test": "the whole test split",
    "held_out": "the threshold's exact rule, on the held-out rows",
}
RATES = {
    "accuracy": "accuracy",
    "positive_rate": "positive rate",
    "true_positive_rate": "true positive rate",
}


def radius(eps: float) -> str:
    """Write eps as people state it: 8/255, or 0.1."""
    levels = eps * 255
    in_levels = abs(levels - round(levels)) < 1e-4 and abs(eps - round(eps, 3)) > 1e-9
    return f"{round(levels)}/255" if in_levels else f"{eps:.4g}"


def threat_model(metrics: dict[str, Any]) -> str:
    """Name the ball."""
    return f"{NORMS[metrics['norm']].label}, eps {radius(metrics['eps'])}"


def attack_name(metrics: dict[str, Any]) -> str:
    """Name the attack behind the robust accuracy."""
    return "default attack" if metrics["steps"] is None else "PGD"


def column_names(metrics: dict[str, Any]) -> dict[str, str]:
    """Return what to call the entries of "by_class"."""
    return {"clean": "clean", "pgd": "robust", "autoattack": metrics.get("autoattack_name", "")}


def lines(metrics: dict[str, Any], thorough: bool) -> list[str]:
    """Return the headline figures; if `thorough`, tables by class and by eps too."""
    epoch = "" if metrics["best_epoch"] is None else f" of epoch {metrics['best_epoch']}"
    low, high = metrics["interval"]
    found = [
        f"Model{epoch}, on {metrics['examples']} test examples:",
        f"  clean accuracy   {metrics['clean_accuracy']:.1%}",
        f"  robust accuracy  {metrics['robust_accuracy']:.1%}  "
        f"(95% interval {low:.1%} to {high:.1%}; {attack_name(metrics)}, {threat_model(metrics)})",
    ]
    if "autoattack_accuracy" in metrics:
        accuracy, count = metrics["autoattack_accuracy"], metrics["autoattack_examples"]
        found.append(f"  with {metrics['autoattack_name']}  {accuracy:.1%}  ({count} examples)")
    found += [f"  under its own {name} bound  {v:.1%}" for name, v in metrics["own_threat"].items()]
    for name, entry in metrics["bounds"].items():
        found.append(f"  constraint {name} <= {entry['bound']:g}: {entry['statement']}")
        levels = [f"{entry[split]:.4g} on {split}" for split in ("train", "test") if split in entry]
        found.append(
            f"    The verdict is from {SOURCES[entry['split']]}. Levels: {', '.join(levels)}."
        )
    found += [
        f"  constraint {line}"
        for line in metrics["constraints"]
        if line.partition(":")[0] not in metrics["bounds"]
    ]
    if "kkt" in metrics:
        found.append(f"  largest KKT residual  {max(metrics['kkt'].values()):.1e}")
    if "by_group" in metrics:
        found += _groups(metrics)
    return found + _tables(metrics) if thorough else found


def _groups(metrics: dict[str, Any]) -> list[str]:
    rows = [["group", "examples", *RATES.values()]]
    for name, own in metrics["by_group"].items():
        pairs = (f"{_percent(own['clean'][k])} / {_percent(own['robust'][k])}" for k in RATES)
        rows.append([name, str(own["examples"]), *pairs])
    between = metrics["between_groups"]
    for title, key, write in (("largest gap", "gap", _percent), ("least ratio", "ratio", _ratio)):
        pairs = (
            f"{write(between['clean'][k][key])} / {write(between['robust'][k][key])}" for k in RATES
        )
        rows.append([title, "", *pairs])
    return [f"\nClean / robust, with {metrics['positive']} as the positive class:", *_aligned(rows)]


def _tables(metrics: dict[str, Any]) -> list[str]:
    table, names = metrics["by_class"], column_names(metrics)
    classes = [["class", *(names[key] for key in table)]]
    classes += [
        [c, *(_percent(column.get(c)) for column in table.values())] for c in table["clean"]
    ]
    radii = [[radius(point["eps"]), _percent(point["accuracy"])] for point in metrics["by_eps"]]
    return ["", *_aligned(classes), "", *_aligned([["eps", "robust"], *radii])]


def _percent(share: float | None) -> str:
    return "-" if share is None else f"{share:.1%}"


def _ratio(ratio: float | None) -> str:
    return "-" if ratio is None else f"{ratio:.2f}"


def _aligned(rows: list[list[str]]) -> list[str]:
    first, *others = (max(map(len, column)) for column in zip(*rows, strict=True))
    return ["   ".join([row[0].ljust(first), *map(str.rjust, row[1:], others)]) for row in rows]
