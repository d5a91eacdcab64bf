import pytest
import torch
import torch.nn.functional as F
from rigs import Rig, assert_same, blobs, network
from torch.utils.data import DataLoader, TensorDataset

from minimax_torch import FALOptimizer, Indexed, Perturbation

lightning = pytest.importorskip("lightning")
AdversarialModule = pytest.importorskip("minimax_torch.lightning").AdversarialModule


class Module(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.model = network(torch.nn.BatchNorm1d(8), dtype=torch.float32)
        self.attack = Perturbation("linf", 0.1, bounds=(0, 1), seed=0)

    def training_step(self, batch):
        self.inputs, self.labels, self.index = batch
        if self.index[0] == 16:
            return None
        return F.cross_entropy(self.model(self.attack(self.inputs, self.index)), self.labels)

    def configure_optimizers(self):
        optimizer = FALOptimizer(self.parameters(), self.attack, lr=0.02, inner_steps=2)
        optimizer.add_constraint(
            lambda: F.cross_entropy(self.model(self.inputs), self.labels) - 0.2
        )
        optimizer.add_adversary_constraint(
            lambda: (self.attack(self.inputs, self.index) - self.inputs).norm(dim=1) - 0.1
        )
        return optimizer


LOADER = DataLoader(Indexed(TensorDataset(*blobs(dtype=torch.float32))), batch_size=16)


def fit(epochs, checkpoint=None, module=None, **settings):
    module = module or Module()
    trainer = lightning.Trainer(
        max_epochs=epochs,
        accelerator="cpu",
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        **settings,
    )
    trainer.fit(module, LOADER, ckpt_path=checkpoint)
    return trainer, [module.state_dict(), trainer.optimizers[0].multipliers]


def test_trainer_matches_a_plain_loop_and_resumes_exactly():
    module = Module()
    optimizer = module.configure_optimizers()
    for batch in [*LOADER] * 4:
        optimizer.step(lambda: module.training_step(batch))
    _, unbroken = fit(4)
    assert_same(unbroken, [module.state_dict(), optimizer.multipliers], tol=1e-2)
    fit(2)[0].save_checkpoint("half.ckpt")
    assert_same(fit(4, "half.ckpt")[1], unbroken)


def test_mixed_precision_and_clipping():
    class Plain(Module):
        def configure_optimizers(self):
            return FALOptimizer(self.parameters(), self.attack, lr=1.0, base=torch.optim.SGD)

    module, start = Plain(), Plain()
    fit(1, module=module, limit_train_batches=1, precision="bf16-mixed", gradient_clip_val=0.01)
    moved = [a - b for a, b in zip(module.parameters(), start.parameters(), strict=True)]
    assert torch.nn.utils.get_total_norm(moved).item() == pytest.approx(0.01, rel=1e-2)


def test_accumulation_that_would_lose_batches_is_refused():
    with pytest.raises(ValueError, match="AdversarialModule"):
        fit(1, accumulate_grad_batches=3)


class Accumulating(AdversarialModule):
    def __init__(self):
        super().__init__()
        self.rig = Rig(dtype=torch.float32, base=torch.optim.SGD)
        self.model = self.rig.model

    def loss(self, batch):
        return self.rig.closure(batch[2])()

    def configure_optimizers(self):
        return self.rig.optimizer


@pytest.mark.parametrize("half", [False, True])
def test_the_adversarial_module_accumulates_scales_and_clips_as_a_plain_loop(half):
    module, rig = Accumulating(), Rig(dtype=torch.float32, base=torch.optim.SGD, max_grad_norm=0.1)
    rig.optimizer.total_steps = 4
    scaler = torch.amp.GradScaler("cpu", 256.0, growth_interval=2)
    plugins = lightning.pytorch.plugins.MixedPrecision("16-mixed", "cpu", scaler) if half else None
    fit(2, module=module, accumulate_grad_batches=2, gradient_clip_val=0.1, plugins=plugins)
    for index in torch.arange(48).split(32) * 2:
        rig.optimizer.step(rig.closure(index))
    assert_same(module.model.state_dict(), rig.model.state_dict(), tol=2e-4 if half else 1e-6)
    assert scaler.get_scale() == (1024 if half else 256)


def test_hooks_get_the_gradient_and_the_loss_and_the_optimizer_the_runs_length():
    class Watch(lightning.Callback):
        def on_before_optimizer_step(self, trainer, module, optimizer):
            weight = module.model[0].weight
            seen.append([weight.detach().clone(), weight.grad.clone()])

        def on_train_batch_end(self, trainer, module, outputs, *_):
            seen[-1] += [outputs["loss"].item(), trainer.optimizers[0].metrics["loss"]]

    module, seen = Accumulating(), []
    trainer, _ = fit(2, module=module, callbacks=[Watch()])
    assert len(seen) == trainer.optimizers[0].total_steps == 6
    before, gradient, reported, loss = seen[-1]
    assert reported == loss
    assert_same(module.model[0].weight.detach(), before - 0.02 * gradient, tol=1e-6)


@pytest.mark.parametrize(("own", "wanted"), [(None, 9), (20, 20)])
def test_a_resume_with_more_epochs_updates_total_steps_unless_the_user_set_them(own, wanted):
    first, second = Accumulating(), Accumulating()
    first.rig.optimizer.total_steps = second.rig.optimizer.total_steps = own
    fit(1, module=first)[0].save_checkpoint("one.ckpt")
    assert fit(3, "one.ckpt", second)[0].optimizers[0].total_steps == wanted
