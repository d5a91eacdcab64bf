"""Attacks a small BERT's word embeddings under Hugging Face's Trainer, offline, on made-up texts.

Needs the `huggingface` extra.
"""

import torch
from transformers import BertConfig, BertForSequenceClassification, TrainingArguments

from minimax_torch import Perturbation
from minimax_torch.huggingface import AdversarialTrainer

EPS = 0.3

# A text is positive if most of its words are odd numbers. Token 0 is padding.
torch.manual_seed(0)
masks = (torch.arange(9) < 2 * torch.randint(2, 5, (1200, 1)) + 1).long()
texts = torch.randint(1, 21, (1200, 9)) * masks
labels = ((texts % 2).sum(1) > masks.sum(1) / 2).long()
rows = [
    {"input_ids": text, "attention_mask": mask, "labels": label}
    for text, mask, label in zip(texts, masks, labels, strict=True)
]
config = BertConfig(
    vocab_size=21,
    hidden_size=16,
    num_hidden_layers=1,
    num_attention_heads=2,
    intermediate_size=32,
    initializer_range=0.1,
)
arguments = TrainingArguments(
    "runs/recipes/huggingface",
    num_train_epochs=6,
    learning_rate=1e-2,
    report_to=[],
    per_device_train_batch_size=40,
    per_device_eval_batch_size=200,
    save_strategy="no",
    disable_tqdm=True,
)

scores = {}
for eps in (0.0, EPS):
    attack = Perturbation("l2", eps)
    trainer = AdversarialTrainer(
        model=BertForSequenceClassification(config),
        args=arguments,
        train_dataset=rows[:1000],
        eval_dataset=rows[1000:],
        attack=attack,
    )
    trainer.train()
    attack.eps = EPS
    metrics = trainer.evaluate()
    scores[eps] = metrics["eval_robust_accuracy"]
print(f"robust accuracy: {scores[0.0]:.1%} after plain training, {scores[EPS]:.1%} after this")
