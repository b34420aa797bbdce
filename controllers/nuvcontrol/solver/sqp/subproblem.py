"""The quadratic subproblem of SQP, solved by Newton steps on the recursion in `riccati`.

About a trajectory, with w_k = (δx_{k-1}, δu_k) and every term's scalar z linearised:

    minimise    the terms' costs + Σ_k ½ w_kᵀ H_k w_k + ½ damping Σ_k ‖(δx_k, δu_k) / sizes‖²
    subject to  δx_k = [A_k B_k] w_k + defect_k

Each bound c ≤ 0 is elastic: c + s − e = 0 with s, e ≥ 0, and e costs the bound's penalty weight ρ. So the
subproblem is always feasible. The multipliers of s and e are λ and ν = ρ − λ.

Near a solution the bounds that bind are nearly known, so the primal-dual active-set method goes first, and
usually needs one factorisation. Otherwise a primal-dual interior-point method takes over.

H_k is the curvature of the plant, and may be indefinite. Where a pivot of the recursion is not positive, the
damping is raised and H_k scaled down (inertia correction). That, and the multipliers that SQP needs, set this
apart from the convex solver in `qp`, which takes only sums of convex scalar terms.

References: Nocedal and Wright, Numerical Optimization, sections 16.6, 18.5 and 19.3; Hintermüller, Ito and
Kunisch, "The primal-dual active set strategy as a semismooth Newton method", 2002.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints, Matrices, Matrix, Vector
from ..backend.arena import arena_record, integers, reset_arena, writable, zeros
from ..backend.compile import builder, compact, entry, kernel, reduction
from ..backend.simd import (
    LANES,
    add_row,
    at,
    clear,
    copy,
    dot,
    flat,
    load,
    madd,
    padded,
    store,
)
from ..core.scaling import INFINITE_BOUND
from ..table import INTERVAL, KIND, LINEAR, ROW, SQUARE, STEP, A, B
from .riccati import (
    CURVATURE,
    DAMPING,
    Newton,
    Stages,
    allocate_newton,
    backward,
    factorise,
    follow_feedback,
    forward,
    linearised_stages,
    position,
)
from .settings import SUBPROBLEM


class Bounds(NamedTuple):
    """One entry for each finite side of an INTERVAL term: c = value + sign × z ≤ 0."""

    length: int
    term: Ints
    slot: Ints
    sign: Floats
    value: Floats
    size: Floats
    variables: Floats  # rows s, e, λ and ν
    steps: Floats  # the same
    weight: Floats  # 1 / (s/λ + e/ν)
    targets: Floats  # rows μ/λ and μ/ν, with Mehrotra's correction


@builder
def arena_size(table: Floats, rows: Floats, w: Floats, m: int) -> int:
    """Return the working memory that a problem's subproblems need."""
    (horizon, n), stage, terms = w.shape, rows.shape[1], table.shape[1]
    on_step, combined = np.zeros(horizon, np.int64), 0  # terms that bear on a combination, and their most
    for t in range(terms):
        k = int(table[STEP, t])
        on_step[k] += table[ROW, t] >= stage
        combined = max(combined, on_step[k])
    width, height = padded(n + 2 * m), padded(stage + combined)
    return (horizon + 1) * (width * (2 * height + width + m + 3) + 8 * height + 2 * m) + 40 * terms + 2000


