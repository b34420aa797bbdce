"""Traced plants in a loop, their parameters, and black boxes with a Jacobian or in single precision."""

import copy
import math
import pickle
import warnings
from collections import Counter

import gymnasium as gym
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import nuvgym
from nuvcontrol import (
    MPC,
    Batch,
    Binary,
    Box,
    LearningPolicy,
    Linear,
    LinearSystem,
    NonlinearSystem,
    NUVPolicy,
    Problem,
    Quadratic,
    Uncertainty,
    solve,
)
from nuvcontrol.modelling.tracing.snapshot import snapshot
from nuvcontrol.solver.sqp.plant import Plant
from nuvcontrol.solver.sqp.programs import ACCURACY, JACOBIAN
from nuvcontrol.solver.sqp.runge_kutta import advance

pytestmark = pytest.mark.filterwarnings("error")


def crane(x, u, p=(2.0, 1.0)):
    return np.array([x[1], p[1] * u[0], x[3], -(9.81 * np.sin(x[2]) + p[1] * u[0] * np.cos(x[2])) / p[0]])


def euler(x, u, p=(2.0, 1.0)):
    return x + 0.1 * crane(x, u, p)


def hook(x, p=(2.0, 1.0)):
    return [x[0] + p[0] * np.sin(x[2])]


def carry(system, horizon=15, inputs=None, **options):
    inputs = inputs or [Box(-1, 1), Quadratic(0.1)]
    return Problem(system, np.zeros(4), horizon, inputs=inputs, outputs=Quadratic(1, 1), **options)


def run(mpc, steps, x=None, plant=euler):
    x, inputs = np.zeros(4) if x is None else x, []
    for _ in range(steps):
        inputs.append(mpc.step(x))
        x = plant(x, inputs[-1])
    return x, np.ravel(inputs)


MAKERS = {
    "discrete": lambda f=euler, h=hook, **options: NonlinearSystem(f, 4, 1, h, **options),
    "continuous": lambda f=crane, h=hook, **options: NonlinearSystem.from_continuous(
        f, 4, 1, h, dt=0.1, **options
    ),
}
each_kind = pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)


@each_kind
def test_a_trace_and_a_black_box_control_alike(make):
    systems = [make(jit=jit) for jit in (None, True, False)]
    traced, pure, black_box = (run(MPC(carry(system)), 25)[1] for system in systems)
    assert [system.jitted for system in systems] == [True, True, False]
    assert traced.tolist() == pure.tolist()
    np.testing.assert_allclose(traced, black_box, atol=1e-3)


@pytest.mark.parametrize(("jit", "most"), [(True, 0), (None, 2 * 30 + 6)])
def test_a_step_calls_a_pure_function_never_and_any_other_once(jit, most):
    """A step that searches far from the plan traces f and h again, which is one more call of each."""
    calls = Counter()
    system = MAKERS["continuous"](
        lambda x, u: calls.update("f") or crane(x, u), lambda x: calls.update("h") or hook(x), jit=jit
    )
    x = run(mpc := MPC(carry(system)), 5)[0]
    calls.clear()
    run(mpc, 30, x)
    assert calls.total() <= most


@pytest.mark.parametrize("damping", [0, 30, 400])
def test_the_sensitivities_of_a_step_match_scipy_also_at_rest(damping):
    def rate(x, u):
        return [x[1], u[0] - np.sin(x[0]) - damping * x[1]]

    def step(z):
        return solve_ivp(lambda t, x: rate(x, z[2:]), (0, 0.3), z[:2], "LSODA", rtol=1e-12, atol=1e-14).y[
            :, -1
        ]

    plant = Plant(
        NonlinearSystem.from_continuous(rate, 2, 1, dt=0.3), np.zeros(2), np.zeros(1), 1, 3, patient=False
    )
    points, results = np.array([[1.0, 2, 0.3], [0, 0, 0]]).T.copy(), np.empty((8, 2))
    plant.settings[ACCURACY] = 1e-7
    advance(plant.address, JACOBIAN, points, 2, results)
    for z, found in zip(points.T, results.T, strict=True):
        slopes = np.array([(step(z + move) - step(z - move)) / 2e-4 for move in 1e-4 * np.eye(3)]).T
        np.testing.assert_allclose(found[:2], step(z), atol=1e-6)
        np.testing.assert_allclose(found[2:], slopes.ravel(), atol=5e-3)


