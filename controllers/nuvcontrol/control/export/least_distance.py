"""Condense a design to the least-distance problem of `nuv_solver.h`, in double precision.

1. Eliminate the states. The variables are the inputs' distances from an LQR's, since an unstable plant's
   open loop would lose all digits.
2. Eliminate the hard equalities on inputs and their changes, which is how moves are blocked.
3. Change variables, so that the Hessian is the identity and the unconstrained optimum is zero.
4. Scale each constraint to a row of unit length, and merge those that are the same.

Each signal is held as a matrix that multiplies (the variables, p).
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from ...arrays import Floats, nonzero_rows
from ...solver.core.scaling import INFINITE_BOUND
from ...solver.table import INTERVAL, KIND, LEVELS, LINEAR, PENALTY, ROW, SQUARE, STEP, A, B
from .design import Design


class Tuning(NamedTuple):
    """Costs are in typical costs of one step, and signals in their sizes."""

    singular: float = 1e-6  # a direction with less curvature gets a proximal term,
    proximal: float = 1e-4  # of this weight,
    linear_proximal: float = 1e-2  # or this one if there are prices or L1 costs, which would push it too far
    relaxed: float = 1e3  # the penalty on the hard constraints on states, when they cannot be kept
    unreachable: float = 1e-9  # a row that the inputs move by less is only checked


TUNING = Tuning()


class Row(NamedTuple):
    """The constraint lower ≤ form @ (v, p) ≤ upper."""

    form: Floats
    lower: float
    upper: float
    penalty: float
    relaxed_penalty: float
    size: float
    scale: float = 1.0  # by which it has been multiplied
    levels: tuple[float, ...] = ()

    def scaled(self, scale: float) -> "Row":
        """Return the same constraint, multiplied by a number."""
        bounds = self.lower * scale, self.upper * scale
        penalties = self.penalty / scale, self.relaxed_penalty / scale
        return Row(self.form * scale, *bounds, *penalties, self.size * scale, scale, self.levels)


class LeastDistance:
    """The QP of a design.

    Args:
        design: the controller.
        sizes: of each entry of a stage vector.
        cost: a plan's typical cost, which becomes 1.

    Attributes:
        inputs: those of all steps, as a form of (v, p) with K m rows.
        rows: the first inputs, the `choices` with levels, the other `constraints`, and those only checked.
        shares: the proximal term's share in the curvature of each of the first variables.
        slopes: the prices of those variables, as forms of p.
    """

    def __init__(self, design: Design, sizes: Floats, cost: float) -> None:
        self.design, table, rows = design, design.table, design.terms.rows
        (horizon, n), m = design.problem.disturbance.shape, len(design.problem.previous_input)
        stages = _stage_vectors(design, sizes)
        forms = np.zeros((table.shape[1], stages.shape[2]))
        for k, stage in enumerate(stages):
            forms[table[STEP] == k] = rows[table[ROW, table[STEP] == k].astype(int)] @ stage
        inputs = stages[:, n : n + m].reshape(horizon * m, -1)
        self.on_inputs = ~nonzero_rows(rows[:, :n])[table[ROW].astype(int)]
        self.term_sizes = (abs(rows) @ sizes)[table[ROW].astype(int)]
        self.term_sizes[self.term_sizes == 0] = 1.0

        change = self._without_equalities(forms, horizon * m)
        metric = inputs @ change / np.tile(sizes[n : n + m], horizon)[:, None] / np.sqrt(horizon)
        change = change @ self._whitening(forms @ change, metric, cost)
        self.variables, self.inputs = change.shape[1] - len(design.first), inputs @ change
        # A size for each entry of (v, p), by which to tell rounding errors in a form.
        self._magnitudes = np.append(np.ones(self.variables), np.maximum(abs(design.first), 1.0))
        first_inputs = [Row(form, -np.inf, np.inf, 0.0, 0.0, 0.0) for form in self.inputs[:m]]
        discrete, continuous, checked = self._constraints(forms @ change, cost)
        self.rows = first_inputs + discrete + continuous + checked
        self.choices, self.constraints = len(discrete), len(discrete) + len(continuous)

    def _without_equalities(self, forms: Floats, count: int) -> Floats:
        """Return the old (variables, p) as a form of new ones, for which the equalities hold if they can."""
        table, (lower, upper) = self.design.table, self.design.fields
        held = (table[KIND] == INTERVAL) & (table[PENALTY] == np.inf) & (lower == upper).all(axis=1)
        held &= self.on_inputs
        change = np.eye(forms.shape[1])
        if not held.any():
            return change
        matrix, sides = forms[held, :count], lower[held] - forms[held, count:]
        lengths = np.linalg.norm(matrix, axis=1, keepdims=True) + 1e-300
        change[:count, count:] = np.linalg.lstsq(matrix / lengths, sides / lengths, rcond=1e-10)[0]
        return np.hstack([change[:, :count] @ null_space(matrix / lengths, 1e-10), change[:, count:]])

    def _whitening(self, forms: Floats, metric: Floats, cost: float) -> Floats:
        """Return the (variables, p) as a form of (v, p). `metric` is what a proximal term would weigh."""
        table, fields = self.design.table, self.design.fields[0]
        n_parameters, squares = fields.shape[1], table[KIND] == SQUARE
        count = forms.shape[1] - n_parameters
        errors = forms[squares] - np.pad(fields[squares], ((0, 0), (count, 0)))
        errors *= np.sqrt(table[B, squares, None] / cost)

        # The QR of the cost and a slight proximal term, and then axes along which both are diagonal.
        both = np.vstack([errors, np.sqrt(TUNING.singular) * metric])
        orthogonal, triangular = np.linalg.qr(both[:, :count])
        axes = np.linalg.solve(triangular, np.linalg.svd(orthogonal[len(errors) :], full_matrices=False)[2].T)
        optimum = -np.linalg.solve(triangular, orthogonal.T @ both[:, count:])
        origin = np.vstack([optimum, np.eye(n_parameters)])
        along = errors[:, :count] @ axes
        curvature, weight = (along**2).sum(axis=0), ((metric[:, :count] @ axes) ** 2).sum(axis=0)
        priced = table[KIND] == LINEAR
        slopes = along.T @ (errors @ origin) + (forms[priced, :count] @ axes).T @ fields[priced] / cost

        weak = np.count_nonzero(curvature < TUNING.singular * weight)  # the SVD has put those first
        has_slopes = priced.any() or ((table[PENALTY] > 0) & (table[PENALTY] < np.inf)).any()
        proximal = (TUNING.linear_proximal if has_slopes else TUNING.proximal) * weight[:weak]
        curvature[:weak] += proximal
        self.shares = proximal / curvature[:weak]
        self.slopes = slopes[:weak] / np.sqrt(curvature[:weak, None])
        origin[:count] -= axes[:, weak:] @ (slopes[weak:] / curvature[weak:, None])
        scaled = np.pad(axes / np.sqrt(curvature), ((0, n_parameters), (0, count == 0)))  # C needs a variable
        return np.hstack([scaled, origin])

    def _constraints(self, forms: Floats, cost: float) -> tuple[list[Row], list[Row], list[Row]]:
        """Return the rows with levels, the other rows that the inputs can move, and the hard ones left."""
        design, table, count = self.design, self.design.table, self.variables
        groups: tuple[dict[tuple[bool, bytes], Row], ...] = {}, {}, {}
        self.first_choices = np.full(len(design.problem.previous_input), -1.0)
        for t in np.lexsort([np.arange(table.shape[1]), table[STEP]]).tolist():
            for row in self._rows_of(t, forms[t], cost):
                length = float(np.linalg.norm(row.form[:count]))
                is_moved = length > TUNING.unreachable * row.size
                row = row.scaled(1 / length if is_moved else 1 / row.size)
                row.form[:count] *= is_moved
                is_soft = bool(row.penalty < np.inf)
                if not (is_moved or row.levels) and (is_soft or self._always_holds(row)):
                    continue
                group = groups[0 if row.levels else 1 if is_moved else 2]
                numbers = np.append(row.form * self._magnitudes, [row.lower, row.upper, *row.levels])
                key = is_soft, (numbers.round(9) + 0.0).tobytes()
                if same := group.get(key):
                    relaxed = row.relaxed_penalty + same.relaxed_penalty
                    row = row._replace(penalty=row.penalty + same.penalty, relaxed_penalty=relaxed)
                group[key] = row
                if row.levels and table[STEP, t] == 0:
                    self.first_choices[int(table[ROW, t]) - len(design.problem.x0)] = list(group).index(key)
        return list(groups[0].values()), list(groups[1].values()), list(groups[2].values())

    def _always_holds(self, row: Row) -> bool:
        varies = abs(row.form * self._magnitudes)[:-1].max() > TUNING.unreachable
        return not varies and row.lower - TUNING.unreachable <= row.form[-1] <= row.upper + TUNING.unreachable

    def _rows_of(self, t: int, form: Floats, cost: float) -> list[Row]:
        """Return a term's constraints. A tunable bound goes into the form, so each side needs its own."""
        table, size = self.design.table, float(self.term_sizes[t])
        if table[KIND, t] == LEVELS:
            levels = np.unique(self.design.terms.levels[int(table[A, t]) :][: int(table[B, t])]).tolist()
            return [Row(form, levels[0], levels[-1], np.inf, np.inf, size, levels=tuple(levels))]
        if table[KIND, t] != INTERVAL or table[PENALTY, t] == 0:
            return []
        penalty = relaxed = table[PENALTY, t] / cost
        if penalty == np.inf and not self.on_inputs[t]:
            relaxed = TUNING.relaxed / size / self.design.problem.horizon
        low, high = self.design.fields[:, t]
        lower = low[-1] if low[-1] > -INFINITE_BOUND else -np.inf
        upper = high[-1] if high[-1] < INFINITE_BOUND else np.inf
        sides = [(low, lower, upper)]
        if (low[:-1] != high[:-1]).any():
            sides = [(low, lower, np.inf), (high, -np.inf, upper)]
        return [
            Row(form - np.pad(tuned[:-1], (self.variables, 1)), least, most, penalty, relaxed, size)
            for tuned, least, most in sides
            if least > -np.inf or most < np.inf
        ]

    def constants(self) -> dict[str, Floats]:
        """Return the arrays that the solver in C needs, by their names there. Matrices are by columns."""
        forms, lower, upper, penalty, relaxed, size, scale, levels = zip(*self.rows, strict=True)
        M, S = np.split(np.array(forms).T, [self.variables])
        constants = {
            "M": M,
            "S": S,
            "bounds": np.array([lower, upper]),
            "penalties": np.array([penalty, relaxed]),
            "sizes": np.array(size),
            "proximal_shares": self.shares,
            "proximal_slopes": self.slopes.T,
            **self._limits(),
        }
        if self.choices:
            chosen = slice(len(self.first_choices), len(self.first_choices) + self.choices)
            constants["levels"] = np.concatenate(levels[chosen])
            constants["level_starts"] = np.cumsum([0.0, *map(len, levels[chosen])])
            constants["level_scales"] = np.array(scale[chosen])
            constants["first_choices"] = self.first_choices
        return constants

    def _limits(self) -> dict[str, Floats]:
        """Return the first inputs' hard limits as forms of p, and each one's input, signed by its side."""
        design, table = self.design, self.design.table
        n, m, limits = len(design.problem.x0), len(design.problem.previous_input), []
        is_hard = (table[KIND] == INTERVAL) & (table[PENALTY] == np.inf)
        for t in np.flatnonzero(is_hard & (table[STEP] == 0) & self.on_inputs):
            row = design.terms.rows[int(table[ROW, t]), n:]
            for side, end in zip((-1, 1), design.fields[:, t], strict=True):
                if np.count_nonzero(row) == 1 and abs(end[-1]) < INFINITE_BOUND:
                    (is_change, j), factor = divmod(int(abs(row).argmax()), m), row.sum()
                    form = end / factor
                    form[design.last_input.start + j] += is_change
                    limits.append((not is_change, side * np.sign(factor) * (j + 1), form))
        limits.sort(key=lambda limit: limit[0])
        forms = np.reshape([form for *_, form in limits], (len(limits), len(design.first)))
        return {"limits": forms.T, "limited_inputs": np.array([which for _, which, _ in limits])}


