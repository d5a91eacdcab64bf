"""Ready-made objectives and constraints for robust classification.

The constraints read the `Outputs` that `robust_loss` returns beside the loss.

Examples:
    >>> import torch
    >>> from minimax_torch import FALOptimizer, Perturbation
    >>> model, attack = torch.nn.Linear(4, 3), Perturbation("linf", 0.1)
    >>> optimizer = FALOptimizer(model.parameters(), attack)
    >>> optimizer.add_constraint(class_loss_bound(1.0), name="class_loss")
    >>> inputs, labels = torch.rand(6, 4), torch.arange(6) % 3
    >>> loss = optimizer.step(lambda: robust_loss(model, attack, inputs, labels))
    >>> optimizer.multipliers["class_loss"].shape
    torch.Size([3])
"""

from ._certified import certified_loss
from ._distances import feature_distance_bound, transport_budget
from ._drift import drift_bound, embedding_loss
from ._errors import class_error_bound, class_loss_bound, clean_error_bound, with_surrogate
from ._gaps import equal_opportunity_bound, parity_bound
from ._losses import class_weighted_loss, mart_loss, robust_loss, trades_loss
from ._outputs import Outputs
from ._rates import false_positive_bound, recall_bound

__all__ = [
    "Outputs",
    "certified_loss",
    "class_error_bound",
    "class_loss_bound",
    "class_weighted_loss",
    "clean_error_bound",
    "drift_bound",
    "embedding_loss",
    "equal_opportunity_bound",
    "false_positive_bound",
    "feature_distance_bound",
    "mart_loss",
    "parity_bound",
    "recall_bound",
    "robust_loss",
    "trades_loss",
    "transport_budget",
    "with_surrogate",
]