@entry
def solve_subproblem(
    table: Matrix,
    rows: Matrix,
    stages: Matrix,
    plant: Matrices,
    readout: Matrices,
    defects: Matrix,
    curvature: Matrices,
    sizes: Vector,
    penalties: Vector,
    multipliers: Vector,
    cost_scale: float,
    stiffest: float,
    damping: float,
    distance: float,
    gap: float,
    arena: Vector,
    step: Matrix,
    found: Vector,
) -> tuple[float, float, int]:
    """Write the `step` and the multipliers `found`. Return the DAMPING, the CURVATURE and the iterations.

    Args:
        table: SQUARE, LINEAR and INTERVAL terms.
        rows: those that the terms refer to.
        stages: the trajectory, one stage vector (x, y, u, input changes) a row.
        plant: each [A_k B_k].
        readout: each [C_k D_k], by x_k and u_k. Without feedthrough there is no D_k.
        defects: f(x_{k-1}, u_k) + w_k − x_k.
        curvature: each H_k, or none.
        sizes: of each entry of a stage vector.
        penalties: each term's weight ρ.
        multipliers: a guess of each term's.
        cost_scale: the cost of one step that `damping` and `distance` are relative to.
        stiffest: the largest cost that a move by one size may have.
        damping: the least to use.
        distance: how far the solution is expected to be, in sizes.
        gap: the duality gap at which to stop.
        arena: working memory, of `arena_size`.
    """
    reset_arena(arena)
    model = linearised_stages(arena, table, rows, stages, plant, readout, defects, curvature)
    n, p, m = plant.shape[1], readout.shape[1], plant.shape[2] - plant.shape[1]
    for k in range(len(stages)):
        for i in range(n + m):
            model.metric[k, i] = cost_scale / sizes[i if i < n else i + p] ** 2
    bounds = _collect_terms(arena, model, table, rows, stages, sizes, penalties)
    newton = allocate_newton(arena, model)

    newton.regularisation[DAMPING], newton.regularisation[CURVATURE], iterations = damping, 1.0, 0
    solved = False
    if distance < SUBPROBLEM.near:
        solved, iterations = _solve_on_active_set(
            model, bounds, newton, penalties, multipliers, cost_scale, stiffest
        )
    for warm in True, False:  # a warm start may jam against the bounds. A cold one is a size inside them
        if solved:
            break
        guess, room = (multipliers, distance) if warm else (np.zeros(len(multipliers)), 0.99)
        mu = cost_scale * distance**2 if warm else stiffest
        clear(newton.z)
        _start(bounds, newton, penalties, guess, mu, room)
        _factorise_definite(model, bounds, newton, stiffest)
        follow_feedback(model, newton)
        _start(bounds, newton, penalties, guess, mu, room)
        solved, taken = _iterate(model, bounds, newton, stiffest, gap, warm)
        iterations += taken

    _set_gradient(model, bounds, newton, False)
    backward(model, newton)
    _write_solution(model, bounds, newton, table, rows, readout, n, writable(step), writable(found))
    return newton.regularisation[DAMPING], newton.regularisation[CURVATURE], iterations


@builder
def _collect_terms(
    arena: Floats,
    model: Stages,
    table: Floats,
    rows: Floats,
    stages: Floats,
    sizes: Floats,
    penalties: Floats,
) -> Bounds:
    """Add the quadratic and linear terms to the model, and return the bounds."""
    most, count = 2 * table.shape[1], 0
    term, slot, numbers = integers(arena, most, 0), integers(arena, most, 0), zeros(arena, 14, most)
    sign, value, size = numbers[0], numbers[1], numbers[2]
    precision, slope = flat(model.precision), flat(model.slope)
    for t in range(table.shape[1]):
        k, r, z, extent = int(table[STEP, t]), int(table[ROW, t]), 0.0, 0.0
        for i in range(stages.shape[1]):
            z, extent = z + rows[r, i] * stages[k, i], extent + abs(rows[r, i]) * sizes[i]
        if table[KIND, t] == SQUARE:
            precision[model.slot[t]] += table[B, t]
            slope[model.slot[t]] += table[B, t] * (z - table[A, t])
        elif table[KIND, t] == LINEAR:
            slope[model.slot[t]] += table[A, t]
        elif table[KIND, t] == INTERVAL and penalties[t] > 0:
            for side in range(2):
                if abs(table[A + side, t]) < INFINITE_BOUND:
                    term[count], slot[count], sign[count] = t, model.slot[t], 2.0 * side - 1
                    value[count], size[count] = sign[count] * (z - table[A + side, t]), extent
                    count += 1
    return arena_record(
        arena,
        Bounds(count, term, slot, sign, value, size, numbers[3:7], numbers[7:11], numbers[11], numbers[12:]),
    )


