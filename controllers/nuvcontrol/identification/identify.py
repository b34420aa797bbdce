"""`identify`: from a log in the user's units to a `Model`, with warnings of what the log cannot tell."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, replace
from itertools import count, pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..arrays import Floats, positive_integer
from ..modelling.sampling import period
from .fitting import Data, Fit
from .gains import judge_gains, rounding_errors
from .logs import Log, read_log, runs_of
from .model import Model
from .noise import Noise
from .outliers import unstuck, without_wild
from .prediction import Parameters, Predictor, through_delays
from .search import (
    best_fit,
    count_parameters,
    count_steps,
    drift,
    predictor_data,
    radius,
    refit,
    restart,
)

FEWEST_READINGS = 20  # of each output, for a model of first order
HIGHEST_ORDER = 40  # that may be asked for
HELD_OUT = 0.25  # the share of each run, at its end, on which `fit` is measured
FIRST_ROWS = 30  # beyond the dead time, from which the start of the log is predicted
SEARCH_AGAIN = 0.002  # the share of the readings that must be newly judged wild or sound

# Process noise, as what a step of it does to y over the sensor's noise
PROCESS_NOISE = np.geomspace(1e-2, 30, 8)  # the sizes tried
CONTROL_NOISE = 0.3  # the most that a controller is told: its filter would put a lasting load down to more

# Residuals with less than this share of their variance in the innovations may come from an unmeasured load.
SMOOTH = 0.2
# The deviation of what a load on another day may do in the end, over that of the residuals
LOAD_EFFECT = 10.0
LEAST_GAIN = 3.0  # is assumed for this, in deviations: the fit takes up less of a load on a quick plant

# When to warn
READINGS_PER_PARAMETER = 10
COLLINEAR = 0.98  # the share of an input's variance that the other inputs explain
POOR_FIT = 0.5  # the error on unseen rows, over the output's standard deviation


def identify(
    u: ArrayLike | Sequence[ArrayLike],
    y: ArrayLike | Sequence[ArrayLike],
    *,
    d: ArrayLike | Sequence[ArrayLike] | None = None,
    order: int | None = None,
    at_rest: bool | None = None,
    dt: float = 1.0,
    names: Sequence[str] | None = None,
    progress: Callable[[int], object] | None = None,
) -> Model:
    """Fit a linear model to a log: its order, dead times, offsets and noise.

    `y[k]` is read at the moment that `u[k]` starts to act. Wild readings are found and ignored. The model is
    stable unless an unstable one explains the log far better. A warning names each reason not to trust it.

    Args:
        u: the inputs, shape (rows, m) or (rows,); or a list of such arrays, one for each run.
        y: the outputs, shape (rows, p) or (rows,); or a list. NaN or masked entries are missing.
        d: the measured disturbances, which act on the plant but cannot be set: shape (rows, q) or (rows,);
            or a list.
        order: the number of states, without those that hold dead time. By default it is chosen.
        at_rest: whether each run starts in a steady state: under its first inputs, or under others, as a
            warm-up does. By default it is decided from the log. Later runs still get their own first state.
        dt: the time between rows. It is kept as `model.dt`, and changes nothing else.
        names: of the columns of u, d and y, in that order, for the warnings. By default those of pandas.
        progress: called now and then with the number of models fitted so far.

    Raises:
        ValueError: the shapes disagree, there are too few rows, no input moved, or an output never did.
    """
    if u is None or y is None:
        raise ValueError("identify needs both the inputs u and the outputs y")
    log, dt = read_log(u, y, d), period(dt)
    if order is not None and (order := positive_integer("order", order)) > HIGHEST_ORDER:
        raise ValueError(f"order must be at most {HIGHEST_ORDER}, but is {order}")
    if at_rest not in (None, True, False):
        raise ValueError(f"at_rest must be True, False or None, but is {at_rest!r}")
    scaled = Scaled(log, _names(log, names, u=u, d=d, y=y))
    scaled.check(order or 1)
    fitted = count(1)
    data, fit = _fit_sound_readings(scaled, order, at_rest, lambda: progress and progress(next(fitted)))
    terms, sound = scaled.parameters(fit), scaled.in_units(data.y)
    process, last_state = _white_noise(terms, log, sound)
    errors, undetermined = judge_gains(fit, data, scaled.moved < log.n_inputs, bool(at_rest))
    model = Model(
        **asdict(terms),
        n_inputs=log.n_inputs,
        dt=dt,
        names=scaled.names,
        process=process,
        sensor=terms.noise_deviations,
        last_state=last_state,
        last_inputs=log.inputs[-1],
        fit=np.maximum(_held_out_errors(scaled, data, fit), _first_errors(terms, log, sound)),
        gain_errors=scaled.gain_errors(errors),
    )
    for doubt in _doubts(scaled, data, fit, model, undetermined, bool(at_rest)):
        warnings.warn(doubt, stacklevel=2)
    return model


def _names(log: Log, given: Sequence[str] | None, **signals: Any) -> tuple[str, ...]:
    widths, names = (log.n_inputs, log.inputs.shape[1] - log.n_inputs, log.y.shape[1]), []
    for (letter, signal), width in zip(signals.items(), widths, strict=True):
        first = runs_of(signal)[0]
        labels = getattr(first, "columns", [getattr(first, "name", None)] * width)
        names += [label if isinstance(label, str) else f"{letter}[{i}]" for i, label in enumerate(labels)]
    if given is not None and len(given) != len(names):
        raise ValueError(
            f"names needs {len(names)} entries, for the columns of u, d and y, but has {len(given)}"
        )
    return tuple(map(str, given or names))


class Scaled:
    """A log with each channel at mean 0 and deviation 1, less the inputs that never moved."""

    def __init__(self, log: Log, names: tuple[str, ...]) -> None:
        self.log, self.names, self.output_names = log, names, names[log.inputs.shape[1] :]
        self.sound = without_wild(log.y)
        acting = np.delete(log.inputs, log.bounds[1:] - 1, axis=0)  # a run's last input shows in no reading
        self.moved = np.flatnonzero(np.ptp(acting, axis=0) > 1e-12 * np.abs(acting).max(axis=0))
        moving = log.inputs[:, self.moved]
        self.u_mean, self.u_size = moving.mean(axis=0), moving.std(axis=0)
        switched = (self.moved < log.n_inputs) & (moving.min(axis=0) >= 0)
        self.off = np.where(switched, -self.u_mean / self.u_size, np.nan)  # before a warm-up, as `Data.rest`
        readings = np.ma.masked_invalid(self.sound)
        self.y_mean, self.y_size = readings.mean(axis=0).filled(0), readings.std(axis=0).filled(0)

    def check(self, order: int) -> None:
        """Refuse a log from which no model can be had."""
        needed = FEWEST_READINGS + 2 * (order - 1) * (len(self.moved) + 2)
        for name, y, size in zip(self.output_names, self.sound.T, self.y_size, strict=True):
            if (readings := np.count_nonzero(~np.isnan(y))) < needed:
                raise ValueError(f"too few rows: {name} has {readings} readings, but needs {needed}")
            if size <= 1e-14 * np.nanmax(np.abs(y)):
                raise ValueError(f"the output {name} never moved: it is constant, so there is nothing to fit")
        if not (self.moved < self.log.n_inputs).any():
            raise ValueError(
                f"the input {', '.join(self.names[: self.log.n_inputs])} never moved, so no effect can be "
                "told from an offset. Start a step test with a row from before the step"
            )

    def data(self, y: Floats) -> Data:
        u = (self.log.inputs[:, self.moved] - self.u_mean) / self.u_size
        return Data(u, (y - self.y_mean) / self.y_size, self.log.bounds)

    def in_units(self, y: np.ndarray) -> Floats:
        return y * self.y_size + self.y_mean

    def gain_errors(self, errors: Floats) -> Floats:
        """Return them in the log's units. Of an input that never moved, nothing is known."""
        full = np.full((len(errors), self.log.inputs.shape[1]), np.inf)
        full[:, self.moved] = errors * self.y_size[:, None] / self.u_size
        return full

    def parameters(self, fit: Fit) -> Parameters:
        """Return a fit in the log's units."""
        (p, n), inputs, m = fit.C.shape, self.log.inputs, len(self.moved)
        B, D = np.zeros((n, inputs.shape[1])), np.zeros((p, inputs.shape[1]))
        B[:, self.moved] = (fit.B - drift(fit))[:, :m] / self.u_size
        delays = np.zeros(inputs.shape[1], int)
        delays[self.moved] = fit.structure.delays[:m]
        if fit.structure.feedthrough:
            D[:, self.moved] = self.y_size[:, None] * fit.D[:, :m] / self.u_size
        K = fit.B[:, m:-1] if fit.B.shape[1] > m + 1 else np.zeros((n, p))
        noises = fit.noise_models(coloured=True)
        lags = max(2, *(len(noise.filters) for noise in noises))
        signals = np.hstack([fit.states, inputs])[fit.settled]
        return Parameters(
            A=fit.A + K @ fit.C,
            B=B,
            C=self.y_size[:, None] * fit.C,
            D=D,
            K=K / self.y_size,
            b=fit.B[:, -1] + K @ fit.D[:, -1] - B[:, self.moved] @ self.u_mean,
            c=self.in_units(fit.D[:, -1]) - D[:, self.moved] @ self.u_mean,
            delays=delays,
            noise_filters=np.array([np.pad(v.filters[-1, 1:], (0, lags - len(v.filters))) for v in noises]),
            noise_deviations=self.y_size * np.sqrt([v.variances[-1] for v in noises]),
            load_deviations=_relative_load(fit, noises) * inputs.std(axis=0),
            mean=signals.mean(axis=0),
            covariance=np.cov(signals.T),
        )


