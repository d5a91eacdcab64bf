"""`step` under `Edits`."""

import copy
import io

import pytest
import torch
import torch.nn.functional as F
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from minimax_torch import (
    Edits,
    FALOptimizer,
    Perturbation,
    TensorBoardMonitor,
    WeightPerturbation,
    edits,
    evaluate,
    formulations,
)

TYPOS = edits.typos()
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def four_endings(text):
    return [f"{text} {word}" for word in ("north", "east", "south", "west")]


def with_backward(logits, labels):
    loss = F.cross_entropy(logits, labels)
    loss.backward()
    return loss


LOSSES = {
    "functional": F.cross_entropy,
    "module": torch.nn.CrossEntropyLoss(reduction="sum"),
    "by hand": lambda z, y: -z.log_softmax(1).gather(1, y[:, None]).mean(),
    "two terms": lambda z, y: 3 * F.cross_entropy(z, y) - F.nll_loss(z.log_softmax(1), y) * 2,
    "one logit": lambda z, y: F.binary_cross_entropy_with_logits(z[:, 1] - z[:, 0], y.float()),
    "with backward": with_backward,
}


def worst(model, text, label):
    return four_endings(text)[model(four_endings(text)).log_softmax(1)[:, label].argmin()]


@pytest.mark.parametrize("loss", [*LOSSES, "robust_loss"])
def test_each_example_gets_its_own_worst_candidate(model, reviews, loss):
    (texts, labels), attack, seen = reviews(10), Edits(four_endings, 2), []
    wanted = [worst(model, *pair) for pair in zip(texts, labels, strict=True)]
    once = wanted
    twice = [worst(model, *pair) for pair in zip(once, labels, strict=True)]
    losses = [F.cross_entropy(model(own), labels, reduction="none") for own in (once, twice)]
    wanted = [
        b if higher else a for a, b, higher in zip(once, twice, losses[1] > losses[0], strict=True)
    ]
    model.register_forward_pre_hook(lambda _, arguments: seen.append(arguments[0]))

    def closure():
        if loss == "robust_loss":
            return formulations.robust_loss(model, attack, texts, labels)
        return LOSSES[loss](model(attack(texts)), labels)

    optimizer = FALOptimizer(model.parameters(), attack)
    optimizer.step(closure)
    assert seen[-1] == wanted and optimizer.metrics["inner_steps"] == 8


def test_a_loss_that_does_not_split_gets_the_worst_batch():
    weight, attack, seen = torch.ones(3, requires_grad=True), Edits(lambda x: [x - 1, x + 1]), []

    def closure():
        seen.append(attack(torch.zeros(3)))
        return weight @ seen[-1]

    FALOptimizer([weight], attack).step(closure)
    assert seen[-1].sum() == max(tried.sum() for tried in seen[:-1])


def test_training_resists_typos_better_than_plain_training(model, reviews):
    (texts, labels), found = reviews(48), []
    for budget in (0, 1):
        own, attack = copy.deepcopy(model), Edits(TYPOS, budget)
        optimizer = FALOptimizer(own.parameters(), attack, lr=0.05, total_steps=40)
        for _ in range(40):
            optimizer.step(lambda: formulations.robust_loss(own, attack, texts, labels))
        found.append(evaluate(own, reviews(60), Edits(TYPOS)).robust_accuracy)
    assert found[1] > found[0] + 0.1


def test_the_first_quarter_is_clean_and_costs_no_pass(model, reviews):
    (texts, labels), attack, edited = reviews(4), Edits(TYPOS), []
    optimizer = FALOptimizer(model.parameters(), attack, total_steps=8)

    def closure():
        edited.append(attack(texts) != texts)
        return F.cross_entropy(model(attack(texts)), labels)

    for _ in range(3):
        optimizer.step(closure)
    assert edited == [False] * 2 + [True] * 5


def test_micro_batches_and_a_resume_change_nothing(model, reviews):
    texts, labels = reviews(8)

    def run(steps, parts, saved=None):
        own, attack = copy.deepcopy(model), Edits(TYPOS, seed=7 if saved else 0)
        optimizer = FALOptimizer(own.parameters(), attack, lr=0.1, base=torch.optim.SGD)
        if saved:
            weights, state = torch.load(io.BytesIO(saved))
            own.load_state_dict(weights), optimizer.load_state_dict(state)

        def closure(part):
            return lambda: F.cross_entropy(own(attack(texts[part])), labels[part])

        for _ in range(steps):
            optimizer.step([closure(part) for part in parts])
        torch.save((own.state_dict(), optimizer.state_dict()), file := io.BytesIO())
        return own.table.weight, file.getvalue()

    whole, halves = [slice(8)], [slice(4), slice(4, 8)]
    wanted = run(4, whole)[0]
    assert run(2, whole, run(2, whole)[1])[0].equal(wanted)
    torch.testing.assert_close(run(4, halves)[0], wanted)


def test_edits_go_with_other_adversaries_losses_and_bounds(model, reviews):
    (texts, labels), typos, ball = reviews(8), Edits(TYPOS), Perturbation("l2", 0.1)
    optimizer = FALOptimizer(model.parameters(), [typos, ball, WeightPerturbation(0.01)])
    optimizer.add_constraint(formulations.clean_error_bound(model, 0.1), name="clean")
    optimizer.add_constraint(formulations.drift_bound(model, copy.deepcopy(model), 1), name="drift")
    seen = []

    def closure():
        with ball.at(model.table):
            loss, outputs = formulations.trades_loss(model, typos, texts, labels)
        seen.append(outputs.perturbed)
        return loss, outputs

    optimizer.step(closure)
    assert optimizer.steps == 1 and len(seen) == 7
    assert seen[4] == seen[5] == seen[6] != texts


def test_a_closure_must_keep_its_batch_and_call_the_attack(model, reviews):
    attack, sizes = Edits(TYPOS), iter(range(2, 9))
    optimizer = FALOptimizer(model.parameters(), attack)
    with pytest.raises(ValueError, match="fetch the batch outside"):
        optimizer.step(lambda: model(attack(reviews(next(sizes))[0])).mean())
    with pytest.raises(ValueError, match="never called the Edits"):
        optimizer.step(lambda: model(["clean"]).mean())
    with pytest.raises(ValueError, match="Use step"):
        optimizer.solve(lambda: model(attack(["clean"])).mean())


def test_the_monitor_shows_edited_texts_as_text(model):
    texts, labels, attack = ["<b>good</b> | film", "dull"], torch.tensor([1, 0]), Edits(TYPOS)
    optimizer = FALOptimizer(model.parameters(), attack)
    with TensorBoardMonitor(optimizer, "log", model=model, data=(texts, labels)):
        optimizer.step(lambda: formulations.robust_loss(model, attack, texts, labels))
    (event,) = EventAccumulator("log").Reload().Tensors("examples/edited/text_summary")
    rows = event.tensor_proto.string_val[0].decode().splitlines()
    assert [row.count("|") for row in rows] == [1] * 4 and "<" not in rows[2]
