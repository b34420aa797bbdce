"""Multistart: the best of the local optima that several starts lead to.

The starts are the state held where it is, and the best of many simulated input sequences. Inputs with levels
get a wide beam search too. So does a problem on which SQP is slow, as it has to steer an unstable plant
through a manoeuvre that no simple sequence comes near: the best partial trajectories of the beam are then
further starts.

A bound on a state or an output can hold SQP in a poor optimum: the plan runs along it, and every small change
that leaves it costs more. An interior-point method escapes, as its barrier first pushes the plan well inside.
So one more start is the plan under tightened bounds.

Reference: Rinnooy Kan and Timmer, "Stochastic global optimization methods", 1987.
"""

from math import inf

import numpy as np

from ...arrays import Floats
from ...modelling.integration import SKETCH
from ..table import INTERVAL, KIND, ROW, STEP, A, B
from .beam_search import BeamSearch
from .choices import Rounding
from .iteration import ROUGH, SCREENING
from .sampling import distinct_starts, more_samples, simulate_samples
from .settings import MULTISTART
from .shooting import Trajectory, rank


def multistart(
    rounding: Rounding, inputs: Floats, guess: Floats | None, rival: Trajectory | None, seed: int
) -> Trajectory:
    """Return the best trajectory that is found, to SCREENING tolerances, and set the problem's typical sizes.

    Args:
        rounding: holds the problem, and makes its discrete choices if it has any.
        inputs: legal ones, shape (K, m), which a beam search keeps as its incumbent.
        guess: the stage vectors of one more start.
        rival: a trajectory that is known, so that there is a plan even if SQP fails.
        seed: of the simulated sequences.
    """
    problem, by_beam = rounding.problem, list[Trajectory]()
    if rounding.only_levels:
        by_beam, exhaustive = rounding.by_beam(inputs, ROUGH, wide=True)
        if by_beam and (exhaustive or not rounding.relaxation_helps):
            rounding.relaxation_helps = False
            problem.set_sizes(np.abs(by_beam[0].stages).max(axis=0) + 1e-100)
            return problem.priced(by_beam[0].stages)
    best = _from_samples(rounding, guess, rival, seed)
    if not rounding.has_levels or rounding.budget.exhausted:
        inside = _from_inside(rounding, best)
        return min([inside if inside and clearly_better(inside, best) else best, *by_beam], key=rank)
    if not rounding.only_levels:
        by_beam = rounding.by_beam(best.stages[:, problem.u], SCREENING, wide=True)[0]
    by_beam = [
        problem.priced(each.stages, each.multipliers) for each in by_beam if each.price.violation < inf
    ]
    rounding.relaxation_helps = all(clearly_better(best, other) for other in by_beam)
    best = min([best, *by_beam], key=rank)
    return best if rounding.only_levels else rounding.local_search(best)


def one_start(
    rounding: Rounding, rival: Trajectory, turn: int, *, is_dearer: bool, is_fresh: bool
) -> Trajectory:
    """Return what one start leads to: the best of some new samples.

    Every other time, and after a rise in cost, it is the rival under tightened bounds, if they hold it back.
    The first start after a surprise `is_fresh`, and finds the sizes anew.
    """
    problem = rounding.problem
    if (is_dearer or turn % 2) and not is_fresh and (inside := _from_inside(rounding, rival)):
        return inside
    samples = (simulate_samples if is_fresh else more_samples)(problem, rounding.effort / 2, turn)
    starts = distinct_starts(samples, 1)
    if not starts:
        return rival
    problem.reset_sizes()
    found = rounding.from_cold(starts[0])
    problem.reset_sizes()
    return found


