"""The fine-tuning recipes keep their promises, on tiny local models."""

from pathlib import Path

import timm
import torch
from tiny_models import WORDS, save_text_model


def test_the_image_classifier_gets_robust_within_its_drift_bound(run):
    sizes = {"img_size": 8, "patch_size": 4, "depth": 1}
    timm.models._hub.save_for_hf(timm.create_model("test_vit", **sizes), "tiny", model_args=sizes)
    found = run(
        "finetune_image_classifier",
        "--model local-dir:tiny --size 8 --pixels 20 --lr 2e-3 --test-size 40 --steps 60",
    )
    assert found["after"].robust_accuracy > found["before"].robust_accuracy + 0.05
    assert found["test_drift"] < 1.5 * found["args"].drift


def test_the_text_classifier_trains_under_the_attack(run):
    # Every other word is of class 1, and the pretrained model knows it.
    dropout = {"hidden_dropout_prob": 0, "attention_probs_dropout_prob": 0}
    model = save_text_model("tiny", initializer_range=0.1, **dropout)
    torch.nn.init.normal_(model.get_input_embeddings().weight)
    adam, labels = torch.optim.Adam(model.parameters(), 5e-3), torch.arange(32) % 2
    for _ in range(30):
        ids = 4 + 2 * torch.randint(6, (32, 6)) + labels[:, None]
        ids[:, 0], ids[:, -1] = 0, 2
        adam.zero_grad()
        model(ids, labels=labels).loss.backward()
        adam.step()
    model.save_pretrained("tiny")
    picks = [(2 * torch.randint(6, (3 + row % 3,)) + row % 2).tolist() for row in range(200)]
    lines = [f"{' '.join(WORDS[n] for n in words)}\t{words[0] % 2}" for words in picks]
    Path("texts.tsv").write_text("\n".join(lines))
    options = "--model tiny --data texts.tsv --lr 1e-2 --eps 3 --steps 60 --test-size 32"
    found = run("finetune_text_classifier", options)
    plain, adversarial = found["results"].values()
    assert adversarial.clean_accuracy > 0.9
    assert plain.robust_accuracy < plain.clean_accuracy - 0.3
    assert adversarial.robust_accuracy > plain.robust_accuracy + 0.1

    # The closure moves the embeddings of all real tokens, and of no padding, within the ball.
    model, batch, seen = found["model"], found["batch"], []
    model.bert.embeddings.LayerNorm.register_forward_pre_hook(lambda _, x: seen.append(x[0]))
    found["closure"]()
    model(**batch)
    delta = seen[0] - seen[1]
    assert torch.equal(delta.any(2), batch["attention_mask"].bool())
    assert delta.norm(dim=(1, 2)).max() <= 3 + 1e-4


def test_the_language_model_learns_as_far_as_its_drift_bound_allows(run):
    save_text_model("tiny", "gpt2", "AutoModelForCausalLM", num_hidden_layers=2)
    Path("text.txt").write_text(" ".join(WORDS * 100))
    options = "--model tiny --layer transformer.h.0 --data text.txt --tokens 10"
    found = run("finetune_language_model", f"{options} --steps 60 --lr 1e-2 --drift 0.3")
    (clean, attacked), (_, attacked_after) = found["before"], found["after"]
    assert attacked > clean and attacked_after < attacked - 0.2
    assert (
        found["test_drift"] < 1.5 * found["args"].drift
    )  # without the bound, it is several times that
