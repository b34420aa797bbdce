"""An identified model: its predictions, its control problem, and its file."""

import warnings
import zipfile
import zlib
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats, floats, positive_integer, wrong_shape
from ..files import StrPath, atomic
from ..modelling.problem import Priors, Problem
from ..modelling.sampling import period
from ..modelling.system import AugmentedSystem, LinearSystem
from ..modelling.uncertainty import Uncertainty
from .logs import by_name, held, table
from .outliers import without_wild
from .prediction import Parameters, Predictor, through_delays
from .resampling import resampled
from .smoothing import Estimate, smooth

FORMAT, VERSION = "nuvcontrol.model", 2
MAX_BYTES = 50_000_000  # of a file's arrays; a model with the longest dead times has a few megabytes
# What reading a damaged archive may raise
DAMAGE = ValueError, LookupError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error


@dataclass(frozen=True, eq=False, repr=False)
class Model(Parameters):
    """What `identify` returns. Everything is in the log's own units.

    Its methods pick the columns of a pandas table by their names.

    Attributes:
        order: the number of states, without those that hold dead time.
        delays: the dead time of each input and then each disturbance, in rows, beyond the one row that every
            sampled plant takes.
        fit: the root-mean-square error of each output on the last quarter of the log, simulated by the model
            as fitted without those rows; shape (p,). Or that of `predict` on a quarter that follows the first
            rows, if that is larger. For an unstable plant, the error of one step ahead.
        gain_errors: the standard errors of `gains`. They are infinite where the log can tell nothing, and NaN
            in a model that was stored without them.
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
    gain_errors: Floats = field(default_factory=lambda: np.array(np.nan))

    @property
    def gains(self) -> Floats:
        """What a unit step of each input and disturbance does to each output in the end, shape (p, m + q)."""
        return self.C @ np.linalg.solve(np.eye(self.order) - self.A, self.B) + self.D

    @cached_property
    def system(self) -> LinearSystem:
        """The plant from u to y. Its states are the model's, then the inputs on their way.

        `control.ss(s.A, s.B, s.C, s.D, model.dt)` and `scipy.signal.dlti(s.A, s.B, s.C, s.D, dt=model.dt)`
        take it. The offsets and d enter as `model.disturbance(d)`, for which a model may have p more states.
        With feedthrough, `Problem` and `smooth` would read these matrices a row early: use the methods.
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
        inputs = floats("u", self._table("u", u))
        state, waiting, _, ahead = self._start(after, d, len(inputs))
        return Predictor(self).simulate(state, waiting, np.hstack([inputs, ahead]))

    def smooth(
        self, u: ArrayLike, y: ArrayLike, *, d: ArrayLike | None = None, outliers: bool = False
    ) -> Estimate:
        """Estimate the model's `order` states and its outputs at every row of a log, timed as by `predict`.

        Args:
            u: the inputs, shape (rows, m). The last value holds over a NaN.
            y: the readings, shape (rows, p). NaN or masked entries are missing.
            d: the measured disturbances, shape (rows, q), if the model has any.
            outliers: ignore the readings that the others contradict.
        """
        readings, (n, m) = self._table("y", y), self.B.shape
        rows = len(readings)
        if d is None and m > self.n_inputs:
            raise ValueError("the model has measured disturbances, so smooth needs d")
        measured = held("d", self._table("d", d, rows)) if m > self.n_inputs else self._forecast(d, rows)
        z = np.hstack([held("u", self._table("u", u, rows)), measured])
        # Further states are white noise. They stand for inputs from before the log, as these arrive.
        A = np.tile(np.pad(self.A, (0, m)), (rows, 1, 1))
        A[:, :n, n:] = self.B * (np.arange(rows)[:, None, None] < self.delays)
        system = LinearSystem(A, np.pad(self.B, ((0, m), (0, 0))), np.pad(self.C, ((0, 0), (0, m))))
        direct = z @ self.D.T + self.c
        found = smooth(
            system,
            through_delays(z, self.delays)[0],
            readings - direct,
            process=np.append(self.process, np.sqrt(self.covariance.diagonal()[n:])),
            sensor=self.sensor,
            outliers=outliers,
            disturbance=np.pad(self.b, (0, m)),
        )
        return replace(found, x=found.x[:, :n], y=found.y + direct)

    def resample(self, dt: float) -> "Model":
        """Return the model for rows that are `dt` apart, with the inputs held in between.

        It is exact at a multiple of `model.dt`. A dead time that is no whole number of rows adds a state.
        """
        dt = period(dt)
        return replace(self, dt=dt, **resampled(self, dt / self.dt, self.process, self.last_state))

    def problem(
        self,
        horizon: int,
        *,
        inputs: Priors = (),
        outputs: Priors = (),
        input_changes: Priors = (),
        d: ArrayLike | None = None,
        after: tuple[ArrayLike, ...] | None = None,
    ) -> Problem:
        """Return the control problem, in the log's own units, from the state and input at the log's end.

        Row k of a plan's y is the first reading that `u[k]` moves: row k + 1 of `predict`, or row k if the
        model has feedthrough.

        Args:
            horizon: the number of steps K.
            inputs: priors on u.
            outputs: priors on y.
            input_changes: priors on the change of u from step to step.
            d: a forecast of the measured disturbances, shape (K, q) or (q,). By default the log's last hold.
            after: measured rows at whose end to start instead, as for `predict`. A load that they show stays.
        """
        state, waiting, last, ahead = self._start(after, d, positive_integer("horizon", horizon))
        x0, w = np.append(state[: self.order], waiting), self.disturbance(ahead)
        if after is not None:
            w[:, : self.order] += self.B @ state[Predictor(self).load]
        if self._shift is None:
            x0 = np.append(x0, self._held_outputs(x0, last))
        else:
            x0 = np.append(x0 + self._shift, self._held_outputs(x0, last) if self.D.any() else [])
        priors: Any = {"inputs": inputs, "outputs": outputs, "input_changes": input_changes}
        previous = last[: self.n_inputs]
        return Problem(self._plant, x0, horizon, previous_input=previous, disturbance=w, **priors)

    def disturbance(self, d: ArrayLike | None = None) -> Floats:
        """Return what the offsets and a forecast add to the state of `system`, one row a step.

        It is the `disturbance=` of `mpc.update` and of `smooth`.

        Args:
            d: the measured disturbances, shape (rows, q) or (q,). By default the log's last.
        """
        (A, B, _, D), m = self.delayed, self.n_inputs
        d = by_name("d", d, self._names("d"))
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

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Open a pickle, which may be from before there were `gain_errors`."""
        self.__dict__.update({"gain_errors": np.full(state["D"].shape, np.nan)} | state)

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

    @cached_property
    def _plant(self) -> LinearSystem:
        """The plant of `problem`. Its outputs follow a step, so with feedthrough p states keep C x."""
        if not self.D.any():
            return self.system
        return AugmentedSystem.of(self.system, len(self.last_state) + len(self.C))

    def _held_outputs(self, x: Floats, z: Floats) -> Floats:
        """Return the last p states of `_plant`, once z has led to x."""
        (A, B, C, D), m = self.delayed, self.n_inputs
        if not D.any():
            return self.c
        move = A @ x + B @ z + np.pad(self.b, (0, len(A) - self.order)) - x
        before = x - np.linalg.lstsq(A, move, rcond=1e-2)[0]  # what a step forgets is taken as steady
        return C @ before + D[:, m:] @ z[m:] + self.c

    def _names(self, signal: str) -> tuple[str, ...]:
        m, first_output = self.n_inputs, len(self.delays)
        return {"u": self.names[:m], "d": self.names[m:first_output], "y": self.names[first_output:]}[signal]

    def _table(self, name: str, value: Any, rows: int | None = None) -> Floats:
        """Read the argument `name`, whose first letter says which signal it is."""
        names = self._names(name[0])
        return table(name, by_name(name, value, names), len(names), rows)

    def _forecast(self, d: ArrayLike | None, rows: int, last: Floats | None = None) -> Floats:
        """Return d with shape (rows, q). Without it, the `last` values hold."""
        last = self.last_inputs[self.n_inputs :] if last is None else last
        if d is not None and np.size(d) and not len(last):
            raise ValueError("d was given, but the model was identified without measured disturbances")
        values = last if d is None else floats("d", by_name("d", d, self._names("d")))
        if values.shape == (rows,) and len(last) == 1:
            values = values[:, None]
        if values.shape not in (last.shape, (rows, len(last))) and not values.size == len(last) == 1:
            raise wrong_shape("d", f"{(rows, len(last))} or {last.shape}", values.shape)
        return np.broadcast_to(values, (rows, len(last)))

    def _start(self, after: Any, d: Any, rows: int) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the `Predictor`'s state, the inputs on their way, the last z, and d of the rows to come."""
        if after is None:
            x, waiting = np.split(self.last_state, [self.order])
            return x, waiting, self.last_inputs, self._forecast(d, rows)
        if not isinstance(after, tuple | list) or len(after) not in (2, 3):
            raise ValueError("after must be the measured rows that come before, as (u0, y0) or (u0, y0, d0)")
        y, q = self._table("y0", after[1]), len(self.delays) - self.n_inputs
        if len(after) == 3 and after[2] is not None:
            before = held("d0", self._table("d0", after[2], len(y)))
        elif np.ndim(d) and len(d) == len(y) + rows:
            before, d = np.split(self._forecast(d, len(d)), [len(y)])
        else:
            before = np.tile(self._forecast(d, rows)[0], (len(y), 1))
            if q:
                warnings.warn(
                    "after has no d0, so d is taken as steady before; pass (u0, y0, d0)", stacklevel=3
                )
        z = np.hstack([held("u0", self._table("u0", after[0], len(y))), before])
        return *Predictor(self).state_after(z, without_wild(y)), z[-1], self._forecast(d, rows, before[-1])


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
    errors = arrays.pop("gain_errors").astype(float) if version > 1 else np.full(arrays["D"].shape, np.nan)
    numbers: dict[str, Any] = {name: floats(name, value) for name, value in arrays.items()}
    numbers["dt"] = float(numbers["dt"])
    model = Model(**numbers, names=names, delays=delays, n_inputs=m, gain_errors=errors + 0 * numbers["D"])
    # The shapes must agree. Long dead times may be too many states for a problem, so they are checked apart.
    if (delays < 0).any() or len(model.last_state) != model.order + delays.sum():
        raise ValueError("its dead times do not match its state")
    replace(model, delays=0 * delays, last_state=model.last_state[: model.order]).problem(1)
    return model
