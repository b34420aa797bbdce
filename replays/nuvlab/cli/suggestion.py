"""A first controller for an identified model, whose limits, targets and weights are taken from its log."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..tables.logs import Log

if TYPE_CHECKING:
    from nuvcontrol.identification.model import Model

INTEGRATING = 3  # a time constant of more than so many times the log's length is reported as an integrator
HORIZONS = (30, 100)  # the least and the most steps to plan for, after the dead time
LONGEST_HORIZON = 1000  # and the most that an inverse response can ask for


class Suggestion:
    """The numbers of the controller, rounded as they are printed.

    Args:
        model: as it was fitted.
        log: what it was fitted to.
        dt: another sample time, if any.
        moves: how often a plan may move the inputs, if not at every step.
    """

    def __init__(self, model: "Model", log: Log, dt: float | None, moves: int | None) -> None:
        from nuvcontrol.identification.outliers import without_wild

        self.model, self.dt, self.unit = model.resample(dt) if dt else model, dt, " s" * log.in_seconds
        m, first_output = model.n_inputs, len(model.delays)
        names = [repr(name)[1:-1] for name in model.names]  # each fit for one line
        self.names = names[:m], names[m:first_output], names[first_output:]
        u, y = log.values[:, :m], without_wild(log.values[:, first_output:])
        low, high = np.nanmin(u, axis=0), np.nanmax(u, axis=0)
        moved = np.flatnonzero(high > low)
        held = min(len(moved), y.shape[1])  # no more outputs can be held on target than there are inputs
        lower, target, upper = np.nanquantile(y[:, :held], [0.25, 0.5, 0.75], axis=0)

        self.horizon = _horizon(self.model, moved, len(log.times) * model.dt / self.model.dt)
        self.low, self.high, self.target = _rounded(low), _rounded(high), _rounded(target)
        self.variance = _rounded((np.maximum(upper - lower, model.sensor[:held]) / 5) ** 2, 2)
        self.change_variance = _rounded((np.where(high > low, high - low, 10) / 10) ** 2, 2)
        self.d = _rounded(model.last_inputs[m:])
        self.latest = _rounded(np.array([column[~np.isnan(column)][-1] for column in y.T]))
        self.moves: list[int] = []  # their steps. The blocks between them grow geometrically
        if moves and moves < self.horizon:
            spread = np.geomspace(1, self.horizon - moves + 1, moves + 1)[:-1]
            self.moves = (np.arange(moves) + spread.astype(int) - 1).tolist()

    def program(self, file: Path) -> Iterator[str]:
        """Yield the lines of a program that makes the controller, for the user to change."""
        inputs, disturbances, outputs = self.names
        on = f", on={_listed(np.arange(len(self.target)))}" * (len(self.target) < len(outputs))
        blocks = f", Box(0, 0, at=sorted({{*range({self.horizon})}} - {{{_listed(self.moves).strip('[]')}}}))"
        yield "from nuvcontrol import MPC, Box, Gaussian, load_model\n"
        yield f"model = load_model({str(file)!r})" + (f".resample({self.dt!r})" if self.dt else "")
        yield "problem = model.problem("
        yield f"    {self.horizon},"
        limits = f"{_listed(self.low)}, {_listed(self.high)}"
        yield f"    inputs=[Box({limits})],  # the limits of {', '.join(inputs)}"
        yield (
            f"    outputs=[Gaussian({_listed(self.target)}, {_listed(self.variance)}{on})],"
            f"  # the target of {', '.join(outputs[: len(self.target)])}, and its variance"
        )
        yield f"    input_changes=[Gaussian(0, {_listed(self.change_variance)}){blocks * bool(self.moves)}],"
        if disturbances:
            yield f"    d={_listed(self.d)},  # {', '.join(disturbances)}, or a forecast"
        yield ")"
        yield "mpc = MPC(problem, uncertainty=model.uncertainty)"
        yield f"u = mpc.step(y={_listed(self.latest)})  # with each new reading"

    def export(self, folder: Path, name: str, arduino: bool) -> None:
        """Write the same controller as C. Its targets and measured disturbances can be tuned."""
        from nuvcontrol import MPC, Box, Gaussian

        model, (inputs, disturbances, outputs) = self.model, self.names
        aim = Gaussian(self.target, self.variance, on=range(len(self.target)))
        blocks = [Box(0, 0, at=sorted({*range(self.horizon)} - {*self.moves}))] if self.moves else []
        problem = model.problem(
            self.horizon,
            inputs=Box(self.low, self.high),
            outputs=aim,
            input_changes=[Gaussian(0, self.change_variance), *blocks],
        )
        tunable: dict[str, Any] = {"target": (aim, "mean")}
        signals = {"measured": outputs, "u": inputs, "target": outputs[: len(self.target)]}
        if disturbances:
            tunable["d"], signals["d"] = (model.disturbance, self.d), disturbances
        lines = [
            f"Take a step every {model.dt:g}{self.unit or ' units of time'}. All is in the units of the log."
        ]
        lines += [f"{array}: {', '.join(names)}" for array, names in signals.items()]
        MPC(problem, uncertainty=model.uncertainty).export(
            folder, name=name, measured="outputs", tunable=tunable, arduino=arduino, comment="\n".join(lines)
        )


def _rounded(values: np.ndarray, digits: int = 6) -> np.ndarray:
    return np.array([float(f"{value:.{digits}g}") for value in values])


def _listed(values: Any) -> str:
    text = ", ".join(format(value, ".10g") for value in values)
    return text if len(values) == 1 else f"[{text}]"


def _horizon(model: "Model", inputs: np.ndarray, rows: float) -> int:
    """Return the steps to plan for, when these inputs control as many of the first outputs.

    A plan that does not see past an inverse response drives the plant the wrong way. So the zeros beyond 1
    count, beside the poles.
    """
    from scipy.linalg import eigvals

    def time_constants(roots: np.ndarray) -> np.ndarray:
        """Leave out those that the log is too short to tell from an integrator's."""
        rates = np.log(roots + 1e-300j)
        told = np.hypot(rates.real, rates.imag / (2 * np.pi)) * rows > INTEGRATING
        return 1 / np.maximum(np.abs(rates[told].real), 1 / rows)

    steps = np.clip(2 * time_constants(np.linalg.eigvals(model.A)).max(initial=0), *HORIZONS)
    if len(inputs) <= len(model.C):
        B, C, D = model.B[:, inputs], model.C[: len(inputs)], model.D[: len(inputs), inputs]
        pencil = np.block([[model.A, B], [C, D]])
        zeros = eigvals(pencil, np.diag(np.arange(len(pencil)) < model.order))
        outside = zeros[np.isfinite(zeros) & (zeros.real > 1)]
        steps = np.clip(5 * time_constants(outside).max(initial=0), steps, LONGEST_HORIZON)
    return int(model.delays[inputs].max() + steps)
