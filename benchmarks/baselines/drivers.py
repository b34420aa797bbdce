"""Each solver's step of a closed loop, written as its own users would, with none of our code in it.

A driver is made for a loop and a setting. It takes (p, x, target) and returns the first input, where p is the
parameter of `qp_form`, x its state, and target is None unless it has changed.
"""

import contextlib
import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from nuvcontrol import MPC, Box, Quadratic
from nuvcontrol.arrays import Floats

from ..problems.closed_loops import Loop
from .qp_form import Program

HUGE = 1e30


class Driver(NamedTuple):
    step: Callable[[Floats, Floats, Floats | None], Floats]
    inputs: Callable[[], Floats]  # all those of the last step, to judge it by; this is not timed
    memory: Any = None  # what must stay alive for it


def nuv(loop: Loop) -> Driver:
    mpc, tracked = MPC(loop.problem), loop.tracked

    def step(p: Floats, x: Floats, target: Floats | None) -> Floats:
        if target is not None:
            mpc.update(tracked, target=target)
        return mpc.step(x)

    return Driver(step, lambda: mpc.plan.u)  # type: ignore[union-attr]


def daqp(loop: Loop, dense: Program, tolerance: float) -> Driver:
    """Condensed. One product gives all the vectors, and the active set and its factorisation stay."""
    import daqp

    m, size = loop.problem.system.n_inputs, len(dense.low)
    shift = np.vstack([np.zeros((size, dense.S.shape[1])), -dense.S])
    upper, lower = shift.copy(), shift.copy()
    upper[:, -1] += np.minimum(np.append(dense.high, dense.upper), HUGE)
    lower[:, -1] += np.maximum(np.append(dense.low, dense.lower), -HUGE)
    matrix = np.vstack([dense.F, upper, lower]) if len(dense.S) else dense.F
    vectors, model, solution = np.zeros(len(matrix)), daqp.Model(), [None]
    f, above, below = vectors[:size], vectors[size : size + len(upper)], vectors[size + len(upper) :]
    model.setup(dense.H.toarray(), f, dense.G.toarray(), upper[:, -1].copy(), lower[:, -1].copy())
    model.settings = {"primal_tol": tolerance}

    def step(p: Floats, x: Floats, target: Floats | None) -> Floats:
        matrix.dot(p, out=vectors)
        model.update(f=f, bupper=above, blower=below)
        solution[0] = v = model.solve()[0]
        return v[:m]

    def step_with_fixed_bounds(p: Floats, x: Floats, target: Floats | None) -> Floats:
        matrix.dot(p, out=vectors)
        model.update(f=f)
        solution[0] = v = model.solve()[0]
        return v[:m]

    return Driver(step if len(dense.S) else step_with_fixed_bounds, lambda: solution[0])


def _inputs_of(loop: Loop, v: Any) -> Floats:
    return np.reshape(v, (loop.problem.horizon, -1))[:, : loop.problem.system.n_inputs]


def osqp(loop: Loop, staged: Program, tolerance: float) -> Driver:
    """Sparse, warm-started, and polished."""
    import osqp

    bounded = np.isfinite(staged.low) | np.isfinite(staged.high)
    rows = sparse.vstack([staged.G, sparse.eye_array(len(bounded), format="csr")[bounded]])
    lower, upper = np.append(staged.lower, staged.low[bounded]), np.append(staged.upper, staged.high[bounded])
    F, S = sparse.csr_array(staged.F), sparse.csr_array(np.pad(staged.S, ((0, bounded.sum()), (0, 0))))
    F, S = (M.toarray() if M.shape[0] * M.shape[1] < 20_000 else M for M in (F, S))
    solver, m, solution = osqp.OSQP(), loop.problem.system.n_inputs, [None]
    settings = {"eps_abs": tolerance, "eps_rel": tolerance, "polishing": True, "check_termination": 5}
    H, q = sparse.csc_matrix(sparse.triu(staged.H)), staged.F[:, -1].copy()
    solver.setup(H, q, sparse.csc_matrix(rows), lower, upper, verbose=False, max_iter=20_000, **settings)

    def step(p: Floats, x: Floats, target: Floats | None) -> Floats:
        moved = S @ p
        solver.update(q=F @ p, l=lower - moved, u=upper - moved)
        solution[0] = v = solver.solve(raise_error=False).x
        return v[:m]

    return Driver(step, lambda: _inputs_of(loop, solution[0]))