def _stage_vectors(design: Design, sizes: Floats) -> Floats:
    """Return each step's (x, u, any input changes) as a form of (the variables, p)."""
    plants, gains, _ = design.problem.system.stacked
    (horizon, n), m = design.problem.disturbance.shape, gains.shape[2]
    steps = [(plants[min(k, len(plants) - 1)], gains[min(k, len(gains) - 1)]) for k in range(horizon)]
    on_states, on_inputs = np.diag(sizes[:n] ** -2.0), np.diag(sizes[n : n + m] ** -2.0)
    cost_to_go, feedback = on_states, []
    for plant, gain in reversed(steps):
        feedback.append(np.linalg.solve(on_inputs + gain.T @ cost_to_go @ gain, gain.T @ cost_to_go @ plant))
        closed = plant - gain @ feedback[-1]
        cost_to_go = on_states + feedback[-1].T @ on_inputs @ feedback[-1] + closed.T @ cost_to_go @ closed

    unit, stages = np.eye(horizon * m + len(design.first)), []
    x, last = unit[horizon * m :][:n], unit[horizon * m :][design.last_input]
    for k, (plant, gain) in enumerate(steps):
        u = sizes[n : n + m, None] * unit[k * m : (k + 1) * m] - feedback[-1 - k] @ x
        x = plant @ x + gain @ u + design.disturbance[k] @ unit[horizon * m :]
        stages.append(np.vstack([x, u, u - last])[: len(sizes)])
        last = u
    return np.array(stages)