def _relative_load(fit: Fit, noises: list[Noise]) -> float:
    """Return the size of the load on each input that a prediction allows for, over that input's deviation."""
    wander = max(np.sqrt(v.variances[0]) * (v.variances[-1] < SMOOTH * v.variances[0]) for v in noises)
    gains = fit.C @ np.linalg.solve((1 + 1 / len(fit.data.y)) * np.eye(fit.order) - fit.A, fit.B[:, :-1])
    return LOAD_EFFECT * wander / max(np.linalg.norm(gains, axis=1).max(), LEAST_GAIN)


def _fit_sound_readings(
    scaled: Scaled, order: int | None, at_rest: bool | None, tick: Callable[[], object]
) -> tuple[Data, Fit]:
    """Fit what looks sound by itself. The model then shows wild readings far more clearly, so judge again."""
    first, everything = scaled.data(scaled.sound), scaled.data(scaled.log.y)
    fit = best_fit(first, order, tick, at_rest, scaled.off)
    judged = without_wild(unstuck(everything.y, fit.outputs), everything.y - fit.outputs)
    data = replace(first, y=np.where(fit.settled[:, None], judged, first.y))
    changed = np.mean(np.isnan(data.y) != np.isnan(first.y))
    if changed > SEARCH_AGAIN:
        fit = best_fit(data, order, tick, at_rest, scaled.off)
    return data, refit(fit, data) if changed else fit


