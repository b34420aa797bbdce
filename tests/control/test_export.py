"""The exported C against the Python controller: compiled here, under sanitisers, and on emulated chips."""

import copy
import itertools
import re
import shutil
import subprocess
import warnings

import numpy as np
import pytest

from benchmarks.baselines import chips
from benchmarks.baselines.exported import STRICT, Exported
from benchmarks.problems.closed_loops import classics
from nuvcontrol import (
    MPC,
    Binary,
    Box,
    Gaussian,
    HalfSpace,
    Laplace,
    Levels,
    Linear,
    LinearSystem,
    NonlinearSystem,
    Obstacle,
    Polyhedron,
    Problem,
    Quadratic,
    ShiftedBox,
    Sparse,
    Uncertainty,
    solve,
)


def needs(*tools):
    missing = [tool for tool in tools if not shutil.which(tool)]
    return pytest.mark.skipif(bool(missing), reason=f"needs {' and '.join(missing)}")


pytestmark = needs("gcc")
CART = LinearSystem.from_continuous([[0, 1], [0, -0.2]], [0, 1], [1, 0], dt=0.2)
TANKS = LinearSystem(
    [[0.9, 0.05], [0.08, 0.85]], [[0.3, 0.05], [0, 0.2]], [[1, 0], [0.5, 1]], [[0, 0], [0.1, 0]]
)
OVEN = LinearSystem.from_continuous([[-0.2, 0], [0.1, -0.1]], [0.4, 0], [0, 1], dt=1, delay=2.5)
LIMIT, AIM, EFFORT = Box(-1, 1), Gaussian(2, 0.5), Quadratic(0.1)


def stated(system=CART, horizon=15, **priors):
    priors = {"inputs": [LIMIT, EFFORT], "outputs": [AIM]} | priors
    return Problem(system, np.zeros(system.n_states), horizon, **priors)


def loop(problem, step, steps=60, noise=0.02):
    """Return the inputs and the states of a loop in which the plant is pushed about."""
    x, rng, log = problem.x0, np.random.default_rng(1), []
    for _ in range(steps):
        u = step(x)
        x = problem.system.advance(x, u + noise * rng.normal(size=len(u))) + problem.disturbance[0]
        log.append((u, x))
    return tuple(map(np.array, zip(*log, strict=True)))


def cost_of(problem, u, x):
    return problem.window(0, len(u), end=0).price(u, x).cost


CONVEX = {
    "no constraint": stated(inputs=[EFFORT]),
    "hard": stated(states=[Box(-0.6, 0.6, on=1, at=range(1, 15))], input_changes=[Box(-0.4, 0.4)]),
    "soft": stated(states=[HalfSpace(upper=0.5, gamma=0.4, on=1)], outputs=[AIM, Box(-1, 1.9, gamma=5)]),
    "L1": stated(inputs=[LIMIT, EFFORT, Laplace(0, 0.3)], input_changes=[Laplace(0, 0.2)]),
    "prices": stated(TANKS, inputs=[Box(0, 1), EFFORT, Linear([0.2, 0.4]), Polyhedron([[1, 1]], 1.2)]),
    "dead time": stated(
        OVEN, 25, inputs=[Box(0, 2)], input_changes=[Quadratic(0.1)], disturbance=[0.01] + [0] * 4
    ),
    "blocks": stated(input_changes=[Box(0, 0, at=[2, 4, 5, *range(7, 15)])]),
    "a plant that varies": stated(
        LinearSystem(CART.A * np.linspace(1, 0.9, 15)[:, None, None], CART.B, CART.C)
    ),
    "unstable": stated(LinearSystem([[1.4, 0.3], [0, 1.2]], [0, 1]), 70, outputs=[Gaussian([0.3, -0.4], 1)]),
    "terminal set": Problem(
        CART, [3, 0], 20, inputs=[LIMIT, EFFORT], states=[Quadratic(1), Box(-4, 4)]
    ).with_terminal_set(),
    "other units": Problem(
        LinearSystem(CART.A, CART.B * 1e7),
        [0, 0],
        15,
        inputs=[Box(-1e-3, 1e-3), Quadratic(1e-3)],
        states=Quadratic(1e-16, [2e4, 0]),
    ),
}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", CONVEX)
def test_a_closed_loop_follows_pythons(name, tmp_path):
    problem = CONVEX[name]
    code, python = Exported(MPC(problem), tmp_path), MPC(problem)
    size = abs(solve(problem).u).max()

    def step(x):
        u = code.step(x)
        assert code.status == 0
        np.testing.assert_allclose(u, python.step(x), atol=1e-3 * size)
        python.update(previous_input=u)
        return u

    assert code.selftest() == 0
    loop(problem, step, noise=0.02 * size)


