"""`FALOptimizer`: the public face of the three loops."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT
from torch.utils.hooks import RemovableHandle

from .. import _checks
from .._adversary.edits.edits import Edits
from .._adversary.perturbation import Perturbation
from .._adversary.weights import WeightPerturbation
from .._problem.closure import Closure
from .._problem.constraints import Constraint
from .._problem.game import Game
from .._problem.verdicts import Audit
from .._solving import solve
from .._solving.paper.constants import Constants
from .._solving.recorder import Callback, Observer
from .._tensors import is_sharded
from .._training.runtime.modules import Modules
from .._training.step import Stepper
from . import arguments, frameworks, reports, shards, state


class FALOptimizer(torch.optim.Optimizer):
    """Lu and Mei's first-order augmented Lagrangian method for constrained minimax problems.

    It solves min over x with c(x) <= 0, max over y with d(x, y) <= 0, of f(x, y) + p(x) - q(y).
    Use `step` to train on minibatches, and `solve` to certify a deterministic problem.

    Args:
        params: x, in any form that torch's optimizers take. A group's ``"prox"`` is its p.
        adversary: y. A `Perturbation`; `Edits`; a `WeightPerturbation`; tensors or groups, whose
            ``"prox"`` is their q and whose ``"lr"`` caps their step size; a list with any mix of
            these; or None for plain constrained minimization.
        lr: The learning rate of x in `step`.
        base: An optimizer class, or a partial of one, that takes x's steps in `step`.
        inner_steps: Inner passes per step. By default a `Perturbation` warms up and then takes
            as few as keep it strong, tensors take three, and `Edits` four for each edit.
        proximal_weight: The share of the way back to its anchor that x moves after each step.
            The default is 0.004 against tensors, and else 0. Raise it, to about 0.1, if the
            players circle each other.
        max_grad_norm: Clips x's gradient, the constraints' share included.
        grad_scaler: A ``torch.amp.GradScaler``. `step` scales, unscales and updates it.
        total_steps: The planned number of steps, which schedules the multipliers and the attack's
            warm-up. Like the last two, it is an attribute that may be reassigned.
        random_layers: The modules that run in eval mode during inner passes, beside torch's
            dropout classes. By default these are the layers that draw random numbers in training
            mode only, if their eval mode returns the same kind of output and passes a gradient.

    Examples:
        >>> model = torch.nn.Linear(4, 2)
        >>> attack = Perturbation("linf", eps=0.1, bounds=(0, 1))
        >>> optimizer = FALOptimizer(model.parameters(), attack, lr=3e-3)
        >>> inputs, labels, index = torch.rand(8, 4), torch.arange(8) % 2, torch.arange(8)
        >>> criterion = torch.nn.CrossEntropyLoss()
        >>> optimizer.step(lambda: criterion(model(attack(inputs, index)), labels)).shape
        torch.Size([])
    """

    def __init__(
        self,
        params: ParamsT,
        adversary: Perturbation | Edits | WeightPerturbation | Tensor | Iterable[Any] | None = None,
        *,
        lr: float | Tensor = arguments.DEFAULT_LR,
        base: Callable[..., torch.optim.Optimizer] = torch.optim.Adam,
        inner_steps: int | None = None,
        proximal_weight: float | None = None,
        max_grad_norm: float | None = None,
        grad_scaler: torch.amp.GradScaler | None = None,
        total_steps: int | None = None,
        random_layers: Iterable[torch.nn.Module] | None = None,
    ) -> None:
        lr = arguments.base_lr(base, lr)
        if inner_steps is not None:
            inner_steps = _checks.count("inner_steps", inner_steps)
        if proximal_weight is not None:
            proximal_weight = _checks.positive("proximal_weight", proximal_weight, or_zero=True)
            if proximal_weight >= 1:
                raise ValueError(f"proximal_weight must be below 1, got {proximal_weight!r}")
        super().__init__(params, {"lr": lr})
        base_optimizer = base(self.param_groups, lr=lr)
        self._given = arguments.listed(adversary)
        self._game = Game(base_optimizer.param_groups, arguments.adversaries(self._given))
        arguments.require_distinct(self._game.x, self._game.blocks)
        if inner_steps == 1 and any(block.lr is None for block in self._game.blocks):
            raise ValueError(
                "One inner step cannot measure the adversary's curvature. Give each of its "
                "groups an 'lr', or set inner_steps to 2 or more."
            )
        self._stepper = Stepper(self._game, base_optimizer, inner_steps, proximal_weight)
        self._stepper.modules = Modules(arguments.checked_layers(random_layers))
        self.max_grad_norm, self.grad_scaler = max_grad_norm, grad_scaler
        self.total_steps = total_steps
        # One set of groups, defaults and state serves both, so schedulers act on the base.
        self.param_groups, self.state = base_optimizer.param_groups, base_optimizer.state
        self.defaults = base_optimizer.defaults
        self._solve_hooks: OrderedDict[int, Observer] = OrderedDict()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group to x. It inherits the base optimizer's defaults.

        Args:
            param_group: As for torch's optimizers, with an optional ``"prox"``.
        """
        if isinstance(param_group, dict):
            arguments.checked_prox(param_group.get("prox"))
        if not hasattr(self, "_stepper"):  # torch's constructor calls this method
            return super().add_param_group(param_group)
        self._stepper.base.add_param_group(param_group)
        self._stepper.modules.complete = False
        try:
            arguments.require_distinct(param_group["params"], self._game.blocks)
        except ValueError:
            self.param_groups.pop()
            raise

    def add_constraint(
        self,
        fn: Callable[..., Any],
        *,
        name: str | None = None,
        equality: bool = False,
        per_example: bool = False,
        index: Callable[[], Tensor] | None = None,
        penalty: float | None = None,
    ) -> None:
        """Require ``fn() <= 0`` of x, entry by entry.

        Args:
            fn: Takes no argument, or the closure's outputs. Returns a tensor, or ``(means,
                counts)`` if each entry is a mean over some of the batch's examples. Its value moves
                the multiplier and its gradient moves x. An entry of exactly 0 is an absent group.
            name: Names the constraint in multipliers, metrics and messages.
            equality: Requires ``== 0`` instead.
            per_example: The first dimension runs over the batch, with a multiplier per example.
            index: Returns the batch's example indices, if no `Perturbation` is told them.
            penalty: The penalty in `step` while the multiplier is zero. By default it follows the
                constraint's size.

        Examples:
            >>> x = torch.zeros(3, requires_grad=True)
            >>> FALOptimizer([x]).add_constraint(lambda: x.sum() - 1, name="total", equality=True)
        """
        self._register(fn, name, False, equality, per_example or index is not None, index, penalty)

    def add_adversary_constraint(
        self,
        fn: Callable[..., Any],
        *,
        name: str | None = None,
        equality: bool = False,
        per_example: bool | None = None,
        index: Callable[[], Tensor] | None = None,
        penalty: float | None = None,
    ) -> None:
        """Require ``fn() <= 0`` of the adversary. x feels it too, with the opposite sign.

        Args:
            fn: As for `add_constraint`. It is evaluated in every inner pass.
            name: As for `add_constraint`.
            equality: Requires ``== 0`` instead.
            per_example: By default, true if the first dimension has the length of the batch that
                the `Perturbation` was called with.
            index: As for `add_constraint`.
            penalty: As for `add_constraint`.
        """
        if not self._game.adversaries:
            raise ValueError(
                "This optimizer has no adversary to constrain. Pass one to FALOptimizer, or use "
                "add_constraint to constrain the parameters."
            )
        self._register(fn, name, True, equality, True if index else per_example, index, penalty)

    def _register(
        self,
        fn: Callable[..., Any],
        name: str | None,
        on_adversary: bool,
        equality: bool,
        per_example: bool | None,
        index: Callable[[], Tensor] | None,
        penalty: float | None,
    ) -> None:
        constraints = self._game.constraints
        name = f"constraint_{len(constraints)}" if name is None else name
        if not isinstance(name, str) or not name or any(name == c.name for c in constraints):
            raise ValueError(f"A constraint's name must be a string not yet in use, got {name!r}.")
        if index is not None and not callable(index):
            raise TypeError(
                "index must be a callable, such as `lambda: index`, to follow the batch."
            )
        if penalty is not None:
            penalty = _checks.positive(f"The penalty of constraint {name!r}", penalty)
        constraints.append(
            Constraint(fn, name, on_adversary, equality, per_example, index, penalty)
        )
        self._stepper.modules.complete = False

    def tighten(self, result: Audit) -> None:
        """Make `step` aim at what an audit found, and not at what the training batches show.

        Each constraint is shifted by the difference, and by twice the audit's statistical margin,
        so that a final audit of about as many examples is likely to pass. It acts from the end of
        the next step. Call it about eight times, from a fifth of the run on, and on every rank.

        Args:
            result: What `audit` returned for held-out examples, under the constraints' names.
        """
        if not isinstance(result, Audit):
            raise TypeError(f"tighten takes what audit returned, got {type(result).__name__}.")
        found = {name: self._tightenable(name) for name in result}
        excesses = {name: torch.tensor(result[name].excesses, device="cpu") for name in result}
        for name, constraint in found.items():
            if constraint.multiplier is not None:
                constraint.check_audited(constraint.multiplier, excesses[name])
        for name, constraint in found.items():
            constraint.audited = excesses[name]

    def _tightenable(self, name: str) -> Constraint:
        candidates = {
            constraint.name: constraint
            for constraint in self._game.constraints
            if not (constraint.on_adversary or constraint.equality or constraint.per_example)
        }
        if name not in candidates:
            raise ValueError(
                f"The audit has a bound {name!r}, but the optimizer's bounds on the model are "
                f"{[*candidates]}. Register it with add_constraint(bound, name={name!r})."
            )
        return candidates[name]

    @torch.no_grad()
    def step(  # type: ignore[override]
        self, closure: Closure | Sequence[Closure] | None = None, *, held_out: Closure | None = None
    ) -> Any:
        """Take one minibatch step, starting from zero gradients.

        A non-finite value skips the step with a warning that names its source.

        Args:
            closure: Returns the loss with its graph, or ``(loss, outputs)``; or calls `backward`
                itself, as torch's closures do. It is called several times. A list of closures is a
                batch in equal micro-batches, whose losses are averaged.
            held_out: The same on a batch that is not trained on, without `backward`. Constraints
                on x then take their values from it, so that their bounds carry over to new data,
                and only their gradients from `closure`. Its indices must be its own.

        Returns:
            The detached loss at the point where x's gradient was taken.
        """
        if closure is None and self._only_initializing():
            return self._stepper.base.step()
        closures = list(closure) if isinstance(closure, (list, tuple)) else [closure]
        if not closures or not all(map(callable, closures)):
            raise TypeError(frameworks.NO_CLOSURE)
        if callable(closure):
            frameworks.refuse_outside_accumulation(closure)
        if held_out is not None and not callable(held_out):
            raise TypeError("held_out must be a closure like the first, on a held-out batch.")
        return self._stepper.step(closures, held_out)  # type: ignore[arg-type]

    def _only_initializing(self) -> bool:
        """Say whether torch.distributed.checkpoint steps at lr 0, to create the base's state."""
        still = not any(group["lr"] for group in self.param_groups)
        return still and not self.state and any(map(is_sharded, self._game.x))

    def solve(
        self,
        closure: Closure,
        *,
        tol: float = 1e-6,
        method: str = "adaptive",
        max_evaluations: int = 250_000,
        constants: Constants | None = None,
        progress: bool = False,
        rtol: float = 0.0,
        max_seconds: float | None = None,
        callback: Callback | None = None,
        starts: int = 1,
    ) -> solve.SolveResult:
        """Run a deterministic problem to a KKT point, and leave that point in the parameters.

        If it fails, it warns, and the parameters hold the point with the smallest residuals.

        Args:
            closure: As for `step`.
            tol: The bound on each of the six residuals of the paper's Definition 2.
            method: ``"adaptive"``, or ``"paper"`` for the algorithms as printed.
            max_evaluations: The most calls of the closure, over all starts. If they run out,
                calling again goes on from the same step.
            constants: For ``"paper"``. By default, `estimate_constants` supplies them.
            progress: Shows a progress bar.
            rtol: Raises each tolerance to this share of a size at the start: of the constraints'
                values for feasibility, and of the gradient for the other residuals.
            max_seconds: The most time, by the clock.
            callback: Called at every accepted point, which the parameters then hold, with a row
                like those of ``history``. A true result stops the solve.
            starts: Solves from the given start and ``starts - 1`` others, and leaves the converged
                point of least value. One KKT point may be a poor attack; ``result.starts`` lists
                each start's status and value.

        Examples:
            >>> x = torch.zeros(1, dtype=torch.float64, requires_grad=True)
            >>> optimizer = FALOptimizer([x])
            >>> optimizer.add_constraint(lambda: x - 1)
            >>> optimizer.solve(lambda: (x - 3).square().sum()).converged, round(x.item(), 4)
            (True, 1.0)
        """
        settings = solve.Settings(
            tol, rtol, method, max_evaluations, max_seconds, constants, progress, callback, starts
        )
        self._stepper.proximal_point.offsets.clear()  # the anchor is no use where x is going
        result = solve.solve(self._game, closure, settings, [*self._solve_hooks.values()])
        residuals = {f"residual/{name}": value for name, value in result.kkt.items()}
        self._stepper.latest = {"loss": result.value, **residuals}
        return result

    def certificate(self, closure: Closure) -> dict[str, float]:
        """Return the six KKT residuals at the present point and multipliers, changing nothing.

        Args:
            closure: As for `solve`.
        """
        return solve.certify(self._game, closure)

    def estimate_constants(self, closure: Closure) -> Constants:
        """Estimate, by sampling the domain, what ``solve(method="paper")`` takes as known.

        Args:
            closure: As for `solve`.
        """
        return solve.estimate_constants(self._game, closure)

    def register_gradient_hook(self, hook: Callable[[], object]) -> RemovableHandle:
        """Have `step` call a function between x's gradient and x's update.

        Args:
            hook: Takes no argument. It finds ``.grad`` finite, unscaled and not yet clipped.
        """
        handle = RemovableHandle(self._stepper.gradient_hooks)
        self._stepper.gradient_hooks[handle.id] = hook
        return handle

    def register_solve_hook(self, hook: Observer) -> RemovableHandle:
        """Have `solve` report its progress, as `register_step_post_hook` does for `step`.

        Args:
            hook: Called now and then with the evaluations so far and a dict like `metrics`.
        """
        handle = RemovableHandle(self._solve_hooks)
        self._solve_hooks[handle.id] = hook
        return handle

    @property
    def adversaries(self) -> list[Any]:
        """The `adversary` argument, as a list."""
        return list(self._given)

    @property
    def steps(self) -> int:
        """The number of steps taken so far. Skipped ones do not count."""
        return self._stepper.steps

    @property
    def total_steps(self) -> int | None:
        """The planned number of steps."""
        return self._stepper.total_steps

    @total_steps.setter
    def total_steps(self, value: int | None) -> None:
        self._stepper.total_steps = None if value is None else _checks.count("total_steps", value)

    @property
    def max_grad_norm(self) -> float | None:
        """The norm that x's gradient is clipped to."""
        return self._stepper.max_grad_norm

    @max_grad_norm.setter
    def max_grad_norm(self, value: float | None) -> None:
        checked = None if value is None else _checks.positive("max_grad_norm", value)
        self._stepper.max_grad_norm = checked

    @property
    def grad_scaler(self) -> torch.amp.GradScaler | None:
        """The loss scaler, if there is one and it is enabled."""
        return self._stepper.scaler

    @grad_scaler.setter
    def grad_scaler(self, value: torch.amp.GradScaler | None) -> None:
        self._stepper.scaler = value if value is not None and value.is_enabled() else None

    @property
    def in_inner_pass(self) -> bool:
        """Whether `step` is calling the closure for an adversary's gradient, and not for x's."""
        return self._stepper.modules.in_inner_pass

    @property
    def multipliers(self) -> dict[str, Tensor]:
        """Each constraint's multipliers, by name; a scalar zero until it is first evaluated."""
        zero = self._game.x[0].new_zeros(())
        estimates = {c.name: c.multiplier for c in self._game.constraints}
        return {name: zero if value is None else value for name, value in estimates.items()}

    @property
    def per_example_constraints(self) -> set[str]:
        """The names of the constraints whose multipliers have a row for each example."""
        return {c.name for c in self._game.constraints if c.per_example}

    @property
    def metrics(self) -> dict[str, float]:
        """The latest scalars by name, for any logger. Reading them waits for the device."""
        return reports.metrics(self._stepper)

    def constraint_report(self) -> str:
        """Say, a line each, whether a constraint holds on recent batches, or its violation."""
        return "\n".join(map(reports.describe, self._game.constraints))

    def state_dict(self) -> dict[str, Any]:
        """Return all state, in a form that ``torch.load(weights_only=True)`` accepts."""
        result = super().state_dict()
        for group in result["param_groups"]:
            group.pop("prox", None)
        result["fal"] = state.save(self._stepper)
        return shards.packed(result) if any(map(is_sharded, self._game.x)) else result

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore all state. Register the constraints first; a mismatch changes nothing.

        Args:
            state_dict: What `state_dict` returned, in this release or an earlier one.
        """
        state_dict = shards.unpacked(state_dict)
        own = state.check(self._stepper, state_dict)
        operators = [group.get("prox") for group in self.param_groups]
        super().load_state_dict({**state_dict, "state": state.copied(state_dict["state"])})
        for group, operator in zip(self.param_groups, operators, strict=True):
            if operator is not None:
                group["prox"] = operator
        state.load(self._stepper, own)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "step":
            frameworks.refuse_outside_loss_scaling(value)
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        own = {"_given": self._given, "_game": self._game, "_stepper": self._stepper}
        return {**super().__getstate__(), **own, "_solve_hooks": OrderedDict()}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        # Loading, too, comes through here, with new groups and state that the base must share.
        super().__setstate__(saved)
        self._game.groups = self.param_groups
        self._stepper.base.__setstate__({"state": self.state, "param_groups": self.param_groups})
