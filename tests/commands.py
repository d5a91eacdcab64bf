"""Runs the command line as a user does."""

import json
from pathlib import Path

from minimax_torch._app.cli import main

QUICK = ("device=cpu", "data.limit=200", "evaluation.examples=40", "evaluation.steps=3")


def train(*arguments):
    assert main(["train", *arguments]) == 0


def evaluate(*arguments):
    attack_only = "evaluation.autoattack=off", "evaluation.certify_seconds=0"
    assert main(["evaluate", *arguments, *attack_only]) == 0


def metrics(folder, suffix=""):
    return json.loads(Path(folder, f"metrics{suffix}.json").read_text())


def refused(capsys, *arguments):
    """Return the one line of error."""
    capsys.readouterr()
    assert main(list(arguments)) != 0
    (line,) = [line for line in capsys.readouterr().err.splitlines() if "warning:" not in line]
    return line
