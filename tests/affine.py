"""An affine classifier, whose worst logits in an L-infinity ball have a closed form."""

import torch
from torch import nn


def problem(examples=600, classes=3, seed=0):
    generator = torch.Generator().manual_seed(seed)
    labels = torch.randint(classes, (examples,), generator=generator)
    model = nn.Linear(5, classes, bias=False).requires_grad_(False)
    model.weight.copy_(2 * torch.eye(classes, 5) + 0.1 * torch.arange(5))
    model.weight[0, 4] = -0.5
    inputs = torch.randn(examples, 5, generator=generator) + 2 * torch.eye(5)[labels]
    return model, inputs, labels


def least_margins(model, inputs, classes, eps):
    """Return how far each example's given class stays above each other class; itself at inf."""
    logits, weight = model(inputs), model.weight
    reach = eps * (weight[classes][:, None] - weight).abs().sum(2)
    margins = logits.gather(1, classes[:, None]) - logits - reach
    return margins.scatter(1, classes[:, None], torch.inf)