def piqp(loop: Loop, staged: Program, tolerance: float) -> Driver:
    """Sparse, with its factorisation for multistage problems. It takes no warm start."""
    import piqp

    count = loop.problem.horizon * loop.problem.system.n_states
    solver, m = piqp.SparseSolver(), loop.problem.system.n_inputs
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = tolerance
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = tolerance
    solver.settings.kkt_solver = piqp.KKTSolver.sparse_multistage
    plant, limits = sparse.csc_matrix(staged.G[:count]), sparse.csc_matrix(staged.G[count:])
    lower, upper, start, rest = (
        staged.lower[count:],
        staged.upper[count:],
        -staged.S[:count],
        staged.S[count:],
    )
    H = sparse.csc_matrix(staged.H)
    solver.setup(H, staged.F[:, -1], plant, start[:, -1], limits, lower, upper, staged.low, staged.high)

    def step(p: Floats, x: Floats, target: Floats | None) -> Floats:
        moved = rest @ p
        solver.update(c=staged.F @ p, b=start @ p, h_l=lower - moved, h_u=upper - moved)
        solver.solve()
        return solver.result.x[:m]

    return Driver(step, lambda: _inputs_of(loop, solver.result.x))


def hpipm(loop: Loop, staged: Program, tolerance: float) -> Driver:
    """CasADi's interface, called through its buffers. It wants v = (x_0, u_1, x_1, …), and no other rows."""
    import casadi

    K, n, m = loop.problem.horizon, loop.problem.system.n_states, loop.problem.system.n_inputs
    if staged.G.shape[0] > K * n or loop.problem.input_changes:
        raise ValueError("only bounds on states and inputs")
    H = casadi.DM(sparse.csc_matrix(sparse.block_diag([sparse.csr_array((n, n)), staged.H])))
    G = casadi.DM(sparse.csc_matrix(sparse.hstack([sparse.csr_array(staged.S[:, :n]), staged.G])))
    sizes = {"N": K, "nx": [n] * (K + 1), "nu": [m] * K + [0], "ng": [0] * (K + 1)}
    limits = {f"res_{name}_max": tolerance for name in "gbdm"} | {"mode": "speed", "iter_max": 50}
    options = sizes | {"hpipm": limits, "error_on_fail": False, "inf": 1e5}
    solver = casadi.conic("qp", "hpipm", {"h": H.sparsity(), "a": G.sparsity()}, options)
    low, high = (np.append(np.zeros(n), bound) for bound in (staged.low, staged.high))
    g, v, drift = np.zeros(len(low)), np.zeros(len(low)), -staged.S[:, -1].copy()
    given = {"h": np.array(H.nonzeros()), "a": np.array(G.nonzeros()), "g": g, "lba": drift, "uba": drift}
    given |= {"lbx": low, "ubx": high}
    buffer, evaluate = solver.buffer()
    arguments = [given.get(name, np.zeros(solver.nnz_in(name))) for name in solver.name_in()]
    for i, array in enumerate(arguments):
        buffer.set_arg(i, memoryview(array))
    others = [np.zeros(solver.nnz_out(i)) for i in range(1, solver.n_out())]
    results = list(enumerate(map(memoryview, [v, *others])))

    def step(p: Floats, x: Floats, target: Floats | None) -> Floats:
        low[:n] = high[:n] = x
        staged.F.dot(p, out=g[n:])
        for i, result in results:  # this solver forgets them at every call
            buffer.set_res(i, result)
        evaluate()
        return v[n : n + m]

    return Driver(step, lambda: _inputs_of(loop, v[n:]), (solver, buffer, arguments))


def tinympc(loop: Loop, tolerance: float, rho: float, less_rho: bool) -> Driver:
    """ADMM on a cached Riccati solution. It adds `rho` to the weights, unless that is first taken off."""
    import tinympc

    problem, system = loop.problem, loop.problem.system
    weights, bounds = [], {}
    for letter, priors, size in (
        ("x", problem.states, system.n_states),
        ("u", problem.inputs, system.n_inputs),
    ):
        weights.append(next(prior.weight for prior in priors if isinstance(prior, Quadratic)))
        box = next(prior for prior in priors if isinstance(prior, Box))
        for side, bound in ("min", box.lower), ("max", box.upper):
            bounds[f"{letter}_{side}"] = np.clip(bound + np.zeros(size), -1e17, 1e17)
    weights = [each - less_rho * rho * np.eye(len(each)) for each in weights]
    solver, solution = tinympc.TinyMPC(), [{}]
    settings = {"abs_pri_tol": tolerance, "abs_dua_tol": tolerance, "max_iter": 2000}
    solver.setup(system.A, system.B, *weights, problem.horizon + 1, rho=rho, **bounds, **settings)

    def step(p: Floats, x: Floats, target: Floats | None) -> Floats:
        if target is not None:
            solver.set_x_ref(target)
        solver.set_x0(x)
        solution[0] = found = solver.solve()
        return found["controls"]

    return Driver(step, lambda: solution[0]["controls_all"])


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """Discard what compiled solvers print."""
    usual = os.dup(1)
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), 1)
    try:
        yield
    finally:
        os.dup2(usual, 1)
        os.close(usual)
