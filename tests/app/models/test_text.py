"""Text classifiers, against what transformers itself computes."""

import shutil
from pathlib import Path

import pytest
import torch
import transformers
from commands import QUICK, train
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from tiny_models import WORDS, save_text_model, save_tokenizer

from minimax_torch import FALOptimizer, Perturbation, evaluate, formulations, load_model
from minimax_torch._app.cli import main
from minimax_torch._app.errors import UsageError
from minimax_torch._app.models import architectures, huggingface, text, weights

pytestmark = pytest.mark.filterwarnings("ignore:The classes are matched")
TEXTS = ["the film was good", "bad", "a very very dull film", "not great", "fine film", "was dull"]


def loaded(name):
    model = architectures.build(name, "relu", [9], 2, files=huggingface.fetch(name, text=True))
    state = huggingface.pretrained_state(name, True, ["no", "yes"])
    weights.load(model.network, state, name, new_head=True)
    return model.eval()


@pytest.mark.parametrize("kind", ["bert", "roberta", "distilbert", "gpt2", "bart"])
def test_logits_are_those_of_each_text_alone(kind):
    source, model = save_text_model("saved", kind, id2label={0: "no", 1: "yes"}), loaded("hf:saved")
    tokenizer = transformers.AutoTokenizer.from_pretrained("saved")
    wanted = torch.cat([source(torch.tensor([tokenizer.encode(line)])).logits for line in TEXTS])
    ids = model.tokenize(TEXTS)
    torch.testing.assert_close(model(ids), wanted, atol=1e-4, rtol=1e-4)
    offsets = torch.zeros(*ids.shape, model.embeddings.weight.shape[1], requires_grad=True)
    torch.testing.assert_close(model(ids, offsets=offsets), model(ids))
    model(ids, offsets=offsets).sum().backward()
    assert torch.equal(offsets.grad.any(2), ids != text.PADDING)


@pytest.mark.parametrize("kind", ["bert", "roberta", "distilbert", "gpt2"])
def test_a_language_model_gets_a_new_head(kind):
    auto = "AutoModelForCausalLM" if kind == "gpt2" else "AutoModelForMaskedLM"
    source = save_text_model("saved", kind, auto)
    with pytest.warns(UserWarning, match="no head"):
        model = loaded("hf:saved")
    assert torch.equal(model.embeddings.weight, source.get_input_embeddings().weight)


def test_the_attack_moves_the_embeddings_of_real_tokens_by_eps():
    source, model = save_text_model("saved"), loaded("hf:saved")
    ids = model.tokenize(TEXTS)
    labels, attack = model(ids).argmax(1), Perturbation("l2", 2.0)
    result = evaluate(model, text.batches(model, (ids, labels)), attack, steps=10, keep=True)
    assert result.clean_accuracy == 1 > result.robust_accuracy
    ids = ids[:, : result.adversarial.shape[1]]
    offsets = result.adversarial - source.get_input_embeddings()(model.padded(ids))
    assert not offsets[ids < 0].any()
    assert offsets.flatten(1).norm(dim=1).max().item() == pytest.approx(2.0, abs=1e-4)
    logits = source(inputs_embeds=result.adversarial, attention_mask=ids >= 0).logits
    torch.testing.assert_close(model(ids, offsets=offsets), logits)
    assert torch.equal(logits.argmax(1) == labels, result.robust)


def test_training_makes_it_robust():
    save_text_model("saved", hidden_dropout_prob=0, attention_probs_dropout_prob=0)
    model, attack = loaded("hf:saved").train(), Perturbation("l2", 0.3)
    ids, labels = model.tokenize(TEXTS), torch.tensor([1, 0, 0, 0, 1, 0])
    optimizer = FALOptimizer(model.parameters(), attack, lr=0.01)
    loss = text.adapted(formulations.robust_loss, model)
    assert evaluate(model, text.batches(model, (ids, labels)), attack, steps=5).robust_accuracy < 1
    for _ in range(60):
        optimizer.step(lambda: loss(model, attack, ids, labels, torch.arange(6)))
    assert evaluate(model, text.batches(model, (ids, labels)), attack, steps=5).robust_accuracy == 1


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_run_predicts_and_exports_without_its_source(no_picture, monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    source = save_text_model("saved", id2label={0: "no", 1: "yes"})
    tokenizer = transformers.AutoTokenizer.from_pretrained("saved")
    wanted = source(**tokenizer(TEXTS, padding=True, return_tensors="pt")).logits
    rows = [f"{line},{('no', 'yes')[n % 2]}" for n, line in enumerate(5 * TEXTS)]
    Path("reviews.csv").write_text("\n".join(["review,label", *rows]))
    keys = ("data.name=reviews.csv", "data.text=review", "model.name=hf:saved", "attack.norm=l2")
    train(*keys, "loss.name=trades", "optimizer.lr=1e-12", "epochs=1", "out=run", *QUICK)
    shutil.rmtree("saved")

    model = load_model("run")
    torch.testing.assert_close(model(model.tokenize(TEXTS)), wanted, atol=1e-4, rtol=0)
    assert main(["predict", "run", "reviews.csv"]) == main(["export", "run"]) == 0
    exported = torch.export.load("run/model.pt2").module()
    torch.testing.assert_close(exported(model.tokenize(TEXTS)), wanted, atol=1e-4, rtol=0)


@pytest.fixture
def tokenize():
    save_text_model("saved", "roberta")
    return text.tokenizer_for({"name": "hf:saved"})


@pytest.mark.filterwarnings("ignore:.*texts are cut")
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.lists(st.sampled_from(WORDS), max_size=12), min_size=1), st.integers(3, 12))
def test_texts_are_cut_or_padded_between_their_special_tokens(tokenize, texts, width):
    for words, row in zip(texts, tokenize(map(" ".join, texts), width).tolist(), strict=True):
        wanted = [0, *(4 + WORDS.index(word) for word in words[: width - 2]), 2]
        assert row == wanted + [-1] * (width - len(wanted))


def test_a_long_text_is_cut_to_what_the_model_takes(tokenize):
    with pytest.warns(UserWarning, match="1 of 2 texts are cut to 62 tokens"):
        ids = tokenize(["good " * 100, None])
    assert loaded("hf:saved")(torch.from_numpy(ids)).shape == (2, 2)


def test_a_model_without_a_tokenizer_is_refused():
    with pytest.raises(UsageError, match="needs a text model"):
        text.tokenizer_for({"name": "mlp"})
    transformers.BertConfig().save_pretrained("bare")
    with pytest.raises(UsageError, match="tokenizer"):
        text.tokenizer_for({"name": "hf:bare"})
    assert save_tokenizer("bare") == len(text.tokenizer_for({"name": "hf:bare"}).tokenizer)
