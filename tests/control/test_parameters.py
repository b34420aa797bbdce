"""New parameters written into a table of terms, against the same problem stated from scratch."""

import pickle

import numpy as np
import pytest

from nuvcontrol import (
    Binary,
    Box,
    Gaussian,
    HalfSpace,
    Laplace,
    Levels,
    Linear,
    LinearSystem,
    Obstacle,
    Polyhedron,
    Problem,
    Quadratic,
    ShiftedBox,
    Sparse,
    Status,
    solve,
)
from nuvcontrol.solver.core.postsolve import evaluate_plan
from nuvcontrol.solver.data import ProblemData
from nuvcontrol.solver.terms import terms_of

K = 6
RNG = np.random.default_rng(0)
PLANT = LinearSystem(RNG.normal(size=(3, 3)) / 2, RNG.normal(size=(3, 2)), RNG.normal(size=(2, 3)))
RAMP, GRID = np.arange(K) / K, RNG.normal(size=(K, 2))
WEIGHTS = np.array([[[2 + k, 1], [1, 3]] for k in range(K)])


def stated(prior):
    return Problem(PLANT, [1, 0, -1], K, inputs=[Quadratic(1)], outputs=[Gaussian(0, 1), prior])


def assert_same_terms(problem, expected):
    found, wanted = terms_of(problem), terms_of(expected)
    np.testing.assert_allclose(found.table, wanted.table, rtol=1e-14, atol=1e-15)
    np.testing.assert_array_equal(found.rows, wanted.rows)
    assert (found.convex, found.spans) == (wanted.convex, wanted.spans)


def shares_structure(problem, other):
    return problem._structure is other._structure


MASK = np.arange(K) % 2 == 0
WRITTEN = [
    (Gaussian(0, 1), {"mean": 1, "variance": 3}),
    (Gaussian(GRID, [1, 2]), {"mean": -GRID, "variance": [np.inf, 0.3]}),
    (Gaussian(RAMP, 1, on=0, at=[0, 1]), {"at": [3, 2]}),
    (Gaussian([1, 2], 0.3, on=1, at=[0, 1]), {"mean": [3, 4], "at": [2, 5]}),
    (Gaussian(RAMP, 1, on=0, at=MASK), {"at": np.arange(K) > 0}),
    (Gaussian([1, 2, 3], 1, on=0, at=MASK), {"at": ~MASK}),
    (Quadratic([1, 2]), {"weight": [0, 5]}),
    (Quadratic(np.eye(2), [1, 2]), {"weight": np.diag([3.0, 4])}),
    (Quadratic([[2, 1], [1, 3]], [0, 0], at=[4, 1]), {"target": [1, -1], "weight": [[5, -2], [-2, 1]]}),
    (Quadratic(WEIGHTS, GRID), {"weight": WEIGHTS[::-1]}),
    (Laplace(0.2, [1, 2]), {"center": 1, "gamma": [0, 3]}),
    (Box([0, 0], 1), {"lower": [2, -np.inf], "upper": 3}),
    (Box(-1, 1, gamma=2, at=-1), {"upper": np.inf, "gamma": 5, "at": 2}),
    (Polyhedron(RNG.normal(size=(K, 3, 2)), [0, 0, 0], at=[3, 0]), {"offsets": [1, np.inf, 2]}),
    (
        Polyhedron(RNG.normal(size=(2, 3, 2)), 0.1, at=[0, 1]),
        {"normals": RNG.normal(size=(2, 3, 2)), "at": [1, 5]},
    ),
    (Obstacle([[3, 0], [0, 2]], [1, 1], RAMP), {"offsets": [-np.inf, 2], "gamma": 1 - RAMP}),
    (ShiftedBox(0, 1, RAMP, on=0), {"shift": [-3, -1, -0.5, 0, 0.5, 3]}),
    (ShiftedBox(0, 1, 2), {"shift": 0.5}),
    (ShiftedBox(0, 1, 0), {"shift": 5}),
    (ShiftedBox(0, 1, -3), {"upper": 2}),
    (Binary(), {"b": -2}),
    (Binary(GRID, 0), {"b": 0.5}),
    (Levels([0, 1, 2]), {"values": [-1, 0, 5]}),
]
STATED_AGAIN = [
    (Gaussian(0, 0.3), {"mean": GRID}),
    (Gaussian(GRID, 0.3), {"mean": 2}),
    (Gaussian(0, 1, on=0, at=[0, 1]), {"mean": RAMP, "at": [2, 3]}),
    (Quadratic([[1, 1], [1, 1]]), {"weight": np.eye(2)}),
    (Quadratic(np.eye(2)), {"weight": [[2, 1], [1, 3]]}),
    (Linear(1), {"price": GRID}),
    (Box(0, 1), {"gamma": 1}),
    (Box(0, 1, 1), {"gamma": None}),
    (Box(0, 1, at=[0, 1]), {"at": [2, 2]}),
    (Box(0, 1, at=[0, 1]), {"at": [-1, 0]}),
    (Box(0, 1, at=[0, 1]), {"at": [1, 2, 3]}),
    (Box(0, 1, at=[0, 1]), {"at": MASK}),
    (Box(0, 1, at=[]), {"upper": 2}),
    (HalfSpace(upper=1), {"lower": 0, "upper": None}),
    (Levels([0, 1, 2]), {"values": [5, 0, 5]}),
]


