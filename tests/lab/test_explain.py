"""`explain` draws what the solver did."""

from itertools import pairwise

import numpy as np
import pytest
from matplotlib.image import imread

import nuvlab
from benchmarks.problems import tasks
from nuvcontrol import Box, Gaussian, LinearSystem, Problem, Sparse, solve, trace
from nuvlab.cli import main
from nuvlab.explanation.scalar import scalar_problem
from nuvlab.explanation.trajectory import _best_so_far

CART = LinearSystem.from_continuous([[0, 1], [0, 0]], [0, 1], [1, 0], dt=0.1)
DRIVE = Problem(CART, [0, 0], 30, inputs=[Box(-1, 1), Gaussian(0, 10)], outputs=[Gaussian(2, 0.1)])


def test_the_scalar_passes_follow_the_papers_equations():
    passes = trace(scalar_problem(mean=3, variance=1, lower=-1, upper=1, gamma=1.1)).passes[:20]
    for before, after in pairwise(passes):
        to_a, to_b = abs(before.u.item() + 1) / 1.1, abs(before.u.item() - 1) / 1.1
        mean, variance = (to_a - to_b) / (to_a + to_b), to_a * to_b / (to_a + to_b)
        assert np.ravel(after.messages[1]) == pytest.approx([mean, variance**0.5])
        assert after.u.item() == pytest.approx((3 * variance + mean) / (variance + 1))


@pytest.mark.parametrize("method", ["auto", "reweighted"])
def test_variances_collapse_just_where_a_bound_binds(method):
    traced, plan = trace(DRIVE, method), solve(DRIVE, method=method)
    last = traced.passes[-1]
    assert last.number == traced.total == plan.iterations
    np.testing.assert_allclose(last.u, plan.u, atol=1e-5)
    deviation = last.messages[0].deviation
    assert deviation[abs(plan.u) > 1 - 1e-6].max() < 0.1 < deviation[abs(plan.u) < 0.9].min()
    assert np.isnan(last.messages[1].mean).all()


@pytest.mark.parametrize("method", ["auto", "reweighted"])
def test_a_discrete_plan_is_one_of_the_passes(method):
    problem = tasks.episode("flappy", 110, 1)
    traced = trace(problem, method, most=30)
    np.testing.assert_array_equal(traced.plan.u, solve(problem, method=method).u)
    assert any(np.array_equal(made.u, traced.plan.u) for made in traced.passes)


def test_a_prior_with_its_own_rule_shows_its_messages():
    problem = Problem(CART, [0, 0], 12, inputs=[Sparse()], states=[Gaussian([1, 0], 0.01, at=-1)])
    deviation = trace(problem, "auto").passes[-1].messages[0].deviation
    assert np.count_nonzero(deviation > 0.01 * deviation.max()) == 2


def test_frames_differ_and_repeat():
    explanation = nuvlab.explain(DRIVE, "auto")
    first, last = explanation.frame(0), explanation.frame(-1)
    assert first.shape == (720, 1280, 3)
    assert (first != last).any()
    np.testing.assert_array_equal(explanation.frame(0), first)


def test_the_command_saves_a_strip(tmp_path, capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["explain", "scalar", "--option", "gamma=0.5", "--save", str(tmp_path / "scalar.png")])
    assert "at a cost of 1.5" in capsys.readouterr().out  # x = μ − 2γs² = 2 pays ½ + 1
    assert imread(tmp_path / "scalar.png").shape[:2] == (4 * 720, 1280)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["flappy", "--save", "x.csv"], "must end in one of .gif, .mp4, .png"),
        (["flappy", "--method", "beam"], "method must be one of"),
        (["Pendulum-v1", "--method", "reweighted"], "cannot take a NonlinearSystem"),
        (["Pendulum-v1"], "only for a linear plant"),
        (["FrozenLake-v1"], "states no control problem"),
        (["scalar", "--option", "variance=-1"], "variance must be positive"),
    ],
)
def test_mistakes_are_named(arguments, message, capsys):
    with pytest.raises(SystemExit, match="1"):
        main(["explain", *arguments])
    assert message in capsys.readouterr().err


def test_the_search_shows_its_restarts_and_its_best_so_far():
    problem = tasks.episode("flappy", 110, 1)
    every, few = trace(problem, most=10_000), trace(problem, most=10)
    assert few.restarts == every.restarts
    flap = problem.priors.index(problem.inputs[0])
    fresh = [made.number for made in every.passes if np.ptp(made.messages[flap].mean) == 0]
    assert fresh == [1, *every.restarts]  # only then does no earlier pass shape the messages

    def improvements(traced):
        prices = np.array([problem.price(made.u, made.x) for made in traced.passes])
        return {traced.passes[i].number for i in _best_so_far(prices) if prices[i, 1] == 0}

    assert improvements(few) == improvements(every)
    np.testing.assert_array_equal(every.passes[max(improvements(every)) - 1].u, every.plan.u)
