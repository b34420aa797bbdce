"""Nonlinear plants that are badly scaled, stiff, discontinuous or switching, also in long closed loops."""

import math
from functools import partial
from itertools import product

import gymnasium as gym
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

import nuvgym  # noqa: F401
from benchmarks.problems.processes import KITE
from nuvcontrol import (
    MPC,
    Binary,
    Box,
    HalfSpace,
    Levels,
    Linear,
    LinearSystem,
    NonlinearSystem,
    NUVPolicy,
    Obstacle,
    Problem,
    Quadratic,
    solve,
)
from nuvcontrol.solver.sqp import choices
from nuvcontrol.solver.sqp import solve as sqp
from nuvcontrol.solver.sqp.plant import Plant

pytestmark = pytest.mark.filterwarnings("error", "ignore:MPC found no plan", "ignore:f is called point by")


def crane(units, bounded):
    """A cart with a swinging load. Each state, and the input, is counted in its own unit."""
    *states, force = units
    states = np.array(states)

    def rate(x, u):
        _, v, angle, spin = (x[i] / states[i] for i in range(4))
        push = u[0] / force - 0.3 * v**3
        return [
            a * b
            for a, b in zip([v, push, spin, -4 * np.sin(angle) - push * np.cos(angle)], states, strict=True)
        ]

    return Problem(
        NonlinearSystem.from_continuous(rate, 4, 1, lambda x: np.sin(x[2] / states[2]) * states[0], dt=0.25),
        np.zeros(4),
        20,
        inputs=[Quadratic(0.1 / force**2), *[Box(-bounded * force, bounded * force)] * (bounded > 0)],
        states=[
            Quadratic([1, 0.1, 1, 0.1] / states**2, [2, 0, 0, 0] * states),
            HalfSpace(upper=states[1], on=1),
        ],
        outputs=[Box(-0.3 * states[0], 0.3 * states[0])],
    )


@pytest.mark.parametrize("bounded", [0, 1, 1e7])
def test_units_change_no_plan(bounded):
    expected, rng = solve(crane(np.ones(5), bounded)), np.random.default_rng(0)
    for units in np.full(5, 1e-9), np.full(5, 1e9), *10 ** rng.uniform(-9, 9, (3, 5)):
        plan = solve(crane(units, bounded))
        assert plan.status == "feasible"
        assert plan.cost == pytest.approx(expected.cost, rel=1e-6)
        np.testing.assert_allclose(plan.u / units[4], expected.u, atol=1e-3)


def test_units_change_no_closed_loop_and_no_linearisation():
    def run(units):
        problem = crane(units, 1)
        mpc, x = MPC(problem), problem.x0
        for _ in range(12):
            x = problem.system.f(x, u := mpc.step(x))
        step = problem.system.linearise(x, 0 * u)
        return np.column_stack([x, step.A * units[:4], step.B * units[4]]) / units[:4, None]

    np.testing.assert_allclose(run(np.array([1e9, 1e-9, 3e-7, 1e4, 1e-8])), run(np.ones(5)), atol=1e-3)


@pytest.mark.parametrize("limit", [3e4, np.inf])
def test_an_input_at_zero_moves_a_large_stiff_state(limit):
    def fill(plant):
        inputs = [Box(0, limit), Quadratic(1e-6)]
        return solve(Problem(plant, [1e4, 9e3], 20, inputs=inputs, states=Quadratic(1, 10_500, on=1)))

    exact = fill(LinearSystem.from_continuous([[0, 0], [5e4, -5e4]], [1, 0], dt=0.004))
    plan = fill(NonlinearSystem.from_continuous(lambda x, u: [u[0], 5e4 * (x[0] - x[1])], 2, 1, dt=0.004))
    assert plan.cost == pytest.approx(exact.cost, rel=1e-5)


def reactor(x, u):
    reaction = 7.2e10 * np.exp(-8750 / x[1]) * x[0]
    return [1 - x[0] - reaction, 350 - x[1] + 209.2 * reaction + 2.092 * (u[0] - x[1])]


