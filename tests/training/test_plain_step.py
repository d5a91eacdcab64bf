"""A step pays only for the features that it uses."""

import sys
from pathlib import Path

import torch
import torch.nn.functional as F
from rigs import blobs, network

import minimax_torch
from minimax_torch import FALOptimizer, Perturbation


def test_a_plain_step_enters_none_of_the_other_loops():
    (inputs, labels), model, attack = blobs(), network(), Perturbation("linf", 0.1)
    optimizer, index = FALOptimizer(model.parameters(), attack), torch.arange(len(inputs))
    entered = set()

    def closure():
        return F.cross_entropy(model(attack(inputs, index)), labels)

    optimizer.step(closure)
    sys.setprofile(lambda frame, *_: entered.add(Path(frame.f_code.co_filename)))
    try:
        optimizer.step(closure)
    finally:
        sys.setprofile(None)
    own = {path for path in entered if path.is_relative_to(Path(minimax_torch.__file__).parent)}
    names = {part for path in own for part in path.parts[-2:]}
    assert "pgd.py" in names
    assert not names & {"fista.py", "constrained_pgd.py", "proximal_point.py", "dual", "_solving"}
    assert len(own) <= 28
