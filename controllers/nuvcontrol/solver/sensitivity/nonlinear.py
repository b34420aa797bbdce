"""The gradient of a plan on a traced nonlinear plant.

A local optimum has the same KKT matrix as the QP with the linearised plant and the exact Hessian of the
Lagrangian. So that QP is stated as a linear problem for `adjoint`. Its state is the whole stage vector
(x_k, y_k, u_k, any input changes) followed by x_{k-1}. The curvature of f and h is then a sum of squares
about the plan, along its eigenvectors. It is weighted by the costates, which a first solve finds without it.

Reference: Nocedal and Wright, Numerical Optimization, 2nd edition, section 18.1.
"""

from typing import Any, NamedTuple

import numpy as np

from ...arrays import Floats, all_finite
from ...modelling.problem import Problem
from ...modelling.structure import Numbers
from ..data import ProblemData, allocate_arena
from ..expansion import expand
from ..sqp import programs as P
from ..sqp.plant import Plant
from ..sqp.runge_kutta import advance
from ..table import FIELDS, ROW, STEP, A, B
from ..terms import NOTHING_SEEN, allocate_terms, read_terms
from .adjoint import PASS, PLAN, Adjoint, solve_adjoint
from .chain_rule import differentiate_priors

# In continuous time: the step of central differences, in sizes, and the accuracy of the integration.
DIFFERENCE, ACCURACY = 1e-4, 1e-10
LEAST_SIZE = 1e-3  # of a value, below which rounding would swamp a difference


class Derivatives(NamedTuple):
    """Those of f or h at each step. Its *variables* are x and any u, and its *arguments* those and p."""

    jacobian: Floats  # (K, values, arguments)
    hessian: Floats  # (K, variables, arguments): of a weighted sum of the values