@pytest.mark.parametrize(("prior", "values"), WRITTEN + STATED_AGAIN, ids=str)
def test_new_parameters_give_the_problem_stated_with_them(prior, values):
    basis, expected = stated(prior), stated(prior.replace(**values))
    problem = basis.replace(parameters={prior: values})
    assert_same_terms(problem, expected)
    assert shares_structure(problem, basis) == any(prior is each for each, _ in WRITTEN)
    assert_same_terms(basis, stated(prior))
    assert repr(pickle.loads(pickle.dumps(problem))) == repr(problem) == repr(expected)
    assert problem.price(GRID) == expected.price(GRID)
    evaluated = evaluate_plan(ProblemData.of(problem), GRID, problem.simulate(GRID), Status.FEASIBLE)[0]
    assert (evaluated.cost, evaluated.violation) == pytest.approx(expected.price(GRID))


def test_values_of_another_shape_are_stated_only_once():
    track = Gaussian(0, 1)
    basis = stated(track)
    first, second = (basis.replace(x0=[k, 0, 0], parameters={track: {"mean": k * GRID}}) for k in (1, 2))
    assert shares_structure(first, second)
    assert second.price(GRID) == stated(Gaussian(2 * GRID, 1)).replace(x0=[2, 0, 0]).price(GRID)


def test_a_weight_of_lower_rank_is_written_in_place():
    weight = Quadratic([[2, 1], [1, 3]], [1, 2])
    basis = stated(weight)
    for new in [[1, 1], [1, 1]], np.diag([1.0, 2]), np.zeros((2, 2)):
        problem = basis.replace(parameters={weight: {"weight": new}})
        assert shares_structure(problem, basis)
        assert solve(problem).cost == pytest.approx(solve(stated(Quadratic(new, [1, 2]))).cost)


@pytest.mark.parametrize(
    ("prior", "values", "message"),
    [
        (Gaussian(0, 1), {"mean": np.array([0, np.nan])}, "mean contains NaN"),
        (Gaussian(0, 1), {"mean": np.inf}, "mean must be finite"),
        (Gaussian(0, 1), {"mean": np.zeros(5)}, "mean of outputs"),
        (Gaussian(0, 1), {"mean": "1"}, "must be a real number"),
        (Gaussian(0, 1), {"target": 1}, "no parameter 'target'"),
        (Gaussian(0, 1), {"variance": 0}, "variance must be positive"),
        (Quadratic(1), {"weight": -1}, "positive semidefinite"),
        (Quadratic([[2, 1], [1, 3]]), {"weight": [[1, 2], [2, 1]]}, "positive semidefinite"),
        (Box(0, 1, 1), {"gamma": -1}, "gamma must not be negative"),
        (Polyhedron([1, 1], 0), {"normals": [[0, 0]]}, "row of zeros"),
        (Laplace(), {"center": np.inf}, "center must be finite"),
        (Box(0, 1), {"upper": -1}, "lower must not exceed upper"),
        (Box(0, np.inf), {"lower": np.inf}, "lower cannot be"),
        (Box(0, 1, at=0), {"at": [K]}, "must lie between"),
        (HalfSpace(upper=1), {"lower": 0}, "exactly one"),
        (Polyhedron([1, 1], 0), {"offsets": -np.inf}, "nothing satisfies"),
        (Obstacle([1, 1], 0), {"offsets": np.inf}, "nothing satisfies"),
        (ShiftedBox(0, 1, 2), {"lower": 0, "upper": 1, "shift": np.inf}, "shift must be finite"),
    ],
)
def test_they_are_checked_as_a_new_priors_are(prior, values, message):
    with pytest.raises(ValueError, match=message):
        solve(stated(prior).replace(parameters={prior: values}))


