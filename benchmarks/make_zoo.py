"""Makes the networks of zoo.py. A file that is there already is kept.

    python benchmarks/make_zoo.py                     # trains the Fashion-MNIST networks
    python benchmarks/make_zoo.py --published FOLDER  # converts the MNIST and CIFAR-10 ones

Training gives networks of the same kind as those in the recorded results, not the same weights:
the layers, attacks and radii agree, but the seeds and schedules of those were not kept. Expect
other accuracies, and compare methods on one network. Plain FGSM need not overfit catastrophically
at every seed; the printed accuracies say whether it did.

FOLDER is a checkout of github.com/Verified-Intelligence/alpha-beta-CROWN (BSD 3-clause), at commit
8250d5f. Its CNN-A networks are those of Dathathri et al. (2020).
"""

from __future__ import annotations

import functools
from pathlib import Path

import baselines
import common
import numpy as np
import torch
import torch.nn.functional as F
import trainers
import zoo
from task import Examples, fashion_mnist
from torch import Tensor, nn

from minimax_torch import Perturbation, evaluate

SHAPES = (8, 1, 4, 4), (16, 8, 4, 4), (64, 784), (10, 64)
TEST_IMAGES, PEAK_LR = 500, 5e-3
PUBLISHED = {
    "mnist_a": "sdp/mnist_cnn_a_adv.model",
    "mnist_tiny": "bab_attack/MadryCNN_no_maxpool_tiny.pt",
    "cifar_adv": "sdp/cifar_cnn_a_adv.model",
    "cifar_mix": "sdp/cifar_cnn_a_mix.model",
}
CIFAR_LEVELS = (125.3, 123.0, 113.9), (63.0, 62.1, 66.7)  # their mean and std, out of 255


def fgsm(loss: baselines.Loss, inputs: Tensor, index: Tensor, eps: float) -> Tensor:
    return baselines.ascend(loss, inputs, inputs, eps, [1.0])


def pgd10_l2(loss: baselines.Loss, inputs: Tensor, index: Tensor, eps: float) -> Tensor:
    point = inputs
    for _ in range(10):
        point = point.detach().requires_grad_()
        direction = F.normalize(torch.autograd.grad(loss(point), point)[0], dim=(1, 2, 3))
        change = point.detach() + eps / 4 * direction - inputs
        point = (inputs + change.renorm(2, 0, eps)).clamp(0, 1)
    return point


ATTACKS: dict[str, baselines.Attack] = {
    "fashion_01": baselines.pgd10,
    "fashion_03": baselines.pgd10,
    "fashion_l2": pgd10_l2,
    "fashion_overfit": fgsm,
}


def trained(name: str, examples: Examples, epochs: float, seed: int) -> nn.Module:
    """Train with Adam under a one-cycle schedule, while eps grows over the first third."""
    torch.manual_seed(seed)
    model = zoo.layers_for(SHAPES)
    optimizer = torch.optim.Adam(model.parameters(), PEAK_LR)

    def step(inputs: Tensor, labels: Tensor, index: Tensor) -> None:
        share = min(1.0, 3 * (run.schedule.last_epoch + 1) / len(run.batches))
        loss = functools.partial(loss_of, model, labels)
        worst = ATTACKS[name](loss, inputs, index, share * zoo.ENTRIES[name].eps)
        optimizer.zero_grad()
        loss(worst).backward()
        optimizer.step()

    run = trainers.Run((optimizer, step), examples, epochs, seed)
    run.advance()
    return model


def loss_of(model: nn.Module, labels: Tensor, inputs: Tensor) -> Tensor:
    return F.cross_entropy(model(inputs), labels)


def convert(name: str, checkout: Path) -> None:
    root, data = checkout / "complete_verifier", name.partition("_")[0]
    state = torch.load(root / "models" / PUBLISHED[name], "cpu", weights_only=True)
    images, labels = (np.load(root / f"datasets/sdp/{data}/{part}_sdp.npy") for part in "Xy")
    scaling = (np.array(CIFAR_LEVELS) / 255).tolist() if data == "cifar" else ()
    examples = torch.tensor(images).permute(0, 3, 1, 2), torch.tensor(labels).long()
    zoo.save(name, [*state.get("state_dict", state).values()], *examples, *scaling)


def describe(name: str) -> None:
    model, images, labels, norm, eps = zoo.load(name)
    attack = Perturbation(norm, eps, bounds=(0, 1))
    found = evaluate(model, (images, labels), attack, steps=20, restarts=1, progress=False)
    line = f"{name}: {found.clean_accuracy:.0%} clean, {found.robust_accuracy:.0%} under PGD"
    if ATTACKS.get(name) is fgsm:
        moved = fgsm(functools.partial(loss_of, model, labels), images, labels, eps)
        line += f", {common.percent(model(moved).argmax(1) == labels):.0f}% under FGSM"
    print(line)


def main() -> None:
    options = common.arguments(
        __doc__,
        published={"type": Path, "metavar": "FOLDER"},
        epochs={"type": float, "default": 5},
        seed={"type": int, "default": 0},
    )
    for name in PUBLISHED if options.published else ATTACKS:
        if zoo.path_of(name).exists():
            print(f"kept {zoo.path_of(name)}")
        elif options.published:
            convert(name, options.published)
        else:
            model = trained(name, fashion_mnist("train"), options.epochs, options.seed)
            test = (part[:TEST_IMAGES] for part in fashion_mnist("test"))
            zoo.save(name, [*model.parameters()], *test)
        describe(name)


if __name__ == "__main__":
    main()