class LocalOptimum:
    """One plan, given by its u, x, y and cost, and the `sizes` that SQP has found for a stage vector."""

    def __init__(self, problem: Problem, plant: Plant, plan: tuple[Floats, ...], sizes: Floats) -> None:
        self.problem, self.plant, self.sizes = problem, plant, sizes
        self.u, x, y, self.cost = plan
        self.memory = allocate_terms(problem._structure.layout)
        expand(problem._structure.layout, problem._vector, NOTHING_SEEN, *self.memory)
        self.terms = read_terms(problem._structure, *self.memory)
        plant.set_numbers(problem.system)  # type: ignore[arg-type]

        n, m, outputs, width = x.shape[1], self.u.shape[1], plant.fields.outputs, len(sizes)
        changes = np.diff(self.u, axis=0, prepend=problem.previous_input[None])[:, : width - n - outputs - m]
        self.states = np.hstack([x, y[:, :outputs], self.u, changes, np.vstack([problem.x0, x[:-1]])])
        self.x, self.y, self.inputs, self.changes, self.before = np.split(
            np.arange(width + n), np.cumsum([n, outputs, m, changes.shape[1]])
        )
        self.of_f = np.concatenate([self.before, self.inputs])  # where the variables of f are in a state
        self.of_h = np.concatenate([self.x, self.inputs[: m * plant.fields.feedthrough]])

    def gradient(self, seeds: tuple[Any, ...], mu: float) -> Floats | None:
        """Return the gradient by the problem's vector, or None if the plan is no regular minimum.

        `seeds` are the loss's gradients by u, x, y and the cost.
        """
        by_u, by_x, by_y, by_cost = seeds
        (horizon, size), n = self.states.shape, len(self.x)
        f, h = self._derivatives(np.zeros((horizon, n)), np.zeros((horizon, len(self.y))))
        if not (all_finite(f.jacobian) and all_finite(h.jacobian)):
            return None
        plant, C = self._linear_plant(f.jacobian, h.jacobian), h.jacobian[..., :n]

        def on_x(costates: Floats) -> Floats:
            """x_k acts on y_k at once, and not through the state."""
            return costates[:, self.x] + np.einsum("ki,kij->kj", costates[:, self.y], C)

        by_state, curvature = np.zeros((horizon, size + len(self.inputs))), np.zeros((horizon, size, size))
        stage_cost = abs(self.cost) / horizon or 1.0
        curvature[:, self.inputs, self.inputs] = stage_cost / self.sizes[self.inputs] ** 2
        adjoint = self._adjoint(plant, curvature, by_state, 0.0, 0.0)  # the proximal term holds the plan
        f, h = self._derivatives(on_x(adjoint.costates[PLAN]), adjoint.costates[PLAN][:, self.y])
        if not (adjoint.exists and all_finite(f.hessian) and all_finite(h.hessian)):
            return None

        curvature[:] = 0.0
        for variables, hessian in (self.of_f, f.hessian), (self.of_h, h.hessian):
            curvature[:, variables[:, None], variables] += hessian[..., : len(variables)]
        by_state[:, self.x], by_state[:, self.inputs] = by_x, by_u
        by_state[:, self.y if len(self.y) else self.x] += by_y
        adjoint = self._adjoint(plant, curvature, by_state, by_cost, mu)
        if not adjoint.exists:
            return None

        structure, (_, rows, _, counts) = self.problem._structure, self.memory
        gradient = differentiate_priors(
            structure.layout, self.problem._vector, counts, rows, adjoint, by_cost
        )[0]
        costates, moves = adjoint.costates[PASS], adjoint.stages[PASS]
        by_p = _by_parameters(f, on_x(costates), moves[:, self.of_f])
        by_p += _by_parameters(h, costates[:, self.y], moves[:, self.of_h])
        numbers: Numbers = {
            "x0": adjoint.start[self.x],
            "previous_input": adjoint.start[self.inputs],
            "disturbance": on_x(costates),
            "p": by_p if structure.slices["p"].varies else by_p.sum(axis=0),
        }
        structure.write(gradient, numbers)
        return gradient

    def _linear_plant(self, of_f: Floats, of_h: Floats) -> tuple[Floats, Floats]:
        """Return A and B of each step."""
        (horizon, size), n, m = self.states.shape, len(self.x), len(self.inputs)
        both, given = np.zeros((horizon, size, size + m)), size + np.arange(m)
        both[:, :n, np.concatenate([self.x, given])] = of_f[..., : n + m]
        both[:, self.inputs, given] = both[:, self.before, self.x] = 1.0
        if len(self.changes):
            both[:, self.changes, given], both[:, self.changes, self.inputs] = 1.0, -1.0
        both[:, self.y] = of_h[..., : len(self.of_h)] @ both[:, self.of_h]
        return both[..., :size].copy(), both[..., size:].copy()

    def _adjoint(
        self, plant: tuple[Floats, Floats], curvature: Floats, by_state: Floats, by_cost: float, mu: float
    ) -> Adjoint:
        """Solve on the linear plant, with the problem's terms and then the squares of a curvature."""
        (horizon, size), m, terms = self.states.shape, len(self.inputs), self.terms
        sizes = np.concatenate([self.sizes, self.sizes[self.x]])
        strengths, axes = np.linalg.eigh(curvature * sizes * sizes[:, None])
        steps, which = np.nonzero(abs(strengths) > 1e-14 * abs(strengths).max())
        directions = axes[steps, :, which] / sizes
        rows = np.zeros((size + m + len(terms.rows) + len(steps), size + m))
        own, added = size + m, len(rows) - len(steps)  # where the problem's rows and the squares' begin
        rows[:own] = np.eye(own)
        rows[own:added, : len(self.sizes)], rows[added:, :size] = terms.rows, directions

        table, squares = terms.table.copy(), np.zeros((FIELDS, len(steps)))
        table[ROW] += own
        squares[STEP], squares[ROW], squares[B] = steps, np.arange(added, len(rows)), strengths[steps, which]
        squares[A] = (directions * self.states[steps]).sum(axis=1)
        table = np.hstack([table, squares])

        start = np.zeros(size)
        start[self.x], start[self.inputs] = self.problem.x0, self.problem.previous_input
        earlier = np.vstack([start, self.states[:-1]])
        w = self.states - np.einsum("kij,kj->ki", plant[0], earlier)
        w -= np.einsum("kij,kj->ki", plant[1], self.u)
        arena, no_readout = allocate_arena(horizon, rows, *plant, table), np.zeros((1, 0, 0))
        data = ProblemData(*plant, start, start[self.inputs], w, rows, table, terms.levels, arena, no_readout)
        return solve_adjoint(data, self.u, self.states, by_state, by_cost, mu)

    def _derivatives(self, of_f: Floats, of_h: Floats) -> tuple[Derivatives, Derivatives]:
        """Return those of f and of h, given the weights of their values."""
        plant, (horizon, count) = self.plant, self.plant.parameters.shape
        points = np.hstack([self.states[:, self.of_f], plant.parameters])
        f = _from_trace(plant, 0, points, of_f)
        if plant.fields.dt:
            sizes = self.sizes[np.concatenate([self.x, self.inputs])]
            f = _integrated(plant, points, of_f, sizes, f.jacobian)
        if len(self.y):
            return f, _from_trace(plant, 1, np.hstack([self.states[:, self.of_h], plant.parameters]), of_h)
        n = len(self.x)
        return f, Derivatives(np.zeros((horizon, 0, n + count)), np.zeros((horizon, n, n + count)))


