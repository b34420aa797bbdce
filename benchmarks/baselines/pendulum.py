"""Pendulum-v1 under CasADi's IPOPT and fatrop and under do-mpc, each as its own users would drive it.

All plan 40 steps of the env's physics under the env's own costs, and start from their last plan.
"""

import contextlib
import tempfile
import warnings
from math import atan2, pi, tau
from typing import Any

import casadi as ca
import numpy as np

HORIZON, DT, TORQUE = 40, 0.05, 2.0
TOLERANCE = 1e-4  # looser than their defaults, since a closed loop needs no more
IPOPT = {
    "ipopt.print_level": 0,
    "ipopt.sb": "yes",
    "ipopt.tol": TOLERANCE,
    "ipopt.max_iter": 100,
    "ipopt.warm_start_init_point": "yes",
    "ipopt.mu_init": 1e-4,
    "print_time": False,
}
FATROP = {
    "structure_detection": "auto",
    "equality": [True] * 2 * (HORIZON + 1),
    "fatrop": {"print_level": 0, "tol": TOLERANCE, "mu_init": 1e-4, "max_iter": 100},
    "print_time": False,
}
GENERATED = {  # C code for the functions and their derivatives, which needs a compiler
    "jit": True,
    "compiler": "shell",
    "jit_cleanup": False,
    "jit_options": {"flags": ["-O3", "-march=native"], "cleanup": False},
}


def swing(x: Any, u: Any) -> Any:
    rate = x[1] + DT * (15 * ca.sin(x[0]) + 3 * u)
    return ca.vertcat(x[0] + DT * rate, rate)


def state_cost(x: Any, smooth: bool) -> Any:
    """The env's cost has a kink at the bottom, which a Newton method may dislike: 2 − 2 cos has none."""
    tilt = 2 - 2 * ca.cos(x[0]) if smooth else (x[0] - tau * ca.floor((x[0] + pi) / tau)) ** 2
    return tilt + 0.1 * x[1] ** 2


def unwrapped(obs: Any, near: float) -> tuple[float, float]:
    cos, sin, rate = obs.tolist()
    angle = atan2(sin, cos)
    return angle + tau * round((near - angle) / tau), rate


class Casadi:
    """Multiple shooting, in the order (x_0, u_1, x_1, …) that fatrop needs, called through buffers."""

    def __init__(self, solver: str, smooth: bool, generated: bool = False) -> None:
        v, start = ca.SX.sym("v", 3 * HORIZON + 2), ca.SX.sym("start", 2)
        cost, gaps = 0, []
        for k in range(HORIZON):
            x, u, following = v[3 * k : 3 * k + 2], v[3 * k + 2], v[3 * k + 3 : 3 * k + 5]
            cost += state_cost(following, smooth) + 0.001 * u**2
            gaps += [following - swing(x, u)] + [x - start] * (k == 0)
        program = {"x": v, "p": start, "f": cost, "g": ca.vcat(gaps)}
        options = (IPOPT if solver == "ipopt" else FATROP) | (GENERATED if generated else {})
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # for the C files
            self.solver = ca.nlpsol(solver, solver, program, options)
        upper, zeros = np.resize([np.inf, np.inf, TORQUE], v.numel()), np.zeros(2 * HORIZON + 2)
        self.given = {"x0": 0 * np.ones(v.numel()), "p": np.zeros(2), "lbx": -upper, "ubx": upper}
        self.given |= {"lbg": zeros, "ubg": zeros, "lam_x0": np.zeros(v.numel()), "lam_g0": zeros.copy()}
        self.found = {"x": np.zeros(v.numel()), "lam_x": np.zeros(v.numel()), "lam_g": zeros.copy()}
        self.buffer, self.call = self.solver.buffer()
        for name, array in self.given.items():
            self.buffer.set_arg(self.solver.index_in(name), memoryview(array))
        for name, array in self.found.items():
            self.buffer.set_res(self.solver.index_out(name), memoryview(array))
        self.reset()

    def reset(self) -> None:
        self.fresh = True

    def __call__(self, obs: Any) -> Any:
        given, found = self.given, self.found
        given["p"][:] = state = unwrapped(obs, 0.0 if self.fresh else found["x"][3])
        if self.fresh:
            given["x0"][:] = np.resize([*state, 0.0], len(found["x"]))
            given["lam_x0"][:] = given["lam_g0"][:] = 0.0
            self.fresh = False
        else:
            for name, stride in ("x", 3), ("lam_x", 3), ("lam_g", 2):
                given[name + "0"][:-stride], given[name + "0"][-stride:] = (
                    found[name][stride:],
                    found[name][-stride:],
                )
        self.call()
        return found["x"][2:3].astype(np.float32)


class DoMpc:
    """do-mpc's controller, which runs IPOPT."""

    def __init__(self, smooth: bool) -> None:
        with warnings.catch_warnings(action="ignore"):  # of features that are not installed
            import do_mpc

        model = do_mpc.model.Model("discrete")
        x, u = model.set_variable("_x", "x", (2, 1)), model.set_variable("_u", "u")
        model.set_rhs("x", swing(x, u))
        model.setup()
        self.mpc = mpc = do_mpc.controller.MPC(model)
        mpc.set_param(n_horizon=HORIZON, t_step=DT, store_full_solution=False, nlpsol_opts=IPOPT)
        cost = state_cost(model.x["x"], smooth)
        mpc.set_objective(lterm=cost + 0.001 * model.u["u"] ** 2, mterm=cost)
        mpc.set_rterm(u=0)
        mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = -TORQUE, TORQUE
        mpc.setup()
        self.reset()

    def reset(self) -> None:
        self.angle: float | None = None
        self.mpc.reset_history()

    def __call__(self, obs: Any) -> Any:
        state = np.array(unwrapped(obs, self.angle or 0.0))
        if self.angle is None:
            self.mpc.x0, self.mpc.u0 = state, np.zeros(1)
            self.mpc.set_initial_guess()
        self.angle = state[0]
        return self.mpc.make_step(state)[0].astype(np.float32)
