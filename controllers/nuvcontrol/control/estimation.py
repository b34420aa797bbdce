"""State and disturbance estimation: a Kalman filter, which is an extended one for a nonlinear plant.

    x_k = f(x_{k-1}, diag(g) u_k) + w_k + E d + process noise,    y_k = h(x_k, u_k) + sensor noise

It estimates the state x, the gains g of the inputs and the constant disturbances d. Planning with all three
is offset-free MPC. This module sets the filter up, and linearises a nonlinear plant for it. Its steps are in
`solver/robust/estimator.py`, and `disturbances.py` chooses E and the covariances that are not stated.

Reference: Rawlings, Mayne and Diehl, *Model Predictive Control: Theory, Computation, and Design*, 2nd
edition, sections 1.4 and 1.5.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, nonzero_rows, wrong_shape
from ..modelling.nonlinear import NonlinearSystem, System
from ..modelling.problem import Problem
from ..modelling.system import LinearSystem, over_all_states
from ..modelling.uncertainty import Uncertainty
from ..solver.backend.arena import Pinned
from ..solver.robust.estimator import APPLIED, STARTED, Filter, start_from
from ..solver.robust.estimator import TUNING as FILTER_TUNING
from ..solver.robust.outliers import first_histories
from ..solver.sqp.solve import NonlinearSolver
from ..solver.table import KIND, LEVELS, PENALTY, ROW
from ..solver.terms import terms_of
from .angles import unwrapped
from .disturbances import disturbance_model, refuse_undetectable


class Tuning(NamedTuple):
    drift: float = 1e-6  # of their first variance, by which stated gains and disturbances wander in a step
    exact_sensor: float = 0.3  # a sensor with no stated noise has this share of what the process noise does
    least_gain: float = 0.05  # keeps a poor estimate from turning an input off, or round
    # In standard deviations of the estimate of an input's gain:
    gain_lag: float = 1.0  # the error allowed before B is changed, which costs a QP its factorisation
    discrete_gain_lag: float = 0.2  # a search has none to lose, and cannot make small corrections later
    # Near hard bounds, a discrete input is taken to be this much stronger than estimated: too little can be
    # made up by switching on again, but too much cannot be taken back.
    caution: float = 0.8


TUNING = Tuning()
LARGEST_VARIANCE = 1e250


class Estimator:
    """The filter of one run. With `outputs`, they are what is measured, and `problem.x0` is a first guess.

    Attributes:
        pinned: the `Filter`, where compiled code finds it.
        last: a nonlinear plant, and the disturbance of its step to the next measurement.
    """

    def __init__(self, problem: Problem, uncertainty: Uncertainty, outputs: bool) -> None:
        self.pinned = Pinned(_first_filter(problem, uncertainty, outputs))
        self.last = problem.system, problem.disturbance[0]
        self._geared: tuple[System, bytes, System] | None = None

    @property
    def filter(self) -> Filter:
        return self.pinned.fields

    def fits(self, system: System) -> bool:
        """Return whether the filter can go on with a plant: one of the same kind, with as many outputs."""
        f = self.filter
        is_same_kind = isinstance(system, LinearSystem) == isinstance(self.last[0], LinearSystem)
        has_same_outputs = not f.measures_outputs or len(f.reading) == system.n_outputs
        size = len(f.process) + len(f.output_jacobian)
        return is_same_kind and has_same_outputs and size == system.stacked.A.shape[1]

    def lost_outputs(self, least_gap: int) -> list[int]:
        """Return the outputs that have gone unread for so many steps, and are far less certain for it.

        Raises:
            ValueError: the covariance is about to overflow.
        """
        f, n = self.filter, len(self.filter.process)
        if max(f.gaps.tolist()) < least_gap:
            return []
        if f.belief.max() > LARGEST_VARIANCE:
            raise ValueError(
                f"the plant is unstable, and its estimate is lost after {f.gaps.max()} steps without a "
                "reading; call reset()"
            )
        C = f.readout[0, :, :n]
        actual, full = (((C @ each[:n, :n]) * C).sum(axis=1) + f.sensor for each in (f.belief, f.full_belief))
        return np.flatnonzero((f.gaps >= least_gap) & (actual > FILTER_TUNING.lost**2 * full)).tolist()

    def with_gains(self, system: System) -> System:
        """Return a plant with the gains that the planner holds. It is the same object until they move."""
        factors = self.filter.gains[APPLIED]
        if not len(factors):
            return system
        if self._geared is None or self._geared[:2] != (system, factors.tobytes()):
            self._geared = system, factors.tobytes(), system._with_gains(factors.copy())
        return self._geared[2]

    def linearise(
        self, problem: Problem, measured: Floats, u: Floats, solver: NonlinearSolver | None
    ) -> Floats:
        """Give the filter a nonlinear plant's step to this measurement, and return the linearised reading."""
        f, (system, w), n = self.filter, self.last, len(problem.x0)
        mean, first_disturbance, started = f.belief[-1], n + f.gains.shape[1], f.counts[STARTED]
        x = mean[:n] if started or f.measures_outputs else measured
        acting = u * mean[n:first_disturbance] if f.gains.size else u
        plant = solver.linearise(system, x, acting) if solver else system.linearise(x, acting)
        if f.measures_outputs:
            assert isinstance(system, NonlinearSystem)
            ahead = plant.x + w + f.directions @ mean[first_disturbance:] if started else x
            f.readout[0, :, :n] = C = plant.C if started else system.linearise_outputs(x, u)[1]
            measured = C @ ahead + unwrapped(system, ahead, u, measured, C, f.first_variances[:n])
        f.A[0], f.B[0], f.w[0] = plant.A, plant.B, w + plant.x - plant.A @ x - plant.B @ acting
        f.output_jacobian[:] = plant.C[: len(f.output_jacobian)]
        self.last = problem.system, problem.disturbance[0]
        return measured


