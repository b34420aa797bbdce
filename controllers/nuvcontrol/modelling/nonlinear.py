"""The nonlinear plant."""

from collections.abc import Callable
from copy import copy
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats, Ints, all_finite, floats, positive_integer, vector, wrong_shape
from .functions import Function, differentiate, on_grid
from .integration import ACCURACY, SKETCH, Flow, attainable
from .sampling import period
from .system import Linearisation, LinearSystem, Stacked

Transition = Callable[..., ArrayLike]
Readout = Callable[..., ArrayLike]
Jacobian = Callable[..., tuple[ArrayLike, ArrayLike]]


def _scaled(function: Callable[[Floats], Floats], factors: Floats, points: Floats) -> Floats:
    return function(factors * points)


class _Flattened:
    """A user's `jacobian`, as a function whose values are the rows of [∂f/∂x ∂f/∂u], one after another."""

    def __init__(self, jacobian: Jacobian) -> None:
        self.jacobian = jacobian

    def __call__(self, x: Floats, u: Floats, *p: Floats) -> Floats:
        n, points, blocks = len(x), x.shape[1:], []
        for name, block, width in zip("xu", self.jacobian(x, u, *p), (n, len(u)), strict=True):
            if np.shape(block) not in ((n, width), (n, width, *points)):
                raise wrong_shape(f"∂f/∂{name}", (n, width, *points), np.shape(block))
            blocks.append(np.broadcast_to(np.transpose(np.asarray(block)), (*points, width, n)).T)
        return np.concatenate(blocks, axis=1).reshape(-1, *points)


