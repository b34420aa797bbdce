"""Programs and pickles of earlier releases. Each pickle was written by the release itself."""

import gzip
import io
import pickle
from functools import cache, reduce
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import nuvcontrol
from nuvcontrol import compat, solve


def swing(x, u):
    return [x[1], u[0] - np.sin(x[0]) - 0.1 * x[1]]


def tip(x):
    return [np.sin(x[0])]


class Unpickler(pickle.Unpickler):
    """Finds here the plant's functions, which the program that wrote a pickle had defined for itself."""

    def find_class(self, module, name):
        return globals()[name] if module == "__main__" else super().find_class(module, name)


def loads(data):
    return Unpickler(io.BytesIO(data)).load()


def unpickled(release, name="objects"):
    path = Path(__file__).parents[1] / f"data/{name}-v{release}.pickle.gz"
    return loads(gzip.decompress(path.read_bytes()))


@cache
def runs(release):
    """Return, by name, a pickle of some objects in mid-run, and the calls with which the release went on.

    A call is a path such as "mpc.step", the arguments, the keywords and the result. An argument that is a
    string names one of the objects. Of a tuple, such as `env.step` returns, the first item is the result.
    """
    return unpickled(release, "objects" if release == 3 else "runs")["runs"]


@pytest.fixture
def stored():
    return unpickled(2)


@pytest.mark.parametrize("module", compat.MOVED)
def test_an_old_module_imports_with_todays_public_classes(module):
    old = import_module(f"nuvcontrol.{module}")
    for name in set(nuvcontrol.__all__) & set(vars(old)):
        assert getattr(old, name) is getattr(nuvcontrol, name)


def test_the_first_releases_modules_are_attributes():
    assert nuvcontrol.priors.Box is nuvcontrol.Box
    assert nuvcontrol.policies.NUVPolicy is nuvcontrol.NUVPolicy


@pytest.mark.parametrize("release", [1, 2, 3])
def test_pickled_problems_and_plans_solve_as_they_did(release):
    problems = unpickled(release)["problems"]
    for problem, plan in loads(problems) if release == 3 else problems:
        assert plan.bound <= plan.cost
        assert problem.price(plan.u).cost == pytest.approx(plan.cost, rel=1e-4)
        assert solve(problem, warm_start=plan).cost == pytest.approx(plan.cost, rel=1e-2)
        later = problem.window(1, 3).replace(x0=plan.x[0])
        assert solve(later, warm_start=plan).status in ("optimal", "feasible")


def test_a_pickled_trace_opens(stored):
    assert stored["trace"].plan.cost == pytest.approx(stored["problems"][0][1].cost, rel=1e-2)


def test_pickled_controllers_go_on_with_their_updates_and_estimates(stored):
    for mpc, measurement, expected in stored["controllers"]:
        assert mpc.plan.u.shape == (8, 1)
        assert mpc.step(**measurement) == pytest.approx(expected, rel=1e-3)


def test_pickled_envs_and_policies_go_on(stored):
    for env, policy, observation, expected in stored["policies"]:
        action = policy(observation)
        assert action == pytest.approx(expected, abs=0.05 * float(np.abs(expected).max()))
        for _ in range(3):
            action = policy(env.step(action)[0])
    filtered = stored["filter"]
    assert filtered.observation_space.contains(filtered.step(filtered.action_space.high)[0])


def replay(objects, calls, tolerance):
    """Repeat the calls. `tolerance` is a share of the largest result that the same call ever had."""
    for number, (path, arguments, keywords, expected) in enumerate(calls):
        name, *members = path.split(".")
        result = reduce(getattr, members, objects[name])
        if callable(result):
            result = result(*[objects[a] if isinstance(a, str) else a for a in arguments], **keywords)
        if expected is not None:
            size = max(float(np.abs(call[-1]).max()) for call in calls if call[0] == path)
            result = result[0] if isinstance(result, tuple) else result
            assert result == pytest.approx(expected, abs=tolerance * size), f"call {number}, {path}"


RUNS = [(release, name) for release in (1, 2, 3) for name in runs(release)]


@pytest.mark.filterwarnings("ignore:MPC found no plan")
@pytest.mark.parametrize(("release", "name"), RUNS)
def test_a_pickled_run_goes_on_as_it_did_in_the_release(release, name):
    if name.startswith("peer"):
        pytest.importorskip("piqp")
    objects, calls = runs(release)[name]
    replay(loads(objects), calls, 1e-3 if release == 3 else 0.05)  # margins and SQP were retuned after 2