def _white_noise(terms: Parameters, log: Log, y: Floats) -> tuple[Floats, Floats]:
    """Fit white noises. Return the process noise's deviations for a controller, and the last state."""
    predictor, shape = Predictor(terms), terms.covariance.diagonal()[: terms.order]
    shape = shape / ((terms.C**2 @ shape / terms.noise_deviations**2).max() or 1.0)
    longest, last = slice(*max(pairwise(log.bounds), key=np.diff)), slice(log.bounds[-2], None)

    def fitted(ratio: float) -> tuple[float, Floats, Floats]:
        process, sensor = ratio**2 * shape, terms.noise_deviations**2
        _, innovations, precisions = predictor.filter(log.inputs[longest], y[longest], process, sensor)
        used = precisions > 0
        if not used.any():
            return 0.0, process, sensor
        scale = np.mean(innovations[used] ** 2 * precisions[used]) + 1e-6
        return np.log(scale) - np.log(precisions[used]).mean(), scale * process, scale * sensor

    _, process, sensor = min(map(fitted, PROCESS_NOISE), key=lambda tried: tried[0])
    state = predictor.filter(log.inputs[last], y[last], process, sensor)[0][: terms.order]
    state = np.append(state, through_delays(log.inputs[last], terms.delays)[1])
    return np.sqrt(np.minimum(process, CONTROL_NOISE**2 * shape)), state


def _last_share(y: Floats) -> int:
    """Return the row at which the held-out readings of a run begin."""
    counted = (~np.isnan(y) / np.maximum((~np.isnan(y)).sum(axis=0), 1)).sum(axis=1).cumsum()
    return max(int(np.searchsorted(counted, (1 - HELD_OUT) * counted[-1])), 1)


