"""A run's resizing and normalization, as an image processor of transformers.

A pipeline opens every picture as RGB. So a network for grey or BGR pictures gets a first layer that
takes RGB, and one kind of processor serves every model.
"""

from __future__ import annotations

from typing import Any

import torch
from PIL import Image
from torch import Tensor, nn

from ..models import huggingface

PROBE_LEVEL = 200  # of the plain grey picture that checks a processor


def save(library: Any, model: Any, folder: str) -> None:
    """Save a processor that stretches a picture as the run does, then crops and normalizes it."""
    from torchvision import transforms

    mean, std = (values.flatten().expand(3).tolist() for values in (model.mean, model.std))
    images, interpolation = model.example_inputs(1), "bilinear"
    for step in _geometry(model):
        if isinstance(step, transforms.Resize):
            images, interpolation = step(images), step.interpolation.value.removesuffix("-exact")
    stretched, cropped = images.shape[2:], pixel_values(model, model.example_inputs(1)).shape[2:]
    config = model.network.config
    if config.model_type == "timm_wrapper":  # whose processor is described in the model's config
        config.pretrained_cfg |= {"mean": mean, "std": std}
        if not model.architecture["resize"]:
            config.pretrained_cfg |= {"input_size": [3, *cropped], "interpolation": interpolation}
            config.pretrained_cfg |= {"crop_pct": 1.0, "crop_mode": "squash"}
        return
    library.BitImageProcessor(
        size=dict(zip(("height", "width"), stretched, strict=True)),
        crop_size=dict(zip(("height", "width"), cropped, strict=True)),
        resample=Image.Resampling[interpolation.upper()],
        image_mean=mean,
        image_std=std,
    ).save_pretrained(folder)


def for_rgb(model: Any) -> dict[str, Tensor]:
    """Return the weights that change so that the network takes RGB, and tell its config so."""
    network = model.network
    is_grey = huggingface.channels(network) == 1
    is_bgr = any(isinstance(step, huggingface.ToBGR) for step in model.transform)
    convolutions = [name for name, m in network.named_modules() if isinstance(m, nn.Conv2d)]
    if not (is_grey or is_bgr) or not convolutions:
        return {}
    weight = network.get_submodule(convolutions[0]).weight.detach()
    network.config.num_channels = 3
    weight = weight.repeat(1, 3, 1, 1) / 3 if is_grey else weight.flip(1)
    return {f"{convolutions[0]}.weight": weight}


def pixel_values(model: Any, inputs: Tensor) -> Tensor:
    """Return what the processor should make of the model's inputs."""
    normalized = ((inputs - model.mean) / model.std).expand(-1, 3, -1, -1)
    return _geometry(model)(normalized)


def check(library: Any, model: Any, folder: str) -> None:
    """Raise a ValueError unless the saved processor gives the run's size and normalization."""
    picture = Image.new("RGB", model.shape[:0:-1], (PROBE_LEVEL,) * 3)
    processor = library.AutoImageProcessor.from_pretrained(folder)
    found = processor(picture, return_tensors="pt")["pixel_values"]
    wanted = pixel_values(model, torch.full((1, *model.shape), PROBE_LEVEL / 255))
    if found.shape != wanted.shape:
        raise ValueError("its image processor cannot resize as the run does")
    # The middle alone, since a crop may pad the edges.
    row, column = (side // 2 for side in found.shape[2:])
    if not torch.allclose(found[..., row, column], wanted[..., row, column], atol=1e-3):
        raise ValueError("its image processor cannot normalize as the run does")


def _geometry(model: Any) -> nn.Sequential:
    return nn.Sequential(*(s for s in model.transform if not isinstance(s, huggingface.ToBGR)))
