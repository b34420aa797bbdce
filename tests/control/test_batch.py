"""`Batch` against a loop over `solve`, and a policy's rows against policies of their own."""

import pickle

import gymnasium as gym
import numpy as np
import pytest

import nuvgym
from nuvcontrol import (
    Batch,
    Binary,
    Box,
    Gaussian,
    HalfSpace,
    Laplace,
    Linear,
    LinearSystem,
    NonlinearSystem,
    NUVPolicy,
    Obstacle,
    Polyhedron,
    Problem,
    Quadratic,
    ShiftedBox,
    Sparse,
    Status,
    solve,
)
from nuvcontrol.control import policies

K, ROWS = 8, 7
RNG = np.random.default_rng(0)
PLANT = LinearSystem(RNG.normal(size=(3, 3)) / 2, RNG.normal(size=(3, 2)), RNG.normal(size=(2, 3)))
STARTS, FACTORS = RNG.normal(size=(ROWS, 3)), RNG.normal(size=(ROWS, 2, 2))
WEIGHTS = FACTORS @ FACTORS.swapaxes(1, 2)
WEIGHTS[0], WEIGHTS[1] = np.eye(2), [[1, 1], [1, 1]]


def stated(prior, signal="outputs", system=PLANT):
    lists = {"inputs": [Box(-1, 1), Quadratic(0.1)], "outputs": [Gaussian(0.5, 1)], "input_changes": []}
    return Problem(system, [1, 0, -1], K, **lists | {signal: [*lists[signal], prior]})


def assert_solves_each_row(plans, problems, **options):
    assert len(plans) == len(problems)
    for row, (plan, problem) in enumerate(zip(plans, problems, strict=True)):
        alone = solve(problem, **options)
        assert plan.status is plans.status[row] is alone.status
        assert (plan.cost, plan.violation) == pytest.approx((alone.cost, alone.violation), rel=2e-6, abs=1e-6)
        for name in "uxy":
            np.testing.assert_allclose(getattr(plans, name)[row], getattr(alone, name), atol=2e-3)


CASES = [
    (
        Gaussian(0, 1),
        "outputs",
        {"mean": RNG.normal(size=(ROWS, K, 2)), "variance": 0.1 + RNG.random((ROWS, 2))},
    ),
    (Gaussian(0, 1, on=0), "outputs", {"mean": RNG.normal(size=(1, K)), "variance": 0.1 + RNG.random(ROWS)}),
    (Quadratic(1), "outputs", {"weight": WEIGHTS, "target": RNG.normal(size=(ROWS, 2))}),
    (Quadratic(1), "outputs", {"weight": WEIGHTS.astype(np.float32)}),
    (Quadratic(1), "input_changes", {"weight": RNG.random((ROWS, 2))}),
    (Box(-1, 1), "outputs", {"upper": RNG.random(ROWS), "gamma": RNG.random(ROWS)}),
    (
        Box(-1, 1, at=[0, 1]),
        "outputs",
        {"upper": -RNG.random(ROWS), "at": RNG.permuted(np.tile(range(K), (ROWS, 1)), axis=1)[:, :2]},
    ),
    (Box(-1, 0, at=np.arange(K) > 2), "outputs", {"at": RNG.random((ROWS, K)) < 0.5}),
    (Box(-1, 1), "outputs", {"lower": [9, -1, -1, 9, -1, -1, -1], "upper": [10]}),  # two rows are infeasible
    (Laplace(), "input_changes", {"gamma": RNG.random(ROWS)}),
    (Linear(0), "inputs", {"price": RNG.normal(size=(ROWS, K, 2))}),
    (Polyhedron([1, 1], 0, 5), "outputs", {"normals": RNG.normal(size=(ROWS, 3, 2))}),
    (ShiftedBox(-1, 0, 2, on=0), "outputs", {"shift": [0, 0.5, 1.2, 2, -2, 0, 1.1]}),  # some are convex
    (Binary(-1, 1), "inputs", {"b": RNG.random(ROWS)}),
    (Obstacle([[1, 0], [-1, 0]], 0), "outputs", {"offsets": RNG.random((ROWS, 2))}),
]


@pytest.mark.parametrize(("prior", "signal", "values"), CASES, ids=lambda each: type(each).__name__)
def test_each_row_gets_the_plan_that_solve_gives_it(prior, signal, values):
    problem, before = stated(prior, signal), RNG.uniform(-1, 1, (ROWS, 2))
    plans = Batch(problem).solve(x0=STARTS, previous_input=before, parameters={prior: values})
    rows = [prior.replace(**{k: v[row % len(v)] for k, v in values.items()}) for row in range(ROWS)]
    starts = zip(rows, STARTS, before, strict=True)
    assert_solves_each_row(plans, [stated(p, signal).replace(x0=x, previous_input=u) for p, x, u in starts])


