"""An identified model: its predictions, its control problem, and its file."""

import warnings
import zipfile
import zlib
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats, floats, positive_integer, wrong_shape
from ..files import StrPath, atomic
from ..modelling.problem import Priors, Problem
from ..modelling.system import LinearSystem
from ..modelling.uncertainty import Uncertainty
from .logs import held, table
from .outliers import without_wild
from .prediction import Parameters, Predictor

FORMAT, VERSION = "nuvcontrol.model", 1
MAX_BYTES = 50_000_000  # of a file's arrays; a model with the longest dead times has a few megabytes
# What reading a damaged archive may raise
DAMAGE = ValueError, LookupError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error


@dataclass(frozen=True, eq=False, repr=False)
class Model(Parameters):
    """What `identify` returns. Everything is in the log's own units.

    Attributes:
        order: the number of states, without those that hold dead time.
        delays: the dead time of each input and then each disturbance, in rows, beyond the one row that every
            sampled plant takes.
        fit: the root-mean-square error of each output on the last quarter of the log, simulated by the model
            as fitted without those rows; shape (p,). For an unstable plant, the error of one step ahead.
        dt: the time between rows.
        names: of the inputs, the disturbances and the outputs.
    """

    n_inputs: int
    process: Floats  # (n,) and (p,): the white noises that stand in for v in a controller's filter
    sensor: Floats
    last_state: Floats  # (x, the inputs on their way) after the log's last row
    last_inputs: Floats  # z in that row
    fit: Floats
    dt: float
    names: tuple[str, ...]

    @cached_property
    def system(self) -> LinearSystem:
        """The plant from u to y. Its states are the model's, then the inputs on their way.

        `control.ss(s.A, s.B, s.C, s.D, model.dt)` and `scipy.signal.dlti(s.A, s.B, s.C, s.D, dt=model.dt)`
        take it. The offsets and d enter as `model.disturbance(d)`, for which a model may have p more states.
        """
        (A, B, C, D), m, p = self.delayed, self.n_inputs, len(self.C)
        more = p * (self._shift is None)
        C = np.hstack([C, np.eye(p, more)])
        return LinearSystem(np.pad(A, (0, more)), np.pad(B[:, :m], ((0, more), (0, 0))), C, D[:, :m])

    @property
    def uncertainty(self) -> Uncertainty:
        """The noise of the log, for `MPC(problem, uncertainty=...)`."""
        process = np.pad(self.process, (0, self.system.n_states - self.order))
        return Uncertainty(process=process, sensor=self.sensor)

    def predict(
        self, u: ArrayLike, *, d: ArrayLike | None = None, after: tuple[ArrayLike, ...] | None = None
    ) -> Floats:
        """Return the outputs under some inputs, shape (len(u), p). Row k is read as `u[k]` starts to act.

        Args:
            u: the inputs, shape (rows, m).
            d: the measured disturbances, shape (rows, q) or (q,). By default the last known values hold.
            after: the measured rows that come just before, `(u0, y0)` or `(u0, y0, d0)`, from which the state
                is estimated. With `(u0, y0)`, `d` may cover both stretches. By default, the log itself.
        """
        inputs, predictor = floats("u", table("u", u, self.n_inputs)), Predictor(self)
        if after is None:
            start, ahead = self.last_state, self._forecast(d, len(inputs))
        else:
            before, readings, ahead = self._stretch(after, d, len(inputs))
            start = predictor.state_after(before, without_wild(readings))
        return predictor.simulate(start, np.hstack([inputs, ahead]))

    def problem(
        self,
        horizon: int,
        *,
        inputs: Priors = (),
        outputs: Priors = (),
        input_changes: Priors = (),
        d: ArrayLike | None = None,
    ) -> Problem:
        """Return the control problem, in the log's own units, from the state and input at the log's end.

        Args:
            horizon: the number of steps K.
            inputs: priors on u.
            outputs: priors on y.
            input_changes: priors on the change of u from step to step.
            d: a forecast of the measured disturbances, shape (K, q) or (q,). By default the log's last hold.
        """
        w = self.disturbance(self._forecast(d, positive_integer("horizon", horizon)))
        if self._shift is None:
            x0 = np.append(self.last_state, self.disturbance()[0, len(self.last_state) :])
        else:
            x0 = self.last_state + self._shift
        priors = {"inputs": inputs, "outputs": outputs, "input_changes": input_changes}
        previous = self.last_inputs[: self.n_inputs]
        return Problem(self.system, x0, horizon, previous_input=previous, disturbance=w, **priors)

    def disturbance(self, d: ArrayLike | None = None) -> Floats:
        """Return what the offsets and a forecast add to the state of `system`, one row a step.

        It is the `disturbance=` of `mpc.update` and of `smooth`.

        Args:
            d: the measured disturbances, shape (rows, q) or (q,). By default the log's last.
        """
        (A, B, _, D), m = self.delayed, self.n_inputs
        several = np.ndim(d) == 2 or (np.ndim(d) == 1 and B.shape[1] == m + 1)  # type: ignore[arg-type]
        forecast = self._forecast(d, len(np.asarray(d)) if several else 1)
        w = forecast @ B[:, m:].T + np.pad(self.b, (0, len(A) - self.order))
        if self._shift is None:
            return np.hstack([w, forecast @ D[:, m:].T + self.c])
        return w + self._shift - A @ self._shift

    def save(self, path: StrPath) -> None:
        """Write the model to an .npz file, whole or not at all. `load_model` opens it."""
        arrays: dict[str, Any] = {field.name: getattr(self, field.name) for field in fields(self)}
        with atomic(path) as scratch, scratch.open("wb") as file:
            np.savez_compressed(file, format=FORMAT, version=VERSION, **arrays)

    def __repr__(self) -> str:
        errors = ", ".join(f"{error:.3g}" for error in self.fit)
        return f"Model(order={self.order}, delays={self.delays.tolist()}, dt={self.dt:g}, fit=[{errors}])"

    @cached_property
    def _shift(self) -> Floats | None:
        """The change of the state's origin that takes up c, or None if that needs states of its own."""
        scales = self.noise_deviations + np.linalg.norm(self.C, axis=1)
        shift, _, rank, _ = np.linalg.lstsq(self.C / scales[:, None], self.c / scales, rcond=1e-3)
        possible = rank == len(self.C) and not self.D[:, self.n_inputs :].any()
        return np.pad(shift, (0, self.delays.sum())) if possible else None

    def _forecast(self, d: ArrayLike | None, rows: int, last: Floats | None = None) -> Floats:
        """Return d with shape (rows, q). Without it, the `last` values hold."""
        last = self.last_inputs[self.n_inputs :] if last is None else last
        if d is not None and np.size(d) and not len(last):
            raise ValueError("d was given, but the model was identified without measured disturbances")
        values = last if d is None else floats("d", d)
        if values.shape == (rows,) and len(last) == 1:
            values = values[:, None]
        if values.shape not in (last.shape, (rows, len(last))) and not values.size == len(last) == 1:
            raise wrong_shape("d", f"{(rows, len(last))} or {last.shape}", values.shape)
        return np.broadcast_to(values, (rows, len(last)))

    def _stretch(self, after: tuple[ArrayLike, ...], d: Any, rows: int) -> tuple[Floats, Floats, Floats]:
        """Return z and y of the measured rows, and d of those that follow."""
        if not isinstance(after, tuple | list) or len(after) not in (2, 3):
            raise ValueError("after must be the measured rows that come before, as (u0, y0) or (u0, y0, d0)")
        y, q = table("y0", after[1], len(self.C)), len(self.delays) - self.n_inputs
        if len(after) == 3 and after[2] is not None:
            before = held("d0", table("d0", after[2], q, len(y)))
        elif np.ndim(d) and len(d) == len(y) + rows:
            before, d = np.split(self._forecast(d, len(d)), [len(y)])
        else:
            before = np.tile(self._forecast(d, rows)[0], (len(y), 1))
            if q:
                warnings.warn(
                    "after has no d0, so d is taken as steady before; pass (u0, y0, d0)", stacklevel=3
                )
        z = np.hstack([held("u0", table("u0", after[0], self.n_inputs, len(y))), before])
        return z, y, self._forecast(d, rows, before[-1])


