"""A trace computes what NumPy does, and its derivatives are those of complex steps."""

import math
import threading

import numpy as np
import pytest
from scipy import special

from nuvcontrol import NonlinearSystem
from nuvcontrol.solver.sqp.plant import Plant
from nuvcontrol.solver.sqp.programs import HESSIAN, JACOBIAN, VALUES

M = np.array([[2.0, -1, 0.5], [0.3, 1, -2], [1, 0.1, 0.7]])
TABLE = [-1, -0.2, 0.4, 2], [3, 1, 1.5, -2]


def assigned(z):
    rates = np.zeros(3)
    rates[0], rates[1:] = z[0] * z[1], np.sin(z[:2])
    rates += z
    rates[2] *= 2
    return rates


def pivoting(z):
    """The first pivot is zero for half of all points."""
    matrix = np.array([[np.maximum(z[0], 0), 2, z[1]], [3, z[2] / 2, 0], [0, z[0], 4]])
    return np.linalg.solve(matrix, [1, z[0], z[1] * z[2]])


def written_through(z):
    np.asarray(z, dtype=float)[0] = np.minimum(z[0], 0.5)
    return z


UNARY = """sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arctanh exp exp2 expm1 log1p square
    negative reciprocal positive abs fabs sign floor ceil rint trunc cbrt deg2rad rad2deg round""".split()  # noqa: SIM905
BINARY = """add subtract multiply divide maximum minimum fmax fmin arctan2 hypot mod fmod floor_divide
    copysign logaddexp heaviside less less_equal greater greater_equal equal not_equal""".split()  # noqa: SIM905
