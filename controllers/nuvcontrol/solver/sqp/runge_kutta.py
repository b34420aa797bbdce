"""A plant's step in compiled code, and its sensitivities.

A continuous plant is integrated by the explicit pair of Dormand and Prince, with a substep of its own for
each point. The sensitivities S = ∂x/∂(x₀, u) follow dS/dt = [∂f/∂x ∂f/∂u] [S; 0 I] on the same substeps, so
they are the exact derivatives of the result. They have an error test too, since at rest the states alone
would accept a substep on which the method is unstable.

What this does not finish soon is stiff, or slides along a jump, or empties a tank. It goes to
`modelling.integration`, as a black box always does.

Reference: Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I, sections I.14 and II.5.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints, Matrices, Matrix, Vector
from ...modelling import integration as I
from ..backend.arena import check_interrupt, record_at, writable
from ..backend.compile import builder, entry, kernel
from ..backend.simd import LANES, assign, at, broadcast, load, madd, padded, store
from . import programs as P
from .programs import Functions, ask_python, evaluate, has_program

WEIGHTS = np.array([np.pad(row, (0, 7 - len(row))) for row in (*I.TABLEAU, I.ERROR_WEIGHTS)])
STAGES = len(I.TABLEAU)
STEP, REMAINING, ORIGIN, ERROR, SIZES = range(5)  # rows of the `control`. SIZES begins one for each state


class Tuning(NamedTuple):
    attempts: tuple[int, int] = 40, 200  # substeps that a point may try, on a rough plant and a smooth one
    sensitivities: float = 1e-2  # their error estimate, in sizes. The true error is far smaller
    wait: int = 20  # calls that go straight to Python, after most points have had to


TUNING = Tuning()


@entry
def advance(address: int, task: int, points: Matrix, count: int, results: Matrix) -> None:
    """Write the next states of some points (x, u, p), and for the task JACOBIAN their derivatives too."""
    plant = record_at(address, Functions)
    if not plant.dt:
        evaluate(address, task, points, count, results)
        return
    plant.counts[P.INTEGRATOR_WAIT] -= 1
    is_exact = has_program(plant, task) or (task == P.JACOBIAN and len(plant.sparsity) > 0)
    if is_exact and plant.counts[P.INTEGRATOR_WAIT] < 0:
        unfinished = _integrate(address, task, points, count, writable(results))
        is_sketch = plant.settings[P.ACCURACY] >= I.SKETCH and plant.is_smooth
        if unfinished <= is_sketch * count // 2:
            return
        plant.counts[P.INTEGRATOR_WAIT] = TUNING.wait * (2 * unfinished > count)
    ask_python(plant, P.INTEGRATED + task, points, count, results)


@entry
def roll_out(address: int, x0: Vector, u: Matrices, w: Matrix) -> Floats:
    """Return the states (count, K, n) of input sequences. They are NaN from where f is undefined."""
    plant, (count, horizon, m), n = record_at(address, Functions), u.shape, len(x0)
    x, alive = np.full((count, horizon, n), np.nan), np.arange(count)
    points, following = np.empty((n + m + plant.parameters.shape[1], count)), np.empty((n, count))
    for k in range(horizon):
        for c in range(count):
            for i in range(n):
                points[i, c] = x[alive[c], k - 1, i] if k else x0[i]
            for j in range(m):
                points[n + j, c] = plant.gains[j] * u[alive[c], k, j]
            for i in range(plant.parameters.shape[1]):
                points[n + m + i, c] = plant.parameters[k, i]
        advance(address, P.VALUES, points, count, following)
        count, tried = 0, count
        for c in range(tried):
            if _is_finite(following, n, c):
                for i in range(n):
                    x[alive[c], k, i] = following[i, c] + w[k, i]
                alive[count], count = alive[c], count + 1
        if not count:
            break
    return x


@kernel
def _is_finite(values: Floats, rows: int, column: int) -> bool:
    nan_check = 0.0
    for i in range(rows):
        nan_check += 0 * values[i, column]
    return nan_check == 0


@builder
def _integrate(address: int, task: int, points: Floats, count: int, results: Floats) -> int:
    """Return the number of points that are unfinished. Their results are NaN, as are those that run away.

    The points that are under way are the first columns of each matrix.
    """
    plant, rows, columns = record_at(address, Functions), len(results), padded(count)
    m = len(plant.gains)
    n = len(points) - m - plant.parameters.shape[1]
    arguments, of_f = np.zeros((len(points), columns)), np.zeros((rows, columns))
    now, trial = np.zeros((rows, columns)), np.zeros((rows, columns))  # the states, and then S row by row
    rates, control = np.zeros((STAGES + 1, rows, columns)), np.zeros((SIZES + n, columns))
    for c in range(count):
        control[STEP, c], control[REMAINING, c], control[ORIGIN, c] = plant.dt, plant.dt, c
        for i in range(len(points)):
            arguments[i, c] = points[i, c]
        for i in range(n):
            now[i, c], control[SIZES + i, c] = points[i, c], max(abs(points[i, c]), plant.sizes[i])
            if task == P.JACOBIAN:
                now[n + i * (n + m) + i, c] = 1.0
        for i in range(rows):
            results[i, c] = np.nan

    terms = _compressed_rows(plant.sparsity, n, n + m)
    _set_rates(address, task, now, arguments, of_f, count, terms, rates[0])
    unfinished = 0
    for attempt in range(TUNING.attempts[plant.is_smooth]):
        for stage in range(STAGES):
            _combine(now, 1.0, rates, stage, control, count, trial)
            _set_rates(address, task, trial, arguments, of_f, count, terms, rates[stage + 1])
        errors = of_f
        _combine(now, 0.0, rates, STAGES, control, count, errors)
        _set_errors(plant, n, trial, errors, control, count)
        _accept(now, trial, control[ERROR], count)
        _accept(rates[0], rates[STAGES], control[ERROR], count)
        for c in range(count - 1, -1, -1):
            error = control[ERROR, c]
            control[REMAINING, c] -= control[STEP, c] * (error <= 1)
            factor = I.SAFETY * error**-0.2 if error < np.inf else 0.0
            step = control[STEP, c] * min(max(factor, I.MOST_SHRINKING), I.MOST_GROWTH)
            control[STEP, c] = min(step, control[REMAINING, c])
            has_arrived = control[REMAINING, c] <= 0
            if has_arrived or step < I.SHORTEST * plant.dt or not _is_finite(rates[0], n, c):
                unfinished += not (has_arrived or plant.is_smooth)
                for i in range(rows * has_arrived):
                    results[i, int(control[ORIGIN, c])] = now[i, c]
                count -= 1
                for matrix in now, rates[0], arguments, control:
                    for i in range(len(matrix)):
                        matrix[i, c] = matrix[i, count]
        if not count:
            break
        if attempt % 64 == 63:
            check_interrupt()
    return unfinished + count


@kernel
def _set_rates(
    address: int,
    task: int,
    state: Floats,
    arguments: Floats,
    of_f: Floats,
    count: int,
    terms: Ints,
    rates: Floats,
) -> None:
    """Write the rates of the states and of any sensitivities."""
    plant = record_at(address, Functions)
    variables = len(arguments) - plant.parameters.shape[1]
    n = variables - len(plant.gains)
    assign(arguments, state[:n])
    evaluate(address, task, arguments, count, rates if task == P.VALUES else of_f)
    if task == P.VALUES:
        return
    for i in range(n):
        first, last = terms[i], terms[i + 1]
        for c in range(0, count, LANES):
            store(rates, i, c, load(of_f, i, c))
            for column in range(variables):
                row = n + i * variables + column
                total = load(of_f, row, c) if column >= n else broadcast(0.0)
                for term in range(np.uint64(first), np.uint64(last)):
                    j = terms[term]
                    slope = load(of_f, n + i * variables + j, c)
                    total = madd(slope, load(state, n + j * variables + column, c), total)
                store(rates, row, c, total)


@builder
def _compressed_rows(sparsity: Ints, n: int, variables: int) -> Ints:
    """Return the n + 1 positions at which the rows of ∂f/∂x begin, and then the columns of their entries."""
    terms, end = np.zeros(n + 1 + len(sparsity), np.int64), n + 1
    for i in range(n):
        terms[i] = end
        for position in sparsity:
            if 0 <= position - i * variables < n:
                terms[end], end = position - i * variables, end + 1
    terms[n] = end
    return terms


@kernel
def _combine(
    start: Floats, share: float, rates: Floats, stage: int, control: Floats, count: int, out: Floats
) -> None:
    """out = share × start + each point's substep × the rates, weighted by a row of the tableau."""
    for i in range(len(start)):
        for c in range(0, count, LANES):
            mean = broadcast(0.0)
            for earlier in range(stage + 1):
                mean = madd(WEIGHTS[stage, earlier], load(rates, earlier * len(start) + i, c), mean)
            store(out, i, c, madd(load(control, STEP, c), mean, madd(share, load(start, i, c), 0.0)))


