"""The keys of a config, with their defaults and allowed values. docs/configs.md explains them."""

# OmegaConf reads the annotations at run time, so they are not postponed here.
from dataclasses import dataclass, field
from typing import Any

from ..._adversary.norms import NORMS
from .bounds import BOUNDS

FORMAT = 1
PGD_STEPS, PGD_RESTARTS = 40, 2
# What a new run that trains a robust model from scratch takes in place of the defaults below.
RECIPE_LOSS = {"loss.label_smoothing": "0.2", "loss.logit_pairing": "1.5"}
# Pairing is for robust overfitting, which takes many epochs. From the start, it slows learning, and
# at a large eps it teaches the model to mask its gradients.
RECIPE_DELAY = {"loss.pairing_after": "5"}
RECIPE_OPTIMIZER = {"optimizer.base": "muon", "optimizer.lr": "0.01"}


def _key(default: Any, **limits: Any) -> Any:
    """Declare a key; limits are `least`, `above`, `below` and `choices`."""
    return field(default=default, metadata=limits)


@dataclass
class Data:
    name: str = "digits"
    root: str = "data"
    validation: float = _key(0.1, above=0, below=1)
    test: float = _key(0.2, above=0, below=1)
    limit: int | None = _key(None, least=2)
    size: int | None = _key(None, least=1, below=4097)
    layout: str = _key("auto", choices=("auto", "channels_first", "channels_last"))
    scale: float | None = _key(None, above=0)
    crop: int = _key(0, least=0, below=1024)
    flip: bool = False
    workers: int | None = _key(None, least=0, below=257)
    label: str | None = None
    fixed: str | None = None
    drop: str | None = None
    test_file: str | None = None
    header: bool | None = None
    decimal: str | None = _key(None, choices=(".", ","))
    encoding: str | None = None
    sheet: str | None = None
    missing: str | None = None
    numeric: str | None = None
    categorical: str | None = None
    text: str | None = None
    group: str | None = None
    classes: str | None = None


@dataclass
class Model:
    name: str = "mlp"
    activation: str = _key("relu", choices=("relu", "silu", "gelu", "elu", "tanh"))
    weights: str | None = None
    normalize: bool | None = None
    mean: str | None = None
    std: str | None = None


@dataclass
class Attack:
    norm: str = _key("linf", choices=NORMS)
    eps: float = _key(0.1, least=0)
    ramp: str | None = "auto"
    ramp_epochs: float = _key(0.0, least=0)
    concavity: float = _key(0.0, least=0)
    steps: int | None = _key(None, least=1)
    max_bytes: int = _key(2**30, least=0)
    weight_radius: float = _key(0.0, least=0)
    columns: dict[str, Any] | None = None
    max_switches: int | None = _key(None, least=0)
    whole_numbers: bool = True
    typos: int | None = _key(None, least=0, below=101)
    synonyms: str | None = None
    swaps: int = _key(1, least=0, below=101)


@dataclass
class Loss:
    name: str = _key("cross_entropy", choices=("cross_entropy", "trades", "mart", "certified"))
    beta: float | None = _key(None, least=0)
    label_smoothing: float = _key(0.0, least=0, below=1)
    logit_pairing: float = _key(0.0, least=0)
    pairing_after: float = _key(0.0, least=0)
    weight: float | None = _key(None, least=0)


@dataclass
class Optimizer:
    base: str = _key("adam", choices=("adam", "adamw", "sgd", "muon"))
    lr: float = _key(5e-3, above=0)
    weight_decay: float = _key(0.0, least=0)
    max_grad_norm: float | None = _key(None, above=0)


@dataclass
class Constraints:
    clean_error: float | None = _key(None, above=0, below=1)
    class_loss: float | None = _key(None, above=0)
    class_error: float | None = _key(None, above=0, below=1)
    false_positives: float | None = _key(None, above=0, below=1)
    false_negatives: float | None = _key(None, above=0, below=1)
    transport: float | None = _key(None, above=0)
    feature_distance: float | None = _key(None, above=0)
    positive: str | None = None
    held_out: float | None = _key(None, above=0, below=1)
    parity: float | None = _key(None, above=0, below=1)
    equal_opportunity: float | None = _key(None, above=0, below=1)
    drift: float | None = _key(None, above=0)
    confidence: float | None = _key(None, least=0.5, below=1)
    certified: bool = False

    def stated(self) -> dict[str, float]:
        """Return the bounds that are set, by the names of their constraints."""
        bounds = {name: getattr(self, name) for name in BOUNDS}
        return {name: bound for name, bound in bounds.items() if bound is not None}


@dataclass
class ClassWeights:
    enabled: bool = False
    concavity: float = _key(0.1, least=0)
    tol: float = _key(1e-6, above=0)


@dataclass
class Evaluation:
    norm: str | None = _key(None, choices=NORMS)
    eps: float | None = _key(None, least=0)
    steps: int | None = _key(None, least=1)
    restarts: int | None = _key(None, least=1)
    examples: int = _key(2000, least=1)
    autoattack: str = _key("standard", choices=("standard", "apgd", "off"))
    autoattack_examples: int = _key(500, least=1)
    save: bool = False
    curve: bool = True
    certify_seconds: float = _key(60.0, least=0)
    columns: dict[str, Any] | None = None
    max_switches: int | None = _key(None, least=0)
    whole_numbers: bool | None = None
    typos: int | None = _key(None, least=0, below=101)
    synonyms: str | None = None
    swaps: int | None = _key(None, least=0, below=101)

    def pgd(self) -> dict[str, int]:
        """Return the settings of plain PGD if either is set, and else nothing."""
        if self.steps is None and self.restarts is None:
            return {}
        return {"steps": self.steps or PGD_STEPS, "restarts": self.restarts or PGD_RESTARTS}


@dataclass
class Config:
    format: int = _key(FORMAT, least=1)
    out: str | None = None
    resume: bool = False
    seed: int = _key(0, least=0, below=2**32)
    epochs: int = _key(40, least=1, below=10**6)
    batch_size: int = _key(64, least=1)
    device: str = "auto"
    precision: str = _key("float32", choices=("float32", "bfloat16", "float16"))
    compile: bool = False
    cudnn_benchmark: bool = False
    data: Data = field(default_factory=Data)
    model: Model = field(default_factory=Model)
    attack: Attack = field(default_factory=Attack)
    loss: Loss = field(default_factory=Loss)
    optimizer: Optimizer = field(default_factory=Optimizer)
    constraints: Constraints = field(default_factory=Constraints)
    class_weights: ClassWeights = field(default_factory=ClassWeights)
    evaluation: Evaluation = field(default_factory=Evaluation)

    def needs_proofs(self) -> str | None:
        """Return the key that asks for a model with certificates, if one does."""
        if self.loss.name == "certified":
            return "loss.name=certified"
        return "constraints.certified" if self.constraints.certified else None
