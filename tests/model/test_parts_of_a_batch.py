"""`evaluate` on models that cannot simply be called on some of a batch's rows."""

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils.rnn import pack_padded_sequence, pad_packed_sequence

from minimax_torch import Perturbation, evaluate
from minimax_torch._model.batches import BatchAdapter

EPS = 0.15
ATTACK = Perturbation("linf", EPS)


class Function(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x, *rest):
        return self.function(x, *rest)


def exact(logits, weight):
    """Say which predictions of an affine classifier no point of the ball changes."""
    labels = logits.argmax(1)
    reach = EPS * (weight[labels][:, None] - weight).abs().sum(2)
    return (logits.amax(1, keepdim=True) - logits >= reach).all(1)


@pytest.mark.parametrize("count", [30, 251])
@pytest.mark.parametrize("ending", [lambda z: z, lambda z: z.log_softmax(1)])
def test_a_model_that_squeezes(count, ending):
    inputs, weight = torch.randn(count, 5, 1), torch.randn(3, 5)
    model, logits = Function(lambda x: ending(x.squeeze() @ weight.T)), inputs[..., 0] @ weight.T
    assert evaluate(model, (inputs, logits.argmax(1)), ATTACK).robust.equal(exact(logits, weight))


@pytest.mark.parametrize("shared", ["prompts", "scales"])
def test_a_shared_argument_as_long_as_the_batch(shared):
    inputs, weight = torch.randn(8, 8), torch.randn(8, 8)
    if shared == "prompts":
        model, extra = Function(lambda x, prompts: x @ prompts.T), weight
    else:
        model, extra = Function(lambda x, scales: x * scales), torch.rand(8) + 0.1
        weight = extra.diag()
    logits = model(inputs, extra)
    result = evaluate(model, [(inputs, logits.argmax(1), extra)], ATTACK)
    assert result.robust.equal(exact(logits, weight)) and not result.warnings


def test_a_list_with_an_entry_for_each_example():
    model = Function(lambda x, shifts: x + torch.tensor([[0.0, shift] for shift in shifts]))
    batch = torch.tensor([[1.0, 0]] * 4), torch.zeros(4), [0.0, 0.9, 0.0, 0.8]
    assert evaluate(model, [batch], ATTACK).robust.tolist() == [True, False, True, False]


def test_an_output_as_long_as_the_longest_example():
    def tagger(x, lengths):
        packed = pack_padded_sequence(x, lengths, batch_first=True, enforce_sorted=False)
        return pad_packed_sequence(packed, batch_first=True)[0]

    inputs, lengths = torch.randn(5, 6, 2) / 4, torch.tensor([2, 3, 1, 4, 6])
    real = torch.arange(6) < lengths[:, None]
    labels = inputs.argmax(2).masked_fill(~real, -100)
    wanted = ((inputs.diff(dim=2)[..., 0].abs() > 2 * EPS) & real).sum(1) / lengths
    found = evaluate(Function(tagger), (inputs, labels, lengths.int()), ATTACK).robust
    torch.testing.assert_close(found, wanted)


@pytest.mark.parametrize("settings", [{}, {"quick": True}, {"steps": 30}])
@pytest.mark.parametrize("kind", ["statistics", "graph"])
def test_interacting_examples_are_attacked_and_judged_together(kind, settings):
    inputs, weight = torch.randn(60, 6), torch.randn(6, 3)
    edges = (torch.rand(60, 60) < 0.05) + torch.eye(60)
    functions = {
        "statistics": lambda x: F.batch_norm(x, None, None, training=True) @ weight,
        "graph": lambda x: edges @ x @ weight,
    }
    model, point = Function(functions[kind]), inputs.clone()
    labels = model(inputs).argmax(1)
    for _ in range(30):
        (slope,) = torch.autograd.grad(
            F.cross_entropy(model(point.requires_grad_()), labels), point
        )
        point = (point.detach() + EPS / 10 * slope.sign()).clamp(inputs - EPS, inputs + EPS)
    with pytest.warns(RuntimeWarning, match="others in its batch"):
        result = evaluate(model, (inputs, labels), ATTACK, keep=True, **settings)
    assert len(result.warnings) == 1
    assert (result.adversarial - inputs).abs().max() <= EPS + 1e-6
    assert result.robust.equal(model(result.adversarial).argmax(1) == labels)
    assert result.robust.sum() <= (model(point).argmax(1) == labels).sum() + 1


@given(st.lists(st.integers(0, 4), min_size=1, max_size=12), st.booleans())
def test_any_rows_give_their_own_outputs(rows, divisible):
    adapter = BatchAdapter(Function(lambda x, shift: (x + shift, {"sum": x.sum(1)})), None)
    shift, rows, point = torch.randn(5, 2), torch.tensor(rows), torch.randn(len(rows), 2)
    (batch,) = adapter.batches((torch.zeros(5, 2), torch.zeros(5), shift))
    adapter.clean_output(batch)
    batch.call.divisible = divisible
    torch.testing.assert_close(batch[rows](point), (point + shift[rows], {"sum": point.sum(1)}))
    assert batch.call.divisible == divisible


def test_several_labels_after_a_batch_with_one_each():
    labels = torch.tensor([[[1.0, 0, 0], [0, 1, 0]], [[1, 1, 0], [0, 0, 0]]])
    batches = [(torch.tensor([[1.0, 2, -1], [-1, 2, -1]]), own) for own in labels]
    found = evaluate(nn.Identity(), batches, ATTACK).clean
    assert found.tolist() == pytest.approx([2 / 3, 1, 1, 2 / 3])
    with pytest.raises(ValueError, match="multilabel=True"):
        evaluate(nn.Identity(), iter(batches), ATTACK)