def _from_inside(rounding: Rounding, known: Trajectory) -> Trajectory | None:
    """Tighten all bounds, and release them again. Return None if none binds on a state or an output."""
    problem, table, budget = rounding.problem, rounding.problem.table.copy(), rounding.budget
    if known.multipliers is None or not (problem.terms.convex and known.feasible) or budget.exhausted:
        return None
    rows, steps = table[ROW].astype(int), table[STEP].astype(int)
    on_plant = problem.terms.rows[rows, : problem.first_input].any(axis=1)
    pull = np.abs(known.multipliers[len(known.multipliers) - len(rows) :]) * known.price.sizes
    if pull[on_plant].sum() <= MULTISTART.worthwhile * known.price.cost_size:
        return None
    problem.reset_sizes()
    problem.widen_sizes(known.stages)
    room, inputs = table[B] - table[A], rows - problem.first_input
    on_input = (inputs >= 0) & (inputs < problem.m)  # f must see only inputs that obey all their bounds
    room[on_input] = (problem.bounds[1] - problem.bounds[0])[steps[on_input], inputs[on_input]]
    margins = np.minimum(MULTISTART.margin * problem.price(known.stages).sizes, MULTISTART.most_margin * room)
    table[A : B + 1] += np.where(table[KIND] == INTERVAL, [margins, -margins], 0.0)
    tolerances = SCREENING._replace(iterations=MULTISTART.tightened_iterations)
    inside = problem.with_table(table).optimise(known.stages, tolerances, budget)
    found = problem.optimise(inside.stages, SCREENING, budget)
    problem.reset_sizes()
    return found


def _from_samples(
    rounding: Rounding, guess: Floats | None, rival: Trajectory | None, seed: int
) -> Trajectory:
    problem, budget, found = rounding.problem, rounding.budget, list[Trajectory]()
    samples = simulate_samples(problem, rounding.effort, seed)
    held = problem.stages_of(np.tile(problem.x0, (problem.horizon, 1)), samples.rest)
    starts = [held, *distinct_starts(samples, MULTISTART.kept * rounding.effort)]
    ranking = samples.ranking
    best_sample = problem.priced(ranking.stages[ranking.order[0]]) if len(ranking.order) else None
    if guess is not None:
        starts.insert(0, guess)
    while starts and not (found and budget.exhausted):
        problem.reset_sizes()
        before, began = budget.steps, rounding.work
        found.append(rounding.from_cold(starts.pop(0)))
        if len(found) == 1 and budget.steps - before >= SCREENING.iterations and problem.terms.convex:
            found += _from_beam(rounding, rounding.work - began)
            if clearly_better(min(found, key=rank), found[0]):  # so simple sequences will not do
                break
    problem.reset_sizes()
    best = min(found, key=rank)
    if best_sample and rank(best_sample) < rank(best) and not (rival or problem.terms.custom):  # SQP failed
        return min(best, problem.simulate(best_sample.stages[:, problem.u], ROUGH.accuracy), key=rank)
    return best


def _from_beam(rounding: Rounding, usual_work: int) -> list[Trajectory]:
    """Return what the starts of a beam search lead to, unless they take far more than the usual work."""
    found, budget = list[Trajectory](), rounding.budget
    for start in _beam_starts(rounding):
        rounding.problem.reset_sizes()
        budget.deadline = rounding.work + MULTISTART.overrun * usual_work
        found.append(rounding.from_cold(start))
        if budget.exhausted:
            break
    budget.deadline = inf
    return found


def _beam_starts(rounding: Rounding) -> list[Floats]:
    """Return the best trajectory of a beam at each of several depths, with its last state held from there."""
    problem = rounding.problem
    if not problem.plant.takes_batches:
        return []
    problem.reset_sizes()
    rest, starts = problem.rest(), []
    beam = BeamSearch(problem, rest, SKETCH)
    width = round(MULTISTART.beam_width * rounding.effort * min(5 / len(beam.options[0]), 1)) + 4
    depths = sorted({max(round(share * problem.horizon), 1) for share in np.linspace(*MULTISTART.depths)})
    beam.run(depths[-1], width)
    for depth in depths:
        for partial in beam.best(1, depth):
            stages = partial.take(range(problem.horizon), axis=0, mode="clip")
            stages[depth:, problem.u] = rest[depth:]
            starts.append(stages)
    return starts


def clearly_better(one: Trajectory, other: Trajectory) -> bool:
    (violation, cost), (other_violation, other_cost) = rank(one), rank(other)
    if max(violation, other_violation) > 1.01 * min(violation, other_violation):
        return violation < other_violation
    return cost < other_cost - MULTISTART.worthwhile * other.price.cost_size
