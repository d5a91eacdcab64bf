"""The README.md of an exported Hugging Face model: its threat model and its figures."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from ..._adversary.norms import NORMS
from ..._legacy.metrics import migrated
from ..config import loading as configs
from ..config.schema import Config
from ..data.raw import remark
from ..errors import UsageError
from ..reports import summary
from ..runs import run_folder
from ..text import encodable
from ..threats import keys
from ..threats.base import radius

TEXT_TASK = "text-classification"
CARD = """\
---
library_name: transformers
pipeline_tag: {task}
tags:
- adversarial-training
---

# A classifier trained with minimax_torch

{origin}

## Threat model

{threat}

## Figures

{figures}

## Use

```python
from transformers import pipeline

classify = pipeline("{task}", "THIS_FOLDER")
classify({example})
```
"""
CAVEAT = (
    "A robust accuracy is the share of examples on which an attack found no error, so a stronger "
    "attack may lower it. It holds for this threat model, and for data like the test examples."
)


def of_run(folder: Path, checkpoint: dict[str, Any], task: str) -> str:
    """Return the card of a run's chosen model."""
    config = configs.build(run_folder.saved_settings(folder))
    metrics = _metrics(folder, checkpoint)
    origin = [
        f"base model  {_without_folders(config.model.name.removeprefix('hf:'))}",
        f"data        {Path(config.data.name).name}",
        f"classes     {json.dumps(checkpoint['classes'], ensure_ascii=False)}",
    ]
    figures = "This model has not been evaluated."
    if metrics is not None:
        figures = f"{_verbatim(_figures(metrics))}\n\n{CAVEAT}"
    if "logit_shift" in checkpoint["model"]:
        figures += "\n\nThe calibrated threshold is a part of the head's bias."
    card = CARD.format(
        task=task,
        origin=_verbatim(origin),
        threat=_threat(config, task == TEXT_TASK),
        figures=figures,
        example='"A sentence.", truncation=True' if task == TEXT_TASK else '"picture.png"',
    )
    return encodable(card)


def _metrics(folder: Path, checkpoint: dict[str, Any]) -> dict[str, Any] | None:
    """Return the run's figures, if they are this model's."""
    path = folder / "metrics.json"
    try:
        metrics = json.loads(path.read_bytes()) if path.is_file() else {}
    except ValueError:
        raise UsageError(f"{path} is damaged. Run `minimax-torch evaluate {folder}`.") from None
    if metrics.get("best_epoch") == checkpoint["epoch"]:
        return metrics
    remark(
        f"{folder} has no figures for this model, so its card has none. Run `minimax-torch "
        f"evaluate {folder}`, and export again."
    )
    return None


def _threat(config: Config, is_text: bool) -> str:
    stated = keys.trained(config)
    if stated.typos or stated.swaps:
        return (
            f"The model was trained against an attacker who edits a text. Typos: up to "
            f"{stated.typos}. Words swapped for listed synonyms: up to {stated.swaps}."
        )
    if not stated.eps:
        return "The model was trained without an attack."
    ball = f"{NORMS[config.attack.norm].label}, eps {radius(stated.eps)}"
    if is_text:
        return (
            f"The model was trained against an attacker who moves a text's word embeddings, all "
            f"within one ball: {ball}. That says nothing about typos or swapped words."
        )
    return (
        f"The model was trained against an attacker who moves a picture's pixels: {ball}. The "
        "pixels are in [0, 1], at the size of the training pictures and before normalization."
    )


def _figures(metrics: dict[str, Any]) -> list[str]:
    """Return the run's own summary. A card is public, so it quotes none of the user's sentences."""
    lines = summary.lines(migrated(metrics) | {"edited": []}, thorough=False)
    return lines + [f"Warning: {warning}" for warning in metrics.get("warnings", ())]


def _without_folders(name: str) -> str:
    """Keep a name on the Hub whole. A local path is no business of the card's readers."""
    return name if name.count("/") == 1 and not name.startswith((".", "~")) else Path(name).name


def _verbatim(lines: list[str]) -> str:
    """Return a code block, in which a user's names are not read as Markdown."""
    return "\n".join(f"    {line}" for line in "\n".join(lines).splitlines())
