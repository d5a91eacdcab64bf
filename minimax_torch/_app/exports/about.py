"""about.json: what a program needs to know to feed an export."""

from __future__ import annotations

import json
from typing import Any

from ..data.images import RESIZING
from ..models.text import PADDING
from ..runs.run_data import expected_by

FORMAT = 1
TOKENIZER = "tokenizer.json"


def metadata(checkpoint: dict[str, Any]) -> dict[str, str]:
    """Return the texts of classes.json and about.json, and a text model's tokenizer.json."""
    expected, files = expected_by(checkpoint), checkpoint["architecture"].get("files", {})
    about: dict[str, Any] = {"format": FORMAT, "classes": expected.classes, "shape": expected.shape}
    if expected.schema and expected.schema.text:
        name = checkpoint["architecture"]["name"]
        about |= {"tokenizer": name.removeprefix("hf:"), "padding": PADDING}
    elif expected.schema:
        about |= {"features": expected.schema.features(), "columns": expected.schema.columns}
    elif len(checkpoint["architecture"]["shape"]) == 3:
        about["resizing"] = RESIZING
    texts = {"classes.json": json.dumps(expected.classes), "about.json": json.dumps(about)}
    if TOKENIZER in files:
        texts[TOKENIZER] = files[TOKENIZER].encode("latin-1").decode()
    return texts