def load_model(path: StrPath) -> Model:
    """Open a model that `Model.save` or `nuvgym identify --save` wrote. No code in the file is run.

    Raises:
        ValueError: the file is damaged, is not a model, or is from a newer version of the package.
    """
    with open(path, "rb") as file:
        try:
            size = sum(entry.file_size for entry in zipfile.ZipFile(file).infolist())
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                if size > MAX_BYTES or "format" not in archive:
                    raise ValueError("it holds something else")
                return _from_arrays(dict(archive))
        except DAMAGE as error:
            raise ValueError(f"cannot open {path} as an identified model: {error}") from None


def _from_arrays(arrays: dict[str, Any]) -> Model:
    if arrays.pop("format") != FORMAT:
        raise ValueError("it holds something else")
    if (version := int(arrays.pop("version"))) > VERSION:
        raise ValueError(f"it has version {version}, and this package reads up to {VERSION}; upgrade nuvgym")
    names, delays, m = tuple(map(str, arrays.pop("names"))), arrays.pop("delays"), int(arrays.pop("n_inputs"))
    numbers: dict[str, Any] = {name: floats(name, value) for name, value in arrays.items()}
    numbers["dt"] = float(numbers["dt"])
    model = Model(**numbers, names=names, delays=delays, n_inputs=m)
    model.problem(1)  # the shapes must agree
    return model
