"""The dual active-set method on the condensed QP, against the interior-point method."""

import numpy as np
import pytest

from nuvcontrol import MPC, Box, Gaussian, Laplace, LinearSystem, Problem, Status, solve
from nuvcontrol.solver.loop import state


def condensed_step(mpc, x):
    """Step, and fail unless the condensed QP has served: it alone finds nothing but the first input."""
    u = mpc.step(x)
    assert mpc._loop.state.flags[state.PLAN] == state.FIRST_INPUT
    return u


def problem_without_input_cost(seed):
    """The Hessian is singular: the inputs outnumber the outputs, or the last ones affect no cost."""
    rng = np.random.default_rng(seed)
    n, m, horizon = rng.integers(2, 6), rng.integers(1, 4), rng.integers(4, 16)
    A = rng.normal(size=(n, n))
    A *= rng.uniform(0.6, 1.1) / np.abs(np.linalg.eigvals(A)).max()
    unit = 10.0 ** rng.uniform(-4, 4, m)
    system = LinearSystem(A, rng.normal(size=(n, m)) / unit, rng.normal(size=(rng.integers(1, m + 1), n)))
    changes = [[], [Box(-0.3 * unit, 0.3 * unit)], [Laplace(0, 0.1 / unit)]][seed % 3]
    outputs = [Gaussian(rng.normal(), 0.1, at=range(horizon - 1)), Box(-2, 2, gamma=50)]
    return Problem(
        system, rng.normal(size=n), horizon, inputs=Box(-unit, unit), outputs=outputs, input_changes=changes
    )


def optimal_cost_after(problem, first_input):
    """Return the least cost of a plan that begins with this input."""
    fixed = Box(first_input, first_input, at=0)
    lists = {"outputs": problem.outputs, "input_changes": problem.input_changes}
    plan = solve(
        Problem(
            problem.system, problem.x0, problem.horizon, previous_input=problem.previous_input,
            inputs=[*problem.inputs, fixed], **lists,
        )
    )  # fmt: skip
    assert plan.status is Status.OPTIMAL
    return plan.cost


@pytest.mark.parametrize("seed", range(30))
def test_the_first_input_is_optimal_where_inputs_have_no_cost(seed):
    problem = problem_without_input_cost(seed)
    mpc = MPC(problem)
    for _ in range(8):
        u = mpc.step(problem.x0)
        assert optimal_cost_after(problem, u) == pytest.approx(solve(problem).cost, rel=1e-5, abs=1e-7)
        problem = problem.replace(x0=problem.system.advance(problem.x0, u), previous_input=u)


def test_inputs_without_cost_need_no_other_method():
    """Two actuators do the same job, so only their sum is determined."""
    system = LinearSystem([[0.9]], [[1.0, 2.0]])
    mpc = MPC(Problem(system, 0, 10, inputs=Box(-1, 1), outputs=Gaussian(5, 1)))
    assert condensed_step(mpc, [0.0]) == pytest.approx([1, 1])
    assert condensed_step(mpc, [3.0]) @ [1, 2] == pytest.approx(5 - 0.9 * 3)
    assert mpc.plan.cost == pytest.approx(0, abs=1e-9)
    assert mpc.plan.iterations == 1


def test_a_long_horizon_with_every_input_saturated_needs_no_other_method():
    system = LinearSystem([[1.0]], [[0.01, 0.02]])
    priors = {"inputs": [Box(-1, 1), Gaussian(0, 100)], "states": [Gaussian(0, 1), Box(-60, 60)]}
    mpc = MPC(Problem(system, 0, 220, **priors))
    assert condensed_step(mpc, [50.0]) == pytest.approx([-1, -1])
    assert mpc.plan.u == pytest.approx(-np.ones((220, 2)))
    assert mpc.plan.iterations == 1
