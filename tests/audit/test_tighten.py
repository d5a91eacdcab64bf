import io
import warnings

import pytest
import torch
from affine import least_margins, problem
from rigs import assert_same
from torch import nn

from minimax_torch import FALOptimizer, Perturbation, audit, formulations

STEPS, EPS = 300, 0.3


class Run:
    """Trains on clean inputs, so that only the audits know of the attack."""

    def __init__(self, total_steps=STEPS):
        torch.manual_seed(0)
        self.model, (_, self.inputs, self.labels) = nn.Linear(5, 2), problem(4000, classes=2)
        self.bounds = {"misses": formulations.recall_bound(0.9)}
        self.optimizer = FALOptimizer(self.model.parameters(), lr=0.03, total_steps=total_steps)
        self.optimizer.add_constraint(self.bounds["misses"], name="misses")

    def train(self, steps):
        for _ in range(steps):
            rows = (self.optimizer.steps * 128 + torch.arange(128)) % 2000
            batch = self.inputs[rows], self.labels[rows]
            self.optimizer.param_groups[0]["lr"] = 0.05 * (1 - self.optimizer.steps / STEPS)
            self.optimizer.step(lambda: formulations.robust_loss(self.model, None, *batch))

    def audit(self, bounds=None):
        data, attack = (self.inputs[2000:], self.labels[2000:]), Perturbation("linf", EPS)
        return audit(self.model, data, attack, bounds or self.bounds, quick=True)

    def true_recall(self):
        _, inputs, labels = problem(40_000, classes=2, seed=1)
        kept = least_margins(self.model, inputs, labels, EPS).amin(1) > 0
        return kept[labels == 1].float().mean()


def test_tightening_makes_the_bound_hold_on_new_data_under_the_audited_attack():
    plain, tightened = Run(), Run()
    plain.train(STEPS), tightened.train(STEPS // 5)
    for _ in range(8):
        tightened.optimizer.tighten(tightened.audit())
        tightened.train(STEPS // 10)
    assert plain.true_recall() < 0.85 and 0.91 < tightened.true_recall() < 0.96
    assert tightened.optimizer.metrics["shift/misses"] > 0.03
    assert "as tightened" in tightened.optimizer.constraint_report()


@pytest.mark.parametrize("steps_after", [0, 3])
def test_it_survives_a_resume(steps_after):
    unbroken, resumed, file = Run(), Run(), io.BytesIO()
    unbroken.train(20)
    unbroken.optimizer.tighten(unbroken.audit())
    unbroken.train(steps_after)
    torch.save([unbroken.model.state_dict(), unbroken.optimizer.state_dict()], file)
    weights, state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    resumed.model.load_state_dict(weights), resumed.optimizer.load_state_dict(state)
    unbroken.train(5), resumed.train(5)
    assert_same(resumed.optimizer.state_dict(), unbroken.optimizer.state_dict())
    assert resumed.optimizer.metrics["shift/misses"] > 0


def test_an_audit_of_other_bounds_is_refused_and_changes_nothing():
    run = Run()
    run.train(2)
    before = run.optimizer.state_dict()
    with pytest.raises(ValueError, match="name='other'"):
        run.optimizer.tighten(run.audit(run.bounds | {"other": run.bounds["misses"]}))
    with pytest.raises(ValueError, match="has 1 entries, but the audited bound"):
        run.optimizer.tighten(run.audit({"misses": formulations.class_error_bound(0.5)}))
    assert_same(run.optimizer.state_dict(), before)


def test_only_a_noisy_constraint_without_total_steps_warns_and_only_once():
    x = torch.zeros(2, requires_grad=True)
    noiseless = FALOptimizer([x], lr=0.01)
    noiseless.add_constraint(lambda: x.sum() - 1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        Run().train(60)
        for _ in range(60):
            noiseless.step(lambda: (x - 3).square().sum())
        assert not caught
        Run(total_steps=None).train(60)
    assert len(caught) == 1 and "'misses'" in str(caught[0].message)
    assert "total_steps" in str(caught[0].message)