def robertson(x, u):
    fast, faster = 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
    return [fast - u[0] * x[0], u[0] * x[0] - fast - faster, faster]


@pytest.mark.parametrize(
    ("rate", "x", "u", "dt"),
    [
        (reactor, [0.9, 380], 300, 0.05),
        (robertson, [1, 0, 0], 0.04, 100),
        (lambda x, u: [x[1], 1e3 * ((1 - x[0] ** 2) * x[1] - x[0]) + u[0]], [2, 0], 0, 1),
        (lambda x, u: [x[1], u[0] - 400 * x[0]], [1, 0], 0, 2),
        (lambda x, u: [u[0], *x[:-1]], np.zeros(8), 1, 1),
    ],
)
def test_hard_plants_are_integrated_as_scipy_does(rate, x, u, dt):
    expected = solve_ivp(lambda t, x: rate(x, [u]), (0, dt), x, "LSODA", rtol=1e-11, atol=1e-16).y[:, -1]
    found = NonlinearSystem.from_continuous(rate, len(x), 1, dt=dt).f(x, u)
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def sliding(x, u):
    return [x[1], u[0] - 0.3 * np.sign(x[1])]


@pytest.mark.parametrize(
    ("rate", "x", "u", "expected"),
    [
        (sliding, [0, 0], 0.8, [0.25, 0.5]),  # breaks away
        (sliding, [0, 0], 0.2, [0, 0]),  # sticks
        (sliding, [0, 0.15], 0, [0.0375, 0]),  # comes to rest
        (lambda x, u: u - np.sqrt(x), [0.04], 0, [0]),  # runs empty
    ],
)
def test_jumps_in_the_rate_match_their_closed_forms(rate, x, u, expected):
    np.testing.assert_allclose(
        NonlinearSystem.from_continuous(rate, len(x), 1, dt=1).f(x, u), expected, atol=6e-3
    )


def closed_loop(problem, steps, mpc=None, x=None):
    mpc, x = mpc or MPC(problem), problem.x0 if x is None else x
    lower, upper = problem.inputs[0].lower, problem.inputs[0].upper
    for _ in range(steps):
        u = mpc.step(x)
        assert (lower <= u).all()
        assert (u <= upper).all()
        x = problem.system.f(x, u)
    return x


@pytest.mark.parametrize(("level", "inflow"), [(1e-3, 1e-5), (5e-9, 3e-12), (0, 3e-14)])
def test_a_trickle_into_an_empty_tank_is_integrated(level, inflow):
    tanks = NonlinearSystem.from_continuous(
        lambda x, u: [u[0] - np.sqrt(x[0]) / 2, -np.sqrt(x[1]) / 2], 2, 1, dt=1
    )
    assert tanks.f([level, 1], inflow) == pytest.approx([0, 0.75**2], abs=1e-5)


@pytest.mark.parametrize("root", [np.sqrt, lambda x: np.sqrt(np.maximum(x, 0)), math.sqrt])
def test_tanks_are_lowered_to_nearly_empty(root):
    tanks = NonlinearSystem.from_continuous(
        lambda x, u: [u[0] - root(x[0]) / 2, (root(x[0]) - root(x[1])) / 2], 2, 1, dt=1
    )
    states = [Quadratic([0, 1], [0, 0.05]), HalfSpace(lower=0)]
    problem = Problem(tanks, [1, 1], 8, inputs=[Box(0, 1), Quadratic(0.01)], states=states)
    assert closed_loop(problem, 12)[1] == pytest.approx(0.05, abs=0.01)


