"""The Riccati recursion of SQP's subproblems: the Newton step of a plant that has been linearised.

With w_k = (δx_{k-1}, δu_k), and rows z_k = R_k w_k + offset_k of which the first begin w_{k+1}, it minimises

    Σ_k ½ w_kᵀ H_k w_k + ½ z_kᵀ diag(weight_k) z_k + gradient_kᵀ z_k

Unlike `core.riccati`, it takes full matrices H_k that may be indefinite, and reports a pivot that is not
positive.

Reference: Rao, Wright and Rawlings, "Application of interior-point methods to model predictive control",
1998.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ..backend.arena import arena_record, integers, zeros
from ..backend.compile import builder, compact, kernel
from ..backend.simd import (
    LANES,
    add_row,
    at,
    broadcast,
    clear,
    combine,
    copy,
    load,
    madd,
    multiply,
    padded,
    store,
)
from ..table import INTERVAL, KIND, PENALTY, ROW, STEP, A, B

DAMPING, CURVATURE = range(2)  # of `Newton.regularisation`


class Stages(NamedTuple):
    """The linearised plant. Step k has `height` rows z = R_k w_k + offset_k.

    They are x, u, the input changes, the outputs, and then the combinations that its terms bear on. With
    input changes, δu_{k-1} follows δx_{k-1} in w_k. Either way the first `carried` rows begin w_{k+1}.
    """

    horizon: int
    carried: int
    width: int  # of w_k
    height: int
    rows: Floats  # each R_k, stacked
    columns: Floats  # their transposes
    curvature: Floats  # each H_k, stacked
    offset: Floats  # (K, height), as are the next three
    precision: Floats  # of the quadratic terms
    slope: Floats  # of the quadratic and linear terms, at z = 0
    metric: Floats  # what the damping weighs
    slot: Ints  # each term's index into a flattened (K, height) array


class Newton(NamedTuple):
    """The iterate, the Newton step from it, and the factorisation that gives the step."""

    w: Floats
    z: Floats
    w_step: Floats
    z_step: Floats
    weight: Floats  # (K, height): the diagonal Hessian on z
    gradient: Floats  # (K, height)
    costate: Floats  # (K, width): the gradient of the cost-to-go after each step
    gain: Floats  # (K m, width)
    feedforward: Floats  # rows: 1 / pivot, and the input's step at δx = 0
    regularisation: Floats  # the DAMPING in use, and the share of the CURVATURE
    square: Floats  # scratch
    product: Floats
    vectors: Floats


@kernel
def position(i: int, n: int, p: int, stage: int) -> int:
    """Return the row of a step that holds entry i of its stage vector."""
    return i if i < n else stage - p + i - n if i < n + p else i - p


@builder
def linearised_stages(
    arena: Floats,
    table: Floats,
    rows: Floats,
    stages: Floats,
    plant: Floats,
    readout: Floats,
    defects: Floats,
    curvature: Floats,
) -> Stages:
    (horizon, stage), n, p = stages.shape, plant.shape[1], readout.shape[1]
    m = plant.shape[2] - n
    carried = stage - p - m
    width, terms = carried + m, table.shape[1]

    entry_of = integers(arena, len(rows), -1)  # of the stage vector, for rows that are just one
    for r in range(len(rows)):
        used = last = 0
        for i in range(stage):
            if rows[r, i] != 0:
                used, last = used + 1, i
        if used == 1 and rows[r, last] == 1:
            entry_of[r] = position(last, n, p, stage)
    slot, filled, height = integers(arena, terms, 0), integers(arena, horizon, stage), stage
    for t in range(terms):
        k, slot[t] = int(table[STEP, t]), entry_of[int(table[ROW, t])]
        unbounded = table[PENALTY, t] == 0 or (table[A, t] == -np.inf and table[B, t] == np.inf)
        if table[KIND, t] == INTERVAL and unbounded:  # such as the faces of an obstacle that were not chosen
            slot[t] = 0
        elif slot[t] < 0:
            slot[t], filled[k], height = filled[k], filled[k] + 1, max(height, filled[k] + 1)

    tall, wide = padded(height), padded(width)
    R, H = zeros(arena, horizon * tall, width), zeros(arena, len(curvature) * wide, width)
    offset = zeros(arena, horizon, height)
    for k in range(horizon):
        top = k * tall
        for j in range(n + m):
            column = j if j < n else j + carried - n
            for i in range(n):
                R[top + i, column] = plant[k, i, j]
            for i in range(n + m if len(curvature) else 0):
                H[k * wide + (i if i < n else i + carried - n), column] = curvature[k, i, j]
        for i in range(n):
            offset[k, i] = defects[k, i]
        for j in range(m):
            R[top + n + j, carried + j] = 1.0
            if carried > n:
                R[top + n + m + j, carried + j], R[top + n + m + j, n + j] = 1.0, -1.0
        for i in range(p):
            for j in range(readout.shape[2]):
                add_row(R, top + stage - p + i, readout[k, i, j], R, top + j, width)
                offset[k, stage - p + i] += readout[k, i, j] * offset[k, j]
    for t in range(terms):
        k, r = int(table[STEP, t]), int(table[ROW, t])
        for i in range(stage if slot[t] >= stage else 0):
            add_row(R, k * tall + slot[t], rows[r, i], R, k * tall + position(i, n, p, stage), width)
            offset[k, slot[t]] += rows[r, i] * offset[k, position(i, n, p, stage)]
        slot[t] += k * tall

    columns = zeros(arena, horizon * wide, height)
    for k in range(horizon):
        for i in range(height):
            for j in range(width):
                columns[k * wide + j, i] = R[k * tall + i, j]
    precision, slope = zeros(arena, horizon, height), zeros(arena, horizon, height)
    metric = zeros(arena, horizon, height)
    return arena_record(
        arena, Stages(horizon, carried, width, height, R, columns, H, offset, precision, slope, metric, slot)
    )


@builder
def allocate_newton(arena: Floats, model: Stages) -> Newton:
    horizon, width, height = model.horizon, model.width, model.height
    decisions = horizon * (width - model.carried)
    newton = Newton(
        zeros(arena, horizon, width), zeros(arena, horizon, height),
        zeros(arena, horizon, width), zeros(arena, horizon, height),
        zeros(arena, horizon, height), zeros(arena, horizon, height), zeros(arena, horizon, width),
        zeros(arena, decisions, width), zeros(arena, 2, decisions), zeros(arena, 1, 2)[0],
        zeros(arena, padded(width), width), zeros(arena, padded(height), width), zeros(arena, 2, height),
    )  # fmt: skip
    return arena_record(arena, newton)


@compact
def follow_feedback(model: Stages, newton: Newton) -> None:
    """Move to a point that obeys the linearised plant, under feedback, so that no later step has to."""
    clear(newton.feedforward[1:])
    forward(model, newton, 1.0)
    copy(newton.w, newton.w_step)
    copy(newton.z, newton.z_step)


@kernel
def factorise(model: Stages, newton: Newton) -> bool:
    """The Riccati recursion G = Rᵀ (P + diag(weight)) R + H, from which each input is eliminated in turn."""
    carried, width, height = model.carried, model.width, model.height
    G, PR, m = newton.square, newton.product, width - carried
    tall, wide = padded(height), padded(width)
    clear(G)
    for back in range(model.horizon):
        k = model.horizon - 1 - back
        R = model.rows[k * tall :]
        multiply(PR, G, R, carried, carried, width)
        for i in range(height):
            for c in range(0, width, LANES):
                start = load(PR, i, c) if i < carried else broadcast(0.0)
                store(PR, i, c, madd(at(newton.weight, k, i), load(R, i, c), start))
        multiply(G, model.columns[k * wide :], PR, width, height, width)
        if len(model.curvature):
            add_row(G, 0, 1.0, model.curvature, k * wide, width * wide)
        for back_j in range(m):
            pivot, decision = width - 1 - back_j, k * m + m - 1 - back_j
            if not at(G, pivot, pivot) > 0:
                return False
            newton.feedforward[0, decision] = inverse = 1 / at(G, pivot, pivot)
            for c in range(0, pivot, LANES):  # in this order, the pivot's column is overwritten last
                gain = madd(inverse, load(G, pivot, c), 0.0)
                store(newton.gain, decision, c, gain)
                for i in range(pivot):
                    store(G, i, c, madd(-at(G, i, pivot), gain, load(G, i, c)))
    return True


@kernel
def backward(model: Stages, newton: Newton) -> None:
    """Carry the gradient back through the factorisation, which gives costates and feedforward terms."""
    carried, width, g = model.carried, model.width, newton.vectors
    m, tall, wide = width - carried, padded(model.height), padded(width)
    clear(g)
    for back in range(model.horizon):
        k = model.horizon - 1 - back
        R = model.rows[k * tall :]
        for c in range(0, width, LANES):
            store(newton.costate, k, c, load(g, 0, c))
        for c in range(0, width, LANES):
            sums = combine(broadcast(0.0), newton.gradient, k, R, model.height, c)
            if len(model.curvature):
                sums = combine(sums, newton.w, k, model.curvature[k * wide :], width, c)
            store(g, 0, c, combine(sums, newton.costate, k, R, carried, c))
        for back_j in range(m):
            pivot, decision = width - 1 - back_j, k * m + m - 1 - back_j
            slope = at(g, 0, pivot)
            newton.feedforward[1, decision] = -slope * at(newton.feedforward, 0, decision)
            add_row(g, 0, -slope, newton.gain, decision, pivot)


@kernel
def forward(model: Stages, newton: Newton, defect_share: float) -> None:
    """Follow the feedback law from the first step to the last, and write the steps of w and z."""
    carried, width, w = model.carried, model.width, newton.w_step
    m, wide = width - carried, padded(width)
    clear(w)
    for k in range(model.horizon):
        for i in range(carried if k else 0):
            w[k, i] = at(newton.z_step, k - 1, i)
        for j in range(m):
            move = at(newton.feedforward, 1, k * m + j)
            for i in range(carried + j):
                move -= at(newton.gain, k * m + j, i) * at(w, k, i)
            w[k, carried + j] = move
        for c in range(0, model.height, LANES):
            start = madd(defect_share, load(model.offset, k, c), 0.0)
            store(newton.z_step, k, c, combine(start, w, k, model.columns[k * wide :], width, c))
