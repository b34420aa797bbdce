"""The predictive safety filter: apply the input nearest to an agent's from which a feasible plan exists.

`solver/robust/backup_plan.py` states that problem, and has the reference.
"""

from typing import Any

import numpy as np

from ..arrays import Floats
from ..modelling.plan import Plan
from ..modelling.problem import Problem
from ..modelling.uncertainty import Uncertainty
from ..solver.robust.backup_plan import Request
from .loop import Loop, Progress
from .released import resume

SAME = 2e-6  # of an input's size: a smaller correction is the rounding of a float32 action or observation


class Guard:
    """Filters the inputs of one run, step by step.

    Args:
        size: half the range of each input, in which distances are measured.
        options: every input that there is, one a row, if they are discrete.
        uncertainty: what to allow for by an estimate and by margins.
    """

    _stored: dict[str, Any] | None = None  # the run in a pickle of an earlier release

    def __init__(self, size: Floats, options: Floats | None, uncertainty: Uncertainty | None) -> None:
        self.size, self.options, self.uncertainty = size, options, uncertainty
        self.reset()

    def reset(self) -> None:
        self._loop: Loop | None = None
        self._stored = None

    @property
    def plan(self) -> Plan | None:
        """The latest backup plan, which begins with the input that was applied."""
        return self._loop.plan if self._loop else None

    def review(self, problem: Problem, wanted: Floats) -> Floats | None:
        """Return an input to apply in place of `wanted`, or None if that is safe. `x0` is as measured."""
        loop = self._loop = self._loop or self._first_loop(problem)
        assert loop.request is not None
        request = loop.request.fields
        request.wanted[:] = wanted
        if self.options is not None:
            distances = np.square((self.options - wanted) / self.size).sum(axis=1)
            request.options[:] = self.options[distances.argsort(kind="stable")]
        first = loop.follow(problem)
        return first if np.count_nonzero(np.abs(first - wanted) > SAME * self.size) else None

    def set_applied(self, u: Floats) -> None:
        """Say that another input has been applied than `review` took to be."""
        if self._loop is not None:
            self._loop.set_applied(u)

    def _first_loop(self, problem: Problem) -> Loop:
        options = np.zeros((0 if self.options is None else len(self.options), len(self.size)))
        request = Request(np.zeros(len(self.size)), np.array(self.size, float), options)
        loop = Loop(problem, uncertainty=self.uncertainty, request=request)
        if self._stored and (plan := self._stored["plan"]):
            resume(loop, problem, Progress(plan.u[0], 1, None, plan), self._stored["compensation"])
        self._stored = None
        return loop

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_loop" not in state:
            compensation = state.get("compensation") or state["outlook"]
            Guard.__init__(self, state["size"], state["options"], compensation.uncertainty)
            state = {"_stored": {"plan": state["plan"], "compensation": compensation}}
        self.__dict__.update(state)
