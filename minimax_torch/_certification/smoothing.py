"""Randomized smoothing (Cohen, Rosenfeld and Kolter, 2019), with draws that stop early."""

from __future__ import annotations

import math
import statistics
import time
import warnings
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .. import _checks
from .._model.batches import call_with
from .._model.exported import Arguments, forward_parameters
from .._model.layers import embedding_tables
from .._model.modes import eval_mode
from .._model.outputs import logits_of
from .._model.rows import take
from .._statistics import rate_lower, rate_upper
from .methods import OutOfTime

ABSTAIN = -1
FIRST_LOOK = 32  # draws before the first test; their number doubles from one test to the next
DRAWS_WITH_GRADIENT = 8  # of a vote, so that memory does not grow with `samples`
MOST_ROWS, MOST_ENTRIES = 4096, 2**19  # in one call of the model


class Smoothed(nn.Module):
    """A model's majority vote under Gaussian noise, which `certify` proves robust under L2.

    In training mode it returns the model's output for one noisy copy of the inputs. In eval mode
    it returns the logarithms of the classes' shares of `samples` votes, with the gradient of the
    mean softmax. The noise goes to the first floating-point argument, or to the embeddings of
    ``input_ids``.

    Args:
        model: Returns logits, or a dict with them. It must be trained under the noise.
        sigma: The noise's standard deviation, in the units of the model's inputs. A radius of up to
            3.7 sigma can be proved with the default number of draws.
        samples: The votes of one call in eval mode.
        max_draws: The most votes for one example in `certify` and `predict`.
        failure_probability: The chance that one example's certificate or prediction is wrong.

    Examples:
        >>> from minimax_torch import Perturbation, certify
        >>> smoothed, inputs = Smoothed(nn.Identity(), sigma=0.25), torch.tensor([[2.0, 0.0]])
        >>> certify(smoothed, (inputs, torch.tensor([0])), Perturbation("l2", 0.5)).certified
        tensor([True])
    """

    def __init__(
        self,
        model: nn.Module,
        sigma: float,
        *,
        samples: int = 64,
        max_draws: int = 100_000,
        failure_probability: float = 0.001,
    ) -> None:
        super().__init__()
        if not isinstance(model, nn.Module):
            raise TypeError(f"model must be an nn.Module, got {type(model).__name__}.")
        self.model, self.sigma = model, _checks.positive("sigma", sigma)
        self.samples = _checks.count("samples", samples)
        self.max_draws = _checks.count("max_draws", max_draws)
        self.failure_probability = _checks.positive("failure_probability", failure_probability)
        if self.failure_probability >= 0.5:
            raise ValueError(f"failure_probability must be below 0.5, got {failure_probability!r}")
        self.training = getattr(model, "training", False)

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        """Call the model under noise, with its own arguments."""
        arguments, key = self._noisy_argument(args, kwargs)
        if self.training:
            return self._draw(arguments, key)
        votes, soft = [], []
        for number in range(self.samples):
            with torch.set_grad_enabled(torch.is_grad_enabled() and number < DRAWS_WITH_GRADIENT):
                logits = logits_of(self._draw(arguments, key))
            votes.append(F.one_hot(logits.argmax(1), logits.shape[1]))
            if number < DRAWS_WITH_GRADIENT:
                soft.append(logits.log_softmax(1))
        counts = torch.stack(votes).sum(0).to(logits.dtype) + 0.5  # so that no logarithm is -inf
        mean = torch.stack(soft).logsumexp(0)
        return (counts / counts.sum(1, keepdim=True)).log() + (mean - mean.detach())

    def predict(self, *args: Any, **kwargs: Any) -> Tensor:
        """Return each example's class, on the CPU; or -1, to abstain, if no majority shows.

        Args:
            *args: The model's arguments for one batch.
            **kwargs: Likewise.
        """
        with eval_mode(self), torch.no_grad():
            arguments, key = self._noisy_argument(args, kwargs)
            count = len(arguments[key])

            def draw(rows: Tensor) -> Tensor:
                return logits_of(self._draw(take(arguments, rows, count), key)).argmax(1)

            votes = Votes(self, count, logits_of(self._draw(arguments, key)).shape[1])
            votes.count(draw, arguments[key][0].numel())
        return votes.predictions()

    def get_input_embeddings(self) -> nn.Module:
        """Return the model's word embeddings, whose output the attack and the noise act on."""
        tables = embedding_tables(self.model)
        if not tables:
            raise AttributeError("The model has no word embeddings.")
        return tables[0]

    def extra_repr(self) -> str:
        return f"sigma={self.sigma}"

    def _draw(self, arguments: Arguments, key: int | str) -> Any:
        noisy = arguments[key] + self.sigma * torch.randn_like(arguments[key])
        return call_with(self.model, arguments | {key: noisy})

    def _noisy_argument(self, args: Any, kwargs: dict[str, Any]) -> tuple[Arguments, int | str]:
        arguments: Arguments = dict([*enumerate(args), *kwargs.items()])
        names = [parameter.name for parameter in forward_parameters(self.model)]
        ids = 0 if args and names[:1] == ["input_ids"] else "input_ids"
        if arguments.get(ids) is not None:
            # One look-up serves all draws, so that an attack on its output reaches each of them.
            embedded = self.get_input_embeddings()(arguments[ids])
            return arguments | {ids: None, "inputs_embeds": embedded}, "inputs_embeds"
        for key, value in arguments.items():
            if isinstance(value, Tensor) and value.is_floating_point():
                return arguments, key
        raise TypeError(
            "Smoothed adds noise to a floating-point tensor or to the embeddings of `input_ids`, "
            "but was given neither. Divide 8-bit images by 255."
        )


