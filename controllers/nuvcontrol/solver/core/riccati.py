"""The Riccati recursion, which solves the KKT system of a linear-quadratic OCP in O(K (n + m)³) operations.

    minimise   Σ_i precision_i z_i² / 2 + gradient_i z_i      over the scalars z_i of `ocp.py`
    subject to x_k = A_k x_{k-1} + B_k u_k + w_k

`riccati_factorise` computes the feedback gains, which depend on the precisions alone. For each gradient,
`riccati_backward` then computes the feedforward terms, and `riccati_forward` the trajectory.

This is the paper's Gaussian message passing. A prior's message N(z; m, v) is the precision 1 / v and the
gradient −m / v. The cost-to-go is the backward message in information form, and the minimiser is the
posterior mean. One *pass* is one such solve. Every method of the solver is a rule for choosing the messages
of the next pass.

Reference: Rao, Wright and Rawlings, "Application of interior-point methods to model predictive control",
Journal of Optimization Theory and Applications 99(3), 1998.
"""

from typing import Any, NamedTuple, cast

import numpy as np

from ...arrays import Floats
from ..backend.arena import arena_record, count_work, record_fields, stack_matrix, zeros
from ..backend.compile import Function, compact, inline, kernel
from ..backend.simd import (
    LANES,
    add_row,
    at,
    broadcast,
    clear,
    combine,
    dot,
    flat,
    lane_sum,
    load,
    madd,
    multiply,
    padded,
    store,
)
from .ocp import OCP, backward_at, evaluate_general_rows, fold_general_rows, forward_at

# This share of the Hessian's diagonal is added to it. It is some 20 rounding errors, enough that cancellation
# in the elimination never leaves the Hessian indefinite.
REGULARISATION = 4e-15


class Riccati(NamedTuple):
    """The factorisation: an affine feedback policy, with the inputs of a step eliminated one at a time.

    Given s = (the state before step k, that step's inputs before j), input j is Gaussian with the mean
    −offset[k m + j] − gain[k m + j, : n + j] @ s and the variance variance[k m + j].
    """

    gain: Floats
    offset: Floats  # the feedforward terms
    variance: Floats  # the inverse pivots
    regularisation: Floats  # (K + 1, n + m): what was added to the diagonal of each step's Hessian
    damping: Floats  # (n + m,): the proximal weight that the caller has added to each input's precision
    hessian: Floats  # working memory, (n + m, n + m)
    product: Floats  # working memory, (n + m, n + m)
    vectors: Floats  # working memory, (2, n + m)


@compact
def allocate_riccati(ocp: OCP) -> Riccati:
    arena, decisions, width = ocp.arena, ocp.horizon * ocp.m, ocp.n + ocp.m
    numbers = zeros(arena, 2, decisions)
    riccati = Riccati(
        zeros(arena, decisions, width), numbers[0], numbers[1], zeros(arena, ocp.horizon + 1, width),
        zeros(arena, 1, width)[0],
        zeros(arena, padded(width), width), zeros(arena, padded(width), width), zeros(arena, 2, width),
    )  # fmt: skip
    return arena_record(arena, riccati)


def specialised(function: Function) -> Function:
    """Compile a kernel of (ocp, riccati, ...) with extra copies for the smallest plants.

    With the sizes known, the compiler unrolls the short loops and keeps the working memory in registers.
    """
    body = inline(function)

    def dispatch(ocp: OCP, riccati: Riccati, *rest: Any) -> Any:
        small = Riccati(
            riccati.gain, riccati.offset, riccati.variance, riccati.regularisation, riccati.damping,
            stack_matrix(), stack_matrix(), stack_matrix(),
        )  # fmt: skip
        fields = record_fields(ocp)
        if ocp.m == 1 and ocp.n == 2:
            return body(_sized(fields, 2, 1), small, *rest)
        if ocp.m == 1 and ocp.n == 3:
            return body(_sized(fields, 3, 1), small, *rest)
        if ocp.m == 1 and ocp.n == 4:
            return body(_sized(fields, 4, 1), small, *rest)
        if ocp.m == 2 and ocp.n == 4:
            return body(_sized(fields, 4, 2), small, *rest)
        return body(fields, record_fields(riccati), *rest)

    def in_general(ocp: OCP, riccati: Riccati, *rest: Any) -> Any:
        return body(record_fields(ocp), record_fields(riccati), *rest)

    in_general.__qualname__ = f"{function.__qualname__}_general"
    dispatch.__qualname__ = f"{function.__qualname__}_unrolled"
    dispatch.general = kernel(in_general)  # type: ignore[attr-defined]
    return cast(Function, kernel(dispatch))


