"""Forward deciding: choose each input among its levels, and go on from the state that results.

The Riccati recursion gives each input a Gaussian N(μ, σ²), given the state and the inputs before it, in which
every prior appears as its message. A decision also fixes the scalars that no later input can move, the input
itself among them, and for those the message is replaced by the prior's true cost. So the level u costs

    (u − μ)² / 2σ² + Σ over the fixed scalars of (true cost − the message's cost),

and is drawn with a probability ∝ exp(−cost / temperature).

Reference: Li and Loeliger, "Backward Filtering Forward Deciding in Linear Non-Gaussian State Space Models",
AISTATS, 2024.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ..backend.compile import builder, inline, kernel
from ..backend.simd import LANES, combine, copy, dot, load, madd, store
from ..core.ocp import OCP, evaluate_general_rows, forward_at, group_by
from ..core.postsolve import MAX_STATE, InputConstraints, collect_input_constraints, distance, project_input
from ..core.riccati import Riccati, feedback
from ..table import KIND, LEVELS, PENALTY, ROW, STEP, A, B


class TermMessages(NamedTuple):
    """What each term sends. A variance of zero sends nothing."""

    mean: Floats
    variance: Floats


class Decisions(NamedTuple):
    """Decision d = k m + j sets input j of step k, and fixes the terms fixed[start[d] : start[d + 1]]."""

    fixed: Ints
    start: Ints
    levels_term: Ints  # (K m,): the term that lists the decision's levels, or -1 if it is continuous
    effect: Floats  # (terms,): by how much a term's scalar moves for a unit of the input that fixes it
    size: Floats  # (terms,): as in `PriorState`
    limits: InputConstraints
    before: Floats  # (terms,): scratch for a term's scalar without that input
    known: Floats  # (2, n + m): scratch for the last state, and this step's inputs so far
    stage: Floats  # (1, n + m): scratch for the stage vector that those lead to


class Weights(NamedTuple):
    """How decisions are weighed. Both numbers are in the units of the messages' costs."""

    cost_weight: float  # of the problem's own costs
    temperature: float


@inline
def uniform(generator: Ints) -> float:
    """Return the next number in (0, 1) of Knuth's 64-bit linear congruential generator."""
    generator[0] = generator[0] * 6364136223846793005 + 1442695040888963407
    return (((generator[0] >> 11) & (2**53 - 1)) + 0.5) / 2**53


@builder
def list_decisions(ocp: OCP, terms: Ints, size: Floats) -> Decisions:
    """Give each of `terms` to the last input that moves its scalar within its step, if one does."""
    table, n, m, count = ocp.table, ocp.n, ocp.m, ocp.table.shape[1]
    owner, levels_term = np.full(count, -1), np.full(ocp.horizon * m, -1)
    effect = np.zeros(count)
    for t in terms:
        k = int(table[STEP, t])
        for j in range(m):
            moved = dot(ocp.rows, int(table[ROW, t]), forward_at(ocp, k), n + j, n + m)
            if moved != 0:
                owner[t], effect[t] = k * m + j, moved
        if table[KIND, t] == LEVELS and owner[t] >= 0 and levels_term[owner[t]] < 0:
            levels_term[owner[t]] = t
    fixed, start = group_by(ocp.arena, owner, len(levels_term))
    width = ocp.disturbance.shape[1]
    return Decisions(
        fixed, start, levels_term, effect, size, collect_input_constraints(ocp),
        np.zeros(count), np.zeros((2, width)), np.zeros((1, width)),
    )  # fmt: skip


@kernel
def decide_on_levels(
    ocp: OCP,
    riccati: Riccati,
    decisions: Decisions,
    messages: TermMessages,
    weights: Weights,
    generator: Ints,
    earlier: Floats,
    kept: int,
    z: Floats,
) -> None:
    """Write a trajectory with legal inputs to `z`. Its first `kept` steps have the inputs of `earlier`."""
    n, m, plant, known, stage = ocp.n, ocp.m, ocp.plant_states, decisions.known, decisions.stage
    copy(known, ocp.start)
    for k in range(ocp.horizon):
        forward = forward_at(ocp, k)
        for c in range(0, n + m, LANES):
            store(stage, 0, c, combine(load(ocp.disturbance, k, c), known, 0, forward, n, c))
        for j in range(m):
            d = k * m + j
            if k < kept:
                wanted = earlier[k, n + j]
            else:
                wanted = -feedback(ocp, riccati, k, j, known, riccati.offset[d])
                if decisions.levels_term[d] >= 0:
                    wanted = _draw_level(
                        ocp, decisions, messages, weights, generator, d, wanted, riccati.variance[d]
                    )
            last = known[0, plant + j] if n > plant else 0.0
            u = _legal_input(ocp, decisions.limits, k, j, last, wanted)
            known[1, j] = u - last
            for c in range(0, n + m, LANES):
                store(stage, 0, c, madd(known[1, j], load(forward, n + j, c), load(stage, 0, c)))
            stage[0, plant + j] = u  # exactly, which last + (u − last) is not
        for i in range(n + m):
            known[0, i] = z[k, i] = max(min(stage[0, i], MAX_STATE), -MAX_STATE)
    evaluate_general_rows(ocp, z)


@inline
def _draw_level(
    ocp: OCP,
    decisions: Decisions,
    messages: TermMessages,
    weights: Weights,
    generator: Ints,
    d: int,
    mean: float,
    variance: float,
) -> float:
    """Draw decision d from its levels."""
    table, levels, before, effect = ocp.table, ocp.levels, decisions.before, decisions.effect
    first, end, levels_term = decisions.start[d], decisions.start[d + 1], decisions.levels_term[d]
    for i in range(first, end):
        t = decisions.fixed[i]
        before[t] = dot(ocp.rows, int(table[ROW, t]), decisions.stage, 0, ocp.n + ocp.m)

    least, choice = np.inf, mean
    for level in range(int(table[A, levels_term]), int(table[A, levels_term] + table[B, levels_term])):
        option = (levels[level] - before[levels_term]) / effect[levels_term]
        cost = (option - mean) ** 2 / (2 * variance)
        for i in range(first, end):
            t = decisions.fixed[i]
            value = before[t] + effect[t] * option
            if messages.variance[t] > 0:
                cost -= (value - messages.mean[t]) ** 2 / (2 * messages.variance[t])
            if t != levels_term:
                penalty = min(weights.cost_weight * table[PENALTY, t], 1e9 / decisions.size[t])  # finite
                cost += penalty * distance(table, levels, t, value)
        cost += weights.temperature * np.log(-np.log(uniform(generator)))  # the Gumbel-max trick
        if cost < least:
            least, choice = cost, option
    return choice


@inline
def _legal_input(ocp: OCP, limits: InputConstraints, k: int, j: int, last: float, wanted: float) -> float:
    """Return the nearest input that is allowed. With input changes, `wanted` is a change from `last`."""
    slot, u = k * limits.channels + j, wanted if abs(wanted) < MAX_STATE else 0.0
    if ocp.n > ocp.plant_states:
        u = last + project_input(ocp.table, ocp.levels, limits, slot + ocp.m, u)
    return project_input(ocp.table, ocp.levels, limits, slot, u)
