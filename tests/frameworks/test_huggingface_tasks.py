"""`AdversarialTrainer` on each task, against plain passes and the stock Trainer."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from minimax_torch import Indexed, Perturbation

hf = pytest.importorskip("transformers")
accelerate = pytest.importorskip("accelerate")
AdversarialTrainer = pytest.importorskip("minimax_torch.huggingface").AdversarialTrainer
SMALL = {
    "hidden_size": 16,
    "num_hidden_layers": 1,
    "num_attention_heads": 2,
    "intermediate_size": 16,
    "initializer_range": 0.3,
}
TWO_SIDES = {
    "d_model": 16,
    "init_std": 0.3,
    **{
        f"{side}_{name}": size
        for side in ("encoder", "decoder")
        for name, size in (("layers", 1), ("attention_heads", 2), ("ffn_dim", 16))
    },
}
REAL = (torch.arange(7) < torch.tensor([7, 3, 5, 4, 6])[:, None]).long()
IDS = torch.randint(3, 30, (5, 7), generator=torch.Generator().manual_seed(0)) * REAL
TEXT = {"input_ids": IDS, "attention_mask": REAL}
NEXT, CLASSES = IDS.masked_fill(REAL == 0, -100), torch.tensor([0, 1, 1, 0, 1])
pytestmark = pytest.mark.usefixtures("fresh_accelerator")


def bert(head, **settings):
    return getattr(hf, f"Bert{head}")(hf.BertConfig(vocab_size=30, **SMALL, **settings))


class PlainClassifier(nn.Module):
    def __init__(self):
        super().__init__()
        self.encoder, self.head = bert("Model", pad_token_id=None), nn.Linear(16, 2)

    def forward(self, input_ids, attention_mask, labels):
        logits = self.head(self.encoder(input_ids, attention_mask)[1])
        return F.cross_entropy(logits, labels), logits


class PlainTable(nn.Linear):
    def forward(self, features, labels):
        logits = super().forward(features)
        return {"loss": F.cross_entropy(logits, labels), "logits": logits}


class Pairs(nn.Module):
    """Contrasts each text with the batch's others."""

    def __init__(self):
        super().__init__()
        self.encoder = bert("Model")

    def forward(self, input_ids, attention_mask, b_input_ids, b_attention_mask, return_loss=True):
        first = self.encoder(input_ids, attention_mask)[1]
        second = self.encoder(b_input_ids, b_attention_mask)[1]
        return {"loss": F.cross_entropy(first @ second.T, torch.arange(len(first)))}


def speech(reduction):
    sizes = {"conv_dim": (8,), "conv_kernel": (4,), "conv_stride": (2,), "mask_time_prob": 0}
    positions = {"num_conv_pos_embeddings": 4, "num_conv_pos_embedding_groups": 2}
    config = hf.Wav2Vec2Config(
        vocab_size=30, ctc_loss_reduction=reduction, layerdrop=0, **sizes, **positions, **SMALL
    )
    real = REAL.repeat_interleave(8, 1)
    columns = {"input_values": torch.randn(5, 56) * real, "attention_mask": real, "labels": NEXT}
    return hf.Wav2Vec2ForCTC(config), columns