def unspecialised(function: Function) -> Function:
    """Return a `specialised` kernel without its extra copies, which compiles faster."""
    return cast(Function, cast(Any, function).general)


@inline
def _sized(ocp: OCP, n: int, m: int) -> OCP:
    return OCP(*((ocp.horizon, n, m) + ocp[3:]))  # noqa: RUF005 (numba cannot unpack into a tuple)


@inline
def posterior_mean(ocp: OCP, precision: Floats, gradient: Floats, riccati: Riccati, z: Floats) -> None:
    """Make one whole pass: set `z` to the minimiser. `gradient` is overwritten."""
    riccati_factorise(ocp, riccati, precision, gradient, True)
    riccati_backward(ocp, riccati, gradient)
    riccati_forward(ocp, riccati, z, True)


@specialised
def riccati_factorise(ocp: OCP, riccati: Riccati, precision: Floats, gradient: Floats, affine: bool) -> None:
    """Compute the feedback gains. P is the Hessian of the cost-to-go. From k = K down to 1, with F = [A B]:

        P += the precisions on the state
        G = Fᵀ P F + the precisions on the inputs + any curvature H_k
        for each input j, last first:  variance = 1 / G_jj,  gain = variance G_j,  G −= G_jᵀ gain
        P = the state block of G, which is the Schur complement

    G and P share one matrix. It is not symmetrised: as both triangles are updated, their rounding errors pass
    through the closed loop and decay, even if A is unstable. If `affine`, P w_k is added to `gradient`, so
    that `riccati_backward` accounts for the disturbance without P being stored. With curvature, it
    stops at a pivot that is not positive: see `is_definite`.
    """
    n, m, width = ocp.n, ocp.m, ocp.n + ocp.m
    G, PF = riccati.hessian, riccati.product
    general_precision = flat(precision)[ocp.disturbance.size :]
    distinct = n if width > LANES and n > ocp.plant_states else width  # columns of F
    count_work(ocp.arena, ocp.horizon * width * width)
    clear(G)
    for back in range(ocp.horizon):
        k = ocp.horizon - 1 - back
        _add_state_rows(ocp, k, general_precision, G)
        if affine:
            for c in range(0, n, LANES):
                diagonal_part = madd(load(precision, k, c), load(ocp.disturbance, k, c), load(gradient, k, c))
                dense_part = combine(broadcast(0.0), ocp.disturbance, k, G, n, c)
                store(gradient, k, c, madd(load(ocp.masks, 0, c), dense_part, diagonal_part))

        F = backward_at(ocp, k)
        multiply(PF, G, F, n, n, distinct)
        for i in range(n):
            regularisation = at(riccati.regularisation, k + 1, i) + REGULARISATION * at(G, i, i)
            add_row(PF, i, at(precision, k, i) + regularisation, F, i, distinct)
        multiply(G, forward_at(ocp, k), PF, distinct, n, distinct)
        if distinct < width:
            _repeat_for_input_changes(ocp, G)
        _add_input_rows(ocp, k, general_precision, G, PF, gradient, affine)
        for i in range(width if len(ocp.curvature) else 0):
            add_row(G, i, 1.0, ocp.curvature, k * padded(width) + i, width)

        for i in range(width):
            riccati.regularisation[np.uint64(k), i] = REGULARISATION * abs(at(G, i, i))
        for back_j in range(m):
            j = m - 1 - back_j
            pivot = n + j
            diagonal = at(riccati.regularisation, k, pivot) + at(precision, k, pivot)
            entry = at(G, pivot, pivot)
            if len(ocp.curvature) and not entry + diagonal > 0:
                riccati.variance[0] = np.nan
                return
            variance = 1 / ((entry if len(ocp.curvature) else abs(entry)) + diagonal)
            riccati.variance[np.uint64(k * m + j)] = variance
            for c in range(0, pivot, LANES):  # in this order, the pivot's column is overwritten last
                gain = madd(variance, load(G, pivot, c), 0.0)
                store(riccati.gain, k * m + j, c, gain)
                for i in range(pivot):
                    store(G, i, c, madd(-at(G, i, pivot), gain, load(G, i, c)))


