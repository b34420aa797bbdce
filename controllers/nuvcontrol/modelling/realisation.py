"""State-space realisations of the models of scipy.signal and of python-control, which is not imported.

A matrix of transfer functions is reduced to a minimal realisation in the Loewner framework. Over many points
s, the columns of (s − A)⁻¹ B span the controllable subspace, and the rows of C (s − A)⁻¹ the observable one.
Their product, the Loewner matrix, has the McMillan degree as its rank, and its singular vectors project onto
a minimal model. Unlike Gramians, this serves unstable plants and integrators too. See Mayo and Antoulas, "A
framework for the solution of the generalized realization problem", Linear Algebra and its Applications 425,
2007.

Zeros and poles become a cascade of second-order sections, since a long polynomial loses them to rounding.
A discrete model is handled in powers of z − 1 (the delta operator), because its slow poles crowd round 1.
"""

import warnings
from collections.abc import Sequence
from fractions import Fraction
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, signal

from ..arrays import Floats, floats
from .sampling import Matrices

# Relative errors of an entry's frequency response.
TOLERANCE = 1e-7  # a smaller model that is further off, at any point, is another plant
ROUNDING = 2e-15  # of a polynomial's coefficients, after the usual conversions
COARSE = 1e-3  # if that may do more to the response, the user is warned
SAFETY = 50  # the tolerance is this many times what it may do, up to COARSE; beyond, this fraction of it

RAY = np.exp(1.2j)  # the direction in which responses are sampled; poles often lie on the axes
WIDEST_COMPANION = 1e8  # the ratio of coefficients beyond which its states differ too much in size


class Entry(NamedTuple):
    """Transfer functions from one input to some outputs, over one monic denominator."""

    outputs: Floats  # (p, count): the columns of the identity that select them
    input: Floats  # (m,): the row of the identity that selects it
    numerators: Floats  # (count, degree + 1)
    denominator: Floats  # (degree + 1,)


def state_space(model: Any) -> tuple[Matrices, float | bool]:
    """Return the matrices and the sampling period: 0 if continuous, True if discrete with none stated."""
    if isinstance(model, signal.ZerosPolesGain):
        matrices = realise_roots(model.zeros, model.poles, model.gain, bool(model.dt))
    elif all(hasattr(model, name) for name in "ABCD"):
        matrices = Matrices(*(floats(name, getattr(model, name)) for name in "ABCD"))
    elif isinstance(model, signal.TransferFunction):
        matrices = realise([[(np.atleast_2d(model.num), model.den)]], bool(model.dt))
    elif hasattr(model, "num") and hasattr(model, "den"):
        rows = [list(zip(*row, strict=True)) for row in zip(model.num, model.den, strict=True)]
        matrices = realise(rows, bool(model.dt))
    else:
        raise ValueError(
            f"cannot express a {type(model).__name__}: the model must be a linear state-space or "
            "transfer-function object of scipy.signal or python-control"
        )
    if not matrices.A.size:  # a static gain, but every plant has a state
        (p, m), pole = matrices.D.shape, 0.0 if model.dt else -1.0
        return Matrices(np.full((1, 1), pole), np.zeros((1, m)), np.zeros((p, 1)), matrices.D), model.dt or 0
    if model.dt is None and not isinstance(model, signal.lti):
        raise ValueError("the model's timebase is unspecified (dt=None): make it continuous or discrete")
    return matrices, model.dt or 0


def realise(rows: Sequence[Sequence[tuple[ArrayLike, ArrayLike]]], discrete: bool) -> Matrices:
    """Realise rows of (numerators, denominator). A companion form for each is kept if that is minimal."""
    height = len(np.atleast_2d(rows[0][0][0]))
    outputs, inputs = np.eye(height * len(rows)), np.eye(len(rows[0]))
    entries = [
        Entry(outputs[:, i * height : (i + 1) * height], inputs[j], *_monic(numerators, denominator))
        for i, row in enumerate(rows)
        for j, (numerators, denominator) in enumerate(row)
        if np.any(numerators)
    ]
    if not entries:
        raise ValueError("the transfer function is zero, so there is nothing to control")
    companions = _companions(entries)
    if len(companions.A) < 2:
        return companions
    shifted = [_in_delta_form(entry) for entry in entries] if discrete else entries
    points = _sample_points(
        np.concatenate([np.roots(entry.denominator) for entry in shifted]), len(companions.A)
    )
    error = discrete * max(_rounding_error(*forms, points) for forms in zip(entries, shifted, strict=True))
    if error > COARSE:
        warnings.warn(
            "the transfer function is sampled so finely that rounding in its coefficients may change "
            f"its response by {min(error, 1):.1%}, and hide shared poles; "
            "pass the continuous or state-space model instead",
            stacklevel=4,
        )
    if error > 1 or (len(entries) == 1 and not _may_cancel(entries[0])):
        return companions
    allowed = max(min(SAFETY * error, COARSE), error / SAFETY) if len(entries) > 1 else 0.0
    minimal = _minimal(_companions(shifted), points, max(allowed, TOLERANCE))
    return minimal._replace(A=minimal.A + discrete * np.eye(len(minimal.A))) if minimal else companions