@pytest.mark.parametrize("steps", [(), (K,)])
def test_rows_may_have_plants_and_disturbances_of_their_own(steps):
    A, B = PLANT.A + RNG.normal(0, 0.1, (ROWS, *steps, 3, 3)), PLANT.B * RNG.uniform(1, 2, (ROWS, 1, 1))
    C, w = RNG.normal(size=(1, *steps, 2, 3)), RNG.normal(0, 0.1, (ROWS, *steps, 3))
    plans = Batch(stated(Box(-5, 5))).solve(A=A, B=B, C=C, disturbance=w)
    systems = [LinearSystem(a, b, C[0]) for a, b in zip(A, B, strict=True)]
    problems = [
        stated(Box(-5, 5), system=s).replace(disturbance=own) for s, own in zip(systems, w, strict=True)
    ]
    assert_solves_each_row(plans, problems)


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (
            Problem(
                NonlinearSystem(lambda x, u: np.sin(x) + u, 1, 1),
                0,
                4,
                inputs=Quadratic(1),
                states=Quadratic(1),
            ),
            {},
        ),
        (Problem(LinearSystem(1, 1), 0, 4, inputs=Sparse(), states=Quadratic(1)), {}),
        (
            Problem(LinearSystem(1, 1), 0, 4, inputs=Box(-0.2, 0.2), states=Quadratic(1)),
            {"method": "reweighted"},
        ),
        (
            Problem(
                LinearSystem(1, 1), 0, 4, inputs=[Box(-2, 2), Quadratic(1)], states=Quadratic(1)
            ).with_terminal_set(),
            {},
        ),
    ],
)
def test_every_kind_of_problem_can_be_batched(problem, options):
    starts = [0.5, -1, 2]
    plans = Batch(problem, **options).solve(x0=starts)
    assert_solves_each_row(plans, [problem.replace(x0=x) for x in starts], **options)


def test_no_bit_depends_on_the_threads_the_order_or_earlier_calls():
    prior = Gaussian(0, 1)
    problem, rng = stated(prior), np.random.default_rng(1)
    x0, variance, order = 3 * rng.normal(size=(200, 3)), rng.choice([0.1, 1], 200), rng.permutation(200)
    alone = Batch(problem, threads=1).solve(x0=x0, parameters={prior: {"variance": variance}})
    batch = Batch(problem, threads=3)
    batch.solve(x0=-x0, disturbance=[[1, 2, 3]], parameters={prior: {"mean": [4]}})
    for each, own in (batch, prior), pickle.loads(pickle.dumps((batch, prior))):
        shuffled = each.solve(x0=x0[order], parameters={own: {"variance": variance[order]}})
        np.testing.assert_array_equal(shuffled.u, alone.u[order])
        np.testing.assert_array_equal(shuffled.cost, alone.cost[order])
    assert (alone.iterations == 1).all()  # which says that the condensed QP has solved them


def test_a_row_that_solve_refuses_has_a_status_and_leaves_the_others_alone():
    floor, price = HalfSpace(lower=-1), Linear(1)
    problem = Problem(LinearSystem(1, 1), 0, 3, inputs=[HalfSpace(upper=1), floor, price])
    plans = Batch(problem).solve(parameters={floor: {"lower": [-1, 2, -np.inf, 0]}})
    assert plans.status.tolist() == [Status.OPTIMAL, Status.VIOLATED, Status.MAX_ITERATIONS, Status.OPTIMAL]
    np.testing.assert_allclose(plans.cost, [-3, np.nan, np.nan, 0], atol=1e-6)
    assert repr(plans) == "Plans(2 optimal, 1 violated, 1 max_iterations; steps=3)"


def test_a_row_where_the_plant_is_undefined_fails_alone_unless_all_do():
    tank = NonlinearSystem(lambda x, u: x - 0.1 * np.sqrt(x) + u, 1, 1)
    batch = Batch(Problem(tank, 1, 3, inputs=Quadratic(1), states=Quadratic(1, 1)))
    assert batch.solve(x0=[1, -1]).status.tolist() == [Status.FEASIBLE, Status.VIOLATED]
    with pytest.raises(ValueError, match="NaN"):
        batch.solve(x0=[-2, -1])


