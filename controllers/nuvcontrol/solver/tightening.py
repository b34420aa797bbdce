"""Give a problem's hard constraints margins: soft twins, which can never make it infeasible."""

import numpy as np

from ..arrays import Floats
from ..statement.problem import Problem
from ..statement.system import Linearisation
from .kernels.inspection import term_scales
from .kernels.twins import add_twins
from .kernels.wariness import add_cores, add_reserves
from .model import Model
from .terms import terms_of, with_terms

PRICE = 1.0  # of giving up a whole margin, in the problem's scales


def tightened(
    problem: Problem, margins: Floats, gain_errors: Floats, local: Linearisation | None, *, wary: bool
) -> Problem:
    """Return the problem with the terms of `kernels.twins`, and if `wary` those of `kernels.wariness`.

    A nonlinear plant is taken to be its `local` linearisation.
    """
    model, terms, n = Model.of(problem), terms_of(problem), len(problem.x0)
    rows = np.ascontiguousarray(terms.rows[:, :n])
    if local is not None:
        states = model.A.shape[1]  # the outputs of an h come after the plant's own
        lift = np.vstack([np.eye(n), local.C])[:states]
        A, B = np.zeros((1, states, states)), (lift @ local.B)[None]
        A[0, :, :n], rows = lift @ local.A, terms.rows[:, :states] @ lift
        drift = (
            problem.disturbance + local.x - local.A @ problem.x0 - local.B @ problem.previous_input
        ) @ lift.T
        model = model._replace(A=A, B=B, x0=lift @ problem.x0, w=drift)
    cost_scale, scales = term_scales(model[:])
    price = PRICE * cost_scale
    table = add_twins(terms.table, rows, margins, scales, price, model.A, model.B, gain_errors)
    if wary and len(terms.levels):
        table = add_cores(table, terms.stated, rows, len(margins))
    elif wary:
        table = add_reserves(table, terms.stated, rows, scales, price)
    return with_terms(problem, terms._replace(table=table, margin_price=price))