@compact
def _solve_on_active_set(
    model: Stages,
    bounds: Bounds,
    newton: Newton,
    penalties: Floats,
    guess: Floats,
    scale: float,
    stiffest: float,
) -> tuple[bool, int]:
    """Try the primal-dual active-set method, from the bounds whose multipliers outweigh their slacks.

    A bound is free (λ = 0), binds, or is violated (λ = ρ). One that binds has a stiff penalty, whose slope is
    the method of multipliers' correction to λ. Return whether the sets have settled, and the iterations.
    """
    z, weight, pull = flat(newton.z), flat(newton.weight), bounds.variables[2]
    for b in range(bounds.length):
        rho, size, c = penalties[bounds.term[b]], bounds.size[b], bounds.value[b] / bounds.size[b]
        own = min(max(bounds.sign[b] * guess[bounds.term[b]], 0.0), rho)
        is_paid = c > SUBPROBLEM.on_bound and own > 0.99 * rho
        binds = not is_paid and c + min(own * size / scale, SUBPROBLEM.near) > SUBPROBLEM.on_bound
        bounds.weight[b] = binds * stiffest / (SUBPROBLEM.active_compliance * size**2)
        pull[b] = own if binds else rho * is_paid
    has_changed = True
    for iteration in range(SUBPROBLEM.active_iterations):
        if has_changed:
            copy(newton.weight, model.precision)
            add_row(newton.weight, 0, newton.regularisation[DAMPING], model.metric, 0, newton.weight.size)
            for b in range(bounds.length):
                weight[bounds.slot[b]] += bounds.weight[b]
            if not factorise(model, newton):
                break
        if not iteration:
            follow_feedback(model, newton)
        _set_gradient(model, bounds, newton, True)
        backward(model, newton)
        forward(model, newton, 0.0)
        add_row(newton.w, 0, 1.0, newton.w_step, 0, newton.w.size)
        add_row(newton.z, 0, 1.0, newton.z_step, 0, newton.z.size)
        has_changed, residual = False, 0.0
        for b in range(bounds.length):
            c, rho = bounds.value[b] + bounds.sign[b] * z[bounds.slot[b]], penalties[bounds.term[b]]
            if bounds.weight[b]:
                corrected = pull[b] + bounds.weight[b] * c
                pull[b], residual = min(max(corrected, 0.0), rho), max(residual, abs(c) / bounds.size[b])
                if pull[b] != corrected:
                    bounds.weight[b], has_changed = 0.0, True
            elif (-c if pull[b] else c) > SUBPROBLEM.residual * bounds.size[b]:
                bounds.weight[b], has_changed = (
                    stiffest / (SUBPROBLEM.active_compliance * bounds.size[b] ** 2),
                    True,
                )
        if not has_changed and residual <= SUBPROBLEM.residual:
            return True, iteration + 1
    return False, iteration + 1


@compact
def _start(
    bounds: Bounds, newton: Newton, penalties: Floats, guess: Floats, mu: float, distance: float
) -> None:
    """Set slacks and multipliers near the guess, and about `distance` inside their limits."""
    z, v = flat(newton.z), bounds.variables
    for b in range(bounds.length):
        c, rho = bounds.value[b] + bounds.sign[b] * z[bounds.slot[b]], penalties[bounds.term[b]]
        near = distance * bounds.size[b]
        least = min(mu / max(-c, near), rho / 2)
        guessed = bounds.sign[b] * guess[bounds.term[b]] if c > -near else 0.0
        pull = min(max(guessed, least), rho * (1 - distance / 2))
        product = max(mu, pull * near * distance)
        v[0, b] = max(-c, min(product / pull, near)) + (c if c > 0 and 2 * pull < rho else 0.0)
        v[1, b] = v[0, b] * pull / (rho - pull) + (c if c > 0 and 2 * pull >= rho else 0.0)
        v[2, b], v[3, b] = pull, rho - pull