def whisper():
    tokens = {"pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2, "decoder_start_token_id": 1}
    config = hf.WhisperConfig(
        vocab_size=30, num_mel_bins=4, max_source_positions=7, **tokens, **TWO_SIDES
    )
    columns = {"input_features": torch.randn(5, 4, 14), "labels": NEXT}
    columns["attention_mask"] = REAL.repeat_interleave(2, 1)
    return hf.WhisperForConditionalGeneration(config), columns


def detector():
    config = hf.YolosConfig(image_size=(8, 8), patch_size=4, num_detection_tokens=3, **SMALL)
    box = {"class_labels": torch.tensor([1]), "boxes": torch.tensor([[0.5, 0.5, 0.4, 0.3]])}
    columns = {"pixel_values": torch.rand(5, 3, 8, 8), "labels": [box] * 5}
    return hf.YolosForObjectDetection(config), columns


def gpt(head):
    config = hf.GPT2Config(vocab_size=30, n_embd=16, n_layer=1, n_head=2, pad_token_id=0)
    config.initializer_range = 0.3
    return getattr(hf, f"GPT2{head}")(config)


def t5():
    sizes = {"d_model": 16, "d_kv": 8, "d_ff": 16, "num_layers": 1, "num_heads": 2}
    return hf.T5ForConditionalGeneration(
        hf.T5Config(vocab_size=30, decoder_start_token_id=0, **sizes)
    )


TASKS = {
    "classes": lambda: (bert("ForSequenceClassification"), {**TEXT, "labels": CLASSES}),
    "decoder classes": lambda: (gpt("ForSequenceClassification"), {**TEXT, "labels": CLASSES}),
    "time first": lambda: (
        hf.XLNetForSequenceClassification(
            hf.XLNetConfig(
                vocab_size=30, d_model=16, n_layer=1, n_head=2, d_inner=16, initializer_range=0.3
            )
        ),
        {**TEXT, "labels": CLASSES},
    ),
    "regression": lambda: (
        bert("ForSequenceClassification", num_labels=1),
        {**TEXT, "labels": torch.randn(5)},
    ),
    "multi-label": lambda: (
        bert("ForSequenceClassification", num_labels=3),
        {**TEXT, "labels": torch.rand(5, 3).round()},
    ),
    "tagging": lambda: (
        bert("ForTokenClassification"),
        {**TEXT, "labels": (IDS % 2).masked_fill(REAL == 0, -100)},
    ),
    "masked words": lambda: (
        bert("ForMaskedLM"),
        {**TEXT, "labels": NEXT.masked_fill(torch.arange(7) < 4, -100)},  # two texts have none
    ),
    "questions": lambda: (
        bert("ForQuestionAnswering"),
        {**TEXT, "start_positions": CLASSES, "end_positions": CLASSES + 1},
    ),
    "choices": lambda: (
        bert("ForMultipleChoice"),
        {**{k: torch.stack((v, v.flip(0)), 1) for k, v in TEXT.items()}, "labels": CLASSES},
    ),
    "next word": lambda: (gpt("LMHeadModel"), {**TEXT, "labels": NEXT}),
    "t5": lambda: (t5(), {**TEXT, "labels": NEXT.flip(0)}),
    "bart": lambda: (
        hf.BartForConditionalGeneration(hf.BartConfig(vocab_size=30, **TWO_SIDES)),
        {**TEXT, "labels": NEXT},
    ),
    "ctc mean": lambda: speech("mean"),
    "ctc sum": lambda: speech("sum"),
    "whisper": whisper,
    "detection": detector,
    "plain": lambda: (PlainClassifier(), {**TEXT, "labels": CLASSES}),
    "table": lambda: (PlainTable(4, 2), {"features": torch.randn(5, 4), "labels": CLASSES}),
    "pairs": lambda: (Pairs(), {**TEXT, **{f"b_{k}": v.flip(0) for k, v in TEXT.items()}}),
}


def built(task):
    """Return the model without dropout, and its batch."""
    torch.manual_seed(0)
    model, columns = TASKS[task]()
    for module in model.modules():
        for name in ("p", "dropout", "attention_dropout", "activation_dropout"):
            if isinstance(getattr(module, name, None), float):
                setattr(module, name, 0.0)
    return model, columns


def collated(rows):
    columns = {key: [row[key] for row in rows] for key in rows[0]}
    return {
        key: values if isinstance(values[0], dict) else torch.utils.data.default_collate(values)
        for key, values in columns.items()
    }


def trainer_for(model, columns, own, kind=AdversarialTrainer, indexed=False, **settings):
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    settings = {
        "per_device_train_batch_size": 5,
        "per_device_eval_batch_size": 3,
        "max_steps": 1,
        "learning_rate": 1.0,
        "max_grad_norm": 0,
        **settings,
    }
    generates = "predict_with_generate" in settings
    arguments = (hf.Seq2SeqTrainingArguments if generates else hf.TrainingArguments)(
        "out", use_cpu=True, report_to=[], optim="sgd", save_strategy="no", **settings
    )
    rows = Indexed(rows) if indexed else rows
    return kind(model, arguments, collated, rows, rows, **own)


@pytest.mark.parametrize("task", [task for task in TASKS if task != "pairs"])
def test_without_a_radius_accumulated_batches_give_the_step_of_one_plain_pass(task):
    model, columns = built(task)
    output = model.train()(**columns)
    loss = output[0] if isinstance(output, tuple) else output["loss"]
    loss.backward()
    wanted = [p.detach() - (0 if p.grad is None else p.grad) for p in model.parameters()]
    trainer = trainer_for(
        model,
        columns,
        {"attack": Perturbation("l2", 0.0)},
        per_device_train_batch_size=1 if task == "masked words" else 2,
        gradient_accumulation_steps=5,
    )
    assert trainer.train().training_loss == pytest.approx(loss.item(), rel=1e-4)
    torch.testing.assert_close(list(model.parameters()), wanted, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("task", TASKS)
def test_robust_metrics_equal_the_clean_ones_without_a_radius_and_are_worse_with_one(task):
    (model, columns), attack = built(task), Perturbation("l2", 0.0)
    trainer = trainer_for(model, columns, {"attack": attack, "evaluation_steps": 4})
    clean = trainer.evaluate()
    attack.eps = 2.0
    attacked = trainer.evaluate()
    assert attacked["eval_loss"] == clean["eval_loss"]
    if "eval_robust_loss" in clean:
        assert clean["eval_robust_loss"] == pytest.approx(clean["eval_loss"], rel=1e-5)
        assert attacked["eval_robust_loss"] > clean["eval_loss"] + 0.01
    else:
        output = model(**columns)
        logits = output[1] if isinstance(output, tuple) else output["logits"]
        accuracy = float((logits.argmax(1) == CLASSES).float().mean())
        assert clean["eval_robust_accuracy"] == pytest.approx(accuracy)
        assert attacked["eval_robust_accuracy"] < accuracy


@pytest.mark.parametrize(
    "task", ["time first", "choices", "t5", "bart", "ctc mean", "whisper", "plain", "table"]
)
def test_training_fills_each_examples_ball_and_leaves_its_padding(task):
    (model, columns), seen = built(task), []

    def watch(outputs):
        seen.append(((outputs.perturbed - outputs.inputs).detach(), outputs.batch))
        return outputs.inputs.new_zeros(())

    own = {"attack": Perturbation("l2", 0.5), "inner_steps": 3, "constraints": {"watch": watch}}
    trainer_for(model, columns, own, indexed=True).train()
    delta, batch = seen[-1]
    assert set(batch) == set(columns) and len(own["attack"].as_player().stores[0].codes) == 5
    torch.testing.assert_close(delta.flatten(1).norm(dim=1), torch.full((5,), 0.5))
    if "attention_mask" in batch:
        moved = delta != 0 if "ctc" in task else delta.any(1 if task == "whisper" else -1)
        assert torch.equal(moved, batch["attention_mask"].bool())


def test_both_texts_of_a_pair_move_under_their_own_masks():
    (model, columns), seen = built("pairs"), []
    table = model.encoder.get_input_embeddings()
    model.encoder.register_forward_pre_hook(lambda _, given: seen.append([*given]))
    model.encoder.embeddings.LayerNorm.register_forward_pre_hook(lambda _, x: seen[-1].append(x[0]))
    own = {"attack": Perturbation("linf", 0.1), "inner_steps": 2}
    trainer_for(model, columns, own, learning_rate=0.0).train()
    for ids, mask, attacked in seen[-2:]:
        model.encoder(ids, mask)
        assert torch.equal((attacked != seen[-1][2]).any(2), mask.bool())
    assert not table._forward_hooks


@pytest.mark.parametrize(
    "task, layer",
    [
        ("choices", "encoder.layer.0"),
        ("next word", "transformer.h.0.mlp"),
        ("t5", "encoder.block.0"),
        ("t5", "decoder.block.0"),
        ("pairs", "encoder.embeddings"),
    ],
)
def test_a_hidden_layer_is_attacked_alike_with_gradient_checkpointing(task, layer):
    found = []
    for checkpointing in (False, True):
        model, columns = built(task)
        if checkpointing:
            (model.encoder if task == "pairs" else model).gradient_checkpointing_enable()
        attack = Perturbation("l2", 0.2, per_token=True, relative=True, seed=0)
        own = {"attack": attack, "at": layer, "inner_steps": 2, "evaluation_steps": 2}
        trainer = trainer_for(model, columns, own, indexed=True, per_device_eval_batch_size=5)
        metrics = trainer.evaluate()
        assert trainer.train().training_loss > metrics["eval_loss"] + 0.01
        found.append(model.state_dict())
    assert metrics.get("eval_robust_loss", torch.inf) > metrics["eval_loss"]
    torch.testing.assert_close(*found)


def test_generation_equals_the_stock_trainers_and_is_scored_under_attack_too():
    model, columns = built("bart")
    settings = {"predict_with_generate": True, "generation_max_length": 5}
    own = {"compute_metrics": lambda found: {"total": int(found.predictions.sum())}}
    wanted = trainer_for(model, columns, own, hf.Seq2SeqTrainer, **settings).predict
    own = {**own, "attack": Perturbation("l2", 20.0), "evaluation_steps": 2}
    trainer = trainer_for(model, columns, own, **settings)
    wanted, found = wanted(trainer.eval_dataset), trainer.predict(trainer.eval_dataset)
    assert found.predictions.tolist() == wanted.predictions.tolist()
    assert found.metrics["test_robust_total"] != found.metrics["test_total"]
    trainer.attack.eps = 0.0
    assert trainer.evaluate(num_beams=1)["eval_robust_total"] == wanted.metrics["test_total"]


def summed_loss(outputs, labels, num_items_in_batch):
    losses = F.cross_entropy(outputs.logits.flatten(0, 1), labels.flatten(), reduction="sum")
    return losses / num_items_in_batch


@pytest.mark.parametrize(
    "own, settings",
    [({"compute_loss_func": summed_loss}, {}), ({}, {"label_smoothing_factor": 0.2})],
)
def test_other_losses_equal_the_stock_trainers_on_one_batch(own, settings):
    stock, columns = built("tagging")
    trainer_for(stock, columns, own, hf.Trainer, **settings).train()
    model, own = built("tagging")[0], {**own, "attack": Perturbation("l2", 0.0)}
    parts = {"per_device_train_batch_size": 2, "gradient_accumulation_steps": 3}
    trainer = trainer_for(model, columns, own, **settings, **parts)
    trainer.train()
    torch.testing.assert_close(model.state_dict(), stock.state_dict())
    metrics = trainer.evaluate()
    assert metrics["eval_robust_loss"] == pytest.approx(metrics["eval_loss"])


@pytest.mark.parametrize("seed", [None, 1])
def test_a_collator_masks_the_same_words_for_the_clean_and_the_robust_loss(seed):
    words = ["[PAD]", "[UNK]", "[MASK]", "[CLS]", "[SEP]", *"abcdefghijklmnopqrstuvwxy"]
    tokenizer = hf.BertTokenizer(vocab={word: number for number, word in enumerate(words)})
    found = []
    for kind, own in ((hf.Trainer, {}), (AdversarialTrainer, {"attack": Perturbation("l2", 0.0)})):
        trainer = trainer_for(built("masked words")[0], TEXT, own, kind)
        trainer.data_collator = hf.DataCollatorForLanguageModeling(
            tokenizer, mlm_probability=0.5, seed=seed
        )
        found += [trainer.evaluate(), trainer.evaluate()]
    for stock, ours in zip(found[:2], found[2:], strict=True):
        assert stock["eval_loss"] == ours["eval_loss"] == pytest.approx(ours["eval_robust_loss"])


def test_data_without_labels_gets_predictions_and_no_robust_metric():
    trainer = trainer_for(built("classes")[0], TEXT, {"attack": Perturbation("l2", 1.0)})
    found = trainer.predict(trainer.eval_dataset)
    assert found.predictions.shape == (5, 2) and not any("robust" in key for key in found.metrics)
