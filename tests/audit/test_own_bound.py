"""A new ready-made bound needs its terms, and nothing else."""

import torch
from affine import problem

from minimax_torch import FALOptimizer, audit, formulations
from minimax_torch.formulations._model_bound import RateBound, Terms


class Hesitations(RateBound):
    quantity = "share of close calls"

    def terms(self, outputs):
        top = outputs.logits.softmax(1).amax(1)
        return Terms(formulations.with_surrogate(top < 0.9, -top), outputs.labels >= 0)


def test_it_trains_on_micro_batches_and_is_audited():
    (model, inputs, labels), bounds = problem(), {"close": Hesitations(0.1)}
    assert audit(model, (inputs, labels), None, bounds)["close"].verdict == "fails"
    optimizer = FALOptimizer(model.requires_grad_().parameters(), lr=0.2, total_steps=150)
    optimizer.add_constraint(bounds["close"], name="close")
    for step, parts in enumerate(torch.randint(600, (150, 2, 64))):
        if step == 40:
            optimizer.tighten(audit(model, (inputs, labels), None, bounds))
        optimizer.step(
            [
                lambda rows=rows: formulations.robust_loss(model, None, inputs[rows], labels[rows])
                for rows in parts
            ]
        )
    found = audit(model, (inputs, labels), None, bounds)["close"]
    assert found.level == (model(inputs).softmax(1).amax(1) < 0.9).sum().item() / 600 < 0.1
