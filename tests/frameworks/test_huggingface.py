"""Against the real transformers, peft and accelerate."""

import copy
import functools

import pytest
import torch
from rigs import Rig, assert_same

from minimax_torch import (
    FALOptimizer,
    Indexed,
    Perturbation,
    TensorBoardMonitor,
    WeightPerturbation,
    evaluate,
    formulations,
)

transformers = pytest.importorskip("transformers")
accelerate = pytest.importorskip("accelerate")
AdversarialTrainer = pytest.importorskip("minimax_torch.huggingface").AdversarialTrainer
SMALL = {
    "hidden_size": 16,
    "num_hidden_layers": 1,
    "num_attention_heads": 2,
    "intermediate_size": 16,
}
pytestmark = pytest.mark.usefixtures("fresh_accelerator")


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
            seen.append((moved > 0, outputs.batch["input_ids"] != 0))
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
    assert seen and all(torch.equal(moved, real) for moved, real in seen)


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


@pytest.mark.parametrize("white", [1, 255])
def test_an_image_processor_puts_eps_and_bounds_in_pixels(white):
    mean, std = torch.tensor([[0.4, 0.5, 0.6], [0.1, 0.2, 0.4]])[..., None, None]
    processor = transformers.ViTImageProcessor(
        image_mean=[0.4, 0.5, 0.6], image_std=[0.1, 0.2, 0.4]
    )
    model = transformers.ViTForImageClassification(
        transformers.ViTConfig(**SMALL, image_size=8, patch_size=4)
    )
    raw, seen = torch.rand(1, 3, 8, 8).round(decimals=1), []
    model.register_forward_pre_hook(lambda *call: seen.append(call[2]), with_kwargs=True)
    columns = {"pixel_values": (raw - mean) / std, "labels": torch.ones(1).long()}
    attack = Perturbation("linf", 0.02 * white, bounds=(0, white))
    trainer_for(model, columns, own={"attack": attack, "processing_class": processor}).train()
    found = seen[-1]["pixel_values"] * std + mean
    torch.testing.assert_close((found - raw).abs().amax((0, 2, 3)), torch.full((3,), 0.02))
    assert found.min() > -1e-6 and found.max() < 1 + 1e-6
    with pytest.warns(RuntimeWarning, match="normalized units"):
        trainer_for(model, columns, own={"processing_class": processor}).train()


def test_given_evaluation_steps_are_plain_pgd_and_the_default_is_no_weaker():
    model, columns, attack = bert(), texts(), Perturbation("l2", 0.25)
    columns["labels"] = model(**columns).logits.argmax(1)
    pgd = evaluate(model, columns, attack, steps=2, restarts=1).robust_accuracy

    def robust(steps):
        own = {"attack": attack, "evaluation_steps": steps}
        trainer = trainer_for(model, columns, own=own, per_device_eval_batch_size=16)
        return trainer.evaluate().get("eval_robust_accuracy")

    assert robust(None) <= robust(2) == pgd < 1 and robust(0) is None


def test_each_adversary_of_a_list_adds_to_the_loss():
    def first_loss(count):
        attacks = [Perturbation("l2", 0.3), Perturbation("l2", 0.5), WeightPerturbation(0.05)]
        own = {"attack": attacks[:count], "at": [None, "pooler.dense"][:count]}
        return trainer_for(bert(), texts(), own=own, max_steps=1).train().training_loss

    assert first_loss(1) + 0.01 < first_loss(2) < first_loss(3) - 0.01


def test_a_mistyped_layer_gets_a_suggestion():
    with pytest.raises(ValueError, match=r"bert\.encoder\.layer\.0"):
        trainer_for(bert(), texts(), own={"at": "bert.encoder.layers.0"}).train()