@inline
def is_definite(riccati: Riccati) -> bool:
    """Return whether the last factorisation went through. If not, any step from it is NaN."""
    return riccati.variance[0] > 0


@inline
def _repeat_for_input_changes(ocp: OCP, G: Floats) -> None:
    """An input's change acts as its last value does, so their columns of F, and of G, are the same."""
    n, m = ocp.n, ocp.m
    for i in range(n):
        for j in range(n, n + m):
            G[np.uint64(i), np.uint64(j)] = at(G, i, j - m)
    for j in range(n, n + m):
        for c in range(0, n + m, LANES):
            store(G, j, c, load(G, j - m, c))


@inline
def _add_state_rows(ocp: OCP, k: int, precision: Floats, G: Floats) -> None:
    """G += precision × h hᵀ for each general row h that involves the state alone."""
    for general in range(ocp.general_start[np.uint64(2 * k)], ocp.general_start[np.uint64(2 * k + 1)]):
        row = ocp.general_row[general]
        for i in range(ocp.n if precision[general] else 0):
            add_row(G, i, precision[general] * at(ocp.rows, row, i), ocp.rows, row, ocp.n)


@inline
def _add_input_rows(
    ocp: OCP, k: int, precision: Floats, G: Floats, h: Floats, gradient: Floats, affine: bool
) -> None:
    """Do the same for rows that involve inputs, after mapping them from s_k to (x_{k-1}, u_k)."""
    n, width = ocp.n, ocp.n + ocp.m
    for general in range(ocp.general_start[np.uint64(2 * k + 1)], ocp.general_start[np.uint64(2 * k + 2)]):
        row = ocp.general_row[general]
        for c in range(0, width, LANES):
            store(h, 0, c, combine(broadcast(0.0), ocp.rows, row, backward_at(ocp, k), width, c))
        for i in range(width):
            add_row(G, i, precision[general] * at(h, 0, i), h, 0, width)
        if affine:
            shift = dot(ocp.rows, row, ocp.disturbance, k, n)
            add_row(gradient, k, precision[general] * shift, ocp.rows, row, width)


@specialised
def riccati_backward(ocp: OCP, riccati: Riccati, gradient: Floats) -> float:
    """Compute the feedforward terms. Return the squared Newton decrement: twice the cost that they save.

    p is the gradient of the cost-to-go. From k = K down to 1:

        g = Fᵀ (p + the gradient on the state) + the gradient on the inputs
        for each input j, last first:  offset = variance g_j,  g −= g_j gain
        p = the state part of g

    The state part of `gradient` is overwritten with the costates, p + the gradient.
    """
    n, m, g = ocp.n, ocp.m, riccati.vectors
    fold_general_rows(ocp, gradient)
    clear(g)
    decrement = 0.0
    for back in range(ocp.horizon):
        k = ocp.horizon - 1 - back
        for c in range(0, n, LANES):
            costate = madd(load(ocp.masks, 0, c), load(g, 0, c), load(gradient, k, c))
            store(g, 1, c, costate)
            store(gradient, k, c, costate)
        for c in range(0, n + m, LANES):
            on_inputs = madd(load(ocp.masks, 1, c), load(gradient, k, c), 0.0)
            store(g, 0, c, combine(on_inputs, g, 1, backward_at(ocp, k), n, c))
        for back_j in range(m):
            j = m - 1 - back_j
            slope, decision = at(g, 0, n + j), np.uint64(k * m + j)
            riccati.offset[decision] = offset = riccati.variance[decision] * slope
            decrement += offset * slope
            add_row(g, 0, -slope, riccati.gain, k * m + j, n + j)
    return decrement