def _by_parameters(derivatives: Derivatives, costates: Floats, moves: Floats) -> Floats:
    """Return the gradient by each step's p, through a function's values and through its slopes."""
    jacobian, hessian = (each[..., moves.shape[1] :] for each in derivatives)
    return np.einsum("ki,kij->kj", costates, jacobian) + np.einsum("ki,kij->kj", moves, hessian)


def _from_trace(plant: Plant, which: int, points: Floats, weights: Floats) -> Derivatives:
    """Return the derivatives of the user's f or h at rows of arguments."""
    trace, (horizon, arguments), size = plant.traces[which], points.shape, weights.shape[1]
    assert trace
    columns, rows = np.hstack([points, weights]).T, (size + trace.variables) * arguments
    both = plant.run_program(trace.sensitivity_program, columns, rows).T.reshape(horizon, -1, arguments)
    return Derivatives(both[:, :size], both[:, size:])


def _integrated(plant: Plant, points: Floats, weights: Floats, sizes: Floats, of_rate: Floats) -> Derivatives:
    """Return the derivatives of a continuous plant's step, by central differences of its sensitivities.

    A parameter's size is what moves some state by its size, in an implicit Euler step on the rate's Jacobian.
    """
    (horizon, arguments), n, variables = points.shape, weights.shape[1], len(sizes)
    magnitudes = abs(points).max(axis=0)
    scaled = plant.fields.dt * np.where(np.isfinite(of_rate), of_rate, 0.0) / sizes[:n, None]
    effects = np.linalg.pinv(np.eye(n) - scaled[..., :n] * sizes[:n]) @ scaled[..., variables:]
    of_parameters = 1 / np.maximum(abs(effects).max(axis=(0, 1)), 1 / np.maximum(magnitudes[variables:], 1.0))
    steps = DIFFERENCE * np.maximum(np.concatenate([sizes, of_parameters]), LEAST_SIZE * magnitudes)
    probes = points[:, None] + np.vstack([np.zeros(arguments), np.diag(steps), -np.diag(steps)])

    columns = probes.reshape(-1, arguments).T.copy()
    results = np.empty((n * (1 + variables), columns.shape[1]))
    plant.sizes[:n], plant.sizes[n + plant.fields.outputs :][: variables - n] = sizes[:n], sizes[n:]
    plant.settings[P.ACCURACY], plant.counts[P.INTEGRATOR_WAIT] = ACCURACY, 0
    advance(plant.address, P.JACOBIAN, columns, columns.shape[1], results)
    results = results.T.reshape(horizon, 1 + 2 * arguments, -1)
    slopes = (results[:, 1 : 1 + arguments] - results[:, 1 + arguments :]) / (2 * steps[:, None])

    by_variables = results[:, 0, n:].reshape(horizon, n, variables)
    jacobian = np.concatenate([by_variables, slopes[:, variables:, :n].swapaxes(1, 2)], axis=2)
    second = slopes[..., n:].reshape(horizon, arguments, n, variables)
    return Derivatives(jacobian, np.einsum("ki,kaiv->kva", weights, second))
