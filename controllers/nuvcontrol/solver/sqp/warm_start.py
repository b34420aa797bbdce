"""What one step of a closed loop hands to the next, and when its warm start is challenged by other starts.

A warm start follows one local optimum, and a push, a new bound or a slow drift may leave a better one
elsewhere. Multistart finds it, but costs many steps' work. So each step saves a share of its own work towards
the next multistart, which runs when it is paid for. After a surprise it runs at once, on credit. Work is
counted in calls of the plant's functions and never in time, so a run can be repeated exactly.
"""

from dataclasses import dataclass
from math import copysign, tau
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Floats
from ...modelling.plan import Plan
from .pricing import Price
from .settings import MULTISTART
from .shooting import Multipliers, Shooting, Trajectory


class WorkBudget(NamedTuple):
    """The work that the steps have set aside for multistart."""

    price: float  # the work of the last multistart
    balance: float = 0.0
    share: float = MULTISTART.first_share
    surprised: bool = False  # since the last multistart
    runs: int = 1  # so far. Each draws other input sequences

    def after_step(self, work: float, surprised: bool) -> "WorkBudget":
        balance = min(self.balance + self.share * work, self.price)
        return WorkBudget(self.price, balance, self.share, self.surprised or surprised, self.runs)

    @property
    def due(self) -> bool:
        return self.balance >= (-self.price if self.surprised else self.price)

    def after_multistart(self, work: float, improved: bool) -> "WorkBudget":
        decayed = max(MULTISTART.decay * self.share, MULTISTART.least_share)
        share = MULTISTART.most_share if improved else decayed
        return WorkBudget(work, max(self.balance - work, -2 * work), share, False, self.runs + 1)


Savings = WorkBudget  # its name in released pickles


class WarmStart(NamedTuple):
    """What a plan remembers for the next solve."""

    trajectory: Trajectory
    sizes: Floats  # as the last multistart found them
    table: Floats  # a copy of the terms
    table_changed: bool  # at that step. A table that changes at every step follows a timeline
    budget: WorkBudget
    cheapest: Price  # of the plans since a fresh controller would last have agreed
    age: int  # steps since the discrete choices were searched
    relaxation_helps: bool  # whether choices made on a linearisation did better than the beam search

    def multipliers(self, problem: Shooting, steps: int) -> Multipliers | None:
        """Return the multipliers some steps later. Those of the terms are only a hint, and stay in place."""
        old = self.trajectory.multipliers
        if old is None or len(old.terms) != problem.table.shape[1]:
            return None
        rows = np.arange(steps, steps + problem.horizon)
        return Multipliers(old.terms, *(part.take(rows, axis=0, mode="clip") for part in old[1:]))


@dataclass(eq=False, slots=True, repr=False)
class LinearisedPlan(Plan):
    """The plan of a nonlinear plant."""

    carried: WarmStart | None = None


class Carried:
    """Stands in for what the plans in released pickles carry, which is not used."""

    def __new__(cls, *_: Any) -> "Carried":
        return super().__new__(cls)


def memory_of(plan: Plan | None, problem: Shooting) -> WarmStart | None:
    """Return what an earlier plan remembers, if that fits the problem."""
    memory = getattr(plan, "carried", None)
    return memory if isinstance(memory, WarmStart) and len(memory.sizes) == problem.width else None


def shift(problem: Shooting, earlier: Plan, steps: int) -> tuple[Floats, Floats, Floats]:
    """Return a plan's states and inputs some steps later, and the error of its prediction for now."""
    rows = np.arange(steps, steps + problem.horizon)
    x, u = (np.asarray(part, float).take(rows, axis=0, mode="clip") for part in (earlier.x, earlier.u))
    error = steps * (problem.x0 - earlier.x[0])
    for i, jump in enumerate(error.tolist()):
        if abs(abs(jump) - tau) < 0.5:  # about a whole turn, so the state is taken for an angle
            x[:, i] += copysign(tau, jump)
            error[i] -= copysign(tau, jump)
    return x, u, error


def has_risen(before: Price, now: Price, share: float = MULTISTART.cost_increase) -> bool:
    return now.cost - before.cost > share * before.cost_size + MULTISTART.jitter * now.sensitivity


def is_at_goal(now: Trajectory) -> bool:
    return now.feasible and now.price.cost_size <= 1e-6 * now.price.sensitivity  # nothing is left to win