@compact
def _iterate(
    model: Stages, bounds: Bounds, newton: Newton, stiffest: float, gap: float, warm: bool
) -> tuple[bool, int]:
    """Run Mehrotra's predictor-corrector method. Return whether it converged, and the iterations."""
    unsolved, jammed = 1.0, 0  # the first is the share of the first residuals that is left
    for iteration in range(SUBPROBLEM.max_iterations):
        if _factorise_definite(model, bounds, newton, stiffest):
            unsolved = 1.0
        clear(bounds.targets)
        before = _gap_after(bounds, 0.0)
        length = _newton_step(model, bounds, newton)
        if bounds.length:
            predicted = _gap_after(bounds, min(length, 1.0)) / before
            mu = max(predicted**3 * before, gap / 10) / (2 * bounds.length)
            _set_targets(bounds, mu, min(length, 1.0) ** 2)
            length = _newton_step(model, bounds, newton)
        length = min(0.995 * length, 1.0)  # short of a zero slack or multiplier
        jammed += length < SUBPROBLEM.jammed
        if not length > 0 or (warm and jammed > SUBPROBLEM.most_jammed):
            break
        add_row(newton.w, 0, length, newton.w_step, 0, newton.w.size)
        add_row(newton.z, 0, length, newton.z_step, 0, newton.z.size)
        add_row(bounds.variables, 0, length, bounds.steps, 0, bounds.variables.size)
        unsolved *= 1 - length
        solved = unsolved < 1e-5 and _gap_after(bounds, 0.0) <= gap
        if solved and _residual(bounds, newton) <= 1e-10:
            return True, iteration + 1
    return False, iteration + 1


@compact
def _factorise_definite(model: Stages, bounds: Bounds, newton: Newton, stiffest: float) -> bool:
    """Factorise, with more regularisation until all pivots are positive. Say whether it took any more."""
    weight, v = flat(newton.weight), bounds.variables
    corrected = False
    while True:
        damping = newton.regularisation[DAMPING]
        copy(newton.weight, model.precision)
        add_row(newton.weight, 0, damping, model.metric, 0, newton.weight.size)
        for b in range(bounds.length):
            compliance = SUBPROBLEM.compliance * bounds.size[b] ** 2 / stiffest
            bounds.weight[b] = 1 / (at(v, 0, b) / at(v, 2, b) + at(v, 1, b) / at(v, 3, b) + compliance)
            weight[bounds.slot[b]] += bounds.weight[b]
        if factorise(model, newton) or damping > 1e12:  # only NaN is still indefinite
            return corrected
        corrected = True
        newton.regularisation[DAMPING] = max(SUBPROBLEM.damping_growth * damping, SUBPROBLEM.first_damping)
        newton.regularisation[CURVATURE] *= SUBPROBLEM.curvature_kept
        add_row(model.curvature, 0, SUBPROBLEM.curvature_kept - 1, model.curvature, 0, model.curvature.size)


@compact
def _set_gradient(model: Stages, bounds: Bounds, newton: Newton, barrier: bool) -> None:
    """Write the Lagrangian's gradient by z, with the multipliers as they are or as the barrier moves them."""
    for c in range(0, newton.z.size, LANES):
        weight = madd(newton.regularisation[DAMPING], load(model.metric, 0, c), load(model.precision, 0, c))
        store(newton.gradient, 0, c, madd(weight, load(newton.z, 0, c), load(model.slope, 0, c)))
    gradient, z = flat(newton.gradient), flat(newton.z)
    for b in range(bounds.length):
        slot, sign = bounds.slot[b], bounds.sign[b]
        excess = bounds.value[b] + sign * z[slot] + at(bounds.targets, 0, b) - at(bounds.targets, 1, b)
        bounds.steps[2, b] = change = bounds.weight[b] * excess if barrier else 0.0
        gradient[slot] += sign * (at(bounds.variables, 2, b) + change)


