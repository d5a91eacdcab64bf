"""Takes an image processor's normalization over, so that eps and bounds are in pixels."""

from __future__ import annotations

import warnings
from typing import Any

import torch
from torch import Tensor

from .._adversary.perturbation import Perturbation


def adopt_normalization(attack: Perturbation, processor: Any) -> None:
    """Give the attack the processor's mean and std, if its bounds are those of raw pixels.

    Normalized pixels take negative values, so bounds from zero up cannot be meant for them.
    """
    threat, processor = attack.threat_model, getattr(processor, "image_processor", processor)
    timm = getattr(processor, "data_config", {})
    mean = getattr(processor, "image_mean", None) or timm.get("mean")
    std = getattr(processor, "image_std", None) or timm.get("std")
    if threat.normalized or not (mean and std) or getattr(processor, "do_normalize", 1) is False:
        return
    if threat.bounds is None:
        if not (isinstance(threat.eps, Tensor) or threat.relative or threat.idle):
            warnings.warn(
                "The attack has no bounds, so its eps counts in the image processor's normalized "
                "units. For eps in pixels, pass bounds=(0, 1), or mean= and std=. To keep these "
                "units without this warning, pass std=1.",
                RuntimeWarning,
                stacklevel=1,
            )
        return
    low, high = map(torch.as_tensor, threat.bounds)
    if low.min() >= 0:
        rescaled = high.max() > 1 and getattr(processor, "do_rescale", False)  # bounds of (0, 255)
        unit = processor.rescale_factor if rescaled else 1.0
        mean, std = (torch.tensor(v, dtype=torch.float64).view(-1, 1, 1) for v in (mean, std))
        threat.set_normalization(mean / unit, std / unit)