def test_double_precision_is_as_exact_as_python(tmp_path):
    problem = CONVEX["hard"]
    ours = loop(problem, Exported(MPC(problem), tmp_path, precision="double").step)
    np.testing.assert_allclose(ours[0], loop(problem, MPC(problem).step)[0], atol=1e-8)


@pytest.mark.parametrize(
    "priors",
    [
        {"inputs": [LIMIT, Laplace(0, 0.2)], "outputs": [Laplace(2, 1)]},
        {"system": TANKS, "inputs": [Box(0, 1), Linear([1, 2])], "outputs": [HalfSpace(lower=1, gamma=4)]},
        {"system": LinearSystem(0.9, [[0.2, 0.2]]), "inputs": [LIMIT]},
        {"inputs": [LIMIT]},
    ],
    ids=["L1", "economic", "twin inputs", "no cost on the input"],
)
def test_with_a_singular_hessian_the_loop_costs_the_same(priors, tmp_path):
    problem = stated(**priors)
    code = Exported(MPC(problem), tmp_path)
    assert code.selftest() == 0
    ours, pythons = (
        cost_of(problem, *loop(problem, step, noise=0)) for step in (code.step, MPC(problem).step)
    )
    assert ours == pytest.approx(pythons, rel=1e-3)


@pytest.mark.parametrize("case", [*classics()], ids=lambda case: case.name)
def test_a_long_loop_does_not_drift(case, tmp_path):
    problem, rng = case.problem, np.random.default_rng(0)
    code, python = Exported(MPC(problem), tmp_path), MPC(problem)
    starts = problem.x0 * rng.uniform(-1, 1, (3000, 1)) + 0.01 * rng.normal(size=(3000, len(problem.x0)))
    inputs = [code.step(x) for x in starts]
    np.testing.assert_allclose(inputs[-20:], [python.step(x) for x in starts[-20:]], atol=2e-4)


def test_tunables(tmp_path):
    aim, wall = Quadratic([[2, 1], [1, 1]], np.zeros((15, 2))), Polyhedron([[2, 1]], 9, gamma=2)
    box, price, rest, rate = Box([-1, -2], 1), Linear(0.0), Laplace(0.1, 0.05), Box(-1, 1)
    problem = stated(
        TANKS, inputs=[box, EFFORT, price, rest], outputs=[aim], states=[wall], input_changes=[rate]
    )
    tunable = {
        "target": (aim, "target"),
        "wall": (wall, "offsets"),
        "low": (box, "lower"),
        "high": (box, "upper"),
        "price": (price, "price"),
        "rest": (rest, "center"),
        "fall": (rate, "lower"),
        "load": "disturbance",
    }
    python, rng = MPC(problem), np.random.default_rng(0)
    python.update(price, price=0.25)
    code = Exported(copy.deepcopy(python), tmp_path, tunable=tunable)
    assert [len(code.tunables[name]) for name in tunable] == [30, 1, 2, 1, 1, 1, 1, 2]
    assert code.tunables["price"] == 0.25
    for _ in range(40):
        x, load = rng.normal(size=2), rng.normal(size=2) / 9
        code.tunables["load"][:] = load
        python.update(disturbance=load)
        values = (
            rng.normal(size=(15, 2)),
            rng.normal(),
            -rng.random(2) / 3,
            rng.random() / 3,
            *rng.normal(size=2) / 5,
            -1 + rng.random() / 3,
        )
        for (name, (prior, argument)), value in zip(list(tunable.items())[:-1], values, strict=True):
            code.tunables[name][:] = np.ravel(value)
            python.update(prior, **{argument: value})
        u = code.step(x)
        np.testing.assert_allclose(u, python.step(x), atol=2e-4)
        assert (code.tunables["low"] <= u).all()
        assert (u <= code.tunables["high"]).all()


NOISE = Uncertainty(process=0.003, sensor=0.02)