@specialised
def riccati_forward(ocp: OCP, riccati: Riccati, z: Floats, affine: bool) -> None:
    """Roll the feedback policy out from k = 1 to K, and write the scalars to `z`.

    Unless `affine`, the initial state and the disturbance are taken as zero, so `z` is a search direction.
    """
    n, m, s = ocp.n, ocp.m, riccati.vectors
    on = 1.0 if affine else 0.0
    for c in range(0, n + m, LANES):
        store(s, 0, c, madd(on, load(ocp.start, 0, c), 0.0))
    for k in range(ocp.horizon):
        for j in range(m):
            s[1, j] = -feedback(ocp, riccati, k, j, s, riccati.offset[np.uint64(k * m + j)])
        for c in range(0, n + m, LANES):
            sums = combine(madd(on, load(ocp.disturbance, k, c), 0.0), s, 0, forward_at(ocp, k), n, c)
            for j in range(m):
                sums = madd(s[1, j], load(forward_at(ocp, k), n + j, c), sums)
            store(z, k, c, sums)
        for c in range(0, n, LANES):
            store(s, 0, c, load(z, k, c))
    evaluate_general_rows(ocp, z)


@inline
def feedback(ocp: OCP, riccati: Riccati, k: int, j: int, s: Floats, start: float) -> float:
    """Return `start` plus the gain of input j at step k times the state s[0, :n] and the inputs s[1, :j]."""
    row = k * ocp.m + j
    if ocp.n <= LANES // 2:  # summing the lanes would take longer
        for i in range(ocp.n):
            start += at(riccati.gain, row, i) * at(s, 0, i)
    else:
        sums = broadcast(0.0)
        for c in range(0, ocp.n, LANES):
            sums = madd(madd(load(ocp.masks, 0, c), load(riccati.gain, row, c), 0.0), load(s, 0, c), sums)
        start += lane_sum(sums)
    for i in range(j):
        start += at(riccati.gain, row, ocp.n + i) * at(s, 1, i)
    return start


@kernel
def posterior_variances(ocp: OCP, riccati: Riccati, variance: Floats) -> None:
    """Write each scalar's posterior variance. V is the covariance of a stage vector. From k = 1 to K:

    for each input j:  V_j = −gain V,  V_jj = variance + gain V gainᵀ
    V = forwardᵀ V forward
    """
    n, m, width = ocp.n, ocp.m, ocp.n + ocp.m
    V, VF, work = riccati.hessian, riccati.product, riccati.vectors
    general_variance = flat(variance)[ocp.disturbance.size :]
    clear(V)
    for k in range(ocp.horizon):
        for j in range(m):
            for c in range(0, n + j, LANES):
                store(work, 0, c, combine(broadcast(0.0), riccati.gain, k * m + j, V, n + j, c))
            V[n + j, n + j] = riccati.variance[k * m + j]
            for i in range(n + j):
                V[n + j, i] = V[i, n + j] = -work[0, i]
                V[n + j, n + j] += riccati.gain[k * m + j, i] * work[0, i]
        multiply(VF, V, forward_at(ocp, k), width, width, width)
        multiply(V, backward_at(ocp, k), VF, width, width, width)
        for i in range(width):
            variance[k, i] = max(V[i, i], 0.0)
        for general in range(ocp.general_start[2 * k], ocp.general_start[2 * k + 2]):
            row = ocp.general_row[general]
            for c in range(0, width, LANES):
                store(work, 0, c, combine(broadcast(0.0), ocp.rows, row, V, width, c))
            general_variance[general] = max(dot(work, 0, ocp.rows, row, width), 0.0)
