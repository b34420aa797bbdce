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


Backoff = Compensation = Outlook = OutlierPrior = QuickPath = Tightening = Tuning = Updated = Stored


class Follower(Loop):
    """A policy's `MPC`, which opens as its loop."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        policy = state.get("_policy") or getattr(state.get("_solver"), "policy", None)  # that of a peer
        loop = migrate_controller(state, policy and policy._solve)["_loop"]
        self.__class__, self.__dict__ = Loop, vars(loop)  # type: ignore[assignment]


def migrate_controller(state: dict[str, Any], solver: Any = None) -> dict[str, Any]:
    """Return the attributes of an `MPC`, given those of the second or third release."""
    if "_solver" in state:
        old, compensation, problem = vars(state["_solver"]), state["_compensation"], state["_updated"]
        problem, parameters = old["_pinned"] or (problem, {})
        waits = [
            getattr(old[name], field)
            for name in ("_backoff", "_warm_start")
            for field in ("waiting", "next_wait")
        ]
        progress = Progress(
            old["last_input"], state["_time"], old["_state"], old["_plan"], waits=tuple(waits)
        )
    else:
        compensation, (problem, targets) = state["_outlook"], state["_updated"].fields
        priors = {problem.priors[index]: target for index, target in targets.items()}
        parameters = {p: {"mean" if type(p) is Gaussian else "target": new} for p, new in priors.items()}
        progress = Progress(
            state["_applied"], int(state["_latest"] is not None), state["_start"], state["_latest"]
        )
    problem = problem.replace(parameters=parameters)
    settings = state.get("horizon"), state["method"], state["effort"], compensation.uncertainty
    loop = Loop(problem, *settings, solver=solver)
    resume(loop, problem, progress, compensation)
    known = {"_positions": {}, "_originals": None, "_warned": state.get("_warned", False)}
    return known | {"problem": state["problem"], "_shape": problem.x0.shape, "_loop": loop}


def resume(loop: Loop, problem: Problem, progress: Progress, compensation: Any) -> None:
    """Go on from a stored run, with its filter and the scales of its margins."""
    if compensation.estimator is not None:
        loop.estimator = _estimator(vars(compensation.estimator), loop.uncertainty or Uncertainty())
    tightening = vars(vars(compensation).get("_tightening", compensation))
    if "_steps" in tightening and "_age" in tightening:
        scales = np.append(tightening.get("_price", 1.0), tightening.get("_row_scales", ()))
        counts = [tightening["_age"] + 1, len(scales) - 1, tightening["_steps"], 1]
        progress = progress._replace(scales=(scales, np.array(counts)))
    loop.restore(problem, progress)
    loop.set_applied(progress.applied)
    if loop._margins and progress.time:  # the margins of the stored step, as far as its filter tells them
        loop.state.seen[:], loop._last_margins = loop.state.parameters, (-1, None)
        loop._margins.fields.counts[margins.OPEN_LOOP_STEPS] = tightening.get("_steps", 1)
        planned = (
            tightening.get("planned") or vars(compensation).get("_latest") or (None, progress.applied[None])
        )
        loop._margins.fields.planned[: len(planned[1])] = planned[1][: len(loop.state.w)]
        loop._margins.fields.counts[margins.PLANNED_STEPS] = min(len(planned[1]), len(loop.state.w))
        A, _, readout = loop.stated.system.stacked
        loop.state.A[:], loop.state.readout[:] = A, readout
        loop._last_margins = progress.time, loop.margins
        loop.state.seen[:] = np.nan


def resume_first_release(loop: Loop, problem: Problem, memory: Any) -> None:
    """Go on from what a policy of the first release remembered. Its filter had every g and d."""
    plan: Plan = memory.plan
    if memory.estimator is not None and loop.uncertainty is not None:
        old, loop.estimator = memory.estimator, Estimator(memory.estimator.last, loop.uncertainty, False)
        f, n, m = loop.estimator.filter, problem.system.n_states, problem.system.n_inputs
        kept = np.concatenate([np.ones(n, bool), np.full(m, f.gains.size > 0), old.doubt[n + m :] > 0])
        f.belief[:] = np.vstack([old.covariance[kept], old.mean])[:, kept]
        f.counts[estimator.STARTED], f.largest[:] = 1, old.size[: len(f.largest)]
    loop.restore(problem, Progress(plan.u[0], 1, None, plan))


def _estimator(old: dict[str, Any], uncertainty: Uncertainty) -> Estimator:
    new = Estimator(old["last"], uncertainty, old["outputs"])
    names = "belief", "directions", "first_variances", "noise", "sensor"
    f = new.filter._replace(**{name: np.array(old[name], float, order="C") for name in names})
    f.counts[:] = old["started"], old.get("_held_for", f.counts[estimator.HELD_FOR])
    f.largest[:] = old["size"][: len(f.largest)]
    if old.get("_held_gains"):
        f.gains[estimator.HELD], f.gains[estimator.APPLIED] = (
            np.array(old["_held_gains"])[:, 1],
            old["_factors"],
        )
    if local := old.get("local"):
        f.A[0], f.B[0], f.output_jacobian[:] = local.A, local.B, local.C[: len(f.output_jacobian)]
    if prior := old.get("_outliers"):
        for history, sizes, run in zip(f.histories, prior.sizes, prior.runs, strict=True):
            history[: outliers.SIZES + len(sizes)] = *run, len(sizes), *reversed(sizes)
    new.pinned = Pinned(f)
    return new