@kernel
def _accept(now: Floats, trial: Floats, errors: Floats, count: int) -> None:
    """Copy the columns whose error is small enough."""
    for i in range(np.uint64(len(now))):
        for c in range(np.uint64(count)):
            now[i, c] = trial[i, c] if errors[c] <= 1 else now[i, c]


@kernel
def _set_errors(plant: Functions, n: int, ends: Floats, errors: Floats, control: Floats, count: int) -> None:
    """Write each point's largest error over what is allowed, or NaN. Its sizes grow with its states."""
    sizes, m = plant.sizes, len(plant.gains)
    for c in range(count):
        error = 0.0
        for i in range(n):
            error = max(error, abs(errors[i, c]) / (max(control[SIZES + i, c], abs(ends[i, c])) + 1e-300))
        for i in range(n if error < 0.1 else 0):
            control[SIZES + i, c] = max(control[SIZES + i, c], abs(ends[i, c]))
        control[ERROR, c] = error / plant.settings[P.ACCURACY] if _is_finite(errors, n, c) else np.nan
    for i in range(n if len(ends) > n else 0):
        for j in range(n + m):
            row, reach = n + i * (n + m) + j, sizes[i] / sizes[j if j < n else j + plant.outputs]
            for c in range(np.uint64(count)):
                own = abs(at(errors, row, c)) / (TUNING.sensitivities * max(reach, abs(at(ends, row, c))))
                control[ERROR, c] = own if own > control[ERROR, c] or np.isnan(own) else control[ERROR, c]