def test_the_values_are_copied_and_the_prior_must_be_the_problems():
    track, mean = Gaussian(0, 1), np.ones(2)
    problem = stated(track).replace(parameters={track: {"mean": mean}})
    mean[:] = 7
    assert_same_terms(problem, stated(Gaussian(1, 1)))
    with pytest.raises(ValueError, match="not one of the problem's priors"):
        problem.replace(parameters={track: {"mean": 2}})


def test_a_long_chain_of_copies_keeps_no_ancestors():
    problem = stated(Gaussian(0, 1))
    for step in range(1200):
        problem = problem.replace(parameters={problem.outputs[1]: {"mean": step}})
    assert_same_terms(problem, stated(Gaussian(1199, 1)))


def test_a_prior_in_two_lists_changes_in_both():
    def both(box):
        return Problem(PLANT, [1, 0, -1], K, inputs=[box], outputs=[box])

    box = Box(0, 1)
    assert_same_terms(both(box).replace(parameters={box: {"upper": 2}}), both(Box(0, 2)))


@pytest.mark.parametrize("horizon", [1, 4, 40])
def test_every_window_has_the_rows_of_its_steps(horizon):
    def timeline(rows, **more):
        priors = [Gaussian(mean[rows], 1), Box(-1, upper[rows, None], at=mask[rows])]
        return Problem(PLANT, [1, 0, -1], len(rows), outputs=priors, disturbance=w[rows], **more)

    rng = np.random.default_rng(1)
    mean, upper, mask, w = rng.normal(size=(30, 2)), rng.random(30), rng.random(30) < 0.5, rng.random((30, 3))
    whole = timeline(np.arange(30))
    for start in range(35):
        window, expected = (
            whole.window(start, horizon),
            timeline(np.arange(start, start + horizon).clip(0, 29)),
        )
        assert_same_terms(window, expected)
        assert shares_structure(window, whole.window(0, horizon))
        np.testing.assert_array_equal(window.disturbance, expected.disturbance)
        assert window.price(np.ones((horizon, 2))) == expected.price(np.ones((horizon, 2)))


def test_assigning_to_a_prior_warns_and_names_the_way():
    goal = Gaussian(0, 1)
    with pytest.warns(UserWarning, match=r"mpc\.update\(prior, mean=") as caught:
        goal.mean = 1.0
    assert caught[0].filename == __file__


@pytest.mark.filterwarnings("error")
def test_a_subclass_may_assign_in_its_constructor_and_a_rule_may_keep_state():
    class Positive(Gaussian):
        def __init__(self, mean, variance):
            super().__init__(mean, variance)
            self.mean = abs(self.mean)

    rule = Sparse()
    rule.calls = 0
    rule.calls += 1
    assert Positive(-2, 1).mean == 2


def test_a_copys_priors_stay_those_of_its_own_copies_and_windows():
    first = stated(Gaussian(0, 1))
    second = first.replace(parameters={first.outputs[1]: {"mean": 1}})
    track = second.outputs[1]
    assert second.replace(parameters={second.inputs[0]: {"weight": 2}}).outputs[1] is track
    assert second.window(1, 3).outputs[1] is track


def test_a_window_has_no_terminal_set_of_its_own_and_no_use_for_a_prior_without_steps():
    box = Box(-1, 1)
    regulator = Problem(PLANT, [1, 0, -1], K, inputs=[box, Quadratic(1)], states=Quadratic(1))
    window = regulator.with_terminal_set().window(0, 2)
    assert solve(window.replace(parameters={box: {"upper": 1.0}})).cost == pytest.approx(solve(window).cost)
    unused = stated(Box(np.zeros(0), np.zeros(0), at=[]))
    assert solve(unused.window(0, 4)).cost == pytest.approx(solve(stated(Linear(0)).window(0, 4)).cost)


def test_a_subclass_may_hold_integers():
    class Counting(Gaussian):
        def __init__(self):
            super().__init__(0, 1)
            self.mean = np.array([1, 2])

    assert_same_terms(stated(Counting()), stated(Gaussian([1, 2], 1)))
