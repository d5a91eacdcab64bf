"""The records, configs and checkpoints of earlier releases' runs, in their present form."""

from __future__ import annotations

from typing import Any

RELEASE = 4  # the minor version that a new run records; 1 to 3 stand for 0.1 to 0.3
RECORD_FORMAT, CHECKPOINT_FORMAT = 3, 4

# A run's config.yaml has every key of its release. For a key that came later, and whose default is
# not what earlier runs did, add the value here that says what they did.
OLD_VALUES = {
    "loss.label_smoothing": "0",
    "loss.logit_pairing": "0",
    "loss.pairing_after": "0",
    "attack.ramp": "off",
    "attack.whole_numbers": "false",
}
# Release 0.1 wrote no run.json.
FIRST_RECORD = {"format": 1, "folder": None, "fingerprint": None, "legacy": True}


def migrated_settings(saved: dict[str, str | None]) -> dict[str, str | None]:
    """Return a run's settings, with the keys that its release did not have."""
    return {**OLD_VALUES, **saved}


def migrated_record(saved: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of run.json."""
    fields = dict(saved)
    version = fields.pop("format")
    if version == 1:
        fields["reader"] = 1 if fields.pop("legacy") else 2
    if version <= 2:
        fields["release"] = fields.pop("reader")
        fields["has_total_steps"] = fields["release"] > 2
    return fields


def migrated_checkpoint(saved: dict[str, Any]) -> dict[str, Any]:
    """Return a checkpoint's content."""
    if saved["format"] == 1:
        saved["table"] = None
        _shard_perturbations(saved)
    if saved["format"] <= 2:
        saved["schema"] = {}
    if saved["format"] <= 3 and "optimizer" in saved:
        _drop_token_channel(saved)
    # Release 0.2 stored no limits, but none of a column's values lies further from its median.
    for column in saved.get("table") or ():
        if "fill" in column:
            column.setdefault("low", column["fill"] - column["range"])
            column.setdefault("high", column["fill"] + column["range"])
    return saved


def _stores(saved: dict[str, Any]) -> list[dict[str, Any]]:
    """Return each rank's stored perturbations."""
    return [saved["optimizer"]["fal"]["perturbation"], *saved.get("other_ranks", ())]


def _drop_token_channel(saved: dict[str, Any]) -> None:
    """Up to format 3, a text's perturbation began with a channel for the token ids."""
    architecture = saved["architecture"]
    if "files" in architecture and len(architecture["shape"]) == 1:
        for store in _stores(saved):
            if store["codes"] is not None:
                store["codes"] = store["codes"][..., 1:].contiguous()


def _shard_perturbations(saved: dict[str, Any]) -> None:
    """In format 1, each rank's store had a row for every rank's examples."""
    if not saved.get("other_ranks"):
        return
    stores = _stores(saved)
    for rank, store in enumerate(stores):
        if store["codes"] is not None:
            for key in ("codes", "scales"):
                store[key] = store[key][rank :: len(stores)].clone()
