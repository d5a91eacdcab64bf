"""Each recipe keeps the promise of its docstring."""

import runpy

import pytest
import torch
from rigs import ROOT

RECIPES = {
    "robust_classification": lambda v: (
        v["result"].clean_accuracy >= 0.96 and v["result"].robust_accuracy >= 0.78
    ),
    "trades": lambda v: v["result"].clean_accuracy >= 0.95 and v["result"].robust_accuracy >= 0.78,
    "mart": lambda v: v["result"].clean_accuracy >= 0.95 and v["result"].robust_accuracy >= 0.78,
    "certified_training": lambda v: (
        v["proved"].certified_accuracy > max(0.7, v["attacked"].robust_accuracy - 0.1)
    ),
    "accuracy_floor": lambda v: abs(v["error"] - v["BOUND"]) < 0.01,
    "no_class_left_behind": lambda v: (
        v["optimizer"].metrics["violation/class_loss"] < 0.1 * v["BOUND"]
    ),
    "fair_and_robust": lambda v: (
        v["gaps"][False] > 0.12
        and v["gaps"][True] < v["GAP"] + 0.02
        and v["result"].robust_accuracy > 0.65
    ),
    "domain_rules": lambda v: v["obeyed"] >= 0.99 and v["scores"][True] > v["scores"][False] + 0.03,
    "with_huggingface": lambda v: (
        v["scores"][v["EPS"]] > v["scores"][0.0] + 0.05 and v["metrics"]["eval_loss"] < 0.4
    ),
    "wasserstein": lambda v: abs(v["spent"] / v["BUDGET"] - 1) < 0.05,
    "perceptual": lambda v: v["within"] >= 0.95,
    "class_weights": lambda v: (
        v["result"].converged and torch.isclose(v["weights"].sum(), torch.tensor(1.0).double())
    ),
    "resource_allocation": lambda v: (
        v["result"].converged and v["result"].multipliers["capacity"].any()
    ),
    "with_lightning": lambda v: (
        v["trainer"].current_epoch == 20 and v["result"].robust_accuracy > 0.7
    ),
}


@pytest.mark.parametrize("name", RECIPES)
def test_recipe_keeps_its_promise(name):
    assert RECIPES[name](runpy.run_path(str(ROOT / "recipes" / f"{name}.py"), run_name="__main__"))