@pytest.mark.parametrize("uncertainty", [None, NOISE], ids=["unstated", "stated"])
@pytest.mark.parametrize("system", [TANKS, OVEN], ids=["feedthrough", "dead time"])
def test_the_estimator_follows_pythons_through_gaps_and_a_new_load(system, uncertainty, tmp_path):
    problem, rng = (
        stated(system, 20, inputs=[Box(-3, 3)], input_changes=[Quadratic(1)]),
        np.random.default_rng(0),
    )
    python = MPC(problem, uncertainty=uncertainty)
    code = Exported(python, tmp_path, measured="outputs", tunable={"known": "disturbance"})
    assert code.selftest() == 0
    x, u = np.full(system.n_states, 0.5), np.zeros(system.n_inputs)
    for k in range(300):
        y = system.outputs(x[None], u[None])[0] + 0.02 * rng.normal(size=system.n_outputs) * (k < 200)
        y[0] = np.nan if 40 <= k < 55 or k % 7 == 3 else y[0]
        if k == 70:
            code.tunables["known"][0] = 0.05
            python.update(disturbance=code.tunables["known"].astype(float))
        u = code.step(y)
        np.testing.assert_allclose(u, python.step(y=y), atol=3e-3)
        python.update(previous_input=u)
        x = system.advance(x, 0.8 * u + (k >= 100))
    np.testing.assert_allclose(system.outputs(x[None], u[None])[0], 2, atol=0.01)


def test_two_sensors_of_one_state_tell_a_jump_as_in_python(tmp_path):
    """Their innovations are correlated, so the sum of their normalised squares would misjudge it."""
    problem = stated(LinearSystem(0.9, 0.3, [[1], [1]]), inputs=[Box(-9, 9), Quadratic(1)])
    python = MPC(problem, uncertainty=Uncertainty(process=0.02, sensor=0.002))
    code = Exported(python, tmp_path, measured="outputs")
    assert code.selftest() == 0
    x = problem.x0
    for k in range(40):
        u = code.step([*x, *x])
        np.testing.assert_allclose(u, python.step(y=[*x, *x]), atol=1e-3)
        x = problem.system.advance(x, u) + {10: 0.15, 25: 1}.get(k, 0)


def test_margins_are_those_at_steady_state(tmp_path):
    ceiling, system = HalfSpace(upper=1.5), LinearSystem(0.9, 0.3)
    problem = stated(system, outputs=[AIM, ceiling])
    python = MPC(problem, uncertainty=NOISE)
    code = Exported(python, tmp_path, measured="outputs", tunable={"ceiling": (ceiling, "upper")})
    assert code.selftest() == 0
    code.tunables["ceiling"][:] = 1.2
    python.update(ceiling, upper=1.2)
    ours, pythons = (loop(problem, step, 200, 0)[1][-1] for step in (code.step, lambda y: python.step(y=y)))
    assert ours == pytest.approx(pythons, abs=1e-3)
    assert ours < 1.16


@pytest.mark.parametrize(
    ("levels", "priors"),
    [
        ([0, 1], {"inputs": [Binary()]}),
        ([-1, 0, 0.3, 1], {"inputs": [Levels([-1, 0, 0.3, 1]), EFFORT], "input_changes": [Laplace(0, 0.1)]}),
        (
            [-1, 0, 1],
            {"inputs": [Levels([-1, 0, 1])], "input_changes": [Box(-1, 1)], "states": [Box(-9, 0.5, on=1)]},
        ),
    ],
    ids=["relay", "switching cost", "hard constraints"],
)
def test_levels_against_brute_force(levels, priors, tmp_path):
    problem, rng = stated(horizon=4, outputs=[Gaussian(0.2, 0.01)], **priors), np.random.default_rng(0)
    code, sequences = (
        Exported(MPC(problem), tmp_path),
        np.array([*itertools.product(levels, repeat=4)], float),
    )
    assert code.selftest() == 0
    for _ in range(12):
        now = problem.replace(x0=rng.normal(size=2) / 6, previous_input=[rng.choice(levels)])
        code.tunables["applied"][:] = now.previous_input
        u = code.step(now.x0)
        costs = np.array([np.inf if each.violation else each.cost for each in map(now.price, sequences)])
        assert code.status == 0
        assert costs[sequences[:, 0].astype(np.float32) == u].min() == pytest.approx(costs.min(), rel=1e-4)


def test_a_relay_beside_a_valve_and_the_limit_on_nodes(tmp_path):
    problem = stated(TANKS, 15, inputs=[Binary(on=0), Box(0, 1), EFFORT], outputs=[Gaussian([1.5, 2], 0.1)])
    pythons = cost_of(problem, *loop(problem, MPC(problem).step, 30))
    for nodes, worse in (2000, 1.02), (30, 1.2):
        code = Exported(MPC(problem), tmp_path / str(nodes), f"-DMPC_MAX_NODES={nodes}")
        u, x = loop(problem, code.step, 30)
        assert set(u[:, 0]) == {0, 1}
        assert cost_of(problem, u, x) < worse * pythons
    assert code.status == 2