def realise_roots(zeros: ArrayLike, poles: ArrayLike, gain: ArrayLike, discrete: bool) -> Matrices:
    """Realise zeros, poles and a gain; zeros and gain may have a row for each output.

    The companion form is kept where it is exact, so that the states are those of scipy's `to_ss`.
    """
    rows, roots = np.atleast_2d(zeros), np.atleast_1d(poles)
    gains = floats("the gain", gain) + np.zeros(len(rows))
    if not (np.isfinite(rows).all() and np.isfinite(roots).all()):
        raise ValueError("the model's zeros and poles must be finite")
    numerators, denominator = np.array([_polynomial(row) for row in rows]), _polynomial(roots)
    points = _sample_points(np.append(roots, rows) - discrete, len(roots))
    exact = all(_is_well_conditioned(each, points + discrete) for each in [*rows, roots])
    if exact or rows.shape[1] > len(roots) or not gains.any():  # `realise` names what is wrong
        return realise([[(gains[:, None] * numerators, denominator)]], discrete)
    cascades = [_cascade(row - discrete, roots - discrete, k) for row, k in zip(rows, gains, strict=True)]
    As, Bs, Cs, Ds = zip(*cascades, strict=True)
    model = Matrices(linalg.block_diag(*As), np.vstack(Bs), linalg.block_diag(*Cs), np.vstack(Ds))
    if len(rows) > 1:
        model = _minimal(model, points, TOLERANCE) or model
    return model._replace(A=model.A + discrete * np.eye(len(model.A)))


def _polynomial(roots: np.ndarray) -> Floats:
    coefficients = np.atleast_1d(np.poly(roots))
    if (np.abs(coefficients.imag) > TOLERANCE * np.poly(-np.abs(roots))).any():
        raise ValueError("the model's complex zeros and poles must come in conjugate pairs")
    return coefficients.real


def _is_well_conditioned(roots: np.ndarray, points: np.ndarray) -> bool:
    polynomial = _polynomial(roots)
    sizes, values = np.abs(polynomial[polynomial != 0]), np.abs(points[:, None] - roots).prod(axis=1)
    errors = ROUNDING * np.polyval(np.abs(polynomial), np.abs(points))
    return bool((SAFETY * errors < TOLERANCE * values).all() and sizes.max() < WIDEST_COMPANION * sizes.min())


def _cascade(zeros: np.ndarray, poles: np.ndarray, gain: float) -> Matrices:
    """Return second-order sections in series, scaled so that their states are about as large as the input."""
    for zero in zeros:
        if (same := np.flatnonzero(np.isclose(poles, zero, rtol=1e-12, atol=0))).size:
            zeros, poles = np.delete(zeros, np.flatnonzero(zeros == zero)[0]), np.delete(poles, same[0])
    A, B, C, D = np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), np.ones((1, 1))
    for section in signal.zpk2sos(_paired(zeros), _paired(poles), 1.0, analog=True):
        numerator, denominator = _monic(section[:3], section[3:])
        speed = np.abs(np.roots(denominator)).max(initial=0) or np.abs(poles).max(initial=0) or 1.0
        powers = speed ** np.arange(len(denominator))
        size = np.abs(numerator / powers).max()
        a, b, c, d = _companions(
            [Entry(np.eye(1), np.ones(1), numerator / powers / size, denominator / powers)]
        )
        A = np.block([[A, np.zeros((len(A), len(a)))], [speed * b @ C, speed * a]])
        B, C, D, gain = np.vstack([B, speed * b @ D]), np.hstack([d @ C, c]), d @ D, gain * size
    return Matrices(A, B, gain * C, gain * D)


def _paired(roots: np.ndarray) -> np.ndarray:
    """Return the roots with conjugates that are exact, as scipy's pairing needs."""
    real = np.abs(roots.imag) <= TOLERANCE * np.abs(roots)
    upper = roots[~real & (roots.imag > 0)]
    return np.concatenate([roots[real].real, upper, upper.conj()])


def _may_cancel(entry: Entry) -> bool:
    """Say whether some pole is roughly a zero of every numerator."""
    poles, numerators = np.roots(entry.denominator), entry.numerators.T[..., None]
    values, sizes = np.polyval(numerators, poles), np.polyval(np.abs(numerators), np.abs(poles))
    return bool((np.abs(values) <= COARSE * sizes).all(axis=0).any())


