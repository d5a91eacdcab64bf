"""The Trainer's default ramp, and its watch for a constant prediction."""

import pytest
import torch
import transformers
from tiny_models import save_text_model

from minimax_torch import Perturbation
from minimax_torch.huggingface import AdversarialTrainer

ROWS = [
    {"input_ids": torch.tensor([0, 4 + n % 2, 6 + n % 5, 2]), "labels": n % 2} for n in range(32)
]
LARGE, SMALL = 30.0, 1e-4


@pytest.fixture(autouse=True)
def saved_model(fresh_accelerator):
    save_text_model("saved", hidden_dropout_prob=0, attention_probs_dropout_prob=0)


def trainer_for(attack, own=None, model=None, **settings):
    settings = {"max_steps": 4, "save_strategy": "no", "per_device_train_batch_size": 32} | settings
    return AdversarialTrainer(
        model=model or transformers.AutoModelForSequenceClassification.from_pretrained("saved"),
        args=transformers.TrainingArguments(
            "out", use_cpu=True, report_to=[], disable_tqdm=True, **settings
        ),
        train_dataset=ROWS,
        eval_dataset=ROWS[:2],
        attack=attack,
        evaluation_steps=0,
        **(own or {}),
    )


@pytest.mark.filterwarnings("ignore:The trained model")
@pytest.mark.parametrize(
    ("eps", "its_own", "own", "wanted", "said"),
    [
        (LARGE, None, {}, [0, 0, 0.5, 1], "Eps is 0 until 25%"),
        (SMALL, None, {}, [1, 1, 1, 1], "No ramp of eps"),
        (LARGE, None, {"ramp": None}, [1, 1, 1, 1], ""),
        (SMALL, None, {"ramp": (0, 1)}, [0, 0.25, 0.5, 1], ""),
        (LARGE, (0, 0.5), {}, [0, 0.5, 1, 1], ""),
    ],
)
def test_the_ramp_of_a_pretrained_model(eps, its_own, own, wanted, said, shares, capsys):
    attack = Perturbation("l2", eps, ramp=its_own)
    trainer_for(attack, own).train()
    output = capsys.readouterr().out
    assert shares == wanted and attack.ramp == its_own
    assert said in output and "could not be measured" not in output


@pytest.mark.filterwarnings("ignore:The trained model")
def test_a_longer_resume_keeps_the_ramp_at_its_steps(shares):
    trainer_for(Perturbation("l2", LARGE), save_strategy="steps", save_steps=2).train()
    shares.clear()
    trainer_for(Perturbation("l2", LARGE), max_steps=8).train("out/checkpoint-2")
    assert shares == [0.5, 1, 1, 1, 1, 1]


def test_a_run_that_ends_as_a_constant_says_what_to_try():
    trainer = trainer_for(Perturbation("l2", SMALL))
    trainer.model.classifier.bias.data = torch.tensor([50.0, 0])
    with pytest.warns(RuntimeWarning, match=r"constant prediction.*ramp=\(0.25, 1\)"):
        trainer.train()


@pytest.mark.filterwarnings("error:The trained model")
def test_the_best_model_is_neither_within_the_ramp_nor_a_constant():
    learner = trainer_for(Perturbation("l2", 0.0), max_steps=20, learning_rate=0.02)
    learner.train()
    # By step: within the ramp, five times; a constant; the best of the rest; a constant.
    scores, constant_at = iter([0.9, 0.8, 0.7, 0.6, 0.6, 0.5, 0.3, 0.5]), (6, 8)

    class Collapse(transformers.TrainerCallback):
        def on_step_end(self, args, state, control, model, **_):
            model.classifier.bias.data = torch.tensor(
                [50.0 * (state.global_step in constant_at), 0]
            )

    trainer = trainer_for(
        Perturbation("l2", SMALL, ramp=(0, 0.75)),
        {
            "compute_metrics": lambda _: {"score": next(scores)},
            "callbacks": [Collapse(), transformers.EarlyStoppingCallback(2)],
        },
        learner.model,
        max_steps=8,
        **dict.fromkeys(("eval_strategy", "save_strategy"), "steps"),
        **dict.fromkeys(("eval_steps", "save_steps"), 1),
        load_best_model_at_end=True,
        metric_for_best_model="score",
    )
    trainer.train()
    assert trainer.state.best_model_checkpoint.endswith("checkpoint-7")


@pytest.mark.parametrize("task", ["pictures", "language model"])
def test_other_models_are_measured_too(task, capsys):
    if task == "pictures":
        config = transformers.ResNetConfig(embedding_size=4, hidden_sizes=[8], depths=[1])
        transformers.ResNetForImageClassification(config).save_pretrained("other")
        model = transformers.AutoModelForImageClassification.from_pretrained("other")
        rows = [{"pixel_values": torch.rand(3, 16, 16), "labels": n % 2} for n in range(8)]
    else:
        save_text_model("other", "gpt2", "AutoModelForCausalLM")
        model = transformers.AutoModelForCausalLM.from_pretrained("other")
        rows = [row | {"labels": row["input_ids"]} for row in ROWS]
    trainer = trainer_for(Perturbation("l2", SMALL), model=model, max_steps=1)
    trainer.train_dataset = rows
    trainer.train()
    assert "No ramp of eps" in capsys.readouterr().out
