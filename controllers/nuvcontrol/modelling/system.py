"""The linear plant."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats, Ints, floats, wrong_shape
from .sampling import Matrices, delay_discrete, period, sample, with_stored_outputs
from .weights import dense


class Stacked(NamedTuple):
    """A plant's matrices, each with a leading axis of steps, of length 1 if it does not vary."""

    A: Floats
    B: Floats
    readout: Floats  # [C D]


class Linearisation(NamedTuple):
    """One step of a plant from some state and input, and its derivatives there."""

    x: Floats  # the next state, before any disturbance
    y: Floats  # the output that goes with it
    A: Floats
    B: Floats
    C: Floats
    D: Floats


@dataclass(frozen=True, init=False, eq=False, repr=False)
class LinearSystem:
    """The plant x_k = A x_{k-1} + B u_k + w_k, y_k = C x_k + D u_k, with n states, m inputs and p outputs.

    Any matrix may be sparse, or have a leading axis of K steps, whose entry i belongs to step i + 1.

    Args:
        A: shape (n, n).
        B: shape (n, m), or (n,) for one input.
        C: shape (p, n), or (n,) for one output. The identity by default.
        D: shape (p, m). Zero by default.
    """

    A: Floats
    B: Floats
    C: Floats
    D: Floats
    n_states: int
    n_inputs: int
    n_outputs: int
    steps: int | None  # the length of the matrices' leading axis, or None if none has one

    def __init__(
        self, A: ArrayLike, B: ArrayLike, C: ArrayLike | None = None, D: ArrayLike | None = None
    ) -> None:
        a, b = _matrix("A", A), _matrix("B", B)
        if a.shape == ():
            a = a.reshape(1, 1)
        if a.ndim not in (2, 3) or a.shape[-2] != a.shape[-1] or a.size == 0:
            raise wrong_shape("A", f"(n, n), such as {(max(len(a), 1),) * 2}, or (K, n, n)", a.shape)
        n = a.shape[-1]
        c = _matrix("C", np.eye(n) if C is None else C)
        if b.ndim < 2 and b.size == n:
            b = b.reshape(n, 1)
        if c.ndim < 2 and c.size == n:
            c = c.reshape(1, n)
        if b.ndim not in (2, 3) or b.shape[-2] != n or b.size == 0:
            raise wrong_shape("B", f"(K, {n}, m)" if b.ndim > 2 else f"({n}, m)", b.shape)
        if c.ndim not in (2, 3) or c.shape[-1] != n or c.size == 0:
            raise wrong_shape("C", f"(K, p, {n})" if c.ndim > 2 else f"(p, {n})", c.shape)
        m, p = b.shape[-1], c.shape[-2]
        matrices = {"A": a, "B": b, "C": c, "D": _feedthrough(D, p, m)}
        lengths = {name: len(matrix) for name, matrix in matrices.items() if matrix.ndim == 3}
        if len(set(lengths.values())) > 1:
            found = ", ".join(f"{name} has {length}" for name, length in lengths.items())
            raise ValueError(f"the matrices that vary must have the same number of steps, but {found}")
        steps = max(lengths.values(), default=None)
        self.__dict__.update(matrices, n_states=n, n_inputs=m, n_outputs=p, steps=steps)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.A, self.B, self.C, self.D)

    def __repr__(self) -> str:
        sizes = f"n_states={self.n_states}, n_inputs={self.n_inputs}, n_outputs={self.n_outputs}"
        return f"LinearSystem({sizes}{'' if self.steps is None else f', steps={self.steps}'})"

    @classmethod
    def from_continuous(
        cls,
        A: ArrayLike,
        B: ArrayLike,
        C: ArrayLike | None = None,
        D: ArrayLike | None = None,
        *,
        dt: float,
        delay: ArrayLike = 0.0,
    ) -> Self:
        """Sample dx/dt = A x + B u, y = C x + D u with a zero-order hold.

        y_k is the output at the end of step k, just before the input changes.

        Args:
            A: shape (n, n).
            B: shape (n, m), or (n,) for one input.
            C: shape (p, n), or (n,) for one output. The identity by default.
            D: shape (p, m). Zero by default.
            dt: the time between samples.
            delay: the dead time of all inputs or of each, in the units of `dt`. The delayed inputs become
                states after the plant's own.
        """
        return cls(*sample(cls(A, B, C, D)._matrices, period(dt), delay))

    @classmethod
    def from_model(cls, model: Any, *, dt: float | None = None, delay: ArrayLike = 0.0) -> Self:
        """Convert a state-space, transfer-function or zeros-poles-gain model of scipy or python-control.

        A transfer function gets a minimal realisation. A continuous model needs `dt`, and is sampled as by
        `from_continuous`. A discrete model keeps its matrices: its u[k] is row k of `plan.u`, and its y[k +
        1] is row k of `plan.y`. With feedthrough, y[k + 1] would need the next input, so row k is y[k], and p
        more states hold C x[k].

        Args:
            model: the model.
            dt: the time between samples. A discrete model that states its own needs none.
            delay: the dead time of all inputs or of each, in the units of `dt`.
        """
        from .realisation import state_space

        matrices, own_period = state_space(model)
        if own_period == 0:
            if dt is None:
                raise ValueError("the model is continuous: pass dt=, the time between samples")
            return cls.from_continuous(*matrices, dt=dt, delay=delay)
        if own_period is True:
            own_period = 1.0 if dt is None else period(dt)
        if dt is not None and not np.isclose(period(dt), own_period, rtol=1e-9, atol=0):
            raise ValueError(f"the model is already discrete with dt={own_period}, but dt={dt} was passed")
        return cls(*delay_discrete(cls(*matrices)._matrices, own_period, delay))

    def advance(self, x: Floats, u: Floats, k: int = 0) -> Floats:
        """Return the next state, shape (n,), before any disturbance is added.

        Args:
            x: the state, shape (n,).
            u: the input, shape (m,).
            k: for a time-varying plant, the number of steps so far. Past its end, the last matrices hold.
        """
        A, B, _ = self.stacked
        return A[min(k, len(A) - 1)] @ x + B[min(k, len(B) - 1)] @ u

    def outputs(self, x: Floats, u: Floats, first: int = 0) -> Floats:
        """Return the outputs along a trajectory, shape (steps, p).

        Args:
            x: the states, shape (steps, n).
            u: the inputs that led to them, shape (steps, m).
            first: for a time-varying plant, the number of steps before the first row.
        """
        readout = self.stacked.readout
        if len(readout) == 1:
            return x @ self.C.T + u @ self.D.T if self.feedthrough else x @ self.C.T
        matrices = readout.take(np.arange(first, first + len(x)), axis=0, mode="clip")
        return (matrices @ np.hstack([x, u])[..., None])[..., 0]

    def linearise(self, x: Floats, u: Floats) -> Linearisation:
        """Return the first step from `x` under `u` with its derivatives, as a `NonlinearSystem` does."""
        A, B, C, D = (M[0] if M.ndim == 3 else M for M in self._matrices)
        following = A @ x + B @ u
        return Linearisation(following, C @ following + D @ u, A, B, C, D)

    def during(self, rows: Ints | slice) -> Self:
        """Return the plant whose steps are these steps of this one."""
        if self.steps is None:
            return self
        return type(self)(*(M[rows] if M.ndim == 3 else M for M in self._matrices))

    def _with_gains(self, gains: Floats) -> Self:
        """Return the plant with each column of B times a gain, without the constructor's checks."""
        scaled, (A, B, readout) = object.__new__(type(self)), self.stacked
        scaled.__dict__.update(self.__dict__, B=self.B * gains, stacked=Stacked(A, B * gains, readout))
        return scaled

    @property
    def _matrices(self) -> Matrices:
        return Matrices(self.A, self.B, self.C, self.D)

    @cached_property
    def stacked(self) -> Stacked:
        A, B, C, D = (M if M.ndim == 3 else M[None] for M in self._matrices)
        readout = np.empty((max(len(C), len(D)), self.n_outputs, self.n_states + self.n_inputs))
        readout[..., : self.n_states], readout[..., self.n_states :] = C, D
        return Stacked(A, B, readout)

    @cached_property
    def feedthrough(self) -> bool:
        """Whether D is not zero."""
        return bool(self.D.any())

    @property
    def varying(self) -> list[Floats]:
        """The matrices that have a leading axis of steps."""
        return [M for M in self._matrices if M.ndim == 3]

    @property
    def state_of_output(self) -> list[int | None]:
        """For each output, the index of the state that it equals, if any."""
        readout = self.stacked.readout
        states = readout[0, :, : self.n_states].argmax(axis=1)
        plain = (readout == np.eye(readout.shape[2])[states]).all(axis=(0, 2))
        return [int(state) if same else None for state, same in zip(states, plain, strict=True)]


