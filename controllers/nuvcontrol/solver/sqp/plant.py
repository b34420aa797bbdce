"""The Python side of a nonlinear plant: it owns the programs, and answers what they cannot."""

import warnings
from functools import partial
from typing import Any

import numpy as np

from ...arrays import Floats, all_finite
from ...modelling.functions import SINGLE, Function, on_grid
from ...modelling.integration import ACCURACY, Flow, attainable
from ...modelling.nonlinear import NonlinearSystem, System
from ...modelling.system import Linearisation
from ..backend.arena import Pinned, columns_at
from ..backend.compile import load
from . import finite_differences as differences
from . import programs as P
from .runge_kutta import advance
from .settings import ITERATION, TRACING

NO_PROGRAMS = (np.zeros((0, 4)),) * 3
UNCHANGED, CHANGED, COMPARE = range(3)  # the answers to a check


class Plant:
    """The functions of a system, and the record `fields` through which compiled code calls them.

    Args:
        system: only its functions count, since `set_numbers` takes the rest.
        x0: a state at which they are defined.
        u0: such an input.
        horizon: the number of steps.
        width: the length of a stage vector.
        patient: whether functions that are new are traced only once they have been in use for a while. A
            program may state a new system at every step.
    """

    def __init__(
        self, system: NonlinearSystem, x0: Floats, u0: Floats, horizon: int, width: int, *, patient: bool
    ) -> None:
        self.system, self.n, self.m = system, len(x0), len(u0)
        self.functions = [each for each in (system._f, system._h) if each]
        self.parameters, self.gains = np.zeros((horizon, system.n_parameters)), np.ones(self.m)
        self.sizes, self.centres = np.ones(width), np.zeros(self.m)
        self.settings, self.counts = np.array([0.0, ITERATION.first_order]), np.zeros(P.COUNTS, np.int64)
        self.set_numbers(system)
        self._start = x0.copy(), u0.copy()
        is_traced = all(each.trace or each.jit is False for each in self.functions)
        if not (is_traced or (patient and system._f.work < TRACING.patience)):
            system._retrace(x0, u0, self.parameters[0])
        self._pin()
        load(P.evaluate, advance)

    def serves(self, system: System) -> bool:
        own = self.system
        return isinstance(system, NonlinearSystem) and system._f is own._f and system._h is own._h

    def set_numbers(self, system: NonlinearSystem) -> None:
        """Take the parameters and the gains of a system that it `serves`."""
        self.gains[:] = 1.0 if system._gains is None else system._gains
        if system.p is not None:
            self.parameters[:] = system.p

    def refresh(self, x: Floats, u: Floats, *, has_differed: bool = False) -> bool:
        """Trace the functions again, unless they are pure, and say whether the programs have changed."""
        self._start = x.copy(), u.copy()
        self.system._retrace(x, u, self.parameters[0])
        if has_differed and self._is_current:  # so the function does something that its trace misses
            for function in self.functions:
                if function.jit is None:
                    function.count_change()
        if self._is_current and not self.fields.awaits_trace:
            return False
        self._pin()
        return True

    @property
    def _is_current(self) -> bool:
        return all(each.trace is own for each, own in zip(self.functions, self.traces, strict=True))

    @property
    def takes_batches(self) -> bool:
        return bool(self.traces[0] or self.system._f.takes_batches)

    @property
    def work(self) -> int:
        """The work that f and h have done so far, in single calls."""
        return int(self.counts[P.WORK])

    def _pin(self) -> None:
        system, traces = self.system, [each.trace for each in self.functions]
        self.traces, self._point = traces, np.concatenate([*self._start, self.parameters[0]])
        programs = [
            program for each in (*traces, None)[:2] for program in (each.programs if each else NO_PROGRAMS)
        ]
        code, black_boxes = np.concatenate(programs), [each for each in self.functions if not each.trace]
        for function in black_boxes:
            self._try_batches(function)
        sparsity = np.arange(self.n * (self.n + self.m) if system._jacobian else 0, dtype=np.int64)
        copies = (self.n + self.m + 1) * (self.n + self.m + 2) // 2
        self.fields = P.Functions(
            code=code,
            starts=np.cumsum([0, *map(len, programs)], dtype=np.int64),
            sparsity=traces[0].sparsity if traces[0] and len(programs[P.JACOBIAN]) else sparsity,
            registers=np.zeros((int(code[:, 1].max(initial=0)) + 1, P.BLOCK)),
            python=id(self),
            dt=system._transition.dt if isinstance(system._transition, Flow) else 0.0,
            outputs=system.n_outputs * system.has_readout,
            feedthrough=system.feedthrough,
            is_smooth=all(each and each.is_smooth for each in traces),
            has_curvature=len(programs[P.HESSIAN]) or copies <= ITERATION.most_copies[not self.takes_batches],
            is_guarded=any(each.jit is None and each.trace for each in self.functions),
            awaits_trace=any(each.jit is None for each in black_boxes),
            tolerance=max((each.tolerance for each in traces if each), default=0.0),
            rounding=max((each.rounding for each in black_boxes), default=0.0),
            parameters=self.parameters,
            gains=self.gains,
            sizes=self.sizes,
            centres=self.centres,
            settings=self.settings,
            counts=self.counts,
        )
        self._pinned = Pinned(self.fields)
        self.address = self._pinned.address

    def _try_batches(self, function: Function) -> None:
        """Learn how a black box can be called. Warn if that is slow, or if its `jacobian` looks wrong."""
        if function.has_been_tried:
            return
        is_f, function.has_been_tried = function is self.system._f, True
        point, jacobian = self._point, self.system._jacobian
        if not (is_f or self.system.feedthrough):
            point = np.delete(point, range(self.n, self.n + self.m))
        with np.errstate(all="ignore"):
            function.try_batches(point)
            doubt = is_f and jacobian and differences.doubt_about(jacobian, function, point)
        if doubt:
            warnings.warn(doubt, stacklevel=2)
        if not function.takes_batches and function.jit is False:
            warnings.warn(
                f"{function.name} is called point by point, which is tens of times slower. Write it so that "
                "it also takes a batch of points in a last axis, or can be traced: jit=True says why not",
                stacklevel=2,
            )

    def run(self, task: int, points: Floats, rows: int) -> Floats:
        """Return the results of a task, for columns of points with their parameters."""
        results = np.empty((rows, points.shape[1]))
        P.evaluate(self.address, task, np.ascontiguousarray(points), points.shape[1], results)
        return results

    def run_program(self, code: Floats, points: Floats, rows: int) -> Floats:
        """The same for another program of a trace."""
        registers, starts = np.zeros((int(code[:, 1].max()) + 1, P.BLOCK)), np.array([0, len(code)], np.int64)
        other = Pinned(self.fields._replace(code=code, starts=starts, registers=registers))
        results = np.empty((rows, points.shape[1]))
        P.evaluate(other.address, P.VALUES, np.ascontiguousarray(points), points.shape[1], results)
        return results

    def transition(self, points: Floats, steps: Any, accuracy: float) -> Floats:
        """Return the next states of columns (x, u), which are at one step or each at its own; or NaN."""
        points = self._and_parameters(points, steps)
        points[self.n : self.n + self.m] *= self.gains[:, None]
        self.settings[P.ACCURACY], results = accuracy, np.empty((self.n, points.shape[1]))
        advance(self.address, P.VALUES, points, points.shape[1], results)
        return results

    def outputs(self, x: Floats, u: Floats, steps: Any) -> Floats:
        """Return h at columns of states and inputs, likewise."""
        points = self._and_parameters(np.concatenate([x, u]) if self.system.feedthrough else x, steps)
        return self.run(P.OF_H, points, self.fields.outputs)

    def linearise(self, system: NonlinearSystem, x: Floats, u: Floats) -> Linearisation | None:
        """Return one step of a system that it `serves`, or None unless the traces give finite derivatives."""
        if not all(each and len(each.programs[P.JACOBIAN]) for each in self.traces):
            return None
        n, m, p = self.n, self.m, self.fields.outputs
        self.settings[P.ACCURACY], of_f = ACCURACY, np.empty((n * (1 + n + m), 1))
        advance(self.address, P.JACOBIAN, system._and_p(np.concatenate([x, u])[:, None]), 1, of_f)
        x, AB = of_f[:n, 0], of_f[n:].reshape(n, n + m)
        y, CD = x, np.eye(n, n + m)
        if p:
            point = system._readout_points(x, u)[:, None]
            of_h = self.run(P.JACOBIAN + P.OF_H, system._and_p(point), p * (1 + len(point)))
            y, CD = of_h[:p, 0], np.zeros((p, n + m))
            CD[:, : len(point)] = of_h[p:].reshape(p, -1)
        is_finite = all_finite(of_f) and all_finite(y) and all_finite(CD)
        return Linearisation(x, y, AB[:, :n], AB[:, n:], CD[:, :n], CD[:, n:]) if is_finite else None

    def _and_parameters(self, points: Floats, steps: Any) -> Floats:
        whole = np.empty((len(points) + self.parameters.shape[1], points.shape[1]))
        whole[: len(points)] = points
        if self.parameters.size:
            whole[len(points) :] = np.atleast_2d(self.parameters[steps]).T
        return whole

    def __call__(self) -> None:
        """Answer the request of compiled code."""
        task, of_points, point_rows, of_results, result_rows, stride, count = self.counts[: P.ANSWER].tolist()
        if task >= P.CHECK_F and self._is_surely_unchanged(task - P.CHECK_F):
            self.counts[P.ANSWER] = UNCHANGED
            return
        points = columns_at(of_points, point_rows, stride, count)
        results = columns_at(of_results, result_rows, stride, count)
        with np.errstate(all="ignore"):
            if task >= P.CHECK_F:
                self.counts[P.ANSWER] = self._check(self.functions[task - P.CHECK_F], points, results)
            else:
                function = self.functions[P.OF_H <= task < P.INTEGRATED]
                before = function.work
                results[:] = self._answer(task, points.copy(), result_rows)
                self.counts[P.WORK] += function.work - before

    def _is_surely_unchanged(self, which: int) -> bool:
        function, trace = self.functions[which], self.traces[which]
        return trace is None or (trace is function.trace and function.is_surely_unchanged())

    def _check(self, function: Function, points: Floats, results: Floats) -> int:
        """Write what the user's function gives now. If it takes no batches, trace it again instead."""
        if not function.constants and (values := function.values_for_check(points)) is not None:
            results[:] = values
            return COMPARE
        function.retrace(points[:, 0].copy())
        return UNCHANGED if self._is_current else CHANGED

    def _answer(self, task: int, points: Floats, rows: int) -> Any:
        is_h, n, kind = P.OF_H <= task < P.INTEGRATED, self.n, task % P.OF_H
        size, stages = self.fields.outputs if is_h else n, self.sizes
        function: Any = self.functions[is_h]
        if self.traces[is_h]:
            function = partial(self.run, P.OF_H * is_h, rows=size)
        if task >= P.INTEGRATED:
            accuracy = attainable(self.settings[P.ACCURACY], self.fields.rounding)
            function = partial(Flow(function, self.fields.dt), accuracy=accuracy, sizes=stages[:n])
        else:
            function = partial(on_grid, function)
        if kind == P.VALUES:
            return function(points)

        share, jacobian = self.settings[P.DIFFERENCE], self.system._jacobian
        is_usual = task == P.JACOBIAN and share == ITERATION.first_order
        if is_usual and jacobian and all_finite(slopes := jacobian(points)):
            return np.concatenate([function(points), slopes])
        variables = n + self.m * (not is_h or self.system.feedthrough)
        z, p, weights = np.split(points, [variables, variables + self.parameters.shape[1]])
        first_input = n + self.fields.outputs
        about = differences.Points(
            z.T.copy(),
            np.concatenate([stages[:n], stages[first_input : first_input + variables - n]]),
            np.concatenate([np.zeros(n), self.centres]),
            self.fields.rounding == SINGLE,
        )
        if len(p):
            function = partial(_with_parameters, function, p)
        if kind == P.HESSIAN:
            return differences.weighted_hessians(function, about, weights)
        return differences.differentiate(
            function, about, stages[n:first_input] if is_h else stages[:n], share
        )


def _with_parameters(function: differences.Batched, p: Floats, copies: Floats) -> Floats:
    """Call a function on an array of (variables, copies, points), with each point's parameters."""
    return function(np.concatenate([copies, p[:, None].repeat(copies.shape[1], axis=1)]))
