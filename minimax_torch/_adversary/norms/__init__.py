"""The norms: for each, one file with its geometry, its storage and its attack schedule."""

from .base import Region
from .l1 import L1Region
from .l2 import L2Region
from .linf import LinfRegion

__all__ = ["NORMS", "Region"]

NORMS: dict[str, type[Region]] = {
    "linf": LinfRegion,
    "l2": L2Region,
    "l1": L1Region,
}
