"""Postsolve: from a method's trajectory to the plan that is returned.

Each input is projected onto its hard constraints, so that these hold exactly. The plant is rolled out under
the projected inputs, and the cost and the constraint violation are evaluated on the result.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints, Matrix, Vector
from ...modelling.plan import Plan, Status
from ..backend.arena import arena_record, integers, mark, release, zeros
from ..backend.compile import builder, compact, entry, inline, kernel
from ..backend.simd import (
    LANES,
    absolute,
    at,
    broadcast,
    combine,
    copy,
    flat,
    lane_max,
    load,
    madd,
    maximum,
    store,
)
from ..data import Guess, ProblemData
from ..table import (
    CUSTOM,
    EITHER,
    FACE,
    INTERVAL,
    KIND,
    LEVELS,
    LINEAR,
    PENALTY,
    ROW,
    SHIFT,
    SQUARE,
    STEP,
    A,
    B,
)
from .ocp import OCP, backward_at, build_ocp, evaluate_general_rows, forward_at, scalar_array, values_of_terms
from .riccati import Riccati, allocate_riccati, feedback
from .scaling import Scales, estimate_scales

# A hard constraint holds if its violation is within this share of the signal's size, kept between two limits.
RELATIVE_TOLERANCE, MIN_TOLERANCE, MAX_TOLERANCE = 1e-7, 1e-9, 1e-6
ROUNDING = 1e-14  # of a value is tolerated besides, which matters for signals with a large offset
MAX_DEVIATION = 0.1  # tolerances by which an open-loop rollout may stray before feedback is tried
MAX_STATE = 1e100  # a diverging state is clipped here, short of overflow and NaN


class Outcome(NamedTuple):
    """A trajectory that obeys the plant, with its `Evaluation`."""

    u: Matrix
    x: Matrix
    y: Matrix
    cost: float
    violation: float
    feasible: bool
    contradiction: int


class Evaluation(NamedTuple):
    """How good a trajectory is."""

    cost: float
    violation: float  # the largest of any hard constraint
    feasible: bool  # whether every hard constraint holds within its tolerance
    contradiction: int  # a term whose input has no value that all its hard constraints allow, or -1


class InputConstraints(NamedTuple):
    """The hard terms on each input and input change, as linked lists that end in -1.

    The list of channel j at step k has the *slot* k × channels + j.
    """

    first: Ints  # (K × channels,): the first term of each slot
    following: Ints  # (terms,): the next term of the same slot
    channels: int  # m, or 2m with input changes


@inline
def distance(table: Floats, levels: Floats, t: int, z: float) -> float:
    """Return the distance of z from the set that term t allows."""
    if table[KIND, t] == LEVELS:
        least = np.inf
        for i in range(int(table[A, t]), int(table[A, t] + table[B, t])):
            least = min(least, abs(z - levels[i]))
        return least
    lower, upper, shift = table[A, t], table[B, t], table[SHIFT, t]
    return max(min(max(lower - z, z - upper), max(lower + shift - z, z - (upper + shift))), 0.0)


@inline
def charge(table: Floats, levels: Floats, t: int, z: float, nearest: float) -> tuple[float, float, float]:
    """Return a term's cost and violation at z.

    An obstacle is charged at its last face, for its nearest. So the third result is the `nearest` to pass on
    to the next term, which starts as infinity.
    """
    kind = table[KIND, t]
    if kind == SQUARE:
        return table[B, t] * (z - table[A, t]) ** 2 / 2, 0.0, np.inf
    if kind in (LINEAR, CUSTOM):
        return table[A, t] * z if kind == LINEAR else 0.0, 0.0, np.inf
    outside = min(nearest, distance(table, levels, t, z))
    if kind == FACE:
        return 0.0, 0.0, outside
    if table[PENALTY, t] < np.inf:
        return table[PENALTY, t] * outside, 0.0, np.inf
    return 0.0, outside if outside > ROUNDING * abs(z) else 0.0, np.inf


@inline
def tolerance(scale: float, z: float) -> float:
    """Return the feasibility tolerance for the value z of a signal whose size is `scale`."""
    return min(max(RELATIVE_TOLERANCE * scale, MIN_TOLERANCE), MAX_TOLERANCE) + ROUNDING * abs(z)


@compact
def compute_magnitudes(ocp: OCP, scales: Scales, z: Floats) -> None:
    """Set `scales.magnitude`: for each row, the largest sum of absolute values that gives it along `z`.

    Rounding errors are proportional to this, even where the value itself cancels to zero.
    """
    n, width, magnitude = ocp.n, ocp.n + ocp.m, scales.magnitude
    for i in range(width):
        magnitude[i] = 0.0
        for k in range(ocp.horizon):
            summands = abs(ocp.disturbance[k, i])
            for j in range(width):
                source = z[k, j] if j >= n else z[k - 1, j] if k else ocp.start[0, j]
                summands += abs(at(backward_at(ocp, k), i, j) * source)
            magnitude[i] = max(magnitude[i], summands)
    for j in range(ocp.plant_states, width):  # an input is known no better than the states that it drives
        unnoticed = np.inf
        for i in range(ocp.plant_states):
            unnoticed = min(
                unnoticed, magnitude[i] / abs(ocp.backwards[i, j]) if ocp.backwards[i, j] else np.inf
            )
        magnitude[j] = max(magnitude[j], unnoticed if unnoticed < np.inf else 0.0)
    for r in range(width, len(ocp.rows)):
        magnitude[r] = 0.0
        for i in range(width):
            magnitude[r] += abs(ocp.rows[r, i]) * magnitude[i]


@compact
def collect_input_constraints(ocp: OCP) -> InputConstraints:
    table = ocp.table
    channels = ocp.n + ocp.m - ocp.plant_states
    first = integers(ocp.arena, ocp.horizon * channels, -1)
    following = integers(ocp.arena, table.shape[1], -1)
    for t in range(table.shape[1]):
        channel = int(table[ROW, t]) - ocp.plant_states
        if 0 <= channel < channels and table[PENALTY, t] == np.inf:
            slot = int(table[STEP, t]) * channels + channel
            following[t], first[slot] = first[slot], t
    return arena_record(ocp.arena, InputConstraints(first, following, channels))


@inline
def is_allowed(table: Floats, levels: Floats, constraints: InputConstraints, slot: int, value: float) -> bool:
    """Return whether every hard term in the slot allows the value exactly."""
    t = constraints.first[slot]
    while t >= 0 and distance(table, levels, t, value) == 0:
        t = constraints.following[t]
    return t < 0


@inline
def project_input(
    table: Floats, levels: Floats, constraints: InputConstraints, slot: int, value: float
) -> float:
    """Return the nearest value that every hard term in the slot allows exactly, or NaN if there is none."""
    if is_allowed(table, levels, constraints, slot, value):
        return value
    best, t = np.nan, constraints.first[slot]  # the nearest allowed value is a level or an interval's end
    while t >= 0:
        kind = table[KIND, t]
        for i in range(2 if kind == INTERVAL else 4 if kind == EITHER else int(table[B, t])):
            if kind == LEVELS:
                candidate = levels[int(table[A, t]) + i]
            else:
                candidate = table[A + i % 2, t] + i // 2 * table[SHIFT, t]
            nearer = abs(candidate) < np.inf and not abs(candidate - value) >= abs(best - value)
            if nearer and is_allowed(table, levels, constraints, slot, candidate):
                best = candidate
        t = constraints.following[t]
    return best


@compact
def project_and_roll_out(
    ocp: OCP, scales: Scales, riccati: Riccati, z: Floats, original: Floats
) -> tuple[int, bool]:
    """Project the inputs in `z` and roll the plant out, in open or closed loop, whichever stays nearer.

    An unstable plant amplifies the smallest change of an input, unless the Riccati gains correct it. But
    gains that cancel an unstable zero amplify it too, so they are used only where they help. `original`
    receives the old `z`. Return the contradiction (see `Evaluation`), and whether the open loop deviated.
    """
    copy(original, z)
    contradiction, open_loop = roll_out(ocp, scales, riccati, z, False)
    if contradiction < 0 and open_loop > MAX_DEVIATION:
        copy(z, original)
        if roll_out(ocp, scales, riccati, z, True)[1] > open_loop:
            copy(z, original)
            roll_out(ocp, scales, riccati, z, False)
    return contradiction, open_loop > MAX_DEVIATION


@kernel
def roll_out(ocp: OCP, scales: Scales, riccati: Riccati, z: Floats, closed_loop: bool) -> tuple[int, float]:
    """Simulate the plant under the projected inputs of `z`, and overwrite `z` with the result.

    In `closed_loop`, the Riccati gains act on the deviation from `z`. Return the contradiction (see
    `Evaluation`), and the largest deviation of a state, in tolerances.
    """
    table, levels = ocp.table, ocp.levels
    m, n, plant = ocp.m, ocp.n, ocp.plant_states
    used = mark(ocp.arena)
    constraints, deviation = collect_input_constraints(ocp), broadcast(0.0)
    stage, inverse_tolerance = zeros(ocp.arena, 2, n + m), zeros(ocp.arena, 1, n + m)
    error = zeros(ocp.arena, 2, n + m)  # of the state, then of the inputs
    for i in range(n):
        stage[0, i], inverse_tolerance[0, i] = ocp.start[0, i], 1 / tolerance(scales.row[i], 0.0)
    for k in range(ocp.horizon):
        for j in range(m):
            slot, last = k * constraints.channels + j, at(stage, 0, plant + j)
            u = at(z, k, n + j) - (feedback(ocp, riccati, k, j, error, 0.0) if closed_loop else 0.0)
            u = u if abs(u) < MAX_STATE else 0.0
            if n > plant:
                u = last + project_input(table, levels, constraints, slot + m, u)
                if np.isnan(u):
                    return constraints.first[slot + m], 0.0
            u = project_input(table, levels, constraints, slot, u)
            if np.isnan(u):
                return constraints.first[slot], 0.0
            stage[0, plant + j] = u
            stage[1, j] = ocp_input = u - last if n > plant else u
            error[1, j] = ocp_input - at(z, k, n + j)
        for c in range(0, n, LANES):
            reached = combine(load(ocp.disturbance, k, c), stage, 0, forward_at(ocp, k), plant + m, c)
            negated = madd(-1.0, maximum(reached, -MAX_STATE), 0.0)
            x = madd(-1.0, maximum(negated, -MAX_STATE), 0.0)  # clipped to ±MAX_STATE
            store(error, 0, c, madd(-1.0, load(z, k, c), x))
            store(z, k, c, x)
            beyond_rounding = madd(-ROUNDING, absolute(x), absolute(load(error, 0, c)))
            deviation = maximum(madd(beyond_rounding, load(inverse_tolerance, 0, c), 0.0), deviation)
        for c in range(0, n, LANES):
            store(stage, 0, c, load(z, k, c))
        for j in range(m):
            z[k, n + j] = at(stage, 1, j)
    evaluate_general_rows(ocp, z)
    release(ocp.arena, used)
    return -1, lane_max(deviation)


@kernel
def evaluate(ocp: OCP, scales: Scales, z: Floats) -> tuple[float, float, bool]:
    """Return the cost of a trajectory, its violation, and whether that is within tolerance."""
    table, levels = ocp.table, ocp.levels
    values, cost, violation, feasible, nearest = flat(z), 0.0, 0.0, True, np.inf
    for t in range(table.shape[1]):
        value = values[ocp.scalar_of[t]]
        paid, outside, nearest = charge(table, levels, t, value, nearest)
        cost += paid
        if outside > MIN_TOLERANCE and feasible:
            if violation <= MIN_TOLERANCE:  # the first term that needs them
                compute_magnitudes(ocp, scales, z)
            feasible = outside <= tolerance(scales.magnitude[int(table[ROW, t])], value)
        violation = max(violation, outside)
    return cost, violation, feasible


@builder
def evaluate_outcome(ocp: OCP, scales: Scales, z: Floats, contradiction: int) -> Outcome:
    """Evaluate a trajectory that obeys the plant, and split it into u, x and y."""
    cost, violation, feasible = evaluate(ocp, scales, z)
    return unpack_outcome(ocp, z, Evaluation(cost, violation, feasible, contradiction))


@builder
def unpack_outcome(ocp: OCP, z: Floats, evaluation: Evaluation) -> Outcome:
    horizon, n, m = ocp.horizon, ocp.plant_states, ocp.m
    u, x, y = np.empty((horizon, m)), np.empty((horizon, n)), np.empty((horizon, ocp.readout.shape[1]))
    _split_trajectory(ocp, z, u, x, y)
    return Outcome(*((u, x, y) + evaluation[:]))  # noqa: RUF005 (for numba)


@compact
def _split_trajectory(ocp: OCP, z: Floats, u: Floats, x: Floats, y: Floats) -> None:
    n, m = ocp.plant_states, ocp.m
    for k in range(ocp.horizon):
        for i in range(n):
            x[k, i] = z[k, i]
        for j in range(m):
            u[k, j] = z[k, n + j]
        stage = np.uint64(min(k, len(ocp.readout) - 1))
        for i in range(y.shape[1]):
            output = 0.0
            for j in range(n + m):
                output += ocp.readout[stage, i, j] * z[k, j]
            y[k, i] = output


@compact
def load_guess(ocp: OCP, guess: Guess, z: Floats) -> None:
    """Fill a scalar array from an earlier plan, shifted by some steps. Its last step is repeated."""
    (u, x, shift), n = guess, ocp.plant_states
    for k in range(ocp.horizon):
        source = min(k + shift, len(u) - 1)
        for i in range(n):
            z[k, i] = x[source, i]
        for j in range(ocp.m):
            z[k, n + j] = u[source, j]
            if ocp.n > n:
                z[k, ocp.n + j] = u[source, j] - (z[k - 1, n + j] if k else ocp.start[0, n + j])
    evaluate_general_rows(ocp, z)


@entry
def evaluate_trajectory(data: ProblemData, u: Matrix, x: Matrix) -> tuple[Outcome, Vector]:
    """Return the outcome of a trajectory, and each term's value. If `x` is empty, `u` is rolled out."""
    ocp = build_ocp(data)
    scales, z, contradiction = estimate_scales(ocp), scalar_array(ocp), -1
    load_guess(ocp, Guess(u, x if len(x) else ocp.disturbance, 0), z)
    if not len(x):
        contradiction = roll_out(ocp, scales, allocate_riccati(ocp), z, False)[0]
    return evaluate_outcome(ocp, scales, z, contradiction), values_of_terms(ocp, z)


