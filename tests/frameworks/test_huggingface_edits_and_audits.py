"""The Trainer under `Edits`, and with a confidence."""

import json
import random
from pathlib import Path

import pytest
import torch
from torch import nn

from minimax_torch import Edits, Perturbation, audit, edits, formulations

transformers = pytest.importorskip("transformers")
accelerate = pytest.importorskip("accelerate")
AdversarialTrainer = pytest.importorskip("minimax_torch.huggingface").AdversarialTrainer
tiny = pytest.importorskip("tiny_models")
SWAPS = edits.word_swaps({"good": ["fine", "very good"], "bad": ["dull", "not good"]})
pytestmark = [
    pytest.mark.usefixtures("fresh_accelerator"),
    pytest.mark.filterwarnings("ignore:The model has collapsed"),
]


def arguments(**settings):
    usual = {"use_cpu": True, "report_to": [], "disable_tqdm": True, "save_strategy": "no"}
    return transformers.TrainingArguments("out", **usual | settings)


def reviews(kind, count):
    """Return a model, its tokenizer, texts, and rows of those with the model's own labels."""
    model, draw = tiny.save_text_model("saved", kind), random.Random(0)
    tokenizer = transformers.AutoTokenizer.from_pretrained("saved")
    if kind == "gpt2":
        tokenizer.pad_token, tokenizer.padding_side = tokenizer.eos_token, "right"
        model.config.pad_token_id = tokenizer.pad_token_id
    words = ["good", "bad", "the", "film", "unknown"]
    texts = [" ".join(draw.choices(words, k=draw.randint(1, 5))) for _ in range(count)]
    labels = predicted(model, tokenizer, texts).tolist()
    rows = [{**tokenizer(text), "label": y} for text, y in zip(texts, labels, strict=True)]
    return model, tokenizer, texts, rows


def predicted(model, tokenizer, texts):
    return model.eval()(**tokenizer(texts, padding=True, return_tensors="pt")).logits.argmax(1)


def survives(model, tokenizer, text, label):
    return bool((predicted(model, tokenizer, [text, *SWAPS(text)]) == label).all())


@pytest.mark.parametrize("kind", ["bert", "gpt2"])
def test_token_ids_are_edited_as_text(kind):
    model, tokenizer, texts, rows = reviews(kind, 32)
    trainer = AdversarialTrainer(
        model=model,
        args=arguments(max_steps=24, learning_rate=0.01, per_device_train_batch_size=32),
        train_dataset=rows,
        processing_class=tokenizer,
        attack=Edits(SWAPS),
    )

    def exact():
        pairs = zip(texts, rows, strict=True)
        return sum(survives(model, tokenizer, text, row["label"]) for text, row in pairs) / 32

    before = exact()
    assert trainer.evaluate(rows)["eval_robust_accuracy"] == before < 0.9
    trainer.train()
    assert trainer.evaluate(rows)["eval_robust_accuracy"] == exact() > before


def test_a_model_of_strings_gets_edited_strings():
    class Lengths(nn.Linear):
        def forward(self, texts, labels=None):
            seen.update(texts)
            logits = super().forward(torch.tensor([[float(len(text))] for text in texts]))
            return {"loss": nn.functional.cross_entropy(logits, labels), "logits": logits}

    def collate(rows):
        return {"texts": [row["texts"] for row in rows], "labels": torch.zeros(len(rows)).long()}

    seen, rows, attack = set(), [{"texts": "good"}, {"texts": "bad"}], Edits(SWAPS, warm_up=0)
    trainer = AdversarialTrainer(
        Lengths(1, 2), arguments(max_steps=1), collate, rows, attack=attack
    )
    trainer.train()
    assert seen == {"fine", "very good", "dull", "not good"}
    assert "eval_robust_accuracy" in trainer.evaluate(rows)


def test_a_verdict_under_edits_is_that_of_trying_them_all():
    model, tokenizer, texts, rows = reviews("bert", 40)
    trainer = AdversarialTrainer(
        model=model,
        args=arguments(max_steps=1),
        train_dataset=rows[:4],
        processing_class=tokenizer,
        attack=Edits(SWAPS),
        constraints={
            "misses": formulations.recall_bound(0.3, positive=rows[0]["label"]),
            "errors": formulations.clean_error_bound(model, 0.5),
        },
        confidence=0.9,
        audit_dataset=rows,
    )
    trainer.train()
    own = [
        n for n in trainer._statement.for_verdict.indices if rows[n]["label"] == rows[0]["label"]
    ]
    wanted = sum(survives(model, tokenizer, texts[n], rows[n]["label"]) for n in own) / len(own)
    assert trainer.audit_result["misses"].level == pytest.approx(wanted)
    assert trainer.audit_result["errors"].examples == 20


class Tabular(nn.Linear):
    def __init__(self):
        super().__init__(1, 2)
        self.trained_on = set()

    def forward(self, x, labels=None, group=None):
        if self.training:
            self.trained_on.update(group.tolist())
        logits = super().forward(x)
        loss = None if labels is None else nn.functional.cross_entropy(logits, labels)
        return {"logits": logits} if loss is None else {"loss": loss, "logits": logits}


def table(count):
    labels = (torch.arange(count) % 4 == 0).long()
    return torch.randn(count, 1) + 2 * labels[:, None] - 1, labels


def tabular_trainer(count, constraints, **settings):
    torch.manual_seed(0)
    rows = [
        {"x": x, "labels": y, "group": n}
        for n, (x, y) in enumerate(zip(*table(count), strict=True))
    ]
    sizes = {"per_device_train_batch_size": 128, "per_device_eval_batch_size": 500}
    return AdversarialTrainer(
        model=Tabular(),
        args=arguments(learning_rate=0.1, **sizes, **settings),
        train_dataset=rows,
        attack=Perturbation("linf", 0.1, seed=0),
        constraints=constraints,
        confidence=0.95,
    )


def test_a_bound_holds_on_new_data_by_rows_that_training_never_saw():
    bounds = {"misses": formulations.recall_bound(0.8)}
    settings = {"max_steps": 100, "save_strategy": "steps", "save_steps": 50}
    trainer = tabular_trainer(4800, bounds, **settings)
    metrics = trainer.train().metrics
    assert trainer.audit_result.holds and metrics["audit_misses_verdict"] == "holds"
    assert json.loads(Path("out/audit_results.json").read_text())["audit_misses_lower"] >= 0.8
    assert audit(trainer.model, table(8000), trainer.attack, bounds)["misses"].level > 0.8
    parts = trainer._statement.for_tightening.indices, trainer._statement.for_verdict.indices
    assert sorted([*trainer.model.trained_on, *parts[0], *parts[1]]) == list(range(4800))

    resumed = tabular_trainer(4800, bounds, **settings)
    resumed.train("out/checkpoint-50")
    assert resumed.model.weight.equal(trainer.model.weight)


def test_groups_come_from_the_batch():
    bound = formulations.parity_bound(0.3, lambda outputs: outputs.batch["group"] % 3, 3)
    trainer = tabular_trainer(600, {"parity": bound}, max_steps=3)
    trainer.train()
    groups = torch.tensor(trainer._statement.for_verdict.indices) % 3
    assert trainer.audit_result["parity"].examples in groups.bincount().tolist()


def test_too_few_rows_are_refused_before_training():
    with pytest.raises(ValueError, match=r"needs 59 .* audit_dataset of about \d+ rows"):
        tabular_trainer(300, {"misses": formulations.recall_bound(0.95)})
    with pytest.raises(TypeError, match="ready-made"):
        tabular_trainer(300, {"own": lambda outputs: outputs.losses.mean()})
