"""Peak memory of `minimax-torch train` on a folder of made-up 224x224 images. Linux only."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import common
import numpy as np
import psutil
from PIL import Image

DISTINCT = 100  # the other files are links to these
SETTINGS = "model.name=cnn_bn", "batch_size=32", "attack.max_bytes=0", "data.workers=1"


def fill(root: Path, count: int) -> None:
    random = np.random.default_rng(0)
    for number in range(count):
        path = root / str(number % 4) / f"{number}.jpg"
        path.parent.mkdir(parents=True, exist_ok=True)
        if number < DISTINCT:
            Image.fromarray(random.integers(0, 256, (224, 224, 3), np.uint8)).save(path)
        else:
            os.link(path.with_stem(str(number % DISTINCT)), path)


def megabytes(process: int) -> float:
    """Return the memory of a process and its workers, with shared pages counted once."""
    parent = psutil.Process(process)
    return sum(member.memory_full_info().pss for member in (parent, *parent.children())) / 2**20


def measure(count: int, seconds: float) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        data, out = Path(scratch, "images"), Path(scratch, "run")
        fill(data, count)
        command = [sys.executable, "-m", "minimax_torch", "train", *SETTINGS]
        start, began, peak = time.monotonic(), None, 0.0
        with subprocess.Popen([*command, f"data.name={data}", f"out={out}"]) as process:
            while began is None or time.monotonic() < began + seconds:
                time.sleep(0.1)
                peak = max(peak, megabytes(process.pid))
                began = began or (time.monotonic() if any(out.glob("events.*")) else None)
            process.terminate()
    common.record("streaming", {"images": count, "start": began - start, "megabytes": peak})


if __name__ == "__main__":
    options = common.arguments(__doc__, seconds={"type": float, "default": 30})
    for count in (20_000, 200_000):
        measure(count, options.seconds)
