"""Against the real transformers, peft and accelerate."""

import functools

import pytest
import torch
from rigs import Rig, assert_same

from minimax_torch import FALOptimizer, Perturbation, TensorBoardMonitor, formulations

transformers = pytest.importorskip("transformers")
accelerate = pytest.importorskip("accelerate")
AdversarialTrainer = pytest.importorskip("minimax_torch.huggingface").AdversarialTrainer
SMALL = {
    "hidden_size": 16,
    "num_hidden_layers": 1,
    "num_attention_heads": 2,
    "intermediate_size": 16,
}


@pytest.fixture(autouse=True)
def fresh_accelerator():
    yield
    accelerate.state.AcceleratorState._reset_state(True)
    accelerate.state.GradientState._reset_state()


def bert():
    torch.manual_seed(0)
    quiet = {"hidden_dropout_prob": 0, "attention_probs_dropout_prob": 0, "initializer_range": 0.3}
    return transformers.BertForSequenceClassification(
        transformers.BertConfig(vocab_size=30, **SMALL, **quiet)
    )


def texts():
    torch.manual_seed(1)
    mask = (torch.arange(7) < torch.randint(3, 8, (16, 1))).long()
    return {
        "input_ids": torch.randint(1, 30, (16, 7)) * mask,
        "attention_mask": mask,
        "labels": torch.arange(16) % 2,
    }


def trainer_for(model, columns, batch=16, own=None, kind=AdversarialTrainer, **settings):
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    settings = {
        "per_device_train_batch_size": batch,
        "max_steps": 3,
        "save_strategy": "no",
        "learning_rate": 0.1,
        "optim": "sgd",
        **settings,
    }
    arguments = transformers.TrainingArguments(
        "out", use_cpu=True, report_to=[], disable_tqdm=True, logging_steps=1, **settings
    )
    if kind is AdversarialTrainer:
        own = {"attack": Perturbation("linf", 0.02, seed=0), "inner_steps": 3, **(own or {})}
    return kind(model=model, args=arguments, train_dataset=rows, eval_dataset=rows, **(own or {}))


def logged(trainer, key):
    return [row[key] for row in trainer.state.log_history if key in row]


@pytest.mark.parametrize("task", ["classifier", "language model"])
def test_without_a_radius_it_equals_the_stock_trainer(task):
    def trained(kind, parts, **own):
        model, columns = bert(), texts()
        if task == "language model":
            model = transformers.LlamaForCausalLM(transformers.LlamaConfig(vocab_size=30, **SMALL))
            columns["labels"] = columns["input_ids"].masked_fill(
                columns["attention_mask"] == 0, -100
            )
        if kind is transformers.Trainer:  # in 5.0 it counts labels that a language model never sees
            model.accepts_loss_kwargs = False
        trainer = trainer_for(
            model, columns, 8 // parts, own, kind, gradient_accumulation_steps=parts
        )
        trainer.train()
        return trainer, [
            model.state_dict(),
            *(torch.tensor(logged(trainer, k)) for k in ("loss", "grad_norm")),
        ]

    ours, found = trained(AdversarialTrainer, 2, attack=Perturbation("linf", 0))
    assert_same(found, trained(transformers.Trainer, 1)[1], tol=1e-4)
    ours.attack.eps = 0.01
    metrics = ours.evaluate()
    assert task == "classifier" or metrics["eval_robust_loss"] > metrics["eval_loss"] + 0.01


def test_accumulation_equals_one_batch_and_padding_never_moves():
    def trained(parts):
        def padding(outputs):
            moved = (outputs.perturbed - outputs.inputs).abs().amax(2)
            seen.append(moved.detach())
            return outputs.losses.mean() - 0.1

        trainer = trainer_for(
            bert(),
            texts(),
            16 // parts,
            {"constraints": {"loss": padding}},
            gradient_accumulation_steps=parts,
        )
        trainer.train()
        return [trainer.model.state_dict(), torch.tensor(logged(trainer, "multiplier/loss"))]

    seen = []
    assert_same(trained(1), trained(4), tol=1e-4)
    moved, real = (seen[0] > 0).tolist(), texts()["attention_mask"].bool().tolist()
    assert sorted(moved) == sorted(real)  # the Trainer shuffles


def test_lora_in_bf16_resumes_exactly():
    peft = pytest.importorskip("peft")

    def trained(checkpoint):
        config = peft.LoraConfig(task_type="SEQ_CLS", r=2, target_modules=["query", "value"])
        trainer = trainer_for(
            peft.get_peft_model(bert(), config),
            texts(),
            8,
            {"constraints": {"classes": formulations.class_loss_bound(0.5)}},
            max_steps=4,
            bf16=True,
            save_strategy="steps",
            save_steps=2,
            optim="adamw_torch",
            gradient_checkpointing=True,
        )
        trainer.train(checkpoint)
        return [trainer.model.state_dict(), trainer.optimizer.optimizer.multipliers]

    unbroken = trained(None)
    assert all(weight.any() for name, weight in unbroken[0].items() if "lora_B" in name)
    assert_same(trained("out/checkpoint-2"), unbroken)


def test_pixel_values_are_attacked_in_training_and_evaluation():
    model = transformers.ViTForImageClassification(
        transformers.ViTConfig(**SMALL, image_size=8, patch_size=4, initializer_range=0.3)
    )
    columns = {"pixel_values": torch.rand(16, 3, 8, 8), "labels": torch.arange(16) % 2}
    trainer = trainer_for(
        model, columns, own={"attack": Perturbation("linf", 0.3)}, learning_rate=0.0
    )
    trainer.train()
    metrics = trainer.evaluate()
    assert min(logged(trainer, "loss")) > metrics["eval_loss"] + 0.01
    assert metrics["eval_robust_accuracy"] < 0.2


def test_the_stock_trainer_is_pointed_to_ours():
    model = bert()
    own = {"optimizers": (FALOptimizer(model.parameters()), None)}
    with pytest.raises(TypeError, match="AdversarialTrainer"):
        trainer_for(model, texts(), own=own, kind=transformers.Trainer).train()


def test_accelerate_accumulates_a_list_of_closures_and_refuses_a_lone_one():
    accelerator, rig, twin = (
        accelerate.Accelerator(cpu=True, gradient_accumulation_steps=3),
        Rig(),
        Rig(),
    )
    optimizer, waiting = accelerator.prepare(rig.optimizer), []
    with TensorBoardMonitor(optimizer, "log"):
        for index in torch.arange(48).split(16):
            with accelerator.accumulate(rig.model):
                waiting.append(functools.partial(lambda rows: rig.closure(rows)(), index))
                optimizer.step(waiting)
    twin.optimizer.step(twin.closure(torch.arange(48)))
    assert_same(rig.model.state_dict(), twin.model.state_dict(), tol=1e-7)
    with pytest.raises(ValueError, match="in a list"):
        optimizer.step(waiting[0])
