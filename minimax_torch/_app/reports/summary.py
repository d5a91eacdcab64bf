"""A run's metrics in words, for the terminal and the report's title."""

from __future__ import annotations

from typing import Any

from ..._adversary.norms import NORMS
from ..threats import radius
from . import attacked

SOURCES = {
    "test": "the whole test split",
    "held_out": "the threshold's exact rule, on the held-out rows",
}
RATES = {
    "accuracy": "accuracy",
    "positive_rate": "positive rate",
    "true_positive_rate": "true positive rate",
}
LOSSES = {"tenth": "a tenth", "half": "half"}


def attack_name(metrics: dict[str, Any]) -> str:
    """Name the attack behind the robust accuracy."""
    if metrics["steps"] is None:
        return "default attack"
    return f"PGD-{metrics['steps']}" if metrics["steps"] else "PGD"


def main_attack(metrics: dict[str, Any]) -> str:
    """Name that attack with its threat model."""
    if not metrics["attacked"]:
        return "no attack"
    return f"{attack_name(metrics)}, {metrics['threat_model']}"


def curve_attack(metrics: dict[str, Any]) -> str:
    """Name the attack behind the curve, with its threat model."""
    if not metrics["attacked"]:
        return f"{metrics['curve_attack']}, {NORMS[metrics['radii']['norm']].label}"
    return f"{metrics['curve_attack']}, around {metrics['threat_model']}"


def kinds(metrics: dict[str, Any]) -> tuple[str, ...]:
    """Return the kinds of accuracy that were measured."""
    return ("clean", "robust") if metrics["attacked"] else ("clean",)


def column_names(metrics: dict[str, Any]) -> dict[str, str]:
    """Return the entries of "by_class" to show, and what to call them."""
    names = dict(zip(("clean", "pgd"), kinds(metrics), strict=False))
    if "autoattack" in metrics["by_class"]:
        names["autoattack"] = metrics["autoattack_name"]
    return names


def lines(metrics: dict[str, Any], thorough: bool) -> list[str]:
    """Return the headline figures; if `thorough`, tables by class and by eps too."""
    epoch = "" if metrics["best_epoch"] is None else f" of epoch {metrics['best_epoch']}"
    found = [
        f"Model{epoch}, on {metrics['examples']} test examples:",
        f"  clean accuracy   {metrics['clean_accuracy']:.1%}",
        *(_robustness(metrics) if metrics["attacked"] else _radii(metrics)),
        *attacked.lines(metrics),
        *_constraints(metrics),
    ]
    if "kkt" in metrics:
        found.append(f"  largest KKT residual  {max(metrics['kkt'].values()):.1e}")
    found += _constant(metrics)
    if "by_group" in metrics:
        found += _groups(metrics)
    return found + _tables(metrics) if thorough else found


def _robustness(metrics: dict[str, Any]) -> list[str]:
    threat, details = metrics["threat_model"], main_attack(metrics)
    if metrics["interval"]:
        details = "95% interval {:.1%} to {:.1%}; ".format(*metrics["interval"]) + details
    found = [f"  robust accuracy  {metrics['robust_accuracy']:.1%}  ({details})"]
    if "autoattack_accuracy" in metrics:
        accuracy, count = metrics["autoattack_accuracy"], metrics["autoattack_examples"]
        name = metrics["autoattack_name"]
        found.append(f"  with {name}  {accuracy:.1%}  ({count} examples; {threat})")
    if "certified_accuracy" in metrics:
        accuracy = metrics["certified_accuracy"]
        found.append(f"  certified accuracy  {accuracy:.1%}  (proved for every attack; {threat})")
        if metrics["certified_timed_out"]:
            found.append(
                "    The time ran out. A higher evaluation.certify_seconds may prove more."
            )
    if "not_certified" in metrics:
        found.append(f"  not certified: {metrics['not_certified']}")
    return found