def test_whatever_happens_the_input_is_within_its_limits(tmp_path):
    problem = stated(inputs=[Box(0.25, 1), EFFORT], input_changes=[Box(-0.5, 0.5)], states=[Box(-3, 3)])
    code = Exported(MPC(problem), tmp_path / "usual", tunable={"target": (AIM, "mean")})
    for x, status, u in [
        ([np.nan, 0], 3, 0.25),
        ([-9, 0], 1, 0.75),
        ([0, np.inf], 3, 0.75),
        ([9, 0], 1, 0.25),
    ]:
        assert (code.step(x), code.status) == (pytest.approx(u, abs=1e-3), status)
    assert 0.25 <= code.step([3e38, -3e38]) <= 0.75
    assert code.status in (1, 3)
    code.tunables["target"][:] = np.nan
    assert (code.step([0, 0]) >= 0.25, code.status) == (True, 3)
    code.tunables["target"][:], code.tunables["applied"][:] = 2, 0.5
    assert code.step([0, 0]) == pytest.approx(solve(problem.replace(previous_input=[0.5])).u[0], abs=1e-5)
    assert code.status == 0
    hasty = Exported(MPC(problem), tmp_path / "hasty", "-DMPC_MAX_ITERATIONS=2")
    assert 0.25 <= hasty.step([0, 0]) <= 0.5
    assert hasty.status == 2
    assert hasty.selftest() != 0


@pytest.mark.parametrize("target", [3, 100, 1000])
def test_a_far_target_does_not_outweigh_a_violated_constraint(target, tmp_path):
    aim = Gaussian(0, 1)
    problem = stated(outputs=[aim], states=[Box(-0.5, 0.5, on=1)])
    code = Exported(MPC(problem), tmp_path, tunable={"target": (aim, "mean")})
    code.tunables["target"][:] = target
    assert (code.step([0, 1.5]), code.status) == (pytest.approx(-1, abs=1e-2), 1)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    ("system", "limits", "target"), [(CART, [LIMIT], 3), (LinearSystem(0.9, 0.3), [], 300)]
)
def test_l1_costs_that_are_exported_at_rest(system, limits, target, tmp_path):
    aim = Laplace(0, 1)
    problem = stated(system, inputs=[*limits, Laplace(0, 0.1)], outputs=[aim])
    code = Exported(MPC(problem), tmp_path, tunable={"target": (aim, "center")})
    assert code.selftest() == 0
    code.tunables["target"][:] = target
    problem = problem.replace(parameters={aim: {"center": target}})
    ours, pythons = (cost_of(problem, *loop(problem, step, 25, 0)) for step in (code.step, MPC(problem).step))
    assert ours == pytest.approx(pythons, rel=1e-3)


def test_proximal_iterations_go_on_until_they_settle_or_say_so(tmp_path):
    limit = Box(-1e-3, 1e-3)
    problem = stated(LinearSystem(0.9, 0.3), 8, inputs=[limit], outputs=[Gaussian(200, 1)])
    code = Exported(MPC(problem), tmp_path, tunable={"most": (limit, "upper")})
    code.tunables["most"][:] = 0.02
    assert (code.step([0]), code.status) == (pytest.approx(0.02), 0)
    code.tunables["most"][:] = 100
    code.step([0])
    assert code.status == 2


def test_the_estimator_outlives_a_wild_reading(tmp_path):
    problem = stated(LinearSystem(0.9, 0.3))
    code = Exported(MPC(problem, uncertainty=NOISE), tmp_path, measured="outputs")
    for wild in np.inf, 3e38:
        assert (abs(code.step([wild])) <= 1, code.status) == (True, 3)
    assert loop(problem, code.step, noise=0)[1][-1] == pytest.approx(
        loop(problem, MPC(problem).step, noise=0)[1][-1], abs=1e-3
    )


def test_held_moves_are_no_variables(tmp_path, capsys):
    MPC(CONVEX["blocks"]).export(tmp_path)
    assert "It has 4 variables and 4 constraints" in capsys.readouterr().out


