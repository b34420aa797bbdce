"""Differentiable solvers for a batch of bounded regulators, each stated as its own users would.

    minimise Σ_k x_kᵀ diag(q) x_k + u_kᵀ diag(r) u_k   subject to   x_k = A x_{k-1} + B u_k + w,  |u_k| ≤ 1

A layer takes the tensors x0, A, B, w, q and r, with a row for each problem, and returns the inputs.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from nuvcontrol import Box, LinearSystem, Problem, Quadratic
from nuvcontrol.torch import MPCLayer

N, M = 8, 4  # states and inputs
Layer = Callable[..., torch.Tensor]


def regulators(rows: int, seed: int) -> list[torch.Tensor]:
    """Draw plants and starts as in Frey et al., "Differentiable nonlinear model predictive control"."""
    rng = np.random.default_rng(seed)
    A, B = np.eye(N) + 0.2 * rng.normal(size=(rows, N, N)), rng.normal(size=(rows, N, M))
    x0, w = rng.normal(size=(2, rows, N))
    q, r = rng.uniform(0.5, 2, (rows, N)), rng.uniform(0.5, 2, (rows, M))
    return [torch.tensor(each, requires_grad=True) for each in (x0, A, B, w, q, r)]


def problem_of(horizon: int, x0: Any, A: Any, B: Any, w: Any, q: Any, r: Any) -> Problem:
    inputs = [Quadratic(r), Box(-1, 1)]
    return Problem(LinearSystem(A, B), x0, horizon, inputs=inputs, states=Quadratic(q), disturbance=w)


def ours(horizon: int, threads: int | None = None) -> Layer:
    problem = problem_of(horizon, np.zeros(N), np.eye(N), np.ones((N, M)), None, np.ones(N), np.ones(M))
    layer, on_states, on_inputs = MPCLayer(problem, threads=threads), problem.states[0], problem.inputs[0]

    def solve(x0: Any, A: Any, B: Any, w: Any, q: Any, r: Any) -> torch.Tensor:
        weights = {on_states: {"weight": q}, on_inputs: {"weight": r}}
        return layer(x0=x0, A=A, B=B, disturbance=w, parameters=weights).u

    return solve


class Sparse:
    """The sparse QP in the variables (u_1, x_1, u_2, …): its equalities, and then both bounds."""

    def __init__(self, horizon: int) -> None:
        self.horizon, self.size = horizon, horizon * (M + N)
        self.inputs = (np.arange(horizon)[:, None] * (M + N) + np.arange(M)).ravel()
        columns, self.sources = [], []  # of each entry, and where it is in (A, B, −1, 1)
        for k, i in np.ndindex(horizon, N):
            of_a = np.arange(N if k else 0)
            columns.append([*(k * (M + N) - N + of_a), *(k * (M + N) + np.arange(M)), k * (M + N) + M + i])
            self.sources += [*(i * N + of_a), *(N * N + i * M + np.arange(M)), -2]
        columns += [[column] for column in (*self.inputs, *self.inputs)]
        self.sources += [-1] * len(self.inputs) + [-2] * len(self.inputs)
        self.starts, self.columns = np.cumsum([0, *map(len, columns)]), np.concatenate(columns)

    def numbers(self, x0: Any, A: Any, B: Any, w: Any, q: Any, r: Any) -> tuple[torch.Tensor, ...]:
        """Return the Hessian's diagonal, the matrix's entries and the right-hand side."""
        ones = x0.new_ones(len(x0), 1)
        entries = torch.cat([A.flatten(1), B.flatten(1), -ones, ones], dim=1)[:, self.sources]
        first, later = -w - (A @ x0[..., None])[..., 0], -w.repeat(1, self.horizon - 1)
        sides = torch.cat([first, later, ones.repeat(1, 2 * len(self.inputs))], dim=1)
        return 2 * torch.cat([r, q], dim=1).repeat(1, self.horizon), entries, sides


def on_active_set(horizon: int, u: np.ndarray) -> Layer:
    """The reference: a dense solve of the KKT system with the bounds that `u` meets, under autograd."""
    qp = Sparse(horizon)
    rows = np.repeat(np.arange(len(qp.starts) - 1), np.diff(qp.starts))

    def one(diagonal: Any, entries: Any, sides: Any, guess: np.ndarray) -> torch.Tensor:
        kept = np.concatenate([np.ones(horizon * N, bool), guess > 1 - 1e-6, guess < -1 + 1e-6])
        matrix = entries.new_zeros(len(kept), qp.size)
        matrix[rows, qp.columns] = entries
        matrix = matrix[kept]
        kkt = torch.block_diag(diagonal.diag(), matrix.new_zeros(len(matrix), len(matrix)))
        kkt[qp.size :, : qp.size], kkt[: qp.size, qp.size :] = matrix, matrix.T
        found = torch.linalg.solve(kkt, torch.cat([0 * diagonal, sides[kept]]))
        is_optimal = found[qp.inputs].abs().max() < 1 + 1e-8 and (found[qp.size + horizon * N :] >= 0).all()
        return found[qp.inputs].reshape(horizon, M) * (1.0 if is_optimal else np.nan)

    return lambda *values: torch.stack(list(map(one, *qp.numbers(*values), u.reshape(len(u), -1))))


def moreau_layer(horizon: int, rows: int, method: str) -> Layer:
    """`method` is "active_set", or the interior-point method's way of solving its Newton system."""
    import moreau
    from moreau.torch import Solver

    qp = Sparse(horizon)
    cones = moreau.Cones(num_zero_cones=horizon * N, num_nonneg_cones=2 * horizon * M)
    options: Any = {"solver": method}
    if method != "active_set":
        options = {"solver": "ipm", "ipm_settings": moreau.IPMSettings(direct_solve_method=method)}
    pattern = map(torch.tensor, (np.arange(qp.size + 1), np.arange(qp.size), qp.starts, qp.columns))
    settings = moreau.Settings(device="cpu", batch_size=rows, enable_grad=True, **options)
    solver = Solver(qp.size, len(qp.starts) - 1, *pattern, cones, settings)

    def solve(*values: Any) -> torch.Tensor:
        diagonal, entries, sides = qp.numbers(*values)
        solution = solver.solve(diagonal, entries, torch.zeros_like(diagonal), sides)
        return solution.x[:, qp.inputs].reshape(rows, horizon, M)

    return solve