def _radii(metrics: dict[str, Any]) -> list[str]:
    if "radii" not in metrics:
        return []
    radii, found = metrics["radii"], []
    details = f"{curve_attack(metrics)}; {metrics['curve_examples']} examples"
    for key, words in LOSSES.items():
        if radii[key] is None:
            found.append(f"  does not lose {words} of its accuracy up to eps {radii['largest']:g}")
        else:
            found.append(f"  loses {words} of its accuracy at eps {radii[key]:.3g}")
    return [*found, f"    These help to choose attack.eps ({details})."]


def _constraints(metrics: dict[str, Any]) -> list[str]:
    found = [
        f"  under its own {name} bound  {accuracy:.1%}  ({metrics['own_threat_attack']})"
        for name, accuracy in metrics["own_threat"].items()
    ]
    for name, entry in metrics["bounds"].items():
        found.append(f"  constraint {name} <= {entry['bound']:g}: {entry['statement']}")
        levels = [f"{entry[split]:.4g} on {split}" for split in ("train", "test") if split in entry]
        if "train" in entry and entry["attack"]:
            levels[0] += " (quick attack)"
        found.append(
            f"    The verdict is from {SOURCES[entry['split']]}. Levels: {', '.join(levels)}."
        )
    return found + [
        f"  constraint {line} (on training batches)"
        for line in metrics["constraints"]
        if line.partition(":")[0] not in metrics["bounds"]
    ]


def _constant(metrics: dict[str, Any]) -> list[str]:
    constant = metrics["constant"]
    if constant is None or constant["beaten"]:
        return []
    return [
        f"The model is no better than a constant prediction: always answering {constant['class']} "
        f"gets {constant['accuracy']:.1%}.",
        f"  {metrics['advice']}",
    ]


def _groups(metrics: dict[str, Any]) -> list[str]:
    shown, between = kinds(metrics), metrics["between_groups"]
    rows = [["group", "examples", *RATES.values()]]
    for name, own in metrics["by_group"].items():
        cells = (" / ".join(_percent(own[kind][rate]) for kind in shown) for rate in RATES)
        rows.append([name, str(own["examples"]), *cells])
    for title, key, write in (("largest gap", "gap", _percent), ("least ratio", "ratio", _ratio)):
        cells = (" / ".join(write(between[kind][rate][key]) for kind in shown) for rate in RATES)
        rows.append([title, "", *cells])
    heading = f"{' / '.join(shown).capitalize()} ({main_attack(metrics)})"
    return [f"\n{heading}, with {metrics['positive']} as the positive class:", *aligned(rows)]


def _tables(metrics: dict[str, Any]) -> list[str]:
    table, names = metrics["by_class"], column_names(metrics)
    rows = [["class", *names.values()]]
    rows += [[c, *(_percent(table[key].get(c)) for key in names)] for c in table["clean"]]
    found = ["", *aligned(rows)]
    if metrics["by_eps"]:
        rows = [[metrics["curve_axis"], "attacked"]]
        rows += [[radius(point["eps"]), _percent(point["accuracy"])] for point in metrics["by_eps"]]
        if metrics.get("certified_curve"):
            cells = ["certified", *(_percent(p["accuracy"]) for p in metrics["certified_curve"])]
            rows = [[*row, cell] for row, cell in zip(rows, cells, strict=True)]
        heading = f"On {metrics['curve_examples']} examples ({curve_attack(metrics)}):"
        found += ["", heading, *aligned(rows)]
    return found


def _percent(share: float | None) -> str:
    return "-" if share is None else f"{share:.1%}"


def _ratio(ratio: float | None) -> str:
    return "-" if ratio is None else f"{ratio:.2f}"


def aligned(rows: list[list[str]]) -> list[str]:
    """Return the lines of a table, with its first column to the left and the others right."""
    first, *others = (max(map(len, column)) for column in zip(*rows, strict=True))
    return ["   ".join([row[0].ljust(first), *map(str.rjust, row[1:], others)]) for row in rows]