class AugmentedSystem(LinearSystem):
    """A plant with feedthrough, whose last p states only keep C x for a step.

    Nothing disturbs those states, so a disturbance or a process noise may leave them out.
    """

    @classmethod
    def of(cls, system: LinearSystem, n_states: int) -> Self:
        """Return y[k] = C x[k] + D u[k] in this form. Its own last p states may be offsets of the outputs."""
        return cls(*with_stored_outputs(system._matrices, n_states))


def in_form_of(plant: object, system: Any) -> Any:
    """Return `system`, augmented if it is to replace a `plant` that is, and has not been already."""
    if isinstance(plant, AugmentedSystem) and type(system) is LinearSystem:
        n, p = plant.n_states, plant.n_outputs
        has_offsets = system.n_states == n and not system.A[..., -p:, :].any()
        if system.n_outputs == p and (has_offsets or system.n_states == n - p):
            return AugmentedSystem.of(system, n)
    return system


def over_all_states(system: object, values: Floats) -> Floats:
    """Return values that have one entry for each state, with zeros for those that may be left out."""
    if isinstance(system, AugmentedSystem) and values.shape[-1:] == (system.n_states - system.n_outputs,):
        return np.concatenate([values, np.zeros((*values.shape[:-1], system.n_outputs))], axis=-1)
    return values


def _matrix(name: str, value: Any) -> Floats:
    """Return a matrix, or one for each step. A leading axis of length 1 is dropped."""
    if isinstance(value, list | tuple) and any(hasattr(entry, "toarray") for entry in value):
        value = [_matrix(name, entry) for entry in value]
    array = floats(name, dense(value))
    return array[0] if array.ndim == 3 and len(array) == 1 else array


def _feedthrough(D: ArrayLike | None, p: int, m: int) -> Floats:
    d = _matrix("D", 0.0 if D is None else D)
    if d.shape == () and d == 0:
        d = np.zeros((p, m))
        d.setflags(write=False)
    elif d.ndim < 2 and d.size == p * m and 1 in (p, m):
        d = d.reshape(p, m)
    if d.ndim > 3 or d.shape[-2:] != (p, m) or d.size == 0:
        raise wrong_shape("D", f"(K, {p}, {m})" if d.ndim > 2 else (p, m), d.shape)
    return d
