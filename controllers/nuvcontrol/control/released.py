"""Open the controllers in the pickles of earlier releases, whose parts had other classes.

Every class that they name and that is gone is read as a `Stored`: a bag of attributes. `migrate_controller`
then makes a `Loop` from those.
"""

from typing import Any

import numpy as np

from ..modelling.plan import Plan
from ..modelling.priors import Gaussian
from ..modelling.problem import Problem
from ..modelling.uncertainty import Margins, Uncertainty
from ..solver.backend.arena import Pinned
from ..solver.robust import estimator, margins, outliers
from .estimation import Estimator
from .loop import Loop, Progress

__all__ = ["Margins"]  # which an env keeps, to draw them


class Stored:
    """Stands in for an object. Of a named tuple it keeps the `fields`."""

    fields: tuple[Any, ...]

    def __new__(cls, *fields: Any) -> "Stored":
        stored = super().__new__(cls)
        stored.fields = fields
        return stored


Backoff = Compensation = Outlook = OutlierPrior = QuickPath = Terms = Tightening = Tuning = Updated = Stored


class Follower(Loop):
    """A policy's `MPC`, which opens as its loop."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.defer(lambda: _migrate(self, state))


def migrate_controller(state: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes of an `MPC`, given those of the second or third release."""
    loop, problem = object.__new__(Loop), state["problem"]
    loop.defer(lambda: _migrate(loop, state))
    known = {"_positions": {}, "_originals": None, "_warned": state.get("_warned", False)}
    return known | {"problem": problem, "_shape": problem.x0.shape, "_loop": loop}


def _migrate(loop: Loop, state: dict[str, Any]) -> None:
    if "_solver" in state:
        old, compensation, problem = vars(state["_solver"]), state["_compensation"], state["_updated"]
        problem, parameters = old["_pinned"] or (problem, {})
        backoffs = old["_backoff"], old["_warm_start"]
        waits = tuple(wait for each in backoffs for wait in (each.waiting, each.next_wait))
        time = max(state["_time"], old["_plan"] is not None)  # it was not counted unless on a timeline
        progress = Progress(old["last_input"], time, old["_state"], old["_plan"], waits=waits)
    else:
        compensation, (problem, targets) = state["_outlook"], state["_updated"].fields
        priors = {problem.priors[index]: target for index, target in targets.items()}
        parameters = {p: {"mean" if type(p) is Gaussian else "target": new} for p, new in priors.items()}
        progress = Progress(
            state["_applied"], int(state["_latest"] is not None), state["_start"], state["_latest"]
        )
    problem = problem.replace(parameters=parameters)
    settings = state.get("horizon"), state["method"], state["effort"], compensation.uncertainty
    peer = state.get("_policy") or getattr(state.get("_solver"), "policy", None)
    Loop.__init__(loop, problem, *settings, solver=peer and peer._solve)
    resume(loop, problem, progress, compensation)
    loop.set_applied(progress.applied)


def resume(loop: Loop, problem: Problem, progress: Progress, compensation: Any) -> None:
    """Go on from a stored run, with its filter and the scales of its margins."""
    if compensation.estimator is not None:
        loop.estimator = _estimator(vars(compensation.estimator), loop.uncertainty or Uncertainty())
    loop.restore(problem, progress)
    if loop.tightening is not None and progress.time:
        new, old = loop.tightening.fields, vars(vars(compensation).get("_tightening", compensation))
        new.counts[margins.OPEN_LOOP_STEPS] = old.get("_steps", min(new.open_loop, len(new.planned)))
        if "_row_scales" in old and len(old["_row_scales"]) < len(new.scales):
            new.scales[: len(old["_row_scales"]) + 1] = old["_price"], *old["_row_scales"]
            new.counts[[margins.AGE, margins.SCALED_ROWS]] = old["_age"] + 1, len(old["_row_scales"])
        latest = vars(compensation).get("_latest")
        planned = progress.applied[None] if latest is None or latest[1] is None else latest[1]
        new.planned[:] = planned.take(range(len(new.planned)), axis=0, mode="clip")
        new.counts[margins.PLANNED_STEPS] = len(new.planned)
        loop.prepare()  # reads the problem, whose margins can then be told
        scales = new.scales, new.counts
        loop.restore(problem, progress._replace(margins=loop.predict_margins(), scales=scales))


def resume_first_release(loop: Loop, problem: Problem, memory: Any) -> None:
    """Go on from what a policy of the first release remembered. Its filter had every g and d."""
    plan: Plan = memory.plan
    if memory.estimator is not None and loop.uncertainty is not None:
        old, loop.estimator = memory.estimator, Estimator(memory.estimator.last, loop.uncertainty, False)
        f, n, m = loop.estimator.filter, problem.system.n_states, problem.system.n_inputs
        kept = np.concatenate([np.ones(n, bool), np.full(m, f.gains.size > 0), old.doubt[n + m :] > 0])
        f.belief[:] = f.full_belief[:] = np.vstack([old.covariance[kept], old.mean])[:, kept]
        f.counts[estimator.STARTED], f.largest[:] = 1, old.size[: len(f.largest)]
    loop.restore(problem, Progress(plan.u[0], 1, None, plan))


def _estimator(old: dict[str, Any], uncertainty: Uncertainty) -> Estimator:
    new = Estimator(old["last"], uncertainty, old["outputs"])
    names = "belief", "directions", "first_variances", "noise", "sensor"
    arrays: dict[str, Any] = {name: np.array(old[name], float, order="C") for name in names}
    f = new.filter._replace(**arrays)
    f = f._replace(full_belief=f.belief.copy())
    f.counts[:2] = old["started"], old.get("_held_for", f.counts[estimator.HELD_FOR])
    f.largest[:] = old["size"][: len(f.largest)]
    if old.get("_held_gains"):
        f.gains[estimator.HELD] = np.array(old["_held_gains"])[:, 1]
        f.gains[estimator.APPLIED] = old["_factors"]
    if local := old.get("local"):
        f.A[0], f.B[0], f.output_jacobian[:] = local.A, local.B, local.C[: len(f.output_jacobian)]
    if prior := old.get("_outliers"):
        for history, sizes, run in zip(f.histories, prior.sizes, prior.runs, strict=True):
            history[: outliers.SIZES + len(sizes)] = *run, len(sizes), *reversed(sizes)
    new.pinned = Pinned(f)
    return new