CHANGING = {
    "gain": lambda x, u, c: x + c["value"] * u,  # at rest the plan is u = 0, which hides it
    "gain, point by point": lambda x, u, c: (
        x + c["value"] * u * np.linalg.norm([1, 1e-9 * x[0]]) + 0 * np.sum(x)
    ),
    "limit": lambda x, u, c: x + np.clip(u, -0.2 * c["value"], 0.2 * c["value"]),
    "branch": lambda x, u, c: x + (u if c["value"] == 1 else 0.5 * u + 0.1 * np.sin(u)),
}


@pytest.mark.parametrize("f", CHANGING.values(), ids=CHANGING)
@pytest.mark.parametrize("inputs", [[Box(-1, 1), Quadratic(0.1)], [Binary(-0.5, 0.5)]], ids=["box", "levels"])
def test_a_function_that_changes_gets_the_right_plan_at_once(f, inputs):
    constants = {"value": 1}
    system = NonlinearSystem(lambda x, u: f(x, u, constants), 1, 1)
    mpc = MPC(problem := Problem(system, 0, 6, inputs=inputs, states=Quadratic(1)))
    for _ in range(5):
        mpc.step([0.0])
    constants["value"] = 2
    for x in 0.0, 0.7:
        mpc.step([x])
        # The optimum under a limit is on its kink, which SQP's last step, of up to 4e-3, may cross.
        tolerance = 4e-3 if f is CHANGING["limit"] else 1e-4
        np.testing.assert_allclose(mpc.plan.x, problem.replace(x0=x).simulate(mpc.plan.u), atol=tolerance)
    assert system.jitted
    constants["value"] = 3
    plan = solve(problem := problem.replace(x0=2))
    np.testing.assert_allclose(plan.x, problem.simulate(plan.u), atol=1e-6)


def test_a_function_that_keeps_changing_becomes_a_black_box():
    p = [2.0, 1.0]
    mpc, x = MPC(problem := carry(system := MAKERS["discrete"](lambda x, u: euler(x, u, p)))), None
    for p[1] in np.linspace(1, 2, 8):
        x = run(mpc, 1, x)[0]
        np.testing.assert_allclose(mpc.plan.x, problem.replace(x0=mpc.state).simulate(mpc.plan.u), atol=1e-3)
    assert not system.jitted


def test_a_new_system_is_traced_once_it_has_stayed():
    calls = Counter()

    def new():
        return MAKERS["discrete"](lambda x, u: calls.update([x.dtype.kind]) or euler(x, u))

    x = run(mpc := MPC(carry(MAKERS["discrete"]())), 2)[0]
    for _ in range(3):
        mpc.update(system=new())
        x = run(mpc, 1, x)[0]
    assert not calls["O"]
    run(mpc, 40, x)
    assert calls["O"]


def test_a_model_of_an_env_follows_its_physics():
    env = nuvgym.with_model(gym.make("Pendulum-v1"))
    policy, (obs, _) = NUVPolicy(env), env.reset(seed=0)
    for env.unwrapped.g in 10.0, 10.0, 4.0:
        obs = env.step(policy(obs))[0]
        assert policy.plan.x[0, 1] == pytest.approx(obs[2], abs=1e-4)


@pytest.mark.parametrize(
    "name", ["nuvgym/Obstacles-v0", "Pendulum-v1", "Acrobot-v1", "MountainCar-v0", "MountainCarContinuous-v0"]
)
def test_the_built_in_plants_are_traced(name):
    env = gym.make(name).unwrapped if "/" in name else nuvgym.with_model(gym.make(name))
    assert env.control_problem(env.reset(seed=0)[0]).system.jitted


def test_a_learned_model_is_traced():
    env = nuvgym.with_model(gym.make("Pendulum-v1"))
    policy, (obs, _) = LearningPolicy(env, seed=0), env.reset(seed=0)
    for _ in range(120):
        obs = env.step(policy(obs))[0]
    system = policy.model.system(env.control_problem(obs).system)
    assert isinstance(system, NonlinearSystem)
    assert system.jitted


