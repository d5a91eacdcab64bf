"""The public datasets that a config can name."""

from __future__ import annotations

import contextlib
import gzip
import io
import math
import socket
import sys
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from ..errors import UsageError, first_line
from .raw import Raw

CIFAR_URL = "https://www.cs.toronto.edu/~kriz/cifar-10-binary.tar.gz"
CIFAR_MD5 = "c32a1d4ab5d03f1284b67883e8d87530"  # as the dataset's page gives it
CIFAR_BATCHES = [*(f"data_batch_{number}" for number in range(1, 6)), "test_batch"]
CIFAR_RECORD = 1 + 3 * 32 * 32


def digits(root: Path) -> dict[str, Raw]:
    """scikit-learn's copy of the UCI handwritten digits."""
    from sklearn.datasets import load_digits

    data = load_digits()
    return {"train": Raw((data.images[:, None] / 16).astype(np.float32), data.target)}


def mnist(root: Path, name: str = "MNIST") -> dict[str, Raw]:
    """Read IDX files from `root`, or from where torchvision downloads them below it."""

    def locate() -> list[Path] | None:
        stems = [
            f"{split}-{kind}"
            for split in ("train", "t10k")
            for kind in ("images?idx3", "labels?idx1")
        ]
        for folder in (root, root / name / "raw", root / "raw"):
            found = [
                [*folder.glob(f"{stem}-ubyte"), *folder.glob(f"{stem}-ubyte.gz")] for stem in stems
            ]
            files = [[path for path in paths if path.is_file()] for paths in found]
            if all(files):
                return [paths[0] for paths in files]
        return None

    def download() -> None:
        import torchvision

        getattr(torchvision.datasets, name)(root, download=True)

    hint = " (Debian's dataset-fashion-mnist package has them)" if name == "FashionMNIST" else ""
    paths = _obtain(name, root, locate, download, f"its four IDX files{hint}")
    splits = {}
    for split, (images, labels) in (("train", paths[:2]), ("test", paths[2:])):
        splits[split] = raw = Raw(_idx(images, 3)[:, None], _idx(labels, 1).astype(np.int64))
        if len(raw.inputs) != len(raw.labels):
            raise UsageError(
                f"{images} has {len(raw.inputs)} images, but {labels} has {len(raw.labels)} labels."
            )
    return splits


def cifar10(root: Path, complete: bool = True) -> dict[str, Raw]:
    """Read CIFAR-10's binary version. Its Python version is a pickle, and so is not read."""

    def locate() -> list[Path] | None:
        for folder in (root, root / "cifar-10-batches-bin"):
            paths = [folder / f"{name}.bin" for name in CIFAR_BATCHES]
            found = [path for path in paths if path.is_file()]
            if found == paths or (not complete and len(found) > 1 and paths[-1] in found):
                return found
            if found and folder == root:  # a download would not go there
                missing = ", ".join(path.name for path in paths if path not in found)
                raise UsageError(f"CIFAR-10 in {folder} lacks {missing}. Copy all six batches.")
        return None

    def download() -> None:
        from torchvision.datasets.utils import download_and_extract_archive

        download_and_extract_archive(CIFAR_URL, root, md5=CIFAR_MD5)  # replaces a broken archive

    def records(paths: list[Path]) -> Raw:
        parts = []
        for path in paths:
            data = np.fromfile(path, np.uint8)
            if not len(data) or len(data) % CIFAR_RECORD or data[::CIFAR_RECORD].max() > 9:
                raise UsageError(f"{path} is truncated or is no CIFAR-10 batch. Download it again.")
            parts.append(data.reshape(-1, CIFAR_RECORD))
        rows = np.concatenate(parts)
        return Raw(rows[:, 1:].reshape(-1, 3, 32, 32), rows[:, 0].astype(np.int64))

    wanted = f"the six .bin files of {CIFAR_URL} (the pickled Python version is not read)"
    paths = _obtain("CIFAR-10", root, locate, download, wanted)
    return {"train": records(paths[:-1]), "test": records(paths[-1:])}


NAMED: dict[str, Callable[[Path], dict[str, Raw]]] = {
    "digits": digits,
    "mnist": mnist,
    "fashion_mnist": lambda root: mnist(root, "FashionMNIST"),
    "cifar10": cifar10,
}


def _obtain(
    name: str,
    root: Path,
    locate: Callable[[], list[Path] | None],
    download: Callable[[], None],
    wanted: str,
) -> list[Path]:
    cause = "it brought no such files"
    if locate() is None:
        bar = sys.stderr if sys.stderr.isatty() else io.StringIO()  # it stays out of logs
        try:
            with (
                _socket_timeout(30),
                contextlib.redirect_stdout(io.StringIO()),
                contextlib.redirect_stderr(bar),
            ):
                download()
        except (OSError, RuntimeError, EOFError) as error:
            cause = first_line(error).rstrip(":")
    paths = locate()
    if paths is None:
        raise UsageError(
            f"{name} is not in {root}, and the download failed ({cause}). Set data.root to a "
            f"folder with {wanted}."
        )
    return paths


@contextlib.contextmanager
def _socket_timeout(seconds: float) -> Iterator[None]:
    before = socket.getdefaulttimeout()
    socket.setdefaulttimeout(seconds)
    try:
        yield
    finally:
        socket.setdefaulttimeout(before)


def _idx(path: Path, dimensions: int) -> np.ndarray:
    try:
        raw = path.read_bytes()
        raw = gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
        shape = np.frombuffer(raw, ">u4", dimensions, offset=4).tolist()
        header = 4 + 4 * dimensions
        if raw[:4] != bytes((0, 0, 8, dimensions)) or len(raw) != header + math.prod(shape):
            raise ValueError("its header does not match its contents")
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise UsageError(
            f"{path} is not a whole IDX file ({first_line(error)}). Download it again."
        ) from None
    return np.frombuffer(raw, np.uint8, offset=header).reshape(shape).copy()
