"""The exported C: a cart-pole's step beside TinyMPC's and CVXPYgen's code, and loops in single precision.

python -m benchmarks.speed.embedded [--cases FOLDER] [--quick] [--write]

It needs gcc, g++, and the tools for a Cortex-M4F that `baselines/chips.py` names, with its C++ library.
"""

import argparse
import itertools
import subprocess
import tempfile
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from nuvcontrol import MPC, Box, Problem
from nuvcontrol.arrays import Floats

from ..baselines import chips, generators
from ..baselines.drivers import silenced
from ..baselines.exported import Exported
from ..problems.closed_loops import Loop, classics, read_cases
from ..report import duration, factor, rewrite, table

ACCURACY = 1e-3  # of a closed loop's cost
HORIZON, ROUNDS = 50, 20

# The closed loop. It returns the ticks of a clock that the steps took, and leaves its cost.
LOOP = """
#include "loop.h"
void control(const double *x, double *u);
unsigned long CLOCK(void);
double cost;
long run(void) {
    double x[4] = START, next[4], u;
    unsigned long ticks = 0;
    cost = 0;
    for (int k = 0; k < STEPS; k++) {
        const unsigned long before = CLOCK();
        control(x, &u);
        ticks += CLOCK() - before;
        u = u > LIMIT ? LIMIT : u < -LIMIT ? -LIMIT : u;
        cost += R * u * u;
        for (int i = 0; i < 4; i++) {
            next[i] = B[i] * u;
            for (int j = 0; j < 4; j++) next[i] += A[4 * i + j] * x[j];
            cost += Q[i] * next[i] * next[i];
        }
        for (int i = 0; i < 4; i++) x[i] = next[i] + KICKS[4 * k + i];
    }
    return ticks / STEPS;
}
"""
HOST = """
#include <stdio.h>
#include <time.h>
long run(void);
extern double cost;
unsigned long nanoseconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1000000000UL + now.tv_nsec;
}
int main(void) { long ticks = run(); printf("\\n%ld %.17g", ticks, cost); }
"""


def cart_pole() -> Loop:
    """That of the other benchmarks, over more steps, and with bounds on its input alone."""
    loop = next(each for each in classics() if each.name == "cart-pole")
    stated, (stage, terminal, _) = loop.problem, loop.problem.states
    states, inputs = [stage.replace(at=range(HORIZON - 1)), terminal], [stated.inputs[0], Box(-2, 2)]
    return loop._replace(problem=Problem(stated.system, stated.x0, HORIZON, inputs=inputs, states=states))


def run_loop(loop: Loop, step: Callable[[Floats, Any], Floats]) -> tuple[float, float]:
    """Return what the steps cost, and their largest violation over the size of what is bounded."""
    problem, x, u, cost, violation = loop.problem, loop.problem.x0, loop.problem.previous_input, 0.0, 0.0
    for k in range(loop.steps):
        target = loop.target(k) if loop.tracked else None
        changes = {loop.tracked: {"target": target}} if loop.tracked else None
        now = problem.replace(x0=x, previous_input=u, parameters=changes).window(0, 1)
        u = step(x, target)
        price, x = now.price(u[None]), loop.after(k, x, u)
        cost, violation = cost + price.cost, max(violation, price.violation)
    limits = [abs(np.append(each.lower, each.upper)) for each in problem.priors if isinstance(each, Box)]
    return cost, violation / min((z for each in limits for z in each if 0 < z < np.inf), default=1.0)


def by_python(loop: Loop) -> tuple[float, float]:
    mpc = MPC(loop.problem)
    return run_loop(
        loop, lambda x, target: (loop.tracked and mpc.update(loop.tracked, target=target)) or mpc.step(x)
    )