@pytest.mark.parametrize("jit", [None, False])
@pytest.mark.parametrize(("level", "target"), [(1.2, 0.1), (0.8, 0.02), (1.6, 0.2)])
def test_a_plan_drains_a_tank_to_the_edge_of_the_roots_domain(level, target, jit):
    def step(x, u, root=np.sqrt):
        return x + 0.3 * np.array([u[0] - root(x[0]), root(x[0]) - root(x[1])])

    def levels(u):
        x = np.array([level, 1])
        return np.array([x := step(x, [inflow], lambda z: np.sqrt(max(z, 0))) for inflow in u])

    best = minimize(
        lambda u: 5 * np.sum((levels(u)[:, 1] - target) ** 2) + 0.001 * u @ u,
        np.full(25, 0.5),
        bounds=[(0, 2)] * 25,
        constraints={"type": "ineq", "fun": lambda u: levels(u).ravel() - 1e-6},
    )
    priors = {"inputs": [Box(0, 2), Quadratic(0.001)], "states": Quadratic(5, target, on=1)}
    plan = solve(Problem(NonlinearSystem(step, 2, 1, jit=jit), [level, 1], 25, **priors))
    assert plan.cost == pytest.approx(best.fun, rel=0.1)
    np.testing.assert_allclose(levels(plan.u[:, 0]), plan.x, atol=1e-3)


def test_a_mass_with_dry_friction_is_moved():
    mass = NonlinearSystem.from_continuous(sliding, 2, 1, dt=0.25)
    problem = Problem(
        mass, [0, 0], 12, inputs=[Box(-1, 1), Quadratic(0.02)], states=Quadratic([1, 0.1], [1, 0])
    )
    assert closed_loop(problem, 16)[0] == pytest.approx(1, abs=0.1)


def test_an_igniting_reactor_is_cooled():
    plant = NonlinearSystem.from_continuous(reactor, 2, 1, dt=0.05)
    priors = {"inputs": [Box(250, 350)], "input_changes": Quadratic(0.1), "states": Quadratic(1, 350, on=1)}
    assert closed_loop(Problem(plant, [0.9, 380], 12, previous_input=300, **priors), 25)[1] < 365


def picky(x, u):
    assert x[0] < 3, "out of the table"
    return [x[0] + u[0] + 1]


@pytest.mark.parametrize(
    "plant",
    [NonlinearSystem(picky, 1, 1), NonlinearSystem.from_continuous(lambda x, u: x**2 + u, 1, 1, dt=0.2)],
)
def test_a_plant_that_must_leave_its_domain_still_gets_a_legal_input(plant):
    plan = solve(Problem(plant, 2, 8, inputs=[Box(-0.1, 0.1)], states=Quadratic(1)))
    assert plan.status == "violated"
    assert np.abs(plan.u).max() <= 0.1
    assert np.isfinite([*plan.x.ravel(), plan.cost]).all()


ROBOT = NonlinearSystem.from_continuous(
    lambda x, u: [u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]], 3, 2, dt=0.25
)


def test_a_pushed_robot_drives_back_and_a_run_repeats_exactly():
    def run():
        inputs = [Box([-2, -0.6], [2, 0.6]), Quadratic(0.01)]
        mpc = MPC(problem := Problem(ROBOT, [-2, 0, 0], 30, inputs=inputs, states=Quadratic([1, 1, 0.1])))
        return closed_loop(problem, 40, mpc, closed_loop(problem, 30, mpc) - [0, 1.5, 0])

    assert abs((end := run())[1]) < 0.1
    assert run().tolist() == end.tolist()


def two_wells(tilt):
    plant = NonlinearSystem(lambda x, u: x + u, 1, 1, lambda x: (x**2 - 1) ** 2 + tilt[0] * x + 1)
    return Problem(
        plant, -1, 20, inputs=[Box(-0.7, 0.7), Quadratic(0.05)], outputs=Linear(1), states=Box(-2, 2)
    )


def test_a_better_optimum_is_found_when_a_bound_opens_or_the_plant_drifts():
    mpc = MPC(problem := two_wells([-0.3]))
    mpc.update(problem.states[0], upper=-0.5)
    x = closed_loop(problem, 10, mpc)
    mpc.update(problem.states[0], upper=2)
    assert closed_loop(problem, 6, mpc, x) > 0.8  # the search is spread over three steps

    mpc, x = MPC(problem := two_wells(tilt := [0.3])), problem.x0
    for tilt[0] in np.linspace(0.3, -0.6, 200):
        x = closed_loop(problem, 1, mpc, x)
    assert x > 0.8