def _monic(numerators: ArrayLike, denominator: ArrayLike) -> tuple[Floats, Floats]:
    """Return both with the denominator's length, and divided by its leading coefficient."""
    below = np.trim_zeros(floats("the denominator", denominator), "f")
    above = np.pad(np.atleast_2d(floats("the numerator", numerators)), ((0, 0), (len(below), 0)))
    if above[:, : -len(below)].any():
        raise ValueError("the transfer function is improper: its numerator has the higher degree")
    return above[:, -len(below) :] / below[0], below / below[0]


def _companions(entries: Sequence[Entry]) -> Matrices:
    """Give each entry its own states, in controllable companion form."""
    blocks = []
    for outputs, channel, numerators, denominator in entries:
        n, direct = len(denominator) - 1, numerators[:, :1]
        A = linalg.companion(denominator) if n else np.zeros((0, 0))
        C = numerators[:, 1:] - direct * denominator[1:]
        blocks.append((A, np.eye(n, 1) * channel, outputs @ C, outputs @ direct * channel))
    As, Bs, Cs, Ds = zip(*blocks, strict=True)
    return Matrices(linalg.block_diag(*As), np.vstack(Bs), np.hstack(Cs), np.sum(Ds, axis=0))


def _minimal(model: Matrices, points: np.ndarray, tolerance: float) -> Matrices | None:
    """Return the smallest model with the same response at the points, or None if every state is needed."""
    A, (scale, _) = linalg.matrix_balance(model.A, permute=False, separate=True)
    B, C = model.B / scale[:, None], model.C * scale
    resolvents = _resolvents(A, points)
    controllable, observable = np.hstack(list(resolvents @ B)), np.vstack(list(C @ resolvents))
    controllable = np.hstack([controllable.real, controllable.imag])
    observable = np.vstack([observable.real, observable.imag])
    for _ in range(5):  # Ruiz equilibration, so that units and time scales do not decide the rank
        observable = observable / np.sqrt(_largest(observable @ controllable, axis=1))
        controllable = controllable / np.sqrt(_largest(observable @ controllable, axis=0))
    left, values, right = linalg.svd(observable @ controllable, full_matrices=False)

    response = C @ resolvents @ B
    size = np.abs(response)
    peak = np.where(size.any(axis=0), size.max(axis=0), size.max() / COARSE)  # a zero entry has no scale
    allowed = tolerance * (size + SAFETY * ROUNDING / TOLERANCE * peak)
    for order in range(np.count_nonzero(values > 100 * tolerance * values[0]), len(A)):
        if order and values[order - 1] < 1e-15 * values[0]:
            break
        roots = np.sqrt(values[:order])
        project, embed = (left[:, :order] / roots).T @ observable, controllable @ (right[:order].T / roots)
        project = np.linalg.solve(project @ embed, project)
        reduced = Matrices(project @ A @ embed, project @ B, C @ embed, model.D)
        if (np.abs(reduced.C @ _resolvents(reduced.A, points) @ reduced.B - response) <= allowed).all():
            return reduced
    return None


def _in_delta_form(entry: Entry) -> Entry:
    """Write an entry in powers of z − 1, exactly. A pole within rounding of 1 becomes an integrator."""

    def shifted(polynomial: Floats) -> Floats:
        exact = [Fraction(value) for value in polynomial]
        for stop in range(len(exact), 1, -1):
            exact[:stop] = accumulate(exact[:stop])
        return np.array(exact, dtype=float)

    denominator = shifted(entry.denominator)
    negligible = np.abs(denominator) < ROUNDING * shifted(np.abs(entry.denominator))
    denominator[np.logical_and.accumulate(negligible[::-1])[::-1]] = 0.0
    return entry._replace(
        numerators=np.array([shifted(row) for row in entry.numerators]), denominator=denominator
    )


def _rounding_error(entry: Entry, in_delta_form: Entry, points: np.ndarray) -> float:
    """Return the relative error that rounding of a discrete entry's coefficients leaves in its response."""
    least = np.abs(np.polyval(in_delta_form.denominator, points)).min()
    return ROUNDING * np.abs(entry.denominator).sum() / max(least, ROUNDING)


def _sample_points(roots: np.ndarray, order: int) -> np.ndarray:
    """Return points that cover the time scales of the roots. Integrators have none, only rounding errors."""
    speeds = np.abs(roots)
    speeds = speeds[speeds > 1e-9 * speeds.max(initial=0)]
    slowest, fastest = (speeds.min(), speeds.max()) if speeds.size else (1.0, 1.0)
    return RAY * np.geomspace(slowest / 3, 3 * fastest, min(order, 40) + 8)


def _resolvents(A: Floats, points: np.ndarray) -> np.ndarray:
    return np.linalg.inv(points[:, None, None] * np.eye(len(A)) - A)


def _largest(matrix: Floats, axis: int) -> Floats:
    sizes = np.abs(matrix).max(axis=axis, keepdims=True)
    return np.where(sizes > 0, sizes, 1.0)