def test_it_says_where_single_precision_is_not_enough(tmp_path):
    """A stage is placed to a micrometre, a hundred metres from the origin."""
    plant = LinearSystem(1, 1e-6)
    problem = Problem(plant, 100, 10, inputs=[LIMIT, EFFORT], states=Quadratic(1e12, 100 + 5e-7))
    with pytest.warns(RuntimeWarning, match='single precision is not enough.*precision="double"'):
        assert Exported(MPC(problem), tmp_path / "single").selftest() != 0
    assert "not enough" in (tmp_path / "single/README.md").read_text()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert Exported(MPC(problem), tmp_path / "double", precision="double").selftest() == 0


OPEN = Box([-1, -np.inf], 1)
REGULATOR = CONVEX["terminal set"]


@pytest.mark.parametrize(
    ("mpc", "options", "words"),
    [
        (lambda: MPC(stated(NonlinearSystem(lambda x, u: x + u, 1, 1))), {}, "NonlinearSystem cannot"),
        (lambda: MPC(stated(inputs=[Sparse()])), {}, r"inputs\[0\] \(Sparse\) cannot"),
        (lambda: MPC(stated(states=[Obstacle([[1, 0]], -1)])), {}, r"states\[0\] \(Obstacle\) cannot"),
        (lambda: MPC(stated(outputs=[ShiftedBox(0, 1, 3)])), {}, r"\(ShiftedBox\) cannot"),
        (lambda: MPC(stated(input_changes=[Binary()])), {}, r"input_changes\[0\] \(Binary\) cannot"),
        (lambda: MPC(stated(), horizon=5), {}, "timeline"),
        (lambda: MPC(stated(), uncertainty=NOISE), {}, "uncertainty cannot be exported with measured states"),
        (
            lambda: MPC(stated(), uncertainty=Uncertainty(gain=0.1)),
            {"measured": "outputs"},
            "uncertainty.gain",
        ),
        (lambda: MPC(stated(horizon=3000)), {}, "too large"),
        (lambda: MPC(stated()), {"measured": "y"}, "measured must be"),
        (lambda: MPC(stated()), {"precision": "half"}, "precision must be"),
        *(
            (lambda: MPC(stated()), {"name": name}, "name ")
            for name in ("2a", "a-b", "../a", "é", "", "int", "size", 3)
        ),
        *(
            (lambda: MPC(stated()), {"tunable": {name: (AIM, "mean")}}, "name ")
            for name in ("a;", "class", "applied")
        ),
        (
            lambda: MPC(stated()),
            {"tunable": {"v": (AIM, "variance")}},
            "variance of outputs.* cannot be tuned",
        ),
        (lambda: MPC(stated()), {"tunable": {"v": (AIM, "lower")}}, "cannot be tuned"),
        (lambda: MPC(stated()), {"tunable": {"v": (Linear(1), "price")}}, "not one of the problem's priors"),
        (lambda: MPC(stated()), {"tunable": {"v": AIM}}, "must be .prior"),
        (lambda: MPC(stated()), {"tunable": {"a": (AIM, "mean"), "b": (AIM, "mean")}}, "the same numbers"),
        (lambda: MPC(stated()), {"tunable": {"d": (np.square, [1, 2])}}, "must be linear"),
        (lambda: MPC(stated(states=OPEN)), {"tunable": {"v": (OPEN, "lower")}}, "where it is infinite"),
        (lambda: MPC(REGULATOR), {"tunable": {"v": (LIMIT, "upper")}}, "terminal set would have to move"),
        (lambda: MPC(REGULATOR), {"tunable": {"v": "disturbance"}}, "terminal set would have to move"),
    ],
)
def test_what_cannot_be_exported_is_refused_by_name(mpc, options, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        mpc().export(tmp_path / "out", **options)
    assert not list(tmp_path.iterdir())


def test_only_an_earlier_export_is_overwritten(tmp_path):
    for problem in CONVEX["hard"], CONVEX["soft"]:
        MPC(problem).export(tmp_path)
    (tmp_path / "README.md").write_text("mine")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    with pytest.raises(FileExistsError, match=r"README\.md is not from an earlier export"):
        MPC(CONVEX["L1"]).export(tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before


HOSTILE = "a */ int b; /* c ??/\nd \\\n#error é\x00 **//\r*\\\n/ ```"
BOTH = """
#include "oven.h"
#include "relay.h"
long run(void) {
    static oven_t oven;
    static relay_t relay;
    return oven_selftest(&oven) + 100 * relay_selftest(&relay);
}
"""


@pytest.fixture(scope="module")
def two(tmp_path_factory):
    """Return a folder, and the arguments that build two controllers, which use all of the solver."""
    folder = tmp_path_factory.mktemp("two")
    oven = stated(TANKS, 6, inputs=[LIMIT, Laplace(0, 0.1)], outputs=[Gaussian(1, 0.1, on=0), Box(-9, 2)])
    tunable = {"READ": (LIMIT, "upper"), "p": "disturbance"}
    MPC(oven, uncertainty=NOISE).export(
        folder, name="oven", measured="outputs", tunable=tunable, comment=HOSTILE
    )
    relay = stated(
        horizon=5, inputs=[Levels([-1, 0, 1])], outputs=[Gaussian(0.5, 0.1)], states=[Box(-1, 0.5, on=1)]
    )
    MPC(relay).export(folder, name="relay")
    (folder / "both.c").write_text(BOTH)
    return folder, [f"-I{folder}", "-DOVEN_NO_MAIN", "-DRELAY_NO_MAIN", *folder.rglob("*.c")]


@pytest.mark.parametrize(
    "compiler",
    [
        pytest.param(
            ["gcc", "-std=c99", "-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"],
            id="sanitised",
        ),
        pytest.param(["gcc", "-std=c99", "-O3", "-Wshadow", "-Wvla"], id="optimised"),
        pytest.param(["g++", "-x", "c++", "-std=c++11", "-O2"], marks=needs("g++"), id="C++"),
    ],
)
def test_two_controllers_in_one_program(two, compiler, tmp_path):
    (tmp_path / "main.c").write_text("long run(void);\nint main(void) { return run() != 0; }\n")
    subprocess.run([*compiler, *STRICT, *two[1], "main.c", "-lm"], cwd=tmp_path, check=True)
    subprocess.run(tmp_path / "a.out", check=True)


def test_the_readmes_command_works_and_its_ram_is_true(tmp_path, capsys):
    code = Exported(
        MPC(stated(inputs=[Binary()])), tmp_path, measured="outputs", tunable={"r": (AIM, "mean")}
    )
    readme = (tmp_path / "README.md").read_text()
    subprocess.run(re.search(r"```sh\n(.*)", readme)[1], shell=True, cwd=tmp_path, check=True)
    assert f"RAM: {code.size:,} bytes" in readme


@needs(*chips.CORTEX_TOOLS)
def test_on_a_cortex_m4(two, tmp_path):
    assert chips.on_cortex_m4(tmp_path, "-O2", *two[1]).result == 0
    for name in "oven", "relay":
        subprocess.run(
            [chips.CORTEX_TOOLS[0], *chips.CORTEX, *STRICT, "-Os", "-c", two[0] / f"{name}.c"],
            cwd=tmp_path,
            check=True,
        )
        needed = subprocess.check_output(["arm-none-eabi-nm", "-uj", f"{name}.o"], cwd=tmp_path, text=True)
        assert set(needed.split()) <= {"sqrtf", "memcpy", "memset", "memmove"}  # so no heap, and no doubles
        assert chips.sizes("arm-none-eabi", tmp_path / f"{name}.o")[1] == 0


@needs(*chips.AVR_TOOLS)
def test_an_arduino_library_on_an_uno(tmp_path):
    mpc = MPC(CONVEX["blocks"], uncertainty=NOISE)
    mpc.export(tmp_path, name="cart", measured="outputs", arduino=True, comment=f"Every 0.2 s\n{HOSTILE}")
    assert "// Every 0.2 s\n" in (tmp_path / "examples/cart_loop/cart_loop.ino").read_text()
    (tmp_path / "sketch.cpp").write_text(
        """#include <math.h>
        #define F(text) text
        static long printed;
        static unsigned long millis() { static unsigned long now; return now += 1000; }
        struct Port {
            void begin(long) {}
            void println(const char *text = "") { printed += 100 * (*text && text[18] == 'p'); }
            template <class T> void print(T) { printed++; }
        } Serial;
        #include "examples/cart_loop/cart_loop.ino"
        extern "C" long run() { setup(); loop(); return printed; }"""
    )
    sources = tmp_path / "sketch.cpp", *tmp_path.glob("src/*.c")
    assert chips.on_uno(tmp_path, f"-I{tmp_path}/src", *STRICT[:2], "-Werror", *sources).result == 103
    assert "name=cart\n" in (tmp_path / "library.properties").read_text()
