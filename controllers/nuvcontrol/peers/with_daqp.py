"""DAQP, a dual active-set solver, on the dense program in the inputs alone."""

import daqp
import numpy as np

from ..arrays import Floats, Ints
from ..modelling.plan import Plan
from ..modelling.problem import Problem, linear_system
from ..solver.table import PENALTY, ROW, STEP, A, B
from ..solver.terms import terms_of
from .backend import Answer, Backend, successors
from .program import group
from .scoring import condensed, forced_response

ACTIVE, LOWER, EQUALITY, SOFT = 1, 2, 5, 8  # DAQP's flags on a constraint
# A soft constraint also costs distance² / (2 rho_soft). Too much of that moves the optimum, and too little
# makes DAQP cycle. A negative eps_prox is the proximal weight that it adds to a singular Hessian.
SOFTNESS = {
    "softer": {"rho_soft": 1e2, "eps_prox": -1e-6},
    "stiffer": {"rho_soft": 1e6, "eps_prox": -1e-6},
    "usual": {"rho_soft": 1e4, "eps_prox": -1e-4},
}
MAX_ENTRIES = 200_000_000


class Solver(Backend):
    """Each term's z is its free response plus a dense row times u.

    Soft constraints are DAQP's own, with a linear penalty, and it makes proximal iterations by itself if the
    Hessian is singular. A warm start either keeps the last active set and its factorisation, or shifts the
    set by a step and factorises anew. The rows grow with the plant, so an unstable one needs a short horizon.
    The variant "softer" is quick, but with soft constraints may miss the optimal cost by parts in a million.
    """

    variants = ("kept", "shifted", "softer", "stiffer")
    plant: object = None  # what `impulse` was computed for
    cost: object = None  # and `hessian`

    def set_up(self, problem: Problem) -> None:
        if problem.system.steps is not None:
            raise ValueError("daqp is condensed for a plant that does not vary with time; use piqp or osqp")
        table, (n, m) = terms_of(problem).table, linear_system(problem).B.shape
        size = problem.horizon * m
        if size * (table.shape[1] + size) > MAX_ENTRIES:
            raise ValueError(
                f"daqp works on dense matrices, and {size:,} inputs in all are too many; use piqp"
            )
        self.squares, hard, soft, _, self.prices = group(terms_of(problem))
        self._condense(problem)
        self.priced = self._rows(problem, self.prices) if len(self.prices) else None

        # DAQP takes the bounds on the inputs first, as one for each. The other rows follow in order of time.
        steps, rows = table[STEP].astype(np.int64), table[ROW].astype(np.int64)
        simple = np.flatnonzero((rows[hard] >= n) & (rows[hard] < n + m))
        inputs, first = np.unique(steps[hard[simple]] * m + rows[hard[simple]] - n, return_index=True)
        general = np.concatenate([np.delete(hard, simple[first]), soft])
        general = general[np.argsort(steps[general], kind="stable")]
        bounds = size if len(inputs) or not len(general) else 0
        self.sources = np.concatenate([np.full(bounds, -1), general])  # the term behind each constraint
        self.sources[inputs] = hard[simple[first]]
        self.next = np.concatenate([successors(np.arange(bounds) // m), bounds + successors(steps[general])])

        slopes = np.append(table[PENALTY], np.inf)[self.sources]
        equal = np.append(table[A] == table[B], False)[self.sources]
        self.flags = np.where(slopes < np.inf, SOFT, EQUALITY * equal).astype(np.int32)
        self.general, self.rest = general, np.concatenate([self.squares, hard[simple[first]]])
        self.anchors = self._anchors(problem)
        self.matrix, self.moved = self._rows(problem, general), False
        self.slopes = np.where(self.flags == SOFT, slopes, 0.0)
        self.model: daqp.Model | None = None
        self.multipliers: Floats | None = None

    def move(self, problem: Problem) -> None:
        """Swap the matrix alone, if the cost and the bounds on inputs are where they were."""
        if self._anchors(problem) == self.anchors and self.priced is None:
            self.matrix, self.moved = self._rows(problem, self.general), True
        else:
            self.set_up(problem)

    def _anchors(self, problem: Problem) -> tuple[bytes, bytes]:
        terms = terms_of(problem)
        return terms.table[STEP].take(self.rest).tobytes(), terms.rows[self.cost_rows].tobytes()

    def _condense(self, problem: Problem) -> None:
        """Compute the stage vectors' response to the inputs and the Hessian, unless they are still right."""
        system, horizon, terms = linear_system(problem), problem.horizon, terms_of(problem)
        (n, m), width = system.B.shape, terms.rows.shape[1]
        plant = system.A.tobytes(), system.B.tobytes(), horizon, width
        if plant != self.plant:
            impulse = np.zeros((horizon, width, m))  # the longest lag comes first
            now = horizon - 1
            impulse[now, :n], impulse[now, n:] = system.B, np.tile(np.eye(m), ((width - n) // m, 1))
            for lag in range(now, 0, -1):
                impulse[lag - 1, :n] = system.A @ impulse[lag, :n]
            if width > n + m and horizon > 1:
                impulse[now - 1, n + m :] = -np.eye(m)
            self.impulse = impulse.transpose(1, 0, 2).copy()
        squares = terms.table[:, self.squares]
        self.cost_rows = np.unique(squares[ROW]).astype(np.int64)
        cost = plant, squares[[STEP, ROW, B]].tobytes(), terms.rows[self.cost_rows].tobytes()
        if cost != self.cost:
            rows = self._rows(problem, self.squares)
            self.pull = np.ascontiguousarray(rows.T * -squares[B])
            self.hessian = -(self.pull @ rows)
        self.plant, self.cost = plant, cost

    def _rows(self, problem: Problem, chosen: Ints) -> Floats:
        return forced_response(terms_of(problem).table, terms_of(problem).rows, chosen, self.impulse)

    def solve(self, problem: Problem, previous: Plan | None) -> Answer | None:
        means, lower, upper = condensed(problem, self.squares, self.sources)
        f = self.pull.dot(means)
        if self.priced is not None:
            f += terms_of(problem).table[A, self.prices] @ self.priced
        multipliers, self.multipliers = self.multipliers, None
        matrix, self.moved = self.matrix if self.moved else None, False
        if self.model is None:
            self.model = daqp.Model()
            tolerance = self.settings.tolerance
            softness = SOFTNESS.get(self.settings.variant, SOFTNESS["usual"]) if self.slopes.any() else {}
            self.model.settings = {"primal_tol": tolerance, "eta_prox": tolerance, **softness}
            flag, _ = self.model.setup(self.hessian, f, self.matrix, upper, lower, self.flags.copy())
            if flag >= 0 and self.slopes.any():
                self.model.soft_weights(w_l=self.slopes, w_u=self.slopes)
        elif previous is None or multipliers is None:
            flag = self.model.update(None, f, matrix, upper, lower, self.flags.copy())
        elif self.settings.variant == "shifted":
            later = multipliers[self.next]
            active = np.where(self.flags == EQUALITY, 0, ACTIVE * (later != 0) + LOWER * (later < 0))
            flag = self.model.update(None, f, matrix, upper, lower, self.flags | active.astype(np.int32))
        else:
            flag = self.model.update(None, f, matrix, upper, lower)
        if flag >= 0:
            u, _, flag, info = self.model.solve()
        if flag < 0:
            self.model = None  # a failure leaves the workspace in no state to go on from
            return None if previous is None or multipliers is None else self.solve(problem, None)
        self.multipliers = info["lam"]
        return Answer(u.reshape(problem.horizon, -1), None, True, info["iterations"])