def switching_plant(rng):
    """A gear picks the dynamics, and a state that passes a threshold is reset."""
    turns, pushes = rng.uniform(-1, 1, (2, 3))

    def f(x, u):
        turn, push = (np.select([u[0] < 0.5, u[0] < 1.5], own[:2], own[2]) for own in (turns, pushes))
        first = np.cos(turn) * x[0] - np.sin(turn) * x[1] + push
        second = np.sin(turn) * x[0] + np.cos(turn) * x[1] + (0.5 * u[1] if len(u) > 1 else 0)
        return [np.where(first > 1.5, -1.0, first) if len(u) == 1 else first, second]

    return f


@pytest.mark.parametrize("seed", range(6))
def test_levels_on_a_switching_plant_match_brute_force(seed):
    rng = np.random.default_rng(seed)
    states = [Quadratic(1, rng.normal(size=2)), Box(-1.4, 1.4)]
    plant = NonlinearSystem(switching_plant(rng), 2, 1)
    problem = Problem(
        plant, [0.5, 0], 5, inputs=Levels([0, 1, 2]), input_changes=Quadratic(0.2), states=states
    )
    violation, cost = min(problem.price(u)[::-1] for u in product(range(3), repeat=5))
    plan = solve(problem)
    assert (plan.violation, plan.cost) == pytest.approx((violation, cost))


@pytest.mark.parametrize("seed", range(4))
def test_gears_with_a_continuous_input_match_brute_force(seed):
    rng = np.random.default_rng(seed)
    plant, goal = NonlinearSystem(switching_plant(rng), 2, 2), Quadratic(1, rng.normal(size=2))
    problem = Problem(plant, [0.5, 0], 4, inputs=[Levels([0, 1, 2], on=0), Quadratic(0.1, on=1)], states=goal)

    def best(gears):
        """With the gears fixed the plant is affine, and the rest is least squares."""
        units = np.vstack([np.zeros(4), np.eye(4)])
        errors = np.array(
            [np.append(problem.simulate(np.c_[gears, u]) - goal.target, 0.1**0.5 * u) for u in units]
        )
        return np.linalg.lstsq((errors[1:] - errors[0]).T, -errors[0], rcond=None)[1][0]

    assert solve(problem).cost == pytest.approx(min(map(best, product(range(3), repeat=4))), rel=1e-5)


def test_a_thermostat_keeps_its_band_under_noise():
    room = NonlinearSystem(lambda x, u: [0.95 * x[0] + np.where(u[0] > 0.5, 2.0, 0.0)], 1, 1)
    mpc = MPC(Problem(room, 20, 30, inputs=[Binary(), Linear(1)], states=Box(18, 23)))
    x, rng, path = np.array([20.0]), np.random.default_rng(0), []
    for k in range(60):
        path.append(x := room.f(x, mpc.step(x)) + (k > 30) * rng.uniform(-0.05, 0.05))
        assert mpc.plan.status == "feasible"
    assert 17.9 < np.min(path) < np.max(path) < 21


@pytest.mark.parametrize(
    "make", [NonlinearSystem, lambda *a, **k: NonlinearSystem.from_continuous(*a, dt=0.5, **k)]
)
def test_feedthrough_matches_scipys_optimum(make):
    plant = make(lambda x, u: 0.5 * x - 0.1 * x**3 + u, 1, 1, lambda x, u: [x[0] * u[0]], feedthrough=True)
    priors = {
        "inputs": [Box(0, 2), Quadratic(0.1)],
        "states": Quadratic(1, 2),
        "outputs": HalfSpace(upper=0.8),
    }
    problem = Problem(plant, 0.1, 4, **priors)
    power = {"type": "ineq", "fun": lambda u: 0.8 - problem.simulate(u)[:, 0] * u}
    best = minimize(
        lambda u: problem.price(u).cost, np.ones(4), bounds=[(0, 2)] * 4, constraints=power, tol=1e-9
    )
    plan = solve(problem)
    assert plan.cost == pytest.approx(best.fun, rel=1e-5)
    np.testing.assert_allclose(plan.y, plan.x * plan.u, atol=1e-8)
    assert plant.h([2], [3]) == 6
    assert MPC(problem).step(y=[0.0]).shape == (1,)
    with pytest.raises(ValueError, match="need the input too"):
        plant.h([2])
    with pytest.raises(ValueError, match="there is no h"):
        make(lambda x, u: x, 1, 1, feedthrough=True)