def _first_filter(problem: Problem, uncertainty: Uncertainty, outputs: bool) -> Filter:
    system, terms = problem.system, terms_of(problem)
    n, m = system.n_states, system.n_inputs
    process, sensor, gain, steady = _sizes(uncertainty, system, outputs)
    process, sensor = process**2, sensor**2
    gain, directions = gain[: m if gain.any() else 0], np.eye(n)[:, steady > 0]
    parameters = np.concatenate([gain**2 / 3, steady[steady > 0] ** 2])  # a gain is uniform in its range
    first_variances, noise = np.append(sensor, parameters), np.append(process, TUNING.drift * parameters)
    trusts_sizes = True
    if outputs:
        plant, deviations = system.linearise(problem.x0, problem.previous_input), np.sqrt(sensor)
        if isinstance(system, LinearSystem) and system.steps is None:
            refuse_undetectable(plant.A, plant.C)
        if not deviations.any():
            deviations = TUNING.exact_sensor * np.sqrt(plant.C**2 @ (process + plant.A**2 @ process))
        model = disturbance_model(plant, deviations, problem.horizon)
        trusts_sizes, sensor = bool(deviations.any()), model.sensor
        directions = np.hstack([directions, model.directions])
        first_variances = np.concatenate([model.first_state, parameters, model.first_disturbance])
        noise = np.concatenate([process + model.state_noise, noise[n:], model.disturbance_noise])

    A, B, readout = system.stacked
    is_discrete, size = len(terms.levels) > 0, len(first_variances)
    on_states = nonzero_rows(terms.rows[:, : A.shape[1]])[terms.table[ROW].astype(int)]
    has_bounds = ((terms.table[PENALTY] == np.inf) & (terms.table[KIND] != LEVELS) & on_states).any()
    lag = TUNING.discrete_gain_lag if is_discrete else TUNING.gain_lag
    readout = readout[:1, :, : n + m] * isinstance(system, LinearSystem)
    first = Filter(
        belief=np.empty((size + 1, size)),
        full_belief=np.empty((size + 1, size)),
        gaps=np.zeros(len(sensor), np.int64),
        directions=np.ascontiguousarray(directions),
        first_variances=first_variances,
        noise=noise,
        process=process,
        sensor=sensor,
        forecast=np.array(uncertainty.forecast, ndmin=1),
        reading=np.zeros(len(sensor)),
        A=A[:1, :n, :n].copy(),
        B=B[:1, :n].copy(),
        w=problem.disturbance[:1].copy(),
        readout=readout if outputs else np.eye(n, n + m)[None],
        output_jacobian=np.zeros((A.shape[1] - n, n)),
        largest=np.zeros(0 if outputs or sensor.all() else n),  # any stated sensor noise hides the rounding
        gains=np.array([np.maximum(1 - 2 * gain, TUNING.least_gain), 1 + 2 * gain, *np.ones((2, len(gain)))]),
        histories=first_histories(len(sensor) * uncertainty.outliers, trusts_sizes),
        counts=np.array([0, FILTER_TUNING.longest_hold, 0], np.int64),
        measures_outputs=outputs,
        trusts_sizes=trusts_sizes,
        gain_lag=0.0 if directions.size else lag,  # d and g stand in for each other, so a lag is an offset
        caution=TUNING.caution * (is_discrete and bool(has_bounds)),
    )
    start_from(first, problem.x0)
    if outputs:
        first.belief[:n, :n] += model.first_rest
    first.full_belief[:] = first.belief
    return first


def check_sizes(uncertainty: Uncertainty | None, system: System) -> None:
    """Refuse sizes that fit the plant neither if its states are measured, nor if its outputs are."""
    if uncertainty is None:
        return
    if not isinstance(uncertainty, Uncertainty):
        raise ValueError(f"uncertainty must be an Uncertainty or None, but is {uncertainty!r}")
    _sizes(uncertainty, system, np.shape(uncertainty.sensor) == (system.n_outputs,))


def _sizes(uncertainty: Uncertainty, system: System, outputs: bool) -> list[Floats]:
    """Return the process noise, the sensor noise, the gain and the disturbance, each as a whole vector."""
    lengths = {"gain": system.n_inputs} | ({"sensor": system.n_outputs} if outputs else {})
    sizes = []
    for name in "process", "sensor", "gain", "disturbance":
        size, length = np.asarray(getattr(uncertainty, name), float), lengths.get(name, system.n_states)
        size = size if name in lengths else over_all_states(system, size)  # the others are for each state
        if size.shape not in ((), (length,)):
            raise wrong_shape(f"uncertainty.{name}", f"() or {(length,)}", size.shape)
        sizes.append(size + np.zeros(length))
    return sizes