class NonlinearSystem:
    """The plant x_k = f(x_{k-1}, u_k) + w_k, y_k = h(x_k), from plain NumPy functions.

    No derivatives are needed, and the functions may jump, as with `np.where` or `np.sign`. The solver traces
    them, and then runs and differentiates the trace in compiled code. What cannot be traced is a black box,
    which is many times quicker if it also works on a batch of points in a last axis.

    Args:
        f: takes x of shape (n,) and u of shape (m,), and returns the next state.
        n_states: n.
        n_inputs: m.
        h: takes x, and returns the outputs, shape (p,). By default they are the states.
        feedthrough: whether h takes the input too: y_k = h(x_k, u_k), where u_k is the input that led to x_k.
        jit: None traces the functions if that works, and checks at each step that they have not changed.
            True promises that they never do, and refuses what cannot be traced. False never traces.
        n_parameters: the length of p, which is then the last argument of f, h and `jacobian`. A `Problem`
            gives its values.
        jacobian: takes what f takes, and returns (∂f/∂x, ∂f/∂u), with any batch of points in a last axis. It
            takes the place of tracing f, unless `jit` is True.
    """

    feedthrough = False
    n_parameters = 0
    p: Floats | None = None  # on a problem's system: shape (n_parameters,), or with a row for each step
    _jacobian: Function | None = None
    _gains: Floats | None = None

    def __init__(
        self,
        f: Transition,
        n_states: int,
        n_inputs: int,
        h: Readout | None = None,
        *,
        feedthrough: bool = False,
        jit: bool | None = None,
        n_parameters: int = 0,
        jacobian: Jacobian | None = None,
    ) -> None:
        self.n_states = n = positive_integer("n_states", n_states)
        self.n_inputs = positive_integer("n_inputs", n_inputs)
        if feedthrough and h is None:
            raise ValueError("feedthrough=True passes the input to h, but there is no h")
        self.feedthrough = bool(feedthrough)
        if jit not in (None, True, False):
            raise ValueError(f"jit must be True, False or None, but is {jit!r}")
        if n_parameters != 0:  # or else the class's default serves, and stored fingerprints still match
            self.n_parameters = positive_integer("n_parameters", n_parameters)
        jit, count = None if jit is None else bool(jit), self.n_parameters
        self._f = Function("f", f, n, n, count, jit if jacobian is None else bool(jit))
        self._h = None if h is None else Function("h", h, n, None, count, jit)
        self._transition: Callable[[Floats], Floats] = self._f
        if jacobian is not None:
            flattened = _Flattened(jacobian) if callable(jacobian) else jacobian
            self._jacobian = Function("jacobian", flattened, n, n * (n + self.n_inputs), count, False)
        if jit:
            self._retrace(np.ones(n), np.ones(self.n_inputs), np.ones(count))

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
        jit: bool | None = None,
        n_parameters: int = 0,
        jacobian: Jacobian | None = None,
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
            jit: as for the class.
            n_parameters: likewise.
            jacobian: likewise. It is that of dx/dt.
        """
        # A released subclass need not take the later options.
        options: Any = {"jit": jit, "n_parameters": n_parameters or None, "jacobian": jacobian}
        options = {name: value for name, value in options.items() if value is not None}
        system = cls(f, n_states, n_inputs, h, feedthrough=feedthrough, **options)
        system._transition = Flow(system._f, period(dt))
        return system

    def __repr__(self) -> str:
        name = getattr(self._f.function, "__name__", "f")
        return f"NonlinearSystem({name}, n_states={self.n_states}, n_inputs={self.n_inputs})"

    def f(self, x: ArrayLike, u: ArrayLike, p: ArrayLike | None = None) -> Floats:
        """Return the next state, shape (n,), from the state `x`, shape (n,), under `u`, shape (m,)."""
        return self._with_p(p, 1).advance(vector("x", x, self.n_states), vector("u", u, self.n_inputs))

    def h(self, x: ArrayLike, u: ArrayLike | None = None, p: ArrayLike | None = None) -> Floats:
        """Return the outputs at the state `x`. With feedthrough they need `u` too."""
        inputs = None if u is None else vector("u", u, self.n_inputs)[None]
        return self._with_p(p, 1).outputs(vector("x", x, self.n_states)[None], inputs)[0]

    @property
    def jitted(self) -> bool:
        """Whether the solver runs f and h without Python."""
        functions = [each for each in (self._f, self._h) if each]
        if not all(each.trace for each in functions):
            self._retrace(np.ones(self.n_states), np.ones(self.n_inputs), np.ones(self.n_parameters))
        return all(each.trace for each in functions)

    def _retrace(self, x: Floats, u: Floats, p: Floats) -> None:
        self._f.retrace(np.concatenate([x, u, p]))
        if self._h is not None:
            self._h.retrace(np.concatenate([x, u, p] if self.feedthrough else [x, p]))

    @property
    def steps(self) -> int | None:
        """The number of steps for which there is a row of `p`, or None if it does not vary."""
        return len(self.p) if self.p is not None and self.p.ndim > 1 else None

    @property
    def varying(self) -> tuple[Floats, ...]:
        return (self.p,) if self.p is not None and self.steps else ()

    def _with_p(self, p: ArrayLike | None, horizon: int) -> Self:
        """Return the plant with these values of its parameters, or else with those that it has."""
        count = self.n_parameters
        if p is None:
            if count and self.p is None:
                raise ValueError(f"the system has n_parameters={count}, so pass their values as p=")
            return self
        if not count:
            raise ValueError("p was given, but the system has no parameters; state it with n_parameters=")
        values = floats("p", p)
        if values.shape in ((1, count), () if count == 1 else None):
            values = values.reshape(count)
        elif count == 1 and values.shape == (horizon,) != (1,):
            values = values[:, None]
        if values.shape not in ((count,), (horizon, count)):
            raise wrong_shape("p", f"{(count,)} or {(horizon, count)}", values.shape)
        bound = copy(self)
        bound.p = values
        return bound

    def _and_p(self, points: Floats, steps: Any = 0) -> Floats:
        """Return points of shape (variables, ...) above the parameters of one step, or of one for each."""
        if not self.n_parameters:
            return points
        rows = np.atleast_2d(self._with_p(None, 0).p).take(steps, axis=0, mode="clip")  # type: ignore[arg-type]
        rows = np.broadcast_to(rows, (*points.shape[1:], self.n_parameters))
        return np.concatenate([points, np.moveaxis(rows, -1, 0)])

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
        p = np.ones(self.n_parameters) if self.p is None else np.atleast_2d(self.p)[0]
        with np.errstate(all="ignore"):
            if not self.feedthrough:
                self._h.checked(np.append(x, p))
                return
            try:  # no input is known yet, so any that h takes will do
                self._h.single(np.concatenate([x, np.ones(self.n_inputs), p]))
            except ValueError:
                self._h.single(np.concatenate([x, np.zeros(self.n_inputs), p]))

    def advance(self, x: Floats, u: Floats, k: int = 0) -> Floats:
        """Return the next state, before any disturbance."""
        point = self._and_p(np.concatenate([x, u]), k)
        with np.errstate(all="ignore"):
            if self._transition is self._f:
                return self._f.checked(point)
            return self._checked_step(point, self._transitions(point[:, None], ACCURACY, None)[:, 0])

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
        points = self._and_p(self._readout_points(x, u).T, first + np.arange(len(x))).T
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
            following, AB = differentiate(lambda z: self.transition(z[..., None])[..., 0], point, self._f)
            self._checked_step(self._and_p(point), following)
        y, C, D = self.linearise_outputs(following, u)
        return Linearisation(following, y, AB[:, : len(x)], AB[:, len(x) :], C, D)

    def linearise_outputs(self, x: Floats, u: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the outputs y at `x` and `u`, and their derivatives C and D by each."""
        if self._h is None:
            return x, np.eye(len(x)), np.zeros((len(x), len(u)))
        h, point = self._h, self._readout_points(x, u)
        with np.errstate(all="ignore"):
            y, CD = differentiate(lambda z: h(self._and_p(z)), point, h)
            if not all_finite(y):
                h.checked(self._and_p(point))
        return y, CD[:, : len(x)], CD[:, len(x) :] if self.feedthrough else np.zeros((len(y), len(u)))

    def transition(self, points: Floats, accuracy: float = ACCURACY, sizes: Floats | None = None) -> Floats:
        """Return the next states of many points, or NaN. See `Flow` for the arguments."""
        return self._transitions(self._and_p(points), accuracy, sizes)

    def _transitions(self, points: Floats, accuracy: float, sizes: Floats | None) -> Floats:
        """The same for points with their parameters."""
        if isinstance(self._transition, Flow):
            return self._transition(points, attainable(accuracy, self._f.rounding), sizes)
        return on_grid(self._transition, points)

    def simulate(self, x0: Floats, u: Floats, w: Floats) -> Floats:
        """Return the states that rows of inputs and disturbances lead to."""
        x = np.empty((len(u), self.n_states))
        for k, disturbance in enumerate(np.broadcast_to(w, x.shape)):
            x[k] = self.advance(x[k - 1] if k else x0, u[k], k) + disturbance
        return x

    def sketch(self, x0: Floats, u: Floats, w: Floats) -> Floats:
        """Simulate many input sequences (count, K, m) roughly. The outputs of an h follow the states.

        A sequence that leaves the functions' domain, or is hard to integrate, ends in NaN.
        """
        x = np.full((*u.shape[:2], self.n_states), np.nan)
        states, steps = np.tile(x0, (len(u), 1)), np.arange(u.shape[1])
        for k in steps:
            if (alive := np.isfinite(states).all(axis=1)).any():
                points = self._and_p(np.hstack([states, u[:, k]])[alive].T, k)
                x[alive, k] = self._transitions(points, SKETCH, None).T + w[k]
            states = x[:, k]
        x[~np.isfinite(x).all(axis=2)] = np.nan
        if self._h is None:
            return x
        points = self._and_p(self._readout_points(x, u).transpose(2, 0, 1), steps)
        return np.concatenate([x, on_grid(self._h, points).transpose(1, 2, 0)], axis=-1)

    def evaluate(self, of_f: Floats, of_h: Floats) -> tuple[Floats, Floats]:
        """Return f at columns (x, u) and h at columns of its arguments, finite or not. No h gives `of_h`."""
        return self.transition(of_f), of_h if self._h is None else self._h(self._and_p(of_h))

    def evaluate_inwards(self, of_f: Floats, of_h: Floats, count: int) -> tuple[Floats, Floats]:
        """The same for `count` points and then probes about each in turn. All values must be finite.

        A probe outside the domain is mirrored in its point, in place.
        """
        for probes, values in zip((of_f, of_h), self.evaluate(of_f, of_h), strict=True):
            outside = np.flatnonzero(~np.isfinite(values).all(axis=0))
            probes[:, outside] = 2 * probes[:, outside % count] - probes[:, outside]
        f, h = self.evaluate(of_f, of_h)
        for point, following in zip(self._and_p(of_f).T, f.T, strict=True):
            self._checked_step(point, following)
        if self._h is not None and not all_finite(h):
            self._h.checked(self._and_p(of_h)[:, np.isfinite(h).all(axis=0).argmin()])
        return f, h

    def _with_gains(self, gains: Floats) -> Self:
        """Return the plant on which each input acts with a factor."""
        geared = copy(self)
        geared._gains = gains if self._gains is None else gains * self._gains
        factors = np.concatenate([np.ones(self.n_states), gains, np.ones(self.n_parameters)])[:, None]
        if isinstance(flow := self._transition, Flow):
            geared._transition = Flow(partial(_scaled, flow.rate, factors), flow.dt)
        else:
            geared._transition = partial(_scaled, self._transition, factors)
        return geared

    def during(self, rows: Ints | slice) -> Self:
        """Return the plant whose steps are these steps of this one."""
        if self.p is None or not self.steps:
            return self
        window = copy(self)
        window.p = self.p[rows]
        return window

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


def declare_constants(system: NonlinearSystem, constants: Callable[[], Any]) -> None:
    """Promise that f and h stay the same while `constants()` does, which is far quicker to check."""
    for function in filter(None, (system._f, system._h)):
        function.constants = constants


System = LinearSystem | NonlinearSystem