def test_a_towing_kite_turns_and_does_not_follow_its_least_height_to_a_standstill():
    """A plan that runs along that bound is a local optimum, with a mean thrust of under 30."""
    problem = KITE.problem()
    mpc, x, thrust = MPC(problem), problem.x0, []
    for _ in range(KITE.steps):
        x = problem.system.f(x, mpc.step(x))
        thrust.append(mpc.plan.y[:, 0].mean())
    assert min(thrust[45:]) > 33  # it leaves at the second or third start that it tries


def iterations_of_later_steps(env, seeds):
    policy, counts, successes = NUVPolicy(env), [], 0
    for seed in seeds:
        (obs, _), over = env.reset(seed=seed), False
        policy.reset()
        obs = env.step(policy(obs))[0]
        while not over:
            obs, _, crashed, truncated, info = env.step(policy(obs))
            counts.append(policy.plan.iterations)
            over = crashed or truncated
        successes += info["is_success"]
    return np.array(counts), successes


def test_a_long_search_among_obstacles_is_spread_over_steps(monkeypatch):
    env, seeds = gym.make("nuvgym/Obstacles-v0"), range(20_000, 20_008)
    spread, successes = iterations_of_later_steps(env, seeds)
    monkeypatch.setattr(choices, "ROUNDING", choices.ROUNDING._replace(search_iterations=10**6))
    at_once, _ = iterations_of_later_steps(env, seeds)
    assert successes == len(seeds)
    assert spread.max() < at_once.max() / 2


@pytest.mark.parametrize("oldest", [0, 20])
def test_a_start_that_needs_long_goes_on_in_the_next_steps(oldest, monkeypatch):
    """With the work of four usual steps at a time, the start that matters cannot finish in one."""
    monkeypatch.setattr(sqp, "MULTISTART", sqp.MULTISTART._replace(usual_steps=4.0, oldest=oldest))
    mpc = MPC(problem := two_wells([-0.3]))
    mpc.update(problem.states[0], upper=-0.5)
    x = closed_loop(problem, 10, mpc)
    mpc.update(problem.states[0], upper=2)
    assert (closed_loop(problem, 400, mpc, x) > 0.8) == bool(oldest)


@pytest.mark.parametrize("dt", [None, 0.1])
def test_the_filter_linearises_on_the_trace_as_finite_differences_do(dt):
    functions = {"h": lambda x, u, p: [np.sin(x[0]) * u[0] + p[0]], "feedthrough": True, "n_parameters": 1}
    make = partial(NonlinearSystem.from_continuous, dt=dt) if dt else NonlinearSystem
    system = make(lambda x, u, p: [0.5 * x[1], u[0] - p[0] * np.sin(x[0])], 2, 1, **functions)
    problem = Problem(system, [0.3, -0.2], 5, inputs=Quadratic(1), outputs=Quadratic(1), p=[0.7])
    plant = Plant(problem.system, problem.x0, np.ones(1), 5, 4, patient=False)
    point = problem.x0, np.array([0.4])
    for ours, theirs in zip(
        plant.linearise(problem.system, *point), problem.system.linearise(*point), strict=True
    ):
        assert ours == pytest.approx(theirs, abs=1e-5)


def test_a_problem_whose_only_prior_is_an_absent_obstacle_is_feasible():
    absent = Obstacle([[1], [-1]], [-np.inf, -np.inf])
    mpc = MPC(Problem(NonlinearSystem(lambda x, u: np.sin(x) + u, 1, 1), 1, 5, states=absent))
    for x in 1.0, 0.5, 3.0:
        mpc.step([x])
    assert (mpc.plan.status, mpc.plan.cost) == ("feasible", 0)