LIMIT, WEIGHT = Box(-1, 1), Quadratic(np.eye(2))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"x0": np.zeros(3)}, r"x0 must have shape \(3,\), but has shape \(\)"),
        ({"x0": np.zeros((4, 2))}, r"x0 must have shape \(3,\), but has shape \(2,\)"),
        ({"x0": 0}, "x0 must have a leading axis of rows"),
        (
            {"x0": np.zeros((4, 3)), "previous_input": np.zeros((3, 2))},
            r"previous_input must have shape \(4, 2\)",
        ),
        ({"x0": [[0, 0, 0], [0, np.inf, 0]]}, "row 1 .* x0 must be finite"),
        ({"x0": np.array([[0, 0, 0], [0, np.nan, 0]])}, "row 1 .* x0 contains NaN"),
        ({"A": np.zeros((4, 2, 2))}, r"A must have shape \(3, 3\)"),
        ({"disturbance": np.zeros((4, 5, 3))}, rf"disturbance must have shape \(3,\) or \({K}, 3\)"),
        ({"parameters": {LIMIT: {"upper": np.ones((4, 5))}}}, r"upper of outputs\[0\] .* must have shape"),
        ({"parameters": {LIMIT: {"upper": [1, 1, -2]}}}, "row 2 .* lower must not exceed upper"),
        ({"parameters": {LIMIT: {"mean": [1]}}}, "no parameter 'mean'"),
        ({"parameters": {WEIGHT: {"weight": [np.eye(2), [[1, 2], [2, 1]]]}}}, "row 1 .* semidefinite"),
        ({"parameters": {Box(0, 1): {"upper": [1]}}}, "not one of the problem's priors"),
    ],
)
def test_a_wrong_value_is_named(values, message):
    batch = Batch(Problem(PLANT, np.zeros(3), K, inputs=WEIGHT, outputs=LIMIT))
    with pytest.raises(ValueError, match=message):
        batch.solve(**values)
    assert batch.solve().cost == pytest.approx([0])


def episodes(envs, policy, steps):
    (observations, _), actions, starts = envs.reset(seed=3), [], None
    for _ in range(steps):
        actions.append(policy.predict(observations, episode_start=starts)[0])
        observations, _, terminated, truncated, _ = envs.step(actions[-1])
        starts = terminated | truncated
    return np.array(actions)


def alone(env, seed, steps):
    policy, (observation, _), actions = NUVPolicy(env), env.reset(seed=seed), []
    for _ in range(steps):
        actions.append(policy(observation))
        observation = env.step(actions[-1])[0]
    return actions


@pytest.mark.parametrize("task", sorted(nuvgym.TASKS.keys() - {"obstacles"}))
def test_each_row_of_predict_acts_as_a_policy_of_its_own(task, monkeypatch):
    monkeypatch.setattr(policies, "default_threads", lambda: 2)
    envs = gym.make_vec(nuvgym.TASKS[task], 3, difficulty="noisy")
    together = episodes(envs, NUVPolicy(envs), 60)
    for row, env in enumerate(envs.envs):
        np.testing.assert_array_equal(together[:, row], alone(env, 3 + row, 60))


@pytest.mark.parametrize(
    "makers",
    [
        [lambda g=g: nuvgym.with_model(gym.make("Pendulum-v1", g=g)) for g in (2.0, 12.0)],
        [lambda size=size: gym.make(nuvgym.TASKS["flappy"], opening=size) for size in (2.0, 0.4)],
        [
            lambda level=level: gym.make(nuvgym.TASKS["lowpass-box"], difficulty=level)
            for level in ("nominal", "noisy")
        ],
        [
            lambda b=b: nuvgym.LinearEnv(
                stated(Box(-5, 5), system=LinearSystem(PLANT.A, b * PLANT.B, PLANT.C)), max_steps=70
            )
            for b in (1, -1)
        ],
    ],
)
def test_copies_of_a_vector_env_that_differ_are_each_planned_on_their_own_model(makers):
    envs = gym.vector.SyncVectorEnv(makers, observation_mode="different")
    together = episodes(envs, NUVPolicy(envs), 60)
    np.testing.assert_array_equal(together[:, 1], alone(makers[1](), 4, 60))


def test_a_single_observation_after_a_batch_goes_on_with_the_first_row():
    envs = gym.make_vec(nuvgym.TASKS["lowpass-box"], 3, difficulty="noisy")
    (observations, _), batched, single = envs.reset(seed=0), NUVPolicy(envs), NUVPolicy(envs)
    batched.predict(observations)
    single(observations[0])
    assert batched(observations[0] / 2) == single(observations[0] / 2)
    assert len(batched.predict(observations[:0])[0]) == 0
