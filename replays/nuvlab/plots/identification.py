"""An identified model beside its log: measured against simulated outputs, and the step responses."""

import numpy as np
from matplotlib.figure import Figure

from nuvcontrol.identification.logs import held
from nuvcontrol.identification.model import Model

from ..tables.logs import Floats, Log
from .style import BLUE, GREEN, GREY, ORANGE

FIRST_ROWS = 30  # beyond the dead time, from which a simulation takes its state
RESTART_AFTER = 3  # rows without inputs, after which a simulation starts anew
UNSTABLE_ROWS = 20  # for which an unstable model is simulated at a time
MOST_POINTS = 5000  # of a line or cloud; more would only slow the drawing


def simulated(model: Model, log: Log) -> Floats:
    """Return the model's outputs under the log's inputs, from the first rows of each stretch between gaps."""
    (u, d, y), first = np.split(log.values, [model.n_inputs, len(model.delays)], axis=1), FIRST_ROWS
    first, known = first + model.delays.max(), np.flatnonzero(~np.isnan(u).any(axis=1))
    u, d = held("the inputs", u), held("the inputs", d)
    outputs, longest = np.full(y.shape, np.nan), max(RESTART_AFTER, np.median(np.diff(known)))
    for stretch in np.split(known, np.flatnonzero(np.diff(known) > longest) + 1):
        end, length = stretch[-1] + 1, UNSTABLE_ROWS if model.K.any() else len(y)
        for start in range(stretch[0] + min(first, max(len(stretch) // 4, 1)), end, length):
            before = slice(max(start - first, stretch[0]), start)
            rows = slice(start, min(start + length, end))
            after = (u[before], y[before], d[before]) if d.size else (u[before], y[before])
            outputs[rows] = model.predict(u[rows], d=d[rows], after=after)
    return outputs


def step_responses(model: Model, most: int) -> Floats:
    """Return the response to a unit step of each input and disturbance, until settled: (rows, p, inputs)."""
    (A, B, C, D), radius = model.delayed, np.abs(np.linalg.eigvals(model.A)).max()
    settling = min(5 / max(abs(np.log(radius + 1e-9)), 1e-9), most)
    x, responses = np.zeros(B.shape), []
    for _ in range(int(model.delays.max() + settling) + 10):
        responses.append(C @ x + D)
        x = A @ x + B
    return np.array(responses)


def draw_identification(figure: Figure, model: Model, log: Log, title: str) -> None:
    """Draw a row for each output and one for the inputs, with the step responses on the right."""
    m, p = len(model.delays), len(model.C)
    unit, label = time_unit(log, log.times[-1])
    figure.set_size_inches(9 + 2.6 * m, 1.2 + 2.2 * p + 1.2 * m)
    figure.suptitle(title)
    left, right = figure.subfigures(1, 2, squeeze=False, width_ratios=[9, 2.6 * m + 0.6])[0]
    panels = left.subplots(p + m, sharex=True, height_ratios=[2.2] * p + [1.2] * m)
    shown = slice(None, None, 1 + len(log.times) // MOST_POINTS)
    times, values, outputs = log.times[shown] / unit, log.values[shown], simulated(model, log)[shown]
    for axes, name, y, fitted, error in zip(
        panels, log.names[m:], values.T[m:], outputs.T, model.fit, strict=False
    ):
        axes.plot(times, y, ".", color=GREY, markersize=3, label="measured")
        axes.plot(times, fitted, color=BLUE, label="simulated")
        low, high = np.nanquantile(np.append(y, fitted), [0.05, 0.95])
        bottom, top = axes.get_ylim()  # wild readings are not to flatten the rest
        axes.set_ylim(max(bottom, 2 * low - high), min(top, 2 * high - low) if high > low else top)
        axes.set_title(f"{name}: error {error:.3g} on unseen rows")
    panels[0].legend(ncols=2, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0, markerscale=3)
    for j, (axes, name, u) in enumerate(zip(panels[p:], log.names, values.T, strict=False)):
        axes.plot(
            times, u, drawstyle="steps-post", color=ORANGE if j < model.n_inputs else GREEN, linewidth=1.5
        )
        axes.set_title(name)
    panels[-1].set_xlabel(label)

    responses = step_responses(model, min(len(log.times), MOST_POINTS * 10))
    unit, label = time_unit(log, len(responses) * log.dt)
    for (i, j), axes in np.ndenumerate(right.subplots(p, m, sharex=True, squeeze=False)):
        if responses[:, i, j].any():
            axes.plot(np.arange(len(responses)) * log.dt / unit, responses[:, i, j], color=BLUE)
        else:
            axes.text(0.5, 0.5, "unknown", color=GREY, ha="center", transform=axes.transAxes)
            axes.set_yticks([])
        axes.set(title=f"{log.names[j]} → {log.names[m + i]}", xlabel=label if i == p - 1 else None)
    right.suptitle("Unit step responses", fontsize=13, fontweight="normal")


def time_unit(log: Log, span: float) -> tuple[float, str]:
    """Return a unit that suits a span of time, and an axis label."""
    if not log.in_seconds:
        return 1.0, "time"
    units = (86_400, "d"), (3600, "h"), (60, "min")
    size, name = next((unit for unit in units if span >= 5 * unit[0]), (1, "s"))
    return size, f"time ({name})"