def _held_out_errors(scaled: Scaled, data: Data, fit: Fit) -> Floats:
    """Refit without the end of each run, and return each output's error when those rows are simulated."""
    lengths = np.diff(data.bounds)
    cuts = [a + _last_share(data.y[a:b]) for a, b in pairwise(data.bounds)]
    unseen = np.arange(len(data.y)) >= np.repeat(cuts, lengths)
    early = refit(fit, replace(data, y=np.where(unseen[:, None], np.nan, data.y)))
    predictor, z, y = Predictor(scaled.parameters(early)), scaled.log.inputs, scaled.in_units(data.y)
    if predictor.model.K.any():
        errors = scaled.y_size * (data.y - restart(early, predictor_data(data)).outputs)[unseen]
    else:
        stretches = zip(data.bounds[:-1], cuts, data.bounds[1:], strict=True)
        ends = [predictor.simulate(*predictor.state_after(z[a:b], y[a:b]), z[b:c]) for a, b, c in stretches]
        errors = y[unseen] - np.vstack(ends)
    return np.sqrt((np.ma.masked_invalid(errors) ** 2).mean(axis=0).filled(np.inf))


def _first_errors(terms: Parameters, log: Log, y: Floats) -> Floats:
    """Return the error of a prediction from the log's first rows, where a fitted first state can hide one."""
    start = FIRST_ROWS + terms.delays.max()
    rows, predictor = slice(start, start + int(HELD_OUT * log.bounds[1])), Predictor(terms)
    if terms.K.any() or rows.stop > log.bounds[1]:
        return np.zeros(y.shape[1])
    predicted = predictor.simulate(*predictor.state_after(log.inputs[:start], y[:start]), log.inputs[rows])
    return np.sqrt((np.ma.masked_invalid(y[rows] - predicted) ** 2).mean(axis=0).filled(0))


def _why_undetermined(data: Data, fit: Fit, names: list[str], j: int, error: float, at_rest: bool) -> str:
    """Return the likeliest reason that the log does not determine a gain of input j, and the remedy."""
    inflation = np.linalg.inv(data.u.T @ data.u / len(data.u) + 1e-9 * np.eye(len(names))).diagonal()
    if (together := inflation > 1 / (1 - COLLINEAR))[j]:
        return f"{' and '.join(np.array(names)[together])} move together; move them at different times"
    if np.isinf(error):
        return f"{names[j]} only follows the outputs, as under feedback alone; vary the set point"
    if fit.data.at_rest and not at_rest:
        return "A start at rest is assumed; if that is so, pass at_rest=True or --at-rest, or else add steps"
    if count_steps(data) == 1 and not fit.data.at_rest:
        return "The log has one step and does not begin at rest; let the plant settle first, or add steps"
    return f"Move {names[j]} further, in steps that last until the plant settles"


def _doubts(
    scaled: Scaled, data: Data, fit: Fit, model: Model, undetermined: NDArray[np.bool_], at_rest: bool
) -> Iterator[str]:
    """Yield each reason not to trust the model."""
    for j in np.setdiff1d(np.arange(len(model.delays)), scaled.moved):
        yield f"{scaled.names[j]} never moved, so its effect is unknown; the model gives it none"
    names = [scaled.names[j] for j in scaled.moved]
    figures = model.gains, model.gain_errors, scaled.gain_errors(rounding_errors(fit, data))
    for i, j in np.argwhere(undetermined):
        gain, error, rounding = (each[i, scaled.moved[j]] for each in figures)
        yield (
            f"the log does not determine the gain from {names[j]} to {scaled.output_names[i]}"
            f"{', or even its sign' * bool(2 * error > abs(gain))}: {gain:.3g} ± {error:.2g}. "
            + f"{scaled.output_names[i]} is rounded too coarsely. " * bool(2 * rounding > error)
            + _why_undetermined(data, fit, names, j, error, at_rest)
        )
    if data.counts.sum() < READINGS_PER_PARAMETER * count_parameters(fit) + FEWEST_READINGS:
        yield f"too few rows to trust: {data.counts.sum()} readings for {count_parameters(fit)} parameters"
    for name, error, size in zip(scaled.output_names, model.fit, scaled.y_size, strict=True):
        if error > POOR_FIT * size:
            yield (
                f"poor fit of {name} on unseen rows: an error of {error:.3g}, for a deviation of {size:.3g}. "
                "The plant may be nonlinear, or driven by something that is not in the log"
            )
    if fit.structure.feedthrough:
        yield (
            "an output answers within the row of its input, so the model has feedthrough. "
            "If y was logged after u had acted, shift y down by a row"
        )
    if model.K.any():
        yield f"the log demands an unstable model, with a pole of magnitude {radius(model.A):.4g}"