@each_kind
@pytest.mark.parametrize("jit", [True, False])
def test_parameters_act_as_constants_would(make, jit):
    p, system = (3.0, 0.5), make(n_parameters=2, jit=jit)
    f = euler if make is MAKERS["discrete"] else crane
    fixed = carry(make(lambda x, u: f(x, u, p), lambda x: hook(x, p)))
    np.testing.assert_allclose(solve(carry(system, p=p)).u, solve(fixed).u, atol=1e-4)
    np.testing.assert_allclose(system.f([0, 1, 0.3, 0], 1, p), fixed.system.f([0, 1, 0.3, 0], 1))
    np.testing.assert_allclose(system.h([0, 1, 0.3, 0], p=p), hook([0, 1, 0.3, 0], p))

    x = run(mpc := MPC(carry(system, p=[2, 1])), 3)[0]
    mpc.update(p=p)
    for each in mpc, pickle.loads(pickle.dumps(mpc)), copy.copy(mpc):
        each.step(x)
        assert each.plan.cost == pytest.approx(solve(fixed.replace(x0=x)).cost, rel=2e-3)
    plans = Batch(carry(system, p=[2, 1])).solve(p=[[2, 1], p])
    assert plans.cost == pytest.approx([solve(carry(make())).cost, solve(fixed).cost])


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.parametrize("inputs", [[Box(-1, 1), Quadratic(0.1)], [Binary(-1, 1)]], ids=["box", "levels"])
def test_parameters_along_the_horizon_are_a_time_varying_plant(jit, inputs):
    gains, goal = np.random.default_rng(0).uniform(0.2, 1, 20), Quadratic(1, 1.5)
    system = NonlinearSystem(
        lambda x, u, p: 0.8 * x + p[0] * u, 1, 1, lambda x, p: p[0] * x, n_parameters=1, jit=jit
    )
    varying = LinearSystem(0.8, gains[:, None, None], gains[:, None, None])
    ours = Problem(system, 0, 20, inputs=inputs, outputs=goal, p=gains)
    linear = Problem(varying, 0, 20, inputs=inputs, outputs=goal)
    first = ours.window(3, 6)
    assert solve(first).cost == pytest.approx(solve(linear.window(3, 6)).cost, rel=1e-6)
    assert first.price(np.ones(6)) == pytest.approx(linear.window(3, 6).price(np.ones(6)))

    on_timeline, updated, x = MPC(ours, horizon=6), MPC(ours.window(0, 6)), np.zeros(1)
    for k in range(12):
        updated.update(p=gains[k : k + 6])
        best = solve(linear.window(k, 6).replace(x0=x))
        for mpc in on_timeline, updated:
            mpc.step(x)
            priced = linear.window(k, 6).replace(x0=x).price(mpc.plan.u)
            assert mpc.plan.cost == pytest.approx(priced.cost)
            if linear.convex:  # levels are kept between searches
                assert mpc.plan.cost == pytest.approx(best.cost, rel=1e-3)
        x = best.x[0]


