import json
from pathlib import Path

import torch
from rigs import python


def test_two_gloo_ranks(tmp_path):
    worker = Path(__file__).with_name("ddp_worker.py")
    ranks = [python(worker, rank, tmp_path / "store", wait=False) for rank in range(2)]
    try:
        for process in ranks:
            output = process.communicate(timeout=300)[0]
            assert "all checks passed" in output, output
    finally:
        for process in ranks:
            process.kill()


def test_torchrun_trains_and_one_rank_writes():
    launch = (
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--rdzv-backend=c10d",
        "--rdzv-endpoint=127.0.0.1:0",
        "--local-addr=127.0.0.1",
    )
    output = python(
        *launch,
        "-m",
        "minimax_torch",
        "train",
        "no_class_left_behind",
        "epochs=4",
        "out=run",
        "device=cpu",
    )
    assert output.count("clean accuracy") == 1
    assert len(list(Path("run").glob("events.*"))) == 1
    assert json.loads(Path("run/metrics.json").read_text())["clean_accuracy"] > 0.8
    last = torch.load("run/last.pt")
    first, second = (
        last["optimizer"]["fal"]["perturbation"]["scales"],
        last["other_ranks"][0]["scales"],
    )
    assert (first > 0).sum() + (second > 0).sum() == last["examples"]
    assert max(len(first), len(second)) < 0.6 * last["examples"]
