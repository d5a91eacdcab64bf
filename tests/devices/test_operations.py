"""A GPU launches operations one by one, and on small models that is what takes the time."""

import torch
import torch.nn.functional as F
from torch.utils._python_dispatch import TorchDispatchMode

from minimax_torch import FALOptimizer, Muon, Perturbation, formulations
from minimax_torch._app.models.builtin import _PreActivationBlock


class Launches(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, op, types, arguments=(), keywords=None):
        self.count += op.namespace == "aten" and not op.is_view and "empty" not in op.name()
        return op(*arguments, **(keywords or {}))


def launches_in_three(step):
    for number in range(3):
        step(number)
    with Launches() as launches:
        for number in range(3):
            step(number)
    return launches.count


def narrow_resnet18():
    layers, width = [torch.nn.Conv2d(3, 16, 3, padding=1)], 16
    for wider in (16, 16, 32, 32, 64, 64, 128, 128):
        layers.append(_PreActivationBlock(width, wider, torch.nn.ReLU))
        width = wider
    model = torch.nn.Sequential(*layers, torch.nn.Flatten(), torch.nn.Linear(width, 10))
    return model.to(memory_format=torch.channels_last)


def test_the_default_recipe_takes_at_most_two_fifths_of_the_operations_of_pgd10():
    model, images, labels = narrow_resnet18(), torch.rand(4, 3, 8, 8), torch.arange(4)
    attack = Perturbation("linf", 0.03, bounds=(0, 1))
    ours = FALOptimizer(model.parameters(), attack, base=Muon)
    adam = torch.optim.Adam(model.parameters(), foreach=True)  # as on a GPU

    def recipe(number):
        options = {"label_smoothing": 0.2, "logit_pairing": 0.0 if number else 4.5}
        ours.step(
            lambda: formulations.robust_loss(model, attack, images, labels, labels, **options)
        )

    def pgd10(number):
        change = torch.zeros_like(images)
        for _ in range(10):
            loss = F.cross_entropy(model((images + change.requires_grad_()).clamp(0, 1)), labels)
            change = (change.detach() + torch.autograd.grad(loss, change)[0].sign()).clamp(
                -0.03, 0.03
            )
        adam.zero_grad()
        F.cross_entropy(model((images + change).clamp(0, 1)), labels).backward()
        adam.step()

    assert 0 < launches_in_three(recipe) <= 0.4 * launches_in_three(pgd10)
