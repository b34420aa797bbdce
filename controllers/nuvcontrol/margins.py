"""Keep plans away from hard constraints by as much as the state is uncertain.

Each hard constraint on a state or an output gets a tighter, soft twin. The plan keeps the margin where it can
and gives it up where it must, so a margin never makes a problem infeasible.
"""

import numpy as np

from .arrays import Floats
from .estimation import Estimator
from .problem import Problem
from .solver.kernels.inspection import term_scales
from .solver.model import Model
from .terms import KIND, LEVELS, ROW, SLOPE, STEP, A, B

DEVIATIONS = 4.0  # the margin, in standard deviations of the prediction
WIDEST = 0.45  # but at most this share of the room between two bounds
SLOPE_SCALE = 100.0  # the cost of giving it up, in the problem's scales
OPEN_LOOP = 30  # steps after which feedback is taken to stop the error from growing
GROWTH = 2.0  # or sooner, once an unstable plant has amplified it this much


def with_margins(problem: Problem, estimator: Estimator, inputs: Floats | None) -> Problem:
    """Return the problem with margins for a plan whose inputs are about `inputs`."""
    model = Model.of(problem)
    table, n = model.table, len(problem.x0)
    guarded = (table[SLOPE] == np.inf) & (table[KIND] != LEVELS) & model.on_states()
    if not guarded.any():
        return problem
    radius = np.abs(np.linalg.eigvals(model.A)).max()
    steps = min(problem.horizon, OPEN_LOOP, 1 + int(np.log(GROWTH) / np.log(max(radius, 1 + 1e-9))))
    expected = np.zeros((1, problem.system.n_inputs)) if inputs is None else inputs
    spread = estimator.spread_ahead(expected[np.minimum(np.arange(1, steps + 1), len(expected) - 1)])

    twins = table[:, guarded]
    rows, when = model.rows[twins[ROW].astype(int), :n], np.minimum(twins[STEP].astype(int), steps - 1)
    variance = np.einsum("ti,tij,tj->t", rows, spread[when], rows)
    margin = np.minimum(DEVIATIONS * np.sqrt(np.maximum(variance, 0)), WIDEST * (twins[B] - twins[A]))
    cost_scale, scale = term_scales(model[:])
    twins[A] += margin
    twins[B] -= margin
    twins[SLOPE] = SLOPE_SCALE * cost_scale / scale[guarded]
    return problem._with(
        _terms=problem._terms._replace(table=np.ascontiguousarray(np.hstack([table, twins])))
    )
