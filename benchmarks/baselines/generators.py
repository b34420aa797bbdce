"""Three generators of C code for one regulator. Each writes `void control(const double *x, double *u)`.

A generator returns the sources and the flags that build its code.
"""

import itertools
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from nuvcontrol import MPC, Problem

from .drivers import silenced

Build = tuple[list[Path], list[str]]


def _numbers(problem: Problem) -> tuple[Any, ...]:
    """Return A, B, Q, the terminal weight, R and the input's limit."""
    (effort, limit), (stage, terminal), system = problem.inputs, problem.states, problem.system
    return system.A, system.B, stage.weight, terminal.weight, effort.weight, float(limit.upper)


def _control(folder: Path, suffix: str, head: str, body: str) -> Path:
    file = folder / f"control.{suffix}"
    linkage = 'extern "C" ' * (suffix == "cpp")
    file.write_text(f"{head}\n{linkage}void control(const double *x, double *u) {{\n{body}\n}}\n")
    return file


def ours(problem: Problem, folder: Path) -> Build:
    with silenced():
        MPC(problem).export(folder)
    body = """static mpc_t mpc;
        static int has_begun;
        mpc_real state[MPC_MEASURED], input;
        if (!has_begun) mpc_init(&mpc), has_begun = 1;
        for (int i = 0; i < MPC_MEASURED; i++) state[i] = (mpc_real)x[i];
        mpc_step(&mpc, state, &input);
        *u = input;"""
    return [folder / "mpc.c", _control(folder, "c", '#include "mpc.h"', body)], []


def tinympc_solvers(problem: Problem) -> Iterator[tuple[str, Any]]:
    """Yield TinyMPC with each of its settings.

    It adds ρ to the weights, so it is also tried with that taken off first. Its terminal cost is its own.
    """
    import tinympc

    A, B, Q, _, R, limit = _numbers(problem)
    rhos, tolerances = (0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0), (1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 1e-4)
    for rho, tolerance, less in itertools.product(rhos, tolerances, (0, 1)):
        solver, bounds = tinympc.TinyMPC(), {"u_min": np.array([-limit]), "u_max": np.array([limit])}
        settings = {"abs_pri_tol": tolerance, "abs_dua_tol": tolerance, "max_iter": 1000}
        weights = (each - less * rho * np.eye(len(each)) for each in (Q, R))
        solver.setup(A, B, *weights, problem.horizon + 1, rho=rho, **bounds, **settings)
        yield f"ρ = {rho:g}{', off the weights' * less}, tolerance {tolerance:g}", solver


def tinympc(solver: Any, folder: Path) -> Build:
    """This is what its `codegen` writes, without the Python wrapper that that goes on to build."""
    import tinympc

    with silenced():
        solver._solver.codegen(f"{folder}/", False)
    shutil.copytree(Path(tinympc.__file__).parent / "codegen/codegen_src", folder, dirs_exist_ok=True)
    head = "#include <tinympc/tiny_api.hpp>\n#include <tinympc/tiny_data.hpp>"
    body = """for (int i = 0; i < tiny_solver.work->nx; i++) tiny_solver.work->x(i, 0) = x[i];
        tiny_solve(&tiny_solver);
        *u = tiny_solver.solution->u(0, 0);"""
    sources = ["src/tiny_data.cpp", "tinympc/admm.cpp", "tinympc/tiny_api.cpp", "tinympc/rho_benchmark.cpp"]
    flags = ["-DNDEBUG", "-w", *(f"-I{folder / each}" for each in ("", "include", "include/Eigen"))]
    return [*map(folder.joinpath, sources), _control(folder, "cpp", head, body)], flags


def cvxpygen(problem: Problem, folder: Path) -> Build:
    """Its default solver OSQP, warm-started. The macros TOLERANCE and CHECK_EVERY set that."""
    import cvxpy as cp
    from cvxpygen import cpg

    A, B, Q, P, R, limit = _numbers(problem)
    x, u = cp.Variable((len(A), problem.horizon + 1)), cp.Variable((1, problem.horizon), name="u")
    start, roots = cp.Parameter(len(A), name="x0"), [np.linalg.cholesky(each).T for each in (Q, P, R)]
    cost = sum(cp.sum_squares(root @ z) for root, z in zip(roots, (x[:, 1:-1], x[:, -1], u), strict=True))
    constraints = [x[:, 0] == start, x[:, 1:] == A @ x[:, :-1] + B @ u, u <= limit, u >= -limit]
    with silenced():
        cpg.generate_code(
            cp.Problem(cp.Minimize(cost), constraints), str(folder), solver="OSQP", wrapper=False
        )
    body = f"""cpg_set_solver_eps_abs(TOLERANCE), cpg_set_solver_eps_rel(TOLERANCE);
        cpg_set_solver_check_termination(CHECK_EVERY);
        for (int i = 0; i < {len(A)}; i++) cpg_update_x0(i, x[i]);
        cpg_solve();
        *u = CPG_Result.prim->u[0];"""
    control = _control(folder, "c", '#include "cpg_workspace.h"\n#include "cpg_solve.h"', body)
    code = folder / "c"
    sources = [code / "src/cpg_solve.c", code / "src/cpg_workspace.c", code / "solver_code/workspace.c"]
    includes = "include", "solver_code", "solver_code/inc/public", "solver_code/inc/private"
    flags = ["-w", *(f"-I{code / each}" for each in includes)]
    return [*sources, *code.glob("solver_code/src/*.c"), control], flags
