"""Constrained minimax optimization and adversarial training for PyTorch."""

from . import edits, formulations, prox
from ._adversary.edits.edits import Edits
from ._adversary.perturbation import Perturbation
from ._adversary.weights import WeightPerturbation
from ._app.runs.checkpoints import load_model
from ._audit.audit import audit
from ._audit.calibrate import calibrate
from ._certification.certify import Certification, certify
from ._certification.smoothing import Smoothed
from ._evaluation.curve import RobustnessCurve, robustness_curve
from ._evaluation.finetuning import choose_ramp
from ._evaluation.robustness import Evaluation, evaluate
from ._model.indexed import Indexed
from ._monitoring.convergence import plot_convergence
from ._monitoring.monitor import TensorBoardMonitor
from ._muon import Muon
from ._optimizer.optimizer import FALOptimizer
from ._solving.paper.constants import Constants
from ._solving.solve import SolveResult
from ._solving.status import Status

__version__ = "0.4.0"

__all__ = [
    "Certification",
    "Constants",
    "Edits",
    "Evaluation",
    "FALOptimizer",
    "Indexed",
    "Muon",
    "Perturbation",
    "RobustnessCurve",
    "Smoothed",
    "SolveResult",
    "Status",
    "TensorBoardMonitor",
    "WeightPerturbation",
    "audit",
    "calibrate",
    "certify",
    "choose_ramp",
    "edits",
    "evaluate",
    "formulations",
    "load_model",
    "plot_convergence",
    "prox",
    "robustness_curve",
]
