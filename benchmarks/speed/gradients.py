"""A batch of solves with their gradient, beside other differentiable solvers, and how that grows.

python -m benchmarks.speed.gradients [layers] [scaling] [--quick] [--write]
"""

import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from nuvcontrol.peers import Peer

from ..baselines import layers as L
from ..report import DOCS, duration, factor, run_parts, table

ROWS, HORIZON = 128, 20
BUDGET = 1.0  # seconds for which a layer is run again


class Run(NamedTuple):
    forward: float
    backward: float
    u: np.ndarray
    gradient: np.ndarray  # a row for each problem


def run(layer: L.Layer, values: list[torch.Tensor]) -> Run:
    """Return the least wall times. The loss is the sum of the first inputs. A quick layer is warmed up."""
    times: list[tuple[float, float]] = []
    while np.sum(times[1:]) < BUDGET and np.sum(times[:1]) < 10 * BUDGET:
        start = time.perf_counter()
        u = layer(*values)
        middle = time.perf_counter()
        gradients = torch.autograd.grad(u[:, 0].sum(), values)
        times.append((middle - start, time.perf_counter() - middle))
    gradient = torch.cat([each.flatten(1) for each in gradients], dim=1)
    return Run(*np.min(times, axis=0), u.detach().numpy(), gradient.numpy())


def by_piqp(values: list[torch.Tensor], tolerance: float, variant: str) -> tuple[float, np.ndarray]:
    """Return the time of PIQP's solves alone, without their set-up, and the inputs."""
    seconds, inputs = 0.0, []
    for row in zip(*(each.detach().numpy() for each in values), strict=True):
        peer = Peer("piqp", tolerance, variant=variant)
        inputs.append(peer.solve(L.problem_of(HORIZON, *row)).u)
        start = time.perf_counter()
        peer._backend.solver.solve()  # type: ignore[union-attr]
        seconds += time.perf_counter() - start
    return seconds, np.array(inputs)


def layers(first: int, share: float) -> str:
    rows = round(ROWS * share)
    values = L.regulators(rows, first)
    exact = run(L.on_active_set(HORIZON, by_piqp(values, 1e-10, "ldlt")[1]), values)
    known = np.isfinite(exact.u).all(axis=(1, 2))

    def errors(found: np.ndarray, expected: np.ndarray) -> str:
        gaps = abs(found - expected).reshape(rows, -1).max(axis=1)[known]
        gaps /= np.maximum(abs(expected).reshape(rows, -1).max(axis=1)[known], 1)
        return f"{np.median(gaps):.0e} / {gaps.max():.0e}"

    contestants: dict[str, dict[str, Any]] = {
        "`MPCLayer`": {"": lambda: L.ours(HORIZON)},
        "the same on one thread": {"": lambda: L.ours(HORIZON, 1)},
        "Moreau": {
            each: lambda each=each: L.moreau_layer(HORIZON, rows, each)
            for each in ("qdldl", "faer", "active_set")
        },
        "cvxpylayers": {
            each: lambda each=each: L.cvxpy_layer(HORIZON, each) for each in ("Clarabel", "ECOS")
        },
        "mpc.pytorch": {"": lambda: L.pytorch_mpc(HORIZON)},
    }
    cells, totals = [], []
    for name, variants in contestants.items():
        runs = {}
        for variant, make in variants.items():
            try:
                runs[variant] = run(make(), values)
            except Exception as error:  # a peer that fails with one setting is tried with the next
                warnings.warn(f"{name} ({variant}) failed: {error}", stacklevel=1)
        variant = min(runs, key=lambda each: sum(runs[each][:2]))
        best = runs[variant]
        totals.append(best.forward + best.backward)
        times = duration(best.forward), duration(best.backward), factor(totals[-1] / totals[0])
        accuracy = errors(best.u, exact.u), errors(best.gradient, exact.gradient)
        cells.append([f"{name} ({variant})" if variant else name, *times, *accuracy])
    piqp = {variant: by_piqp(values, 1e-6, variant) for variant in Peer.variants("piqp")}
    variant = min(piqp, key=lambda each: piqp[each][0])
    seconds, u = piqp[variant]
    ratio = f"{factor(seconds / totals[1])} one thread's"
    cells.append([f"PIQP ({variant}), no gradient", duration(seconds), "", ratio, errors(u, exact.u), ""])
    header = ["Layer", "Forward", "Backward", "Both, over ours", "Error of u", "Of the gradient"]
    return f"{table(header, cells)}\n\nThe reference solved {known.sum()} of the {rows} problems."


def _peak_memory() -> int:
    """Return this process's, in bytes, on Linux. `getrusage` would count that of its parent too."""
    return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])


def _cost_of(rows: int, horizon: int, seed: int) -> tuple[float, float, float]:
    """Return the times of the two passes, and the rise of this process's peak memory in bytes."""
    run(L.ours(2, 1), L.regulators(2, seed))
    values, before = L.regulators(rows, seed), _peak_memory()
    with torch.no_grad():  # over a long horizon, bounded inputs could not hold an unstable plant
        values[1] /= torch.linalg.eigvals(values[1]).abs().amax(dim=1)[:, None, None]
    timed = run(L.ours(horizon, 1), values)
    return timed.forward, timed.backward, _peak_memory() - before


def scaling(first: int, share: float) -> str:
    cells, rows = [], round(ROWS * share)
    for size in (rows, HORIZON), (10 * rows, HORIZON), (rows, 10 * HORIZON):
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            forward, backward, memory = process.submit(_cost_of, *size, first).result()
        cells.append(
            [f"{size[0]:,}", size[1], duration(forward), duration(backward), f"{memory / 1e6:.0f} MB"]
        )
    return table(["Rows", "Horizon", "Forward", "Backward", "Peak memory"], cells)


if __name__ == "__main__":
    run_parts(__doc__, [layers, scaling], DOCS / "results/gradients.md")
