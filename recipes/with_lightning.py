"""Robust training under Lightning's Trainer, with a constraint, a checkpoint and a resume.

Needs the `lightning` extra.
"""

import lightning
import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from minimax_torch import FALOptimizer, Indexed, Perturbation, evaluate
from minimax_torch.formulations import with_surrogate


class RobustClassifier(lightning.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.model = nn.Sequential(nn.Linear(64, 256), nn.ReLU(), nn.Linear(256, 10))
        self.attack = Perturbation("linf", eps=0.1, bounds=(0, 1))

    def training_step(self, batch: list[Tensor]) -> Tensor:
        # Lightning frees this graph, so the constraint keeps the batch and runs its own pass.
        self.batch = batch
        inputs, labels, index = batch
        return F.cross_entropy(self.model(self.attack(inputs, index)), labels)

    def clean_error(self) -> Tensor:
        inputs, labels, _ = self.batch
        logits = self.model(inputs)
        error = (logits.argmax(1) != labels).float().mean()
        return with_surrogate(error, F.cross_entropy(logits, labels))

    def configure_optimizers(self) -> FALOptimizer:
        optimizer = FALOptimizer(self.parameters(), self.attack, lr=5e-3)
        optimizer.add_constraint(lambda: self.clean_error() - 0.03, name="clean_error")
        return optimizer

    def on_train_batch_end(self, *_: object) -> None:
        # training_step runs once per pass, so this is the place to log once per step.
        self.log_dict(self.trainer.optimizers[0].metrics)


if __name__ == "__main__":
    lightning.seed_everything(0)
    digits = load_digits()
    images, labels = torch.tensor(digits.data / 16).float(), torch.tensor(digits.target)
    train_x, test_x, train_y, test_y = train_test_split(images, labels, random_state=0)
    loader = DataLoader(Indexed(TensorDataset(train_x, train_y)), batch_size=64, shuffle=True)

    checkpoint = None
    for epochs in (10, 20):  # the second fit goes on from the first one's checkpoint
        module = RobustClassifier()
        trainer = lightning.Trainer(
            max_epochs=epochs,
            default_root_dir="runs/recipes",
            enable_progress_bar=False,
            log_every_n_steps=10,
        )
        trainer.fit(module, loader, ckpt_path=checkpoint)
        checkpoint = trainer.checkpoint_callbacks[0].best_model_path

    print(trainer.optimizers[0].constraint_report())
    result = evaluate(module.model, (test_x, test_y), module.attack)
    print(
        f"clean accuracy {result.clean_accuracy:.1%}, robust accuracy {result.robust_accuracy:.1%}"
    )