def test_callbacks_see_the_same_events_weights_and_gradients_as_under_the_stock_trainer():
    def events(kind, own=None):
        model, seen = bert(), []

        class Watch(transformers.TrainerCallback):
            def __getattribute__(self, name):
                return functools.partial(note, name)

        def note(name, args, state, control, **_):
            bias = model.classifier.bias
            gradient = bias.grad.clone() if "optimizer" in name else None
            seen.append([name, state.global_step, bias.detach().clone(), gradient])

        trainer = trainer_for(
            model, texts(), 8, own, kind, max_grad_norm=0.1, eval_strategy="epoch"
        )
        trainer.callback_handler.callbacks.append(Watch())
        trainer.train()
        return seen

    ours = events(AdversarialTrainer, {"attack": Perturbation("l2", 0.0)})
    assert_same(ours, events(transformers.Trainer), tol=1e-5)


def test_loss_scaling_changes_nothing_but_to_skip_an_overflow_with_its_schedule():
    def trained(scale, steps):
        trainer = trainer_for(bert(), texts(), max_steps=steps, fp16=True, max_grad_norm=0.1)
        if scale:  # as accelerate does on a GPU
            trainer.accelerator.native_amp = True
            trainer.accelerator.autocast_handler = accelerate.AutocastKwargs(enabled=False)
            trainer.accelerator.scaler = torch.amp.GradScaler("cpu", scale, backoff_factor=2**-117)
        trainer.train()
        return trainer

    assert_same(trained(1024.0, 3).model.state_dict(), trained(None, 3).model.state_dict(), 1e-6)
    overflowing = trained(2.0**127, 3)
    assert overflowing.accelerator.scaler.get_scale() == 1024
    assert overflowing.lr_scheduler.last_epoch == overflowing.optimizer.optimizer.steps == 2


def test_a_compiled_model_trains_alike_on_a_graph_for_each_kind_of_pass():
    graphs = []

    def backend(graph, inputs):
        graphs.append(graph)
        return graph.forward

    plain = trainer_for(bert(), texts(), 8)
    plain.train()
    model = bert()
    model.compile(backend=backend)
    trainer_for(model, texts(), 8).train()
    assert_same(model.state_dict(), plain.model.state_dict(), 1e-5)
    most = 4 if torch.__version__ < "2.7" else 3  # 2.6 breaks the graph in a transformers decorator
    assert 1 <= len(graphs) <= most and not model.get_input_embeddings()._forward_hooks


def test_a_second_run_from_model_init_repeats_the_first_and_knows_its_length():
    first = trainer_for(bert(), texts())
    trainer = AdversarialTrainer(
        model_init=bert,
        args=first.args,
        train_dataset=Indexed(first.train_dataset),
        attack=Perturbation("l2", 0.3),
    )
    assert trainer.train().training_loss == trainer.train().training_loss
    assert trainer.optimizer.optimizer.total_steps == 3


def test_a_drift_bound_keeps_a_model_near_its_start():
    def drift(bound):
        model, columns = bert(), texts()
        start = copy.deepcopy(model).eval()
        constraints = {"drift": formulations.drift_bound(model, start, bound)}
        own = {"constraints": constraints, "inner_steps": 1, "at": "encoder.layer.0"}
        trainer_for(model, columns, own=own, max_steps=30, learning_rate=0.05).train()
        before, after = (net(**columns).logits.log_softmax(1) for net in (start, model))
        return float((before.exp() * (before - after)).sum(1).mean().detach())

    assert drift(0.01) < 0.02 < drift(10.0) / 2


def test_a_downloaded_classifier_is_attacked():
    name = "cross-encoder/ms-marco-MiniLM-L6-v2"
    try:
        tokenizer = transformers.AutoTokenizer.from_pretrained(name)
        model = transformers.AutoModelForSequenceClassification.from_pretrained(name)
    except OSError:
        pytest.skip("The model cannot be downloaded.")
    pairs = ["Where is Paris?"] * 2, ["Paris is in France.", "It rains."]
    columns = dict(tokenizer(*pairs, padding=True, return_tensors="pt"))
    columns["labels"] = model(**columns).logits.detach()[:, 0] + 0.1
    attack = Perturbation("l2", 0.05, per_token=True, relative=True)
    trainer = trainer_for(model, columns, own={"attack": attack, "evaluation_steps": 2})
    metrics = trainer.evaluate()
    assert metrics["eval_loss"] == pytest.approx(0.01, abs=1e-3)
    assert metrics["eval_robust_loss"] > 0.1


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
