"""``minimax-torch train`` and ``minimax-torch evaluate``."""

from __future__ import annotations

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from . import config as configs
from . import config_file, processes, run_folder
from .assessment import assess
from .data import splits
from .errors import UsageError, first_line
from .schema import Config
from .trainer import Trainer

FREE_ON_EVALUATE = ("device", "data.root", "data.name", "evaluation.")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return the exit code."""
    arguments = _parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # class names need not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _tell(f"warning: {message}")  # type: ignore[assignment]
            (_train if arguments.command == "train" else _evaluate)(arguments)
    except UsageError as error:
        _tell(f"error: {error}")
        return 2
    except (OSError, FloatingPointError) as error:
        _tell(f"error: {first_line(error)}. Mend this, then run again with resume=true.")
        return 1
    except KeyboardInterrupt:
        _tell("Interrupted. A training run goes on from its last checkpoint with resume=true.")
        return 130
    return 0


def _tell(message: str) -> None:
    if int(os.environ.get("RANK", 0)) == 0 or message.startswith("error"):
        from tqdm.auto import tqdm

        tqdm.write(" ".join(message.splitlines()), file=sys.stderr)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="minimax-torch", description="Train and evaluate robust classifiers."
    )
    commands = parser.add_subparsers(dest="command", required=True)
    keys = "\n".join(f"  {key}={value}" for key, value in configs.flat(Config()).items())
    names = "\n  ".join(configs.shipped())
    train = commands.add_parser(
        "train",
        help="train a model into a run folder",
        usage="minimax-torch train [CONFIG] [key=value ...]",
        epilog=f"shipped configs:\n  {names}\n\nkeys and their defaults:\n{keys}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    train.add_argument(
        "settings", nargs="*", metavar="CONFIG, key=value",
        help="a YAML file or a shipped config (default: digits), then overrides",
    )  # fmt: skip
    evaluate = commands.add_parser("evaluate", help="attack a run's model with PGD and AutoAttack")
    evaluate.add_argument("run_dir", metavar="RUN_DIR", type=Path)
    evaluate.add_argument(
        "settings", nargs="*", metavar="key=value", help="device, data.root or evaluation.*"
    )
    return parser


def _train(arguments: argparse.Namespace) -> None:
    words, name, settings = arguments.settings, "digits", {}
    if words and ("=" not in words[0] or os.path.isfile(words[0])):
        path, words = configs.locate(words[0]), words[1:]
        name, settings = path.stem, config_file.read(path)
    settings |= configs.overrides(words)
    with processes.joined(configs.build(settings).device) as group:
        config = group.first_decides(lambda: run_folder.plan(settings, name))
        if group.size > 1:
            group.first_decides(lambda: splits.load(config.data) and None)  # one download for all
        data = splits.load(config.data)
        trainer = Trainer(config, data, group)
        group.first_decides(lambda: run_folder.create(config))
        trainer.run()
    if group.rank == 0:
        print(assess(trainer.progress.folder, config, data, group.device, thorough=False))
        print(f"Curves: tensorboard --logdir {trainer.progress.folder}")


def _evaluate(arguments: argparse.Namespace) -> None:
    folder, changes = arguments.run_dir.expanduser(), configs.overrides(arguments.settings)
    if not (folder / run_folder.CONFIG).is_file():
        raise UsageError(f"{folder} is not a run folder: it has no {run_folder.CONFIG}.")
    saved = config_file.read(folder / run_folder.CONFIG)
    config = configs.build(saved | {"device": "auto"} | changes)
    for key in changes:
        if not key.startswith(FREE_ON_EVALUATE):
            raise UsageError(
                f"{key} cannot change after training. Set device, data.root or evaluation.*."
            )
    # Figures for another threat or other data must not replace the run's own.
    own, asked = configs.flat(configs.build(saved)), configs.flat(config)
    other = [
        key for key in ("data.name", "evaluation.norm", "evaluation.eps") if own[key] != asked[key]
    ]
    suffix = "".join(
        f"-{Path(str(asked[key])).stem if key == 'data.name' else asked[key]}" for key in other
    )
    device = processes.choose_device(config.device)
    print(assess(folder, config, splits.load(config.data), device, thorough=True, suffix=suffix))
