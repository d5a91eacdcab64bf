"""`Smoothed`, mostly on a linear model, whose smoothed form has the same decision boundary."""

import pytest
import torch
import torch.nn.functional as F
from rigs import blobs, network
from tiny_models import save_text_model
from torch import nn

from minimax_torch import FALOptimizer, Perturbation, Smoothed, certify, evaluate, formulations


class Sign(nn.Module):
    draws = 0

    def forward(self, x):
        self.draws += len(x)
        return x[:, :1].sign()


def at(*distances):
    return F.pad(torch.tensor(distances)[:, None], (0, 2)), torch.ones(len(distances))


def test_it_certifies_up_to_the_true_radius_and_stops_drawing_early():
    model = Sign()
    result = certify(Smoothed(model, 0.5), at(3.0, 0.6, 0.4, -2.0), Perturbation("l2", 0.5))
    assert result.certified.tolist() == [True, True, False, False]
    assert result.failure_probability == 0.001 and result.clean_accuracy == 0.75
    assert model.draws < 10_000


def test_false_certificates_are_no_more_frequent_than_stated():
    smoothed = Smoothed(Sign(), 1.0, max_draws=1024, failure_probability=0.1)
    result = certify(smoothed, at(*[0.499] * 500), Perturbation("l2", 0.5))
    assert 0 < result.certified_accuracy < 0.1


def test_it_abstains_on_the_boundary():
    smoothed, (inputs, labels) = Smoothed(Sign(), 1.0, max_draws=2000), at(1.0, 0.0, -1.0)
    assert smoothed.predict(inputs).tolist() == [1, -1, 0] and smoothed.training
    result = certify(smoothed, (inputs, labels), Perturbation("l2", 0.01))
    assert result.abstained.tolist() == [False, True, False]


def test_the_ball_is_measured_in_the_units_of_the_noise():
    attack = Perturbation("l2", 0.25, mean=[0.0] * 3, std=[0.5, 1, 1])
    assert certify(Smoothed(Sign(), 0.5), at(0.7, 0.4), attack).certified.tolist() == [True, False]


def test_another_norm_is_refused_and_a_radius_out_of_reach_is_warned_of():
    with pytest.raises(ValueError, match="L2"):
        certify(Smoothed(Sign(), 0.5), at(1.0), Perturbation("linf", 0.1))
    with pytest.warns(RuntimeWarning, match="sigma"):
        assert not certify(Smoothed(Sign(), 0.1), at(9.0), Perturbation("l2", 1)).certified.any()


def test_it_trains_under_a_perturbation_and_the_attack_breaks_no_certificate():
    data, attack = blobs(), Perturbation("l2", 0.1)
    smoothed = Smoothed(network(), 0.15, samples=8, max_draws=2000)
    optimizer = FALOptimizer(smoothed.parameters(), attack, lr=0.05)
    before = certify(smoothed, data, attack).certified_accuracy
    for _ in range(80):
        optimizer.step(lambda: formulations.robust_loss(smoothed, attack, *data))
    result, attacked = (
        certify(smoothed, data, attack),
        evaluate(smoothed, data, attack, steps=3, samples=8),
    )
    assert before + 0.1 < result.certified_accuracy <= attacked.robust_accuracy + 0.05


def test_a_transformer_is_smoothed_at_its_embeddings():
    model, ids = save_text_model("tiny", initializer_range=0.5).eval(), torch.randint(4, 12, (8, 5))
    batch = {"input_ids": ids, "attention_mask": torch.ones_like(ids)}
    batch["labels"] = model(**batch).logits.argmax(1)
    smoothed = Smoothed(model, 0.002, max_draws=200)
    assert certify(smoothed, batch, Perturbation("l2", 0.001)).certified.all()
    assert torch.equal(smoothed.predict(ids), batch["labels"])
