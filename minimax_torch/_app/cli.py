"""The command line: its arguments, its commands, and errors in one line."""

from __future__ import annotations

import argparse
import contextlib
import io
import os
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

from tqdm.auto import tqdm

from .. import __version__
from .._certification.margins import NotCertifiable
from .commands import compare, device_check, evaluate, export, predict, train
from .config import loading as configs
from .config.schema import Config
from .errors import UsageError, first_line, is_out_of_memory
from .runs import processes
from .text import printable


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return the exit code."""
    words = list(sys.argv[1:] if argv is None else argv)
    wants_help = "-h" in words or "--help" in words
    takes_keys = words[:1] in (["train"], ["evaluate"], ["compare"], ["predict"]) and not wants_help
    arguments = _parser().parse_args(words[:1] if takes_keys else words)
    if isinstance(sys.stdout, io.TextIOWrapper):  # class names need not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(), _sigterm_as_ctrl_c(), _quiet_event_writer():
            warnings.showwarning = lambda message, *_, **__: _tell(f"warning: {message}")  # type: ignore[assignment]
            return _run(arguments, words[1:])
    except (UsageError, NotCertifiable) as error:
        _tell(f"error: {error}")
        return 2
    except KeyboardInterrupt:
        _tell("Interrupted. A training run goes on from its last checkpoint with resume=true.")
        return 130
    except Exception as error:
        if is_out_of_memory(error):
            traceback.clear_frames(error.__traceback__)  # which frees room to say so
            _tell("error: Out of memory. Lower batch_size, data.size or attack.max_bytes.")
        elif isinstance(error, BrokenPipeError) and arguments.command == "predict":
            # The reader, such as `head`, has enough. Python would complain again at its exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        elif isinstance(error, (OSError, FloatingPointError)):
            how = " with resume=true" if arguments.command == "train" else ""
            _tell(f"error: {first_line(error)}. Fix this, then run again{how}.")
        else:
            raise
        return 1


def _run(arguments: argparse.Namespace, words: list[str]) -> int:
    if arguments.command == "train":
        train.train(words)
    elif arguments.command == "evaluate":
        print(evaluate.evaluate(words))
    elif arguments.command == "compare":
        print(compare.compare(words))
    elif arguments.command == "predict":
        predict.predict(words)
    elif arguments.command == "export":
        print(export.export(arguments.run_dir.expanduser(), arguments.file))
    else:
        return device_check.check(processes.choose_device(arguments.device.removeprefix("device=")))
    return 0


def _tell(message: str) -> None:
    if int(os.environ.get("RANK", 0)) == 0 or message.startswith("error"):
        tqdm.write(printable(" ".join(message.splitlines())), file=sys.stderr)


@contextlib.contextmanager
def _sigterm_as_ctrl_c() -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            before = signal.signal(signal.SIGTERM, signal.default_int_handler)
            stack.callback(signal.signal, signal.SIGTERM, before or signal.SIG_DFL)
        yield


@contextlib.contextmanager
def _quiet_event_writer() -> Iterator[None]:
    """TensorBoard's thread prints a full disk's traceback, though it passes the error on to us."""
    before = threading.excepthook

    def hook(failure: threading.ExceptHookArgs) -> None:
        is_writer = type(failure.thread).__module__.startswith("tensorboard.")
        if not (is_writer and isinstance(failure.exc_value, OSError)):
            before(failure)

    threading.excepthook = hook
    try:
        yield
    finally:
        threading.excepthook = before


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="minimax-torch", description="Train and evaluate robust classifiers."
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    keys = "\n".join(f"  {key}={value}" for key, value in configs.flat(Config()).items())
    names = "\n  ".join(configs.shipped())
    training = commands.add_parser(
        "train",
        help="train a model into a run folder",
        usage="minimax-torch train [CONFIG] [key=value ...]",
        epilog=f"shipped configs:\n  {names}\n\nkeys and their defaults:\n{keys}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    training.add_argument(
        "settings",
        nargs="*",
        metavar="CONFIG, key=value",
        help="a YAML file or a shipped config (default: digits), then overrides",
    )
    evaluating = commands.add_parser(
        "evaluate",
        help="attack a run's model, or your own, check the figure with AutoAttack, and certify it",
        usage="minimax-torch evaluate [RUN_DIR] [key=value ...]",
    )
    evaluating.add_argument(
        "settings",
        nargs="*",
        metavar="RUN_DIR, key=value",
        help="a run folder, then device, out, data.name or evaluation.*; or the keys of a model",
    )
    comparing = commands.add_parser(
        "compare",
        help="put runs side by side, on the same test examples and under one threat model",
        usage="minimax-torch compare RUN_DIR RUN_DIR ... [key=value ...]",
    )
    comparing.add_argument(
        "settings",
        nargs="*",
        metavar="RUN_DIR, key=value",
        help="run folders, then device, out, data.name or evaluation.*; by default the threat "
        "model is that of the first run with an attack",
    )
    predicting = commands.add_parser(
        "predict",
        help="give a class for each row of a table, or each picture",
        usage="minimax-torch predict RUN_DIR FILE_OR_FOLDER [key=value ...]",
    )
    predicting.add_argument(
        "settings",
        nargs="*",
        metavar="RUN_DIR, FILE_OR_FOLDER, key=value",
        help="out=FILE writes .csv, .tsv, .xlsx, .parquet or .jsonl; attack=true adds whether each "
        "prediction survives the attack, at the run's eps or at evaluation.eps, and "
        "certify=true whether that is proved",
    )
    exporting = commands.add_parser(
        "export", help="write a run's model for use without this package"
    )
    exporting.add_argument("run_dir", metavar="RUN_DIR", type=Path)
    exporting.add_argument(
        "file",
        nargs="?",
        metavar="TARGET",
        help="FILE.pt2, FILE.onnx, or a FOLDER for Hugging Face; default: RUN_DIR/model.pt2",
    )
    check = commands.add_parser("check", help="check a device against the CPU, and time a step")
    check.add_argument("device", nargs="?", default="auto", help="default: auto")
    return parser