FUNCTIONS = {
    **{name: getattr(np, name) for name in UNARY},
    **{name: lambda z, name=name: getattr(np, name)(z, 0.4 * z[::-1] + [0.5, -0.5, 0.5]) for name in BINARY},
    **{
        name: lambda z, name=name: getattr(np, name)(z + 2.5)
        for name in ("sqrt", "log", "log2", "log10", "arccosh")
    },
    "powers": lambda z: [
        z[0] ** 3 + z[1] ** -2 + z[2] ** 0,
        (z[0] + 2) ** z[1],
        2 ** z[2] + abs(z[0]) ** 1.7,
    ],
    "operators": lambda z: [(1 - z[0]) / -z[1], z[0] % 0.3 + z[1] // 0.2 + 2 % z[2], abs(z[2]) * (z[0] > 0)],
    "logic": lambda z: [(z[0] > 0) & ~(z[1] > 0), (z[0] > 0) | (z[1] < z[2]), (z[0] > 0) + (z[1] > 0)],
    "truth of numbers": lambda z: [
        np.logical_xor(np.minimum(z[0], 0), np.minimum(z[1], 0)),
        np.any(np.minimum(z[:1], 0)),
        np.all(np.minimum(z[:1], 0)),
    ],
    "conditions stay conditions": lambda z: [
        np.where(z[0] < 0, z[1] < 0, z[2] < 0) + (z[1] < 0),
        np.maximum(z[0] < 0, z[1] < 0) + np.minimum(z[0] < 0, z[2] < 0),
        np.abs(z[0] < 0) + (z[1] < 0),
    ],
    "nan_to_num": lambda z: np.nan_to_num(np.sqrt(z)) + np.nan_to_num(np.where(z > 0, z, np.inf), posinf=0.1),
    "asarray is no copy": lambda z: written_through(z - 1 + 2 * (z < 0)),
    "counting": lambda z: [np.sum(z > 0), sum(z > 0), np.mean(z > 0) + np.any(z > 0.5) - np.all(z < 0.5)],
    "where": lambda z: np.where(z > 0, np.sqrt(z), np.log(-z)),
    "where not a number": lambda z: np.where(z > 2, [np.nan, np.inf, -np.inf], z),
    "select": lambda z: np.select([z < -0.5, z < 0.2], [z**2, -z], 1.0),
    "clip": lambda z: np.clip(z, -0.3, [0.1, 0.5, 9]) + z.clip(max=0.2) + np.clip(z[0], None, z[1]),
    "products": lambda z: M @ z + z @ M + np.dot(z, z) + np.cross(z, M[0]) + np.outer(z, z).dot(M[1]),
    "array": lambda z: np.maximum(np.array([z[1], 0.2, z[0] * z[2]], dtype=float), 0) * np.asarray(z, float),
    "joining": lambda z: (
        np.concatenate([z[1:], [z[0]]]) + np.stack([z[0], z[0], 1.0]) + np.hstack([z[:2], 3])
    ),
    "ragged": lambda z: [z[0] + z[2:], z[1], 1],
    "sums": lambda z: [z.sum() + np.prod(z), np.cumsum(z)[1] + z.mean(), np.max(z) - z.min()],
    "norms": lambda z: [
        np.linalg.norm(z),
        np.linalg.norm([z[0], z[1]]) + np.linalg.norm(z, 1),
        np.linalg.norm(z, np.inf),
    ],
    "interp": lambda z: np.interp(2 * z, *TABLE) + np.interp(z[0], *TABLE, left=7),
    "polyval": lambda z: np.polyval([1, -2, 3], z),
    "expit": lambda z: special.expit(900 * z) + special.expit(z),
    "assigned": assigned,
    "solve": pivoting,
    "solve with constants": lambda z: (
        np.linalg.solve(M, z) + np.linalg.inv(3 * np.eye(3) + np.diag(z)) @ M[0]
    ),
}


def run(function, task, points, weights=()):
    """Return the compiled results for a function of three variables, with the points in the last axis."""
    system = NonlinearSystem(lambda x, u: function(x), 3, 1, jit=True)
    plant = Plant(system, np.zeros(3), np.zeros(1), 1, 4, patient=False)
    columns = np.vstack([points, np.zeros(points.shape[1]), *weights])
    results = plant.run(task, columns, {VALUES: 3, JACOBIAN: 15, HESSIAN: 16}[task])
    return (
        results
        if task == VALUES
        else results[-12 - 4 * (task == HESSIAN) :].reshape(-1, 4, len(points.T))[:3, :3]
    )


def by_numpy(function, points):
    with np.errstate(all="ignore"):
        return (
            np.array([np.hstack([np.ravel(each) for each in function(z.copy())]) for z in points.T]).T + 0.0
        )


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_function_and_its_slopes_match_numpy(name):
    function, points = FUNCTIONS[name], np.random.default_rng(0).uniform(-0.9, 0.9, (3, 70))
    points += 0.05 * np.sign(points)  # clear of the poles at zero
    np.testing.assert_allclose(run(function, VALUES, points), by_numpy(function, points), 1e-12, 1e-14)
    moves = 1e-7 * np.eye(3)[..., None]
    slopes = [
        (by_numpy(function, points + move) - by_numpy(function, points - move)) / 2e-7 for move in moves
    ]
    np.testing.assert_allclose(run(function, JACOBIAN, points), np.stack(slopes, axis=1), 1e-5, 1e-5)


ANALYTIC = [
    *(lambda a, b, g=g: g(a) for g in (np.sin, np.cos, np.tanh, np.arctan, np.arcsinh, np.square)),
    *(lambda a, b, g=g: g(np.sin(a) / 2) for g in (np.tan, np.exp, np.expm1, np.log1p, np.arcsin, np.cosh)),
    *(lambda a, b, g=g: g(1 + a * a) for g in (np.sqrt, np.log)),
    lambda a, b: a + b,
    lambda a, b: a - 2 * b,
    lambda a, b: a * b,
    lambda a, b: a / (2 + b**2),
    lambda a, b: (2 + np.sin(a)) ** np.cos(b),
    lambda a, b: np.where(a.real > 0, np.sqrt(a) + b, np.log(1 - a) * b),
]


@pytest.mark.parametrize("seed", range(30))
def test_the_derivatives_of_random_expressions_match_complex_steps(seed):
    rng = np.random.default_rng(seed)
    recipe = [(rng.choice(ANALYTIC), *rng.integers(max(size - 5, 0), size, 2)) for size in range(3, 20)]

    def function(z):
        values = list(z)
        for operation, a, b in recipe:
            values.append(operation(values[a], values[b]))
        return values[-3:]

    def slopes(points):
        return np.stack([by_numpy(function, points + 1e-30j * move).imag / 1e-30 for move in moves], axis=1)

    (points, weights), moves = rng.normal(size=(2, 3, 9)), np.eye(3)[..., None]
    np.testing.assert_allclose(run(function, JACOBIAN, points), slopes(points), 1e-10, 1e-13)
    second = [(slopes(points + 1e-6 * move) - slopes(points - 1e-6 * move)) / 2e-6 for move in moves]
    hessians = np.einsum("irjk,rk->ijk", second, weights)
    np.testing.assert_allclose(run(function, HESSIAN, points, weights), hessians, 1e-5, 1e-7)


def test_what_is_switched_off_leaks_no_nan():
    def function(z):
        return [
            np.where(z[0] > 0, z[0] * np.log(z[0]), 0),
            np.sqrt(np.maximum(z[1], 0)),
            np.linalg.norm(z + 1),
        ]

    points = -np.ones((3, 1))
    assert not run(function, JACOBIAN, points).any()
    assert np.isfinite(run(function, HESSIAN, points, [[1], [1], [0]])).all()


def test_an_input_on_the_limit_that_clips_it_has_the_slope_from_within():
    assert run(lambda z: np.clip(z, -1, 1), JACOBIAN, np.c_[[-1, 1, 2.0]])[..., 0].diagonal().tolist() == [
        1,
        1,
        0,
    ]


BUFFER = np.zeros(1)


def fills_a_buffer(x, u):
    BUFFER[0] = x[0] + u[0]
    return BUFFER


def hides_the_failure(x, u):
    try:
        return [math.sin(x[0]) + u[0]]
    except TypeError:
        return x


def hides_it_where_no_check_looks(x, u):
    try:
        return [math.sqrt(x[0] - 3) + u[0]]
    except (TypeError, ValueError):
        return u


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda x, u: x if u[0] > 0 else -x, r"line \d+ of .*test_tracing.py .*if u.*np.where"),
        (lambda x, u: [math.sin(x[0])], "math.sin.*np.sin"),
        (lambda x, u: special.erf(x), "erf cannot be traced"),
        (lambda x, u: x.astype(int), "computes in int"),
        (fills_a_buffer, r"BUFFER\[0\].*array that it fills"),
        (hides_the_failure, "math.sin.*np.sin"),
        (hides_it_where_no_check_looks, "math.sqrt.*plain number"),
        (lambda x, u: x + u * isinstance(x[0], float), "but its trace gives"),
        (lambda x, u: [x[0], u[0]], r"must return shape \(1,\)"),
    ],
)
def test_what_cannot_be_traced_is_a_black_box_or_is_named(f, message):
    functions = np.array, np.zeros, np.linalg.solve
    assert not NonlinearSystem(f, 1, 1).jitted
    with pytest.raises(ValueError, match=message):
        NonlinearSystem(f, 1, 1, jit=True)
    assert functions == (np.array, np.zeros, np.linalg.solve)


def test_other_threads_see_plain_numpy_during_a_trace():
    seen = []

    def f(x, u):
        thread = threading.Thread(target=lambda: seen.append(np.zeros(2).dtype))
        thread.start()
        thread.join()
        return x + u

    assert NonlinearSystem(f, 1, 1).jitted
    assert set(seen) == {np.dtype(float)}


def test_sines_and_cosines_are_right_to_rounding_at_any_angle():
    """Also beside their zeros, where the result is tiny, and beyond the range of the vectorised loop."""
    rng, turns = np.random.default_rng(0), np.arange(-2000, 2000) * np.pi / 2
    angles = np.concatenate([rng.normal(size=4000) * 10.0 ** rng.uniform(-12, 14, 4000), turns, [np.inf]])
    system = NonlinearSystem(lambda x, u: [np.sin(u[0]), np.cos(u[0])], 2, 1, jit=True)
    plant = Plant(system, np.ones(2), np.ones(1), 1, 3, patient=False)
    found = plant.run(VALUES, np.tile(angles, (3, 1)), 2)
    with np.errstate(invalid="ignore"):
        np.testing.assert_allclose(found, [np.sin(angles), np.cos(angles)], rtol=1e-15, atol=1e-27)