def cvxpy_layer(horizon: int, method: str) -> Layer:
    """`method` is diffcp's solver."""
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    shapes = (N,), (N, N), (N, M), (N,), (N,), (M,)
    x0, A, B, w, root_q, root_r = parameters = [cp.Parameter(shape) for shape in shapes]
    x, u = cp.Variable((horizon + 1, N)), cp.Variable((horizon, M))
    cost = cp.sum_squares(x[1:] @ cp.diag(root_q)) + cp.sum_squares(u @ cp.diag(root_r))
    plant = [x[0] == x0, *(x[k + 1] == A @ x[k] + B @ u[k] + w for k in range(horizon))]
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cost), [*plant, u <= 1, u >= -1]), parameters, [u])
    options = {"solve_method": method}
    return lambda *values: layer(*values[:4], values[4].sqrt(), values[5].sqrt(), solver_args=options)[0]


def pytorch_mpc(horizon: int) -> Layer:
    """Its stages are (x_{k-1}, u_k), so it has one more, whose input does nothing."""
    from mpc import mpc

    lenient = {"exit_unconverged": False, "detach_unconverged": False, "verbose": -1}
    solver = mpc.MPC(N, M, horizon + 1, -1.0, 1.0, lqr_iter=100, eps=1e-6, **lenient)

    def solve(x0: Any, A: Any, B: Any, w: Any, q: Any, r: Any) -> torch.Tensor:
        hessians = torch.diag_embed(2 * torch.cat([q, r], dim=1)).repeat(horizon + 1, 1, 1, 1)
        plant = mpc.LinDx(torch.cat([A, B], dim=2).repeat(horizon, 1, 1, 1), w.repeat(horizon, 1, 1))
        cost = mpc.QuadCost(hessians, torch.zeros_like(hessians[..., 0]))
        return solver(x0, cost, plant)[1][:horizon].transpose(0, 1)

    return solve