@builder
def no_outcome() -> Outcome:
    none = np.empty((0, 0))
    return Outcome(none, none, none, np.inf, np.inf, False, -1)


@inline
def is_usable(outcome: Outcome) -> bool:
    """Return whether an outcome is feasible, and all its inputs have a legal value."""
    return outcome.feasible and outcome.contradiction < 0


class ContradictoryInputs(ValueError):
    """The hard priors on an input leave it no value."""


def make_plan(
    data: ProblemData, outcome: Outcome, status: Status, iterations: int, bound: float = -np.inf
) -> Plan:
    """Return the plan of an outcome. If it is infeasible, a status that claims otherwise becomes VIOLATED."""
    u, x, y, cost, violation, feasible, contradiction = outcome
    if contradiction >= 0:
        which, channel = divmod(int(data.table[ROW, contradiction]) - data.n, data.m)
        raise ContradictoryInputs(
            f"the hard priors in {'input_changes' if which else 'inputs'} contradict each other: no value of "
            f"channel {channel} obeys them all at step index {int(data.table[STEP, contradiction])}"
        )
    if not feasible and status is not Status.MAX_ITERATIONS:
        status = Status.VIOLATED
    return Plan(u, x, y, cost, violation, status, iterations, min(bound, cost), data.x0.tobytes())


def rank(plan: Plan) -> tuple[float, float]:
    """Return the key that orders plans: first by constraint violation, then by cost."""
    return plan.violation if plan.status in (Status.VIOLATED, Status.MAX_ITERATIONS) else 0.0, plan.cost


def evaluate_plan(data: ProblemData, u: Floats, x: Floats, status: Status) -> tuple[Plan, Floats]:
    """Return the plan that a trajectory makes under a problem's terms, and each term's value."""
    outcome, values = evaluate_trajectory(data, u, x)
    return make_plan(data, outcome, status, 0), values