class Contest:
    """Builds and runs the cart-pole's loop around some generated code."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.loop = folder, cart_pole()
        problem, self.optimum = self.loop.problem, by_python(self.loop)[0]

        def listed(values: Any) -> str:
            return f"{{{', '.join(map(repr, np.ravel(values).tolist()))}}}"

        arrays = {"A": problem.system.A, "B": problem.system.B, "KICKS": self.loop.kicks}
        arrays["Q"] = problem.states[0].weight.diagonal()
        lines = [f"static const double {name}[] = {listed(values)};" for name, values in arrays.items()]
        macros = {"START": listed(problem.x0), "STEPS": self.loop.steps, "R": problem.inputs[0].weight.item()}
        lines += [
            f"#define {name} {value}" for name, value in (macros | {"LIMIT": problem.inputs[1].upper}).items()
        ]
        for name, text in {"loop.h": "\n".join(lines), "loop.c": LOOP, "host.c": HOST}.items():
            (folder / name).write_text(text)

    def objects(self, compiler: Iterable[str], sources: list[Path], flags: list[str]) -> list[Path]:
        subprocess.run([*compiler, "-O3", *flags, "-c", *sources], cwd=self.folder, check=True)
        return [self.folder / f"{source.stem}.o" for source in sources]

    def on_host(self, objects: list[Path], rounds: int) -> tuple[float, float]:
        """Return the least mean time of a step, and the error of the cost."""
        link = "gcc", "-O2", "-DCLOCK=nanoseconds", "loop.c", "host.c", *objects, "-lstdc++", "-lm"
        subprocess.run(link, cwd=self.folder, check=True)
        runs = [subprocess.check_output(self.folder / "a.out").split()[-2:] for _ in range(rounds)]
        return min(float(ticks) for ticks, _ in runs) / 1e9, abs(float(runs[0][1]) / self.optimum - 1)

    def measure(self, build: generators.Build, rounds: int) -> tuple[float, float, int, int]:
        """Return those, a step's instructions on the chip, and its flash beyond an empty controller's."""
        seconds, error = self.on_host(self.objects(["gcc"], *build), rounds)
        empty = self.folder / "empty.c"
        empty.write_text("void control(const double *x, double *u) { *u = *x; }")
        loop, libraries = ("-DCLOCK=instructions", self.folder / "loop.c"), ["-lstdc++"]
        objects = self.objects([chips.CORTEX_TOOLS[0], *chips.CORTEX], *build)
        program, bare = (
            chips.on_cortex_m4(self.folder, *loop, *each) for each in (objects + libraries, [empty])
        )
        return seconds, error, program.result, program.flash - bare.flash

    def best_tinympc(self) -> tuple[str, generators.Build]:
        """Choose by its Python interface, which runs the same iterations."""
        trials = []
        for name, solver in generators.tinympc_solvers(self.loop.problem):
            iterations: list[int] = []

            def step(x: Floats, _: Any, solver: Any = solver, iterations: list[int] = iterations) -> Floats:
                solver.set_x0(x.copy())
                u = solver.solve()["controls"]
                iterations.append(solver._solver.solution.iter)
                return np.clip(u, -2, 2)

            with silenced():
                error = abs(run_loop(self.loop, step)[0] / self.optimum - 1)
            trials.append((max(np.nan_to_num(error, nan=np.inf), ACCURACY), sum(iterations), name))
        name = min(trials)[2]
        return name, generators.tinympc(
            dict(generators.tinympc_solvers(self.loop.problem))[name], self.folder / "tiny"
        )

    def best_cvxpygen(self) -> tuple[str, generators.Build]:
        (*library, control), flags = generators.cvxpygen(self.loop.problem, self.folder / "cvxpygen")
        objects, trials = self.objects(["gcc"], library, flags), []
        for tolerance, every in itertools.product((1e-1, 1e-2, 1e-3, 1e-4, 1e-5), (1, 5, 25)):
            own = [*flags, f"-DTOLERANCE={tolerance}", f"-DCHECK_EVERY={every}"]
            seconds, error = self.on_host(objects + self.objects(["gcc"], [control], own), 2)
            trials.append((max(error, ACCURACY), seconds, f"tolerance {tolerance:g}", own))
        return min(trials)[2], ([*library, control], min(trials)[3])


def embedded_steps(rounds: int) -> str:
    with tempfile.TemporaryDirectory() as folder:
        contest = Contest(Path(folder))
        builds = {"nuvgym": generators.ours(contest.loop.problem, Path(folder, "ours"))}
        for peer, (settings, build) in {
            "TinyMPC": contest.best_tinympc(),
            "CVXPYgen": contest.best_cvxpygen(),
        }.items():
            builds[f"{peer} ({settings})"] = build
        results = {name: contest.measure(build, rounds) for name, build in builds.items()}
    our_time, _, our_count, _ = results["nuvgym"]
    rows = [
        [
            name,
            f"{error:.0e}",
            f"{duration(seconds)} ({factor(seconds / our_time)})",
            f"{count:,} ({factor(count / our_count)})",
            f"{flash / 1e3:.0f} kB",
        ]
        for name, (seconds, error, count, flash) in results.items()
    ]
    return table(["Code", "Error of the cost", "Mean step", "Instructions on the chip", "Flash"], rows)


def single_precision(loops: list[Loop]) -> str:
    errors, violations, warned, passed = [], [], 0, 0
    for loop in loops:
        if loop.tracked:  # a tunable has the shape of the value that it replaces
            problem = loop.problem.replace(parameters={loop.tracked: {"target": loop.target(0)}})
            loop = loop._replace(
                problem=problem, tracked=problem.priors[loop.problem.priors.index(loop.tracked)]
            )
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            tunable = {"target": (loop.tracked, "target")} if loop.tracked else {}
            code = Exported(MPC(loop.problem), Path(folder), tunable=tunable)

        def step(x: Floats, target: Any, code: Exported = code) -> Floats:
            if target is not None:
                code.tunables["target"][:] = target
            return code.step(x)

        passed, warned = passed + (code.selftest() == 0), warned + len(caught)
        cost, violation = run_loop(loop, step)
        errors.append(abs(cost / by_python(loop)[0] - 1))
        violations.append(violation)
    good = np.count_nonzero((np.array(errors) <= ACCURACY) & (np.array(violations) <= 1e-4))
    header = [
        "Loops",
        "Within 0.1% and 10⁻⁴",
        "Largest error of the cost",
        "Violation",
        "Self-tests passed",
        "Warned",
    ]
    return table(header, [[len(loops), good, f"{max(errors):.0e}", f"{max(violations):.0e}", passed, warned]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--cases", type=Path, metavar="FOLDER", help="more closed loops, as for mpc_step")
    parser.add_argument("--quick", action="store_true", help="fewer rounds")
    parser.add_argument("--write", action="store_true")
    args = parser.parse_args()
    sections = {"embedded_steps": embedded_steps(2 if args.quick else ROUNDS)}
    precision = single_precision([*(read_cases(args.cases) if args.cases else classics())])
    print(sections["embedded_steps"], precision, sep="\n\n")
    if args.write:
        rewrite(sections | ({"single_precision": precision} if args.cases else {}))


if __name__ == "__main__":
    main()