class Votes:
    """A batch's votes, with confidence limits that hold at every one of a fixed list of looks.

    Each look gets an equal share of the failure probability (as in Horvath et al., 2022), so that
    the draws may stop at any of them.
    """

    def __init__(self, smoothed: Smoothed, examples: int, classes: int) -> None:
        self.sigma = smoothed.sigma
        doublings = max(0, math.ceil(math.log2(smoothed.max_draws / FIRST_LOOK)))
        self.looks = [*(FIRST_LOOK * 2**n for n in range(doublings)), smoothed.max_draws]
        self.risk = smoothed.failure_probability / len(self.looks)
        self.counts = torch.zeros(examples, classes, dtype=torch.long, device="cpu")

    def count(
        self,
        draw: Callable[[Tensor], Tensor],
        entries: int,
        labels: Tensor | None = None,
        radii: Tensor | None = None,
        deadline: float = math.inf,
    ) -> None:
        """Draw until each example is decided.

        Args:
            draw: Gives a vote for each of these rows, which repeat.
            entries: The size of one example.
            labels: With `radii`, asks whether the label holds that far. Else the class is sought.
            radii: Of shape (any, examples).
            deadline: On the monotonic clock. Passing it raises `OutOfTime`.
        """
        size = max(1, min(MOST_ROWS, MOST_ENTRIES // entries))
        rows, drawn = torch.arange(len(self.counts), device="cpu"), 0
        for look in self.looks:
            found, total = torch.zeros_like(self.counts), len(rows) * (look - drawn)
            for start in range(0, total, size):
                if time.monotonic() > deadline:
                    raise OutOfTime  # and the votes of a look that is not complete are dropped
                part = rows[torch.arange(start, min(start + size, total), device="cpu") % len(rows)]
                with torch.no_grad():
                    found.index_put_((part, draw(part).cpu()), torch.ones_like(part), True)
            self.counts, drawn = self.counts + found, look
            if labels is None or radii is None:
                undecided = self.predictions() == ABSTAIN
            else:
                undecided = self._undecided(labels, radii)
            rows = rows[undecided[rows]]

    def radii(self, labels: Tensor) -> Tensor:
        """Return how far each label is proved to hold: sigma times the quantile of its share."""
        return self._radii(rate_lower, labels)

    def predictions(self) -> Tensor:
        """Return the leading class, if a binomial test tells it from the runner-up."""
        top = self.counts.topk(2)
        limits = [rate_lower(one, one + two, self.risk / 2) for one, two in top.values.tolist()]
        clear = torch.tensor([limit > 0.5 for limit in limits], device="cpu")
        return top.indices[:, 0].where(clear, ABSTAIN)

    def _undecided(self, labels: Tensor, radii: Tensor) -> Tensor:
        most = self.looks[-1]
        reach = self._radius(rate_lower(most, most, self.risk))
        if (radii >= reach).all():
            warnings.warn(
                f"With sigma {self.sigma:g} and {most} draws, no radius beyond {reach:.3g} can be "
                "proved. Raise sigma or max_draws, or lower eps.",
                RuntimeWarning,
                stacklevel=2,
            )
        possible = self._radii(rate_upper, labels).clamp(max=reach)
        return ((self.radii(labels) <= radii) & (radii < possible)).any(0)

    def _radii(self, limit: Callable[[int, int, float], float], labels: Tensor) -> Tensor:
        own = self.counts.gather(1, labels[:, None])[:, 0]
        pairs = zip(own.tolist(), self.counts.sum(1).tolist(), strict=True)
        found = [self._radius(limit(votes, draws, self.risk)) for votes, draws in pairs]
        return torch.tensor(found, dtype=torch.float64, device="cpu")

    def _radius(self, share: float) -> float:
        if not 0 < share < 1:
            return math.copysign(math.inf, share - 0.5)
        return self.sigma * statistics.NormalDist().inv_cdf(share)