def test_a_filter_estimates_the_gain_of_a_plant_with_parameters():
    problem = carry(MAKERS["discrete"](n_parameters=2), p=[2, 1], states=Quadratic(0.1, on=[1, 3]))
    mpc = MPC(problem, uncertainty=Uncertainty(process=1e-4, sensor=1e-4, gain=0.5))
    x = run(mpc, 8, plant=lambda x, u: euler(x, 0.7 * u))[0]
    u = mpc.step(x)
    np.testing.assert_allclose(mpc.plan.x[0], euler(x, 0.7 * u), atol=2e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda system: carry(system), "n_parameters=2, so pass their values as p="),
        (lambda system: system.f(np.zeros(4), 0), "pass their values as p="),
        (lambda system: carry(system, p=[1, 2, 3]), r"p must have shape \(2,\) or \(15, 2\)"),
        (lambda system: carry(system, p=[1, np.nan]), "p contains NaN"),
        (lambda system: MPC(carry(system, p=[1, 2])).update(p=np.ones((3, 2))), "p must have shape"),
        (lambda system: system.f(np.zeros(4), 0, [0, 1]), r"f\(x=\[0, 0, 0, 0\], u=\[0\], p=\[0, 1\]\)"),
        (lambda _: carry(MAKERS["discrete"](), p=[1]), "no parameters"),
        (lambda _: Problem(LinearSystem(1, 1), 0, 3, p=[1]), "p needs a NonlinearSystem"),
        (lambda _: MAKERS["discrete"](n_parameters=-1), "n_parameters"),
        (lambda _: MAKERS["discrete"](jit="yes"), "jit must be True, False or None"),
        (lambda _: MAKERS["discrete"](jacobian=np.eye(4)), "jacobian must be a function"),
        (lambda _: solve(carry(MAKERS["discrete"](jacobian=lambda x, u: (x, u)))), "∂f/∂x must have shape"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(MAKERS["discrete"](n_parameters=2))


def crane_jacobian(x, u):
    A, B = np.zeros((4, 4, *x.shape[1:])), np.zeros((4, 1, *x.shape[1:]))
    A[0, 1] = A[2, 3] = B[1, 0] = 1
    A[3, 2], B[3, 0] = (u[0] * np.sin(x[2]) - 9.81 * np.cos(x[2])) / 2, -np.cos(x[2]) / 2
    return A, B


def euler_jacobian(x, u):
    A, B = crane_jacobian(x, u)
    return (np.eye(4) + 0.1 * A.T).T, 0.1 * B


@pytest.mark.parametrize(("kind", "jacobian"), [("discrete", euler_jacobian), ("continuous", crane_jacobian)])
def test_a_given_jacobian_is_used_and_a_wrong_one_is_warned_of(kind, jacobian):
    batches, make = [], MAKERS[kind]
    plan = solve(carry(make(jacobian=lambda x, u: batches.append(x.shape) or jacobian(x, u))))
    assert plan.cost == pytest.approx(solve(carry(make())).cost, rel=1e-7)
    assert (4, 15) in batches
    with pytest.warns(UserWarning, match=r"derivative of f\[0\] by x\[1\]"):
        solve(carry(make(jacobian=lambda x, u: (jacobian(x, u)[0].swapaxes(0, 1), jacobian(x, u)[1]))))


@pytest.mark.parametrize("jit", [None, False])
@pytest.mark.parametrize("returned", [np.float32, np.float64])
@pytest.mark.parametrize(("rest", "upper"), [(0, np.inf), (20, np.inf), (20, 21.5), (300, 301.5)])
def test_a_function_in_single_precision_gets_the_optimum(rest, upper, returned, jit):
    def f(x, u):
        return (0.95 * x + 0.1 * u + 0.05 * (rest - 5)).astype(np.float32).astype(returned)

    priors = {"inputs": [Box(0, 10), Quadratic(0.01)], "states": [Quadratic(1, rest + 2), Box(-99, upper)]}
    linear = Problem(LinearSystem(0.95, 0.1), rest, 30, disturbance=0.05 * (rest - 5), **priors)
    plan = solve(Problem(system := NonlinearSystem(f, 1, 1, jit=jit), rest, 30, **priors))
    assert (plan.status, system.jitted) == ("feasible", jit is None)
    assert linear.price(plan.u) == pytest.approx((solve(linear).cost, 0), rel=2e-3, abs=1e-3)
    np.testing.assert_allclose(
        system.linearise(np.array([rest + 1.0]), np.ones(1))[2:4], [[[0.95]], [[0.1]]], 0.02
    )


@pytest.mark.parametrize("dt", [None, 0.3])
def test_a_network_in_single_precision_is_called_in_batches(dt):
    rng = np.random.default_rng(0)
    first, second = rng.normal(size=(64, 3)) / 2, rng.normal(size=(2, 64)) / 40

    def solved(kind):
        def f(x, u):
            calls.append(1)
            hidden = np.tanh(first.astype(kind) @ np.concatenate([x, u]).astype(kind))
            return x * (dt is None) + second.astype(kind) @ hidden

        calls, make = [], NonlinearSystem.from_continuous if dt else NonlinearSystem
        system = make(f, 2, 1, jit=False, **({"dt": dt} if dt else {}))
        plan = solve(Problem(system, [1, 0], 20, inputs=[Box(-1, 1), Quadratic(0.1)], states=Quadratic(1)))
        return plan.cost, len(calls)

    (cost, calls), (single_cost, single_calls) = solved(np.float64), solved(np.float32)
    assert single_cost == pytest.approx(cost, rel=1e-4)
    assert single_calls < 2 * calls


def test_calls_point_by_point_are_warned_of_once():
    system = NonlinearSystem(lambda x, u: [math.sin(x[0]) + u[0]], 1, 1)
    problem = Problem(system, 1, 4, inputs=Box(-1, 1), states=[Quadratic(1), Linear(0.1)])
    with warnings.catch_warnings(record=True, action="always") as caught:
        solve(problem), MPC(problem).step([1.0])
    assert ["f is called point by point" in str(each.message) for each in caught] == [True]


def test_ctrl_c_in_a_black_box_reaches_the_user_and_the_loop_goes_on():
    def f(x, u):
        if interrupts:
            raise interrupts.pop()
        return euler(x, u)

    interrupts = []
    x = run(mpc := MPC(carry(MAKERS["discrete"](f, jit=False))), 3)[0]
    interrupts.append(KeyboardInterrupt)
    with pytest.raises(KeyboardInterrupt):
        mpc.step(x)
    assert mpc.step(x) == pytest.approx(solve(mpc.problem.replace(x0=x)).u[0], abs=0.02)


@pytest.mark.parametrize("level", np.linspace(20, 400, 12))
def test_single_precision_is_found_at_any_level(level):
    """The function returns doubles, so only its rounding shows it."""
    system = NonlinearSystem(
        lambda x, u: (0.95 * x + 0.1 * u).astype(np.float32).astype(float), 1, 1, jit=False
    )
    np.testing.assert_allclose(
        system.linearise(np.array([level]), np.ones(1))[2:4], [[[0.95]], [[0.1]]], 0.02
    )


GAIN, GAINS = 1.0, {"of": [np.ones(1)]}


def by_a_helper(u):
    return GAIN * u


def with_a_default(x, u, gains=[1.0]):  # noqa: B006
    return x + gains[0] * u


def with_a_cell():
    gain = 1.0
    return lambda x, u: x + gain * u


def with_an_attribute(x, u):
    return x + with_an_attribute.T * u


with_an_attribute.T = 1.0
CHANGES = {
    "a global": (lambda x, u: x + GAIN * u, lambda f, patch: patch.setitem(globals(), "GAIN", 2.0)),
    "in a comprehension": (
        lambda x, u: [x[i] + GAIN * u[i] for i in range(1)],
        lambda f, patch: patch.setitem(globals(), "GAIN", 2.0),
    ),
    "in a helper": (lambda x, u: x + by_a_helper(u), lambda f, patch: patch.setitem(globals(), "GAIN", 2.0)),
    "the helper": (
        lambda x, u: x + by_a_helper(u),
        lambda f, patch: patch.setitem(globals(), "by_a_helper", lambda u: 2 * u),
    ),
    "a builtin": (lambda x, u: x + len(x) * u, lambda f, patch: patch.setitem(globals(), "len", lambda x: 2)),
    "an array in place": (lambda x, u: x + GAINS["of"][0] * u, lambda f, patch: GAINS["of"][0].fill(2)),
    "a default": (with_a_default, lambda f, patch: f.__defaults__[0].insert(0, 2.0)),
    "a cell": (with_a_cell(), lambda f, patch: setattr(f.__closure__[0], "cell_contents", 2.0)),
    "an attribute": (with_an_attribute, lambda f, patch: patch.setattr(f, "T", 2.0)),
}


@pytest.mark.parametrize("name", CHANGES)
def test_no_change_escapes_the_snapshot_that_spares_a_check(name, monkeypatch):
    f, change = CHANGES[name]
    assert (snapshot(f) is None) == (name == "an attribute")
    mpc = MPC(Problem(NonlinearSystem(f, 1, 1), 1, 1, inputs=Quadratic(1), states=Quadratic(1)))
    assert [mpc.step([1.0])[0] for _ in range(2)] == pytest.approx([-1 / 2] * 2, rel=1e-4)
    change(f, monkeypatch)
    assert mpc.step([1.0])[0] == pytest.approx(-2 / 5, rel=1e-4)


def test_a_function_that_reads_anything_else_has_no_snapshot():
    def imports(x, u):
        import time

        return x + time.time()

    rng = np.random.default_rng(0)
    for f in imports, lambda x, u: x + np.random.rand(), lambda x, u: x + rng.normal(), lambda x, u: input():  # noqa: NPY002
        assert snapshot(f) is None
