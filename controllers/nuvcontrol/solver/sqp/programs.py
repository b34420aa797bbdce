"""A nonlinear plant's functions, as compiled code sees them: programs from their traces, or calls of Python.

Points are the columns of a matrix. The interpreter takes one instruction at a time, and applies it to a block
of points, so that its own overhead is shared and its loops are vectorised. It is compiled once for all
plants. Whatever has no program is asked of `plant.Plant`.
"""

from math import factorial
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints, Matrix, Vector
from ...modelling.functions import POINTS_PER_CALL
from ...modelling.tracing import tape as T
from ..backend.arena import call_python, record_at, writable
from ..backend.compile import compact, entry, inline, kernel
from ..backend.simd import (
    LANES,
    Lanes,
    absolute,
    broadcast,
    load,
    madd,
    masked_product,
    padded,
    rounded,
    store,
)

# The tasks. The first three are the programs of a `Trace` of f, and each plus OF_H is that of h. The others
# are for Python alone: the first two after integrating f, and the user's own f and h for a check.
VALUES, JACOBIAN, HESSIAN = range(3)
OF_H, INTEGRATED, CHECK_F, CHECK_H = 3, 6, 8, 9
BLOCK = 64  # points, whose registers stay in the processor's cache

# For the sine. π is the sum of parts so short that their multiples are exact, up to the LARGEST_ANGLE.
PARTS_OF_PI, LARGEST_ANGLE = (3.1415926534682512, 1.2154201012607932e-10, 4.044532497591901e-21), 1e5
SINE_SERIES = tuple((-1) ** i / factorial(2 * i + 1) for i in range(10, 0, -1))

# Entries of `Functions.counts`. The first seven are a request to Python, and the next is its answer.
TASK, POINTS, POINT_ROWS, RESULTS, RESULT_ROWS, STRIDE, COUNT, ANSWER = range(8)
WORK, SEED, INTEGRATOR_WAIT, COUNTS = range(8, 12)
ACCURACY, DIFFERENCE = range(2)  # entries of `Functions.settings`: of the integration, and δ in sizes


class Functions(NamedTuple):
    """A plant, for problems of one structure."""

    code: Matrix  # all programs, one after another
    starts: Ints  # of each program, and the end of the last
    sparsity: Ints  # the entries of f's flattened Jacobian that are not always zero
    registers: Matrix  # (count, BLOCK)
    python: int  # the `id` of what answers requests
    dt: float  # 0 in discrete time
    outputs: int  # of h; 0 without one
    feedthrough: int
    is_smooth: int  # whether f and h are traced, and have no jump, kink or root
    has_curvature: int  # whether second derivatives are worth their cost
    is_guarded: int  # whether a trace may be out of date,
    awaits_trace: int  # and whether a function has yet to be traced
    tolerance: float  # of a check of the traces
    rounding: float  # of the values of a black box
    parameters: Matrix  # (K, n_parameters)
    gains: Vector  # the factor with which each input acts on f
    sizes: Vector  # of each entry of a stage vector
    centres: Vector  # the middle of what each input may be
    settings: Vector
    counts: Ints


@inline
def has_program(plant: Functions, task: int) -> bool:
    return plant.starts[task + 1] > plant.starts[task]


@entry
def evaluate(address: int, task: int, points: Matrix, count: int, results: Matrix) -> None:
    """Do a task for the first `count` points. Both matrices must have the same number of columns."""
    plant = record_at(address, Functions)
    if not has_program(plant, task):
        ask_python(plant, task, points, count, results)
        return
    plant.counts[WORK] += 1 + count // POINTS_PER_CALL
    for first in range(0, count, BLOCK):
        _interpret(plant, task, points, first, min(BLOCK, count - first), writable(results))


@compact
def ask_python(plant: Functions, task: int, points: Floats, count: int, results: Floats) -> None:
    """The same by Python."""
    request = plant.counts
    request[TASK], request[STRIDE], request[COUNT] = task, points.shape[1], count
    request[POINTS], request[POINT_ROWS] = points.ctypes.data, len(points)
    request[RESULTS], request[RESULT_ROWS] = results.ctypes.data, len(results)
    call_python(plant.python)


