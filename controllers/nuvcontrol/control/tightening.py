"""Set up the margins of a run, and report them. `solver/robust/margins.py` applies them at each step."""

import numpy as np

from ..arrays import Floats, Ints
from ..modelling import layout as L
from ..modelling.problem import Problem
from ..modelling.structure import Structure
from ..modelling.uncertainty import Margins
from ..solver.backend.arena import Pinned
from ..solver.data import ProblemData
from ..solver.loop.state import State
from ..solver.robust import margins as M
from ..solver.robust.estimator import Filter
from ..solver.robust.kalman import predict_covariance
from ..solver.table import FIELDS
from ..solver.terms import terms_of


def first_tightening(state: State, f: Filter, for_filter: bool) -> Pinned:
    """Return the margins for a state. A safety filter has more cautious settings than a controller."""
    tunings = (M.FILTER_CONTINUOUS, M.FILTER_DISCRETE) if for_filter else (M.CONTINUOUS, M.DISCRETE)
    tuning, horizon, m = tunings[len(state.levels) > 0], len(state.w), len(state.u0)
    most_terms = (1 + len(tuning.tiers) + bool(tuning.input_margin)) * state.layout[L.TERMS] + horizon * m
    tightening = M.Tightening(
        tuning.open_loop, np.array(tuning.tiers), tuning.fades, tuning.gain_deviations, tuning.input_margin,
        forecast=f.forecast * tuning.forecast_deviations / tuning.deviations,
        planned=np.zeros((horizon, m)),
        scales=np.ones(1 + len(state.rows)),
        counts=np.array([tuning.rescaling, 0, 1, 1], np.int64),
        terms=np.empty(FIELDS * most_terms),
    )  # fmt: skip
    return Pinned(tightening)


def keep_scales(tightening: M.Tightening, scales: Floats, counts: Ints) -> None:
    """Go on with the scales of earlier margins, if they fit."""
    if scales.shape == tightening.scales.shape and counts[M.OPEN_LOOP_STEPS] <= len(tightening.planned):
        tightening.scales[:], tightening.counts[:] = scales, counts


def rescale_nonlinear(tightening: Pinned, problem: Problem) -> None:
    """Estimate the scales of a problem with a nonlinear plant, if that is due, from its linearisation."""
    if not M.needs_rescaling(tightening.fields, len(terms_of(problem).rows)):
        return
    data, x0, u0 = ProblemData.of(problem), problem.x0, problem.previous_input
    local, n, size = problem.system.linearise(x0, u0), len(x0), data.A.shape[1]
    lift = np.vstack([np.eye(n), local.C])[:size]  # from x to the solver's states: x, and the outputs of an h
    plant, inputs = np.zeros((1, size, size)), np.zeros_like(data.B)
    plant[0, :, :n], inputs[0] = lift @ local.A, lift @ local.B
    inputs[0, n:] += local.D[: size - n]
    w = problem.disturbance + local.x - local.A @ x0 - local.B @ u0
    M.rescale(tightening.address, data._replace(A=plant, B=inputs, x0=lift @ x0, w=w @ lift.T))


def latest_margins(tightening: M.Tightening, f: Filter, state: State, structure: Structure) -> Margins:
    """Return the margins that a bound on each channel would have got in the latest step."""
    n, w = len(state.x0), structure.slices["disturbance"].of(state.seen)
    A, B, C = f.A, f.B, f.output_jacobian if f.output_jacobian.size else np.eye(n)
    if state.layout[L.IS_LINEAR]:
        A, C = state.A, state.readout[..., :n]
        B = structure.slices["B"].of(state.seen).reshape(state.B.shape)  # without the estimated gains
    planned = tightening.planned[: tightening.counts[M.PLANNED_STEPS]]
    steps = tightening.counts[M.OPEN_LOOP_STEPS]
    covariances = predict_covariance(
        f.full_belief, A, B, f.directions, planned, w, f.process, tightening.forecast, steps
    )
    squared = M.CONTINUOUS.deviations**2 * covariances.take(range(len(w)), axis=0, mode="clip")
    on_outputs = ((C @ squared) * C).sum(axis=-1)
    return Margins(np.sqrt(abs(squared.diagonal(axis1=1, axis2=2))), np.sqrt(abs(on_outputs)))
