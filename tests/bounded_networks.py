"""Small networks that use every operation that has bounds."""

import itertools

import torch
import torch.nn.functional as F
from torch import nn
from torchvision.transforms import Normalize


def mlp(*widths, activation=nn.ReLU):
    layers = []
    for narrow, wide in itertools.pairwise(widths):
        layers += [nn.Linear(narrow, wide), activation()]
    return nn.Sequential(*layers[:-1])


def batch_norm(kind, channels):
    layer = kind(channels)
    for tensor in (layer.weight, layer.bias, layer.running_mean):
        nn.init.normal_(tensor, std=0.7)
    nn.init.uniform_(layer.running_var, 0.3, 2)
    return layer


class Residual(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("mean", torch.tensor([0.4, 0.6]).view(2, 1, 1))
        self.stem = nn.Conv2d(2, 6, 3, padding=1, padding_mode="reflect")
        self.block = nn.Sequential(
            nn.Conv2d(6, 6, 3, padding="same", groups=2, bias=False),
            batch_norm(nn.BatchNorm2d, 6),
            nn.ReLU(inplace=True),
            nn.Conv2d(6, 6, 3, padding=2, dilation=2),
        )
        self.head = nn.Sequential(nn.Dropout(0.5), nn.Linear(6, 3))

    def forward(self, x):
        x -= self.mean
        x = self.stem(x / 0.25).relu()
        out = self.block(x)
        out += x
        pooled = F.adaptive_avg_pool2d(F.avg_pool2d(out.relu_(), 3, 2, 1), 1)
        return {"logits": self.head(pooled.squeeze())}


class Branches(nn.Module):
    def __init__(self):
        super().__init__()
        self.along, self.across = nn.Conv1d(2, 3, 5, stride=3), nn.Linear(2, 3)
        self.mix = nn.Parameter(torch.randn(9, 3))

    def forward(self, x):
        x = torch.stack(x.flatten(1).clamp(0.05, 0.9).chunk(2, 1), 1)
        along = F.max_pool1d(F.leaky_relu(self.along(F.pad(x, (1, 2), value=0.3)), 0.2), 2)
        across = self.across(x.transpose(1, 2)[:, ::5]).sigmoid()
        parts = along.amax(2), 1 - across.mean(1), across[:, 0] - 2 * along.sum(-1).tanh()
        return (torch.cat(parts, 1) @ self.mix).log_softmax(1)


def pooling():
    return nn.Sequential(
        Normalize([0.4, 0.5], [0.5, 0.7]),
        nn.Conv2d(2, 4, 2),
        nn.MaxPool2d(3, 2, 1, ceil_mode=True),
        nn.ReLU(),
        nn.Conv2d(4, 4, 1),
        nn.Tanh(),
        nn.AdaptiveMaxPool2d(2),
        nn.Flatten(),
        batch_norm(nn.BatchNorm1d, 16),
        nn.Linear(16, 3),
    )


SHAPE = (2, 6, 6)
NETWORKS = {
    "relu": lambda: nn.Sequential(nn.Flatten(), mlp(72, 16, 16, 16, 3)),
    "sigmoid": lambda: nn.Sequential(nn.Flatten(), mlp(72, 8, 8, 3, activation=nn.Sigmoid)),
    "residual": Residual,
    "branches": Branches,
    "pooling": pooling,
}


def logits(model, inputs):
    output = model(inputs.clone())
    return output["logits"] if isinstance(output, dict) else output


def labelled(model, inputs):
    with torch.no_grad():
        return inputs, logits(model.eval(), inputs).argmax(1)
