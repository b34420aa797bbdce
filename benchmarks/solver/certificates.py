"""Are the statuses and bounds right? Ill-conditioned convex problems, checked against Clarabel.

python -m benchmarks.solver.certificates [FAMILY]... [--problems N] [--first SEED] [--every N] [--write]
"""

import argparse
from collections.abc import Iterator
from itertools import chain, count, islice
from typing import NamedTuple

import numpy as np

from nuvcontrol import Plan, Problem, solve

from ..baselines.oracle import judge
from ..baselines.reference import ACCURACY, by_clarabel, is_unbounded
from ..problems import ill_conditioned
from ..problems.ill_conditioned import Recipe
from ..report import rewrite, table
from .accuracy import misreport

FLOOR = 1e-9  # of the plain problem's cost, which may be zero
ROUNDING = 1e-13  # of an offset, in each step's cost
REFERENCE_VIOLATION = 1e-10  # the most that Clarabel's plan may have
AT_REST = 1e-20  # from a smaller state, no relative error means anything
LOOP_STEPS = 60  # of a loop that comes to rest


class Check(NamedTuple):
    """How one problem went. Both texts are empty if all is well."""

    name: str
    false_claim: str = ""  # a status, a bound or a figure of the plan is wrong
    stall: str = ""  # the solver gave up, and said so
    compared: bool = False  # Clarabel gave a result to compare with


def plain_optimum(plain: Problem) -> float | None:
    """Return the cost of Clarabel's plan, if its inputs, simulated, hold the constraints."""
    solution = by_clarabel(plain)
    if solution is None:
        return None
    verdict = judge(plain, solution[0])
    return float(verdict.cost) if verdict.violation <= REFERENCE_VIOLATION else None


def check(
    name: str, recipe: Recipe, problem: Problem, plans: list[Plan], expected: str, compare: bool
) -> Check:
    """Judge plans for the ill-conditioned form of one problem, such as a cold and a warm one."""
    for plan in plans:
        outcome = f"{plan.status} after {plan.iterations}, violation {plan.violation:.1e}"
        if plan.status == "max_iterations":
            return Check(name, stall=outcome)
        if plan.status != expected or (expected == "optimal" and plan.violation > ACCURACY):
            return Check(name, outcome)
    if not compare or expected != "optimal" or (optimum := plain_optimum(plain := recipe.plain())) is None:
        return Check(name)
    faults = (_disagreement(recipe, problem, plain, plan, optimum) for plan in plans)
    return Check(name, next(filter(None, faults), ""), compared=True)


def _disagreement(recipe: Recipe, problem: Problem, plain: Problem, plan: Plan, optimum: float) -> str:
    """A steep penalty magnifies the rounding of its signal, so the plan is priced in the plain problem."""
    u, x = plan.u / recipe.input_unit, (plan.x - recipe.zero) / recipe.state_unit
    cost, violation, _ = judge(plain, u, x)
    offset = np.abs(recipe.zero / recipe.state_unit).max()
    floor = FLOOR + ROUNDING * offset * (problem.horizon + abs(optimum))
    if cost > optimum + ACCURACY * abs(optimum) + floor:
        return f"optimal at {cost:.9g} for {optimum:.9g}"
    if plan.bound / recipe.cost_scale > optimum + ACCURACY / 10 * abs(optimum) + floor:
        return f"bound {plan.bound / recipe.cost_scale:.9g} for {optimum:.9g}"
    exact = offset == 0 and violation == 0 and np.abs(recipe.x0).max() >= AT_REST
    return misreport(problem, plan) if exact else ""


def _check_one(name: str, family: str, recipe: Recipe, compare: bool) -> Check:
    problem = recipe.problem()
    unbounded = family == "price-and-soft-limit" and is_unbounded(recipe.plain())
    try:
        plan = solve(problem)
    except ValueError as error:
        if "unbounded" not in str(error):
            raise
        return Check(name, "" if unbounded else "refused as unbounded", compared=True)
    expected = "refused" if unbounded else "violated" if family == "infeasible" else "optimal"
    return check(name, recipe, problem, [plan], expected, compare)


def checks(family: str, seed: int, compare: bool = True) -> Iterator[Check]:
    """Check one problem, or every step of one closed loop, warm and cold."""
    recipe, name = ill_conditioned.recipe(family, seed), f"{family}, seed {seed}"
    if family not in ill_conditioned.LOOPS:
        yield _check_one(name, family, recipe, compare)
        return
    shrinking, warm = family == "out-of-horizon", None
    for step in range(recipe.horizon if shrinking else LOOP_STEPS):
        problem = recipe.problem()
        warm = solve(problem, warm_start=warm)
        yield check(f"{name}, step {step}", recipe, problem, [warm, solve(problem)], "optimal", compare)
        x = recipe.system.A @ recipe.x0 + recipe.system.B @ (warm.u[0] / recipe.input_unit)
        recipe = recipe._replace(x0=x, horizon=recipe.horizon - shrinking)


def family_checks(family: str, first: int, every: int) -> Iterator[Check]:
    """Check a family's problems from the seed `first` on, and compare every so many seeds with Clarabel."""
    for seed in count(first):
        yield from checks(family, seed, seed % every == 0)


def summary(found: dict[str, list[Check]]) -> str:
    """Return a table of all checks, and of each family that has a false claim or a stall."""
    everything = [check for group in found.values() for check in group]
    rows = [
        [family, f"{len(group):,}", *(f"{sum(bool(check[i]) for check in group):,}" for i in (1, 2, 3))]
        for family, group in (found | {"all": everything}).items()
        if family == "all" or any(check.false_claim or check.stall for check in group)
    ]
    return table(["Family", "Problems", "False claims", "Stalls", "Compared with Clarabel"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("families", nargs="*", metavar="FAMILY", help=", ".join(ill_conditioned.FAMILIES))
    parser.add_argument("--problems", type=int, default=2000, help="in each family")
    parser.add_argument("--first", type=int, default=10_000, help="the first seed")
    parser.add_argument("--every", type=int, default=1, help="compare only every Nth seed with Clarabel")
    parser.add_argument("--quick", action="store_const", const=60, dest="problems")
    parser.add_argument("--write", action="store_true")
    args = parser.parse_args()
    if unknown := set(args.families) - set(ill_conditioned.FAMILIES):
        parser.error(f"unknown: {', '.join(sorted(unknown))}")
    found = {
        family: list(islice(family_checks(family, args.first, args.every), args.problems))
        for family in args.families or ill_conditioned.FAMILIES
    }
    for each in chain(*found.values()):
        if each.false_claim or each.stall:
            print(f"{each.name}: {each.false_claim}{each.stall}")
    print(section := summary(found))
    if args.write:
        rewrite({"proofs": section})


if __name__ == "__main__":
    main()
