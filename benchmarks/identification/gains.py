"""Do the standard errors of `identify`'s steady-state gains cover the true gains?

    python -m benchmarks.identification.gains [--quick] [--write]

A quick run has a tenth of the plants.
"""

import sys
import warnings

import numpy as np

from nuvcontrol import identify

from .. import report
from ..problems.logs import coloured, modal_plant, response, steps

PAGE = report.DOCS / "results" / "identification.md"
PLANTS = 100


def scores(seed: int) -> np.ndarray:
    """Return how many standard errors each gain of one made-up plant is from the truth."""
    rng = np.random.default_rng(seed)
    n, m, rows = rng.integers(1, 4), rng.integers(1, 3), rng.choice([200, 400])
    A, B, C = plant = modal_plant(rng, n, m, 1, rng.integers(n // 2 + 1), (0.1, 0.7))
    u = steps(rng, rows + 100, m, rng.choice([5, 20]))
    y = response(plant, u, rng.integers(0, 6, m))[100:]
    y += y.std() * rng.uniform(0.02, 0.3) * coloured(rng, y.shape, rng.uniform(0.5, 0.97))
    with warnings.catch_warnings(action="ignore"):
        model = identify(u[100:], y)
    return (abs(model.gains - C @ np.linalg.solve(np.eye(n) - A, B)) / model.gain_errors)[0]


if __name__ == "__main__":
    plants = PLANTS // 10 if "--quick" in sys.argv else PLANTS
    found = np.concatenate([scores(10_000 + seed) for seed in range(plants)])
    table = report.table(
        ["Within", "One error", "Two", "Three", "The worst"],
        [
            [f"{len(found)} gains", *(f"{np.mean(found < k):.0%}" for k in (1, 2, 3)), f"{found.max():.1f}"],
            ["A normal distribution", "68%", "95%", "99.7%", ""],
        ],
    )
    print(table)
    if "--write" in sys.argv:
        report.rewrite({"coverage": table}, PAGE)