@compact
def _newton_step(model: Stages, bounds: Bounds, newton: Newton) -> float:
    """Compute the step towards the targets. Return the length at which a slack or multiplier reaches zero."""
    _set_gradient(model, bounds, newton, True)
    backward(model, newton)
    forward(model, newton, 0.0)
    z_step = flat(newton.z_step)
    for b in range(bounds.length):
        bounds.steps[2, b] += bounds.weight[b] * bounds.sign[b] * z_step[bounds.slot[b]]
    return _complete_step(bounds)


@reduction
def _complete_step(bounds: Bounds) -> float:
    v, steps, targets, fastest = bounds.variables, bounds.steps, bounds.targets, 1e-300
    for b in range(bounds.length):
        steps[3, b] = -steps[2, b]
        on_pull, on_spare = steps[2, b] / v[2, b], steps[3, b] / v[3, b]
        steps[0, b] = targets[0, b] - v[0, b] * (1 + on_pull)
        steps[1, b] = targets[1, b] - v[1, b] * (1 + on_spare)
        shrinking = min(min(on_pull, on_spare), min(steps[0, b] / v[0, b], steps[1, b] / v[1, b]))
        fastest = max(fastest, -shrinking)
    return 1 / fastest


@kernel
def _set_targets(bounds: Bounds, mu: float, correction: float) -> None:
    for i in range(2):
        for b in range(bounds.length):
            second_order = correction * bounds.steps[i, b] * bounds.steps[i + 2, b]
            bounds.targets[i, b] = (mu - second_order) / bounds.variables[i + 2, b]


@compact
def _gap_after(bounds: Bounds, length: float) -> float:
    """Return Σ s λ + e ν after a step of this length."""
    v, steps, count = bounds.variables, bounds.steps, 2 * bounds.variables.shape[1]
    now, second = dot(v, 0, v, 2, count), dot(steps, 0, steps, 2, count)
    if not length:
        return now
    return max(
        now + length * (dot(v, 0, steps, 2, count) + dot(steps, 0, v, 2, count) + length * second), 0.0
    )


@compact
def _residual(bounds: Bounds, newton: Newton) -> float:
    z, v, largest = flat(newton.z), bounds.variables, 0.0
    for b in range(bounds.length):
        c = bounds.value[b] + bounds.sign[b] * z[bounds.slot[b]]
        largest = max(largest, abs(c + v[0, b] - v[1, b]) / (bounds.size[b] + abs(c)))
    return largest


@compact
def _write_solution(
    model: Stages,
    bounds: Bounds,
    newton: Newton,
    table: Floats,
    rows: Floats,
    readout: Floats,
    n: int,
    step: Floats,
    found: Floats,
) -> None:
    horizon, stage, p, gradient = model.horizon, rows.shape[1], readout.shape[1], newton.gradient
    multipliers = found[horizon * (n + p) :]
    for t in range(table.shape[1]):
        multipliers[t] = 0.0
    for b in range(bounds.length):
        multipliers[bounds.term[b]] += bounds.sign[b] * bounds.variables[2, b]
    for t in range(table.shape[1]):  # fold the combinations onto the stage vector
        k, row = divmod(model.slot[t], gradient.shape[1])
        for i in range(stage if row >= stage else 0):
            gradient[k, position(i, n, p, stage)] += rows[int(table[ROW, t]), i] * gradient[k, row]
    for k in range(horizon):
        for i in range(stage):
            step[k, i] = newton.z[k, position(i, n, p, stage)]
        own = found[k * (n + p) :]
        for i in range(n):
            own[i] = newton.costate[k, i] + gradient[k, i]
        for j in range(p):
            own[n + j] = gradient[k, stage - p + j]
            for i in range(n):
                own[i] += readout[k, j, i] * own[n + j]