@kernel
def _interpret(plant: Functions, task: int, points: Floats, first: int, count: int, results: Floats) -> None:
    code, r, width = plant.code, plant.registers, padded(count)
    whole = width if first + width <= points.shape[1] else width - LANES  # the lanes that the matrices have
    for i in range(plant.starts[task], plant.starts[task + 1]):
        operation, to, a = int(code[i, 0]), int(code[i, 1]), int(code[i, 2])
        b, number = int(code[i, 3]), code[i, 3]  # the second operand is a register or a number
        if operation == T.MASK:
            for c in range(0, width, LANES):
                store(r, to, c, masked_product(load(r, a, c), load(r, b, c)))
        elif operation == T.SCALE or operation == T.SHIFT:
            factor, shift = (number, -0.0) if operation == T.SCALE else (1.0, number)
            for c in range(0, width, LANES):
                store(r, to, c, madd(factor, load(r, a, c), shift))
        elif operation == T.MULTIPLY:
            for c in range(0, width, LANES):
                store(r, to, c, madd(load(r, a, c), load(r, b, c), -0.0))
        elif operation == T.ADD or operation == T.SUBTRACT:
            sign = 1.0 if operation == T.ADD else -1.0
            for c in range(0, width, LANES):
                store(r, to, c, madd(sign, load(r, b, c), load(r, a, c)))
        elif operation == T.CONSTANT:
            for c in range(0, width, LANES):
                store(r, to, c, number)
        elif operation == T.INPUT:
            for c in range(0, whole, LANES):
                store(r, to, c, load(points, a, first + c))
            for c in range(whole, count):
                r[to, c] = points[a, first + c]
        elif operation == T.OUTPUT or operation == T.FILL:
            for c in range(0, whole, LANES):
                store(results, a, first + c, load(r, to, c) if operation == T.OUTPUT else broadcast(number))
            for c in range(whole, count):
                results[a, first + c] = r[to, c] if operation == T.OUTPUT else number
        elif operation == T.SIN or operation == T.COS:
            for c in range(0, width, LANES):
                store(r, 0, c, load(r, a, c))
                store(r, to, c, _sine(load(r, a, c), 0.5 * (operation == T.COS)))
            for c in range(count):
                if abs(r[0, c]) > LARGEST_ANGLE:
                    r[to, c] = _scalar(operation, r[0, c], 0.0)
        elif operation == T.DIVIDE:
            for c in range(np.uint64(count)):
                r[np.uint64(to), c] = r[np.uint64(a), c] / r[np.uint64(b), c]
        else:
            for c in range(count):
                r[to, c] = _scalar(operation, r[a, c], r[b, c])


@inline
def _sine(x: Lanes, shift: float) -> Lanes:
    """Return sin(x + shift × π) to rounding, by Cody and Waite's reduction to ±π/2 and Taylor's series."""
    half_turns = rounded(madd(1 / np.pi, x, shift))
    for part in PARTS_OF_PI:
        x = madd(-part, madd(1.0, half_turns, -shift), x)
    is_odd = absolute(madd(-2.0, rounded(madd(0.5, half_turns, 0.0)), half_turns))
    x = madd(x, madd(-2.0, is_odd, 1.0), 0.0)
    square, series = madd(x, x, 0.0), broadcast(0.0)
    for coefficient in SINE_SERIES:
        series = madd(series, square, coefficient)
    return madd(madd(series, square, 0.0), x, x)


@inline
def _scalar(operation: int, a: float, b: float) -> float:
    """Return the result of an operation that is not worth a vectorised loop."""
    if operation == T.SIN:
        return np.sin(a)
    if operation == T.COS:
        return np.cos(a)
    if operation == T.SQRT:
        return np.sqrt(a)
    if operation == T.EXP:
        return np.exp(a)
    if operation == T.MAXIMUM:
        return a if a > b or np.isnan(a) else b
    if operation == T.MINIMUM:
        return a if a < b or np.isnan(a) else b
    if operation == T.LESS:
        return 1.0 * (a < b)
    if operation == T.LESS_EQUAL:
        return 1.0 * (a <= b)
    if operation == T.POWER:
        return np.power(a, b)
    if operation == T.ARCTAN2:
        return np.arctan2(a, b)
    if operation == T.TANH:
        return np.tanh(a)
    if operation == T.LOG:
        return np.log(a)
    if operation == T.EXPM1:
        return np.expm1(a)
    if operation == T.LOG1P:
        return np.log1p(a)
    if operation == T.ARCSINH:
        return np.arcsinh(a)
    return np.floor(a) if operation == T.FLOOR else np.rint(a)


@inline
def add_product(
    out: Floats, to: int, factor: float, a: Floats, i: int, b: Floats, j: int, count: int
) -> None:
    """out[to] += factor × a[i] × b[j], for `count` points rounded up to whole lanes."""
    for c in range(0, count, LANES):
        store(out, to, c, madd(madd(factor, load(a, i, c), 0.0), load(b, j, c), load(out, to, c)))
