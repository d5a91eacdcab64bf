"""The forest's figures equal those of a plain loop over all moves."""

import itertools
import runpy

import torch
from rigs import ROOT


def test_the_forest_is_judged_exactly():
    name = "forest"
    found = runpy.run_path(str(ROOT / "recipes" / f"{name}.py"), run_name="__main__")
    inputs, labels = found["inputs"][found["test"]], found["labels"][found["test"]]
    for name, model in found["models"].items():
        robust = torch.ones_like(labels, dtype=torch.bool)
        for extra, job in itertools.product(range(4), torch.eye(4)):
            rows = torch.cat((inputs[:, :2] + torch.tensor([extra, 0]), job.expand(300, 4)), 1)
            robust &= model(rows).argmax(1) == labels
        assert torch.equal(found["results"][name].robust, robust)
    whole, without = found["results"].values()
    assert whole.robust_accuracy + 0.05 < without.robust_accuracy < without.clean_accuracy
