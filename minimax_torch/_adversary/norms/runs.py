"""The form in which a norm states its schedule for `evaluate`'s gradient attack."""

from __future__ import annotations

import math
from typing import Literal, NamedTuple


class Run(NamedTuple):
    """One run of gradient ascent, for each example that has made enough progress."""

    variant: int  # of the loss; for a classifier, the target class's place in a ranking
    steps: int
    start: Literal["clean", "random", "stripes", "worst"] = "clean"
    step_size: float = 1.0  # the first, in radii
    enlarged: float = 1.0  # the first radius, as a multiple of the true one
    progress: float = -math.inf  # the share of the clean logit margin that must be gone
    sparse: bool = False  # whether it takes the region's sparse steps


# Runs that go through the model side by side. With four at most, their state stays small.
Stage = tuple[Run, ...]


class Schedule(NamedTuple):
    """A norm's stages. Without bounds, a first step from "clean" is exact for a linear model."""

    screening: tuple[Stage, ...]  # ranks target classes by their clean logits
    refinement: tuple[Stage, ...]  # ranks them by their progress
    quick: tuple[Stage, ...]
    enlarged: float  # of one run for tasks without a single logit margin


def other_targets(*steps: int) -> tuple[Stage, Stage]:
    """Return runs from the clean input on the second, third, ... target class."""
    runs = tuple(Run(place, count) for place, count in enumerate(steps, 1))
    return runs[:4], runs[4:]


# Tuned under L2. A network trained under L-infinity is flat near its inputs, and under another norm
# only a much larger ball reaches past that.
GENERAL = Schedule(
    screening=(
        (Run(0, 4),),
        (Run(0, 16, "random", 2, 12),),
        *other_targets(3, 2, 1, 1, 1, 1, 1, 1),
    ),
    refinement=(
        (Run(1, 14, "random", 2, 12, 0.2),),
        (Run(0, 20, "random", 1, 6, 0.4),),
        (Run(2, 14, "random", 2, 12, 0.5), Run(0, 15, "worst", 0.5, 1, 0.6)),
        (Run(3, 14, "random", 2, 12, 0.7), Run(1, 20, "random", 1, 3, 0.8)),
        (Run(0, 40, "random", 2, 16, 0.8),),
        (Run(0, 30, "worst", 0.25, 1, 0.9),),
    ),
    quick=((Run(0, 3),), (Run(0, 8, "random", 2, 8),)),
    enlarged=6.0,
)
