"""The nonlinear plant."""

from collections.abc import Callable
from copy import copy
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats, Ints, all_finite, positive_integer, vector
from .functions import Function, differentiate, on_grid
from .integration import ACCURACY, SKETCH, Flow
from .sampling import period
from .system import Linearisation, LinearSystem, Stacked

Transition = Callable[[Any, Any], ArrayLike]
Readout = Callable[..., ArrayLike]


def _scaled(function: Callable[[Floats], Floats], factors: Floats, points: Floats) -> Floats:
    return function(factors * points)


class NonlinearSystem:
    """The plant x_k = f(x_{k-1}, u_k) + w_k, y_k = h(x_k), from plain NumPy functions.

    No derivatives are needed, and the functions may jump, as with `np.where` or `np.sign`. A solve is many
    times quicker if they also work on a batch of points in a last axis, as those written with `x[0]` and
    `np.sin` do.

    Args:
        f: takes x of shape (n,) and u of shape (m,), and returns the next state.
        n_states: n.
        n_inputs: m.
        h: takes x, and returns the outputs, shape (p,). By default they are the states.
        feedthrough: whether h takes the input too: y_k = h(x_k, u_k), where u_k is the input that led to x_k.
    """

    steps = None
    feedthrough = False
    varying = ()

    def __init__(
        self,
        f: Transition,
        n_states: int,
        n_inputs: int,
        h: Readout | None = None,
        *,
        feedthrough: bool = False,
    ) -> None:
        self.n_states = n = positive_integer("n_states", n_states)
        self.n_inputs = positive_integer("n_inputs", n_inputs)
        if feedthrough and h is None:
            raise ValueError("feedthrough=True passes the input to h, but there is no h")
        self.feedthrough = bool(feedthrough)
        self._f = Function("f", f, n, n)
        self._h = None if h is None else Function("h", h, n, None)
        self._transition: Callable[[Floats], Floats] = self._f

    @classmethod
    def from_continuous(
        cls,
        f: Transition,
        n_states: int,
        n_inputs: int,
        h: Readout | None = None,
        *,
        dt: float,
        feedthrough: bool = False,
    ) -> Self:
        """Return the plant that integrates dx/dt = f(x, u) over each step, holding the input.

        The substeps adapt, to about 1e-7 of the states' sizes, and are implicit where the plant is stiff.

        Args:
            f: takes x of shape (n,) and u of shape (m,), and returns dx/dt.
            n_states: n.
            n_inputs: m.
            h: takes x, and returns the outputs. By default they are the states.
            dt: the length of a step, in the unit of time of f.
            feedthrough: whether h is h(x, u).
        """
        system = cls(f, n_states, n_inputs, h, feedthrough=feedthrough)
        system._transition = Flow(system._f, period(dt))
        return system

    def __repr__(self) -> str:
        name = getattr(self._f.function, "__name__", "f")
        return f"NonlinearSystem({name}, n_states={self.n_states}, n_inputs={self.n_inputs})"

    def f(self, x: ArrayLike, u: ArrayLike) -> Floats:
        """Return the next state, shape (n,), from the state `x`, shape (n,), under `u`, shape (m,)."""
        return self.advance(vector("x", x, self.n_states), vector("u", u, self.n_inputs))

    def h(self, x: ArrayLike, u: ArrayLike | None = None) -> Floats:
        """Return the outputs, shape (p,), at the state `x`. With feedthrough they need `u` too."""
        inputs = None if u is None else vector("u", u, self.n_inputs)[None]
        return self.outputs(vector("x", x, self.n_states)[None], inputs)[0]

    @property
    def has_readout(self) -> bool:
        """Whether there is an h."""
        return self._h is not None

    @property
    def n_outputs(self) -> int:
        if self._h is None:
            return self.n_states
        if self._h.size is None:
            self.meet(np.ones(self.n_states))
        return self._h.size or 0

    def meet(self, x: Floats) -> None:
        """Learn the number of outputs at a state where h should be defined."""
        if self._h is None or self._h.size is not None:
            return
        with np.errstate(all="ignore"):
            if not self.feedthrough:
                self._h.checked(x)
                return
            try:  # no input is known yet, so any that h takes will do
                self._h.single(np.append(x, np.ones(self.n_inputs)))
            except ValueError:
                self._h.single(np.append(x, np.zeros(self.n_inputs)))

    def advance(self, x: Floats, u: Floats, k: int = 0) -> Floats:
        """Return the next state, before any disturbance."""
        point = np.concatenate([x, u])
        with np.errstate(all="ignore"):
            if self._transition is self._f:
                return self._f.checked(point)
            return self._checked_step(point, self._transition(point[:, None])[:, 0])

    def _checked_step(self, point: Floats, following: Floats) -> Floats:
        if all_finite(following):
            return following
        self._f.checked(point)
        raise ValueError(
            f"cannot take a step from {self._f.at(point)}: f returns NaN on the way, or the state runs away"
        )

    def outputs(self, x: Floats, u: Floats | None = None, first: int = 0) -> Floats:
        """Return the outputs of rows of states, and of the rows of inputs that led to them."""
        if self._h is None or not len(x):
            return x.copy().reshape(len(x), self.n_outputs)
        points = self._readout_points(x, u)
        with np.errstate(all="ignore"):
            y = self._h(points.T).T.copy()
            if not all_finite(y):
                self._h.checked(points[np.isfinite(y).all(axis=1).argmin()])
        return y

    def _readout_points(self, x: Floats, u: Floats | None) -> Floats:
        if not self.feedthrough:
            return x
        if u is None:
            raise ValueError("this plant has feedthrough, so its outputs need the input too: h(x, u)")
        return np.concatenate([x, u], axis=-1)

    def linearise(self, x: Floats, u: Floats) -> Linearisation:
        """Return one step from `x` under `u`, with the derivatives of f there and of h where it ends."""
        point = np.concatenate([x, u])
        with np.errstate(all="ignore"):
            following, AB = differentiate(lambda copies: self.transition(copies[..., None])[..., 0], point)
            self._checked_step(point, following)
        y, C, D = self.linearise_outputs(following, u)
        return Linearisation(following, y, AB[:, : len(x)], AB[:, len(x) :], C, D)

    def linearise_outputs(self, x: Floats, u: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the outputs y at `x` and `u`, and their derivatives C and D by each."""
        if self._h is None:
            return x, np.eye(len(x)), np.zeros((len(x), len(u)))
        point = self._readout_points(x, u)
        with np.errstate(all="ignore"):
            y, CD = differentiate(self._h, point)
            if not all_finite(y):
                self._h.checked(point)
        return y, CD[:, : len(x)], CD[:, len(x) :] if self.feedthrough else np.zeros((len(y), len(u)))

    def transition(self, points: Floats, accuracy: float = ACCURACY, sizes: Floats | None = None) -> Floats:
        """Return the next states of many points, or NaN. This is the solver's f; see `Flow` for the rest."""
        if isinstance(self._transition, Flow):
            return self._transition(points, accuracy, sizes)
        return on_grid(self._transition, points)

    def simulate(self, x0: Floats, u: Floats, w: Floats) -> Floats:
        """Return the states that rows of inputs and disturbances lead to."""
        x = np.empty((len(u), self.n_states))
        for k, disturbance in enumerate(np.broadcast_to(w, x.shape)):
            x[k] = self.advance(x[k - 1] if k else x0, u[k]) + disturbance
        return x

    def sketch(self, x0: Floats, u: Floats, w: Floats) -> Floats:
        """Simulate many input sequences (count, K, m) roughly. The outputs of an h follow the states.

        A sequence that leaves the functions' domain, or is hard to integrate, ends in NaN.
        """
        x = self._roll_out(x0, u, w, SKETCH, None)
        if self._h is None:
            return x
        return np.concatenate([x, on_grid(self._h, self._readout_points(x, u).T).T], axis=-1)

    def _roll_out(self, x0: Floats, u: Floats, w: Floats, accuracy: float, sizes: Floats | None) -> Floats:
        """Return the states (count, K, n) of input sequences. They are NaN from where f is undefined."""
        x = np.full((*u.shape[:2], self.n_states), np.nan)
        alive, states = np.arange(len(u)), np.tile(x0, (len(u), 1))
        for k in range(u.shape[1]):
            states = self.transition(np.concatenate([states.T, u[alive, k].T]), accuracy, sizes).T + w[k]
            if not all_finite(states):
                finite = np.isfinite(states).all(axis=1)
                alive, states = alive[finite], states[finite]
                if not len(alive):
                    break
            x[alive, k] = states
        return x

    def evaluate(self, of_f: Floats, of_h: Floats) -> tuple[Floats, Floats]:
        """Return f at columns (x, u) and h at columns of its arguments, finite or not. No h gives `of_h`."""
        return self._transition(of_f), of_h if self._h is None else self._h(of_h)

    def evaluate_inwards(self, of_f: Floats, of_h: Floats, count: int) -> tuple[Floats, Floats]:
        """The same for `count` points and then probes about each in turn. All values must be finite.

        A probe outside the domain is mirrored in its point, in place.
        """
        for probes, values in zip((of_f, of_h), self.evaluate(of_f, of_h), strict=True):
            outside = np.flatnonzero(~np.isfinite(values).all(axis=0))
            probes[:, outside] = 2 * probes[:, outside % count] - probes[:, outside]
        f, h = self.evaluate(of_f, of_h)
        for point, following in zip(of_f.T, f.T, strict=True):
            self._checked_step(point, following)
        if self._h is not None and not all_finite(h):
            self._h.checked(of_h[:, np.isfinite(h).all(axis=0).argmin()])
        return f, h

    def _with_gains(self, gains: Floats) -> Self:
        """Return the plant on which each input acts with a factor."""
        geared, factors = copy(self), np.concatenate([np.ones(self.n_states), gains])[:, None]
        if isinstance(flow := self._transition, Flow):
            geared._transition = Flow(partial(_scaled, flow.rate, factors), flow.dt)
        else:
            geared._transition = partial(_scaled, self._transition, factors)
        return geared

    def during(self, rows: Ints) -> Self:
        return self

    @cached_property
    def stacked(self) -> Stacked:
        """The shape of a linearisation. The outputs of an h are further states in it, so that C is fixed."""
        p, m = self.n_outputs, self.n_inputs
        size = self.n_states + p * self.has_readout
        return Stacked(np.zeros((1, size, size)), np.zeros((1, size, m)), np.eye(p, size + m, size - p)[None])

    @property
    def state_of_output(self) -> list[int | None]:
        """For each output, the state that it simply is, if that is known."""
        return [None if self.has_readout else i for i in range(self.n_outputs)]


System = LinearSystem | NonlinearSystem
