"""`evaluate` and `audit` under `Edits`, against trying everything."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader

from minimax_torch import Edits, Indexed, Perturbation, audit, calibrate, edits, evaluate
from minimax_torch import formulations as forms

TYPOS = edits.typos()
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture
def trained(model, reviews):
    (texts, labels), adam = reviews(64), torch.optim.Adam(model.parameters(), 0.03)
    for _ in range(25):
        adam.zero_grad()
        F.cross_entropy(model(texts), labels).backward()
        adam.step()
    return model


def survivors(model, inputs, labels, candidates):
    pack = list if isinstance(inputs, list) else torch.stack
    answers = [model(pack([example, *candidates(example)])).argmax(1) for example in inputs]
    return torch.stack([(own == label).all() for own, label in zip(answers, labels, strict=True)])


def test_one_typo_is_within_a_point_of_all_in_fewer_calls(trained, reviews):
    texts, labels = reviews(100, fillers=12, verdicts=2)
    wanted = survivors(trained, texts, labels, TYPOS)
    result = evaluate(trained, (texts, labels), Edits(TYPOS), keep=True)
    assert 0.2 < wanted.float().mean() < result.clean_accuracy - 0.05
    assert (result.robust >= wanted).all() and (result.robust != wanted).sum() <= 1
    tried = [len(TYPOS(text)) for text, right in zip(texts, result.clean, strict=True) if right]
    assert result.calls < 0.9 * sum(tried) / len(texts)
    assert result.robust.equal(trained(result.adversarial).argmax(1) == labels)
    assert all(b == a or b in TYPOS(a) for a, b in zip(texts, result.adversarial, strict=True))
    assert result.examples == (texts[:8], result.adversarial[:8])

    quick = evaluate(trained, (texts, labels), Edits(TYPOS), quick=True)
    assert result.robust_accuracy <= quick.robust_accuracy < quick.clean_accuracy
    assert quick.calls < 16


def test_words_that_do_not_matter_are_only_probed():
    class LastWord(nn.Module):
        def forward(self, texts):
            return torch.tensor([1.0 - 2 * text.endswith(" speling") for text in texts])

    texts = ["unimportant " * 20 + ending for ending in ("spelling", "word")]
    result = evaluate(LastWord(), (texts, [1, 1]), Edits(TYPOS), probabilities=False)
    assert result.robust[1] and result.calls < 0.15 * len(TYPOS(texts[1]))
    # A lone typo that does all the harm can be missed that way, but not by the full search.
    every = Edits(lambda text: TYPOS(text))
    assert evaluate(LastWord(), (texts, [1, 1]), every, probabilities=False).robust.tolist() == [
        False,
        True,
    ]


def test_other_candidates_are_all_tried(trained, reviews):
    texts, labels = reviews(20, fillers=8, verdicts=2)
    result = evaluate(trained, (texts, labels), Edits(lambda text: set(TYPOS(text))))
    assert result.robust.equal(survivors(trained, texts, labels, TYPOS))


def test_every_form_of_data_gives_one_result(trained, reviews):
    (texts, labels), attack = reviews(12, fillers=8), Edits(TYPOS, 2)
    wanted = evaluate(trained, (texts, labels), attack, keep=True)
    pairs = list(zip(texts, labels.tolist(), strict=True))
    for data in (
        (tuple(texts), labels.tolist()),
        {"text": texts, "label": labels},
        DataLoader(pairs, 11),
        Indexed([{"sentence": text, "label": label} for text, label in pairs]),
    ):
        assert evaluate(trained, data, attack, keep=True).robust.equal(wanted.robust)


@pytest.mark.parametrize("budget", [0, 1, 2, 3])
@pytest.mark.parametrize("target", [None, 1])
def test_greedy_flips_are_exact_for_a_linear_model(budget, target):
    def flips(bits):
        return bits ^ torch.eye(len(bits), dtype=torch.long)

    class Linear(nn.Linear):
        def forward(self, bits):
            return super().forward(bits.float() - 0.5)

    model, bits = Linear(12, 1, bias=False), torch.randint(2, (70, 12))
    logits = model(bits)[:, 0].detach()
    labels = (logits > 0).long()
    sign = -torch.ones(70) if target else logits.sign()  # of the side that is safe
    harm = (sign[:, None] * model.weight.detach() * (2 * bits - 1)).clamp(min=0)
    wanted = sign * logits > harm.topk(budget).values.sum(1)
    result = evaluate(model, (bits, labels), Edits(flips, budget), target=target, keep=True)
    assert result.robust.equal(wanted)
    assert (result.adversarial != bits).sum(1).max() == budget


def test_rotations_against_all_of_them():
    model, images = nn.Sequential(nn.Flatten(), nn.Linear(36, 3)), torch.randn(12, 1, 6, 6)
    labels, candidates = model(images).argmax(1), edits.rotations(20, [0.0, 0.3])
    wanted = survivors(model, images, labels, candidates)
    assert 0 < wanted.sum() < 12
    assert evaluate(model, (images, labels), Edits(candidates)).robust.equal(wanted)


def test_an_own_loss_is_raised_to_its_maximum(trained, reviews):
    (texts, labels), loss = reviews(6), nn.CrossEntropyLoss(reduction="none")
    result = evaluate(trained, (texts, labels), Edits(TYPOS), loss=loss)
    for text, label, score in zip(texts, labels, result.robust, strict=True):
        highest = -trained([text, *TYPOS(text)]).log_softmax(1)[:, label].min()
        torch.testing.assert_close(-score, highest)


def test_audit_and_calibrate_take_strings(trained, reviews):
    (texts, labels), bound = reviews(120, fillers=2), forms.recall_bound(0.9)
    recall = survivors(trained, texts, labels, TYPOS)[labels == 1].float().mean().item()
    found = audit(trained, (texts, labels), Edits(TYPOS), {"misses": bound})
    assert found["misses"].level == pytest.approx(recall) and not found.holds
    assert audit(trained, (texts, labels), None, {"misses": bound})["misses"].level > recall
    shifted = calibrate(trained, (texts, labels), Edits(TYPOS), bound)
    assert survivors(shifted, texts, labels, TYPOS)[labels == 1].float().mean() > 0.95


@pytest.mark.parametrize(
    ("attack", "settings", "message"),
    [
        (Perturbation("linf", 0.1), {}, "cannot move strings"),
        (Edits(TYPOS), {"steps": 3}, "cannot make Edits"),
        (Edits(TYPOS), {"mask": torch.ones(1)}, "no mask"),
    ],
)
def test_what_does_not_fit_is_refused(model, reviews, attack, settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        evaluate(model, reviews(4), attack, **settings)
