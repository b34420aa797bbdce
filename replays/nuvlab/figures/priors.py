"""The priors by themselves: their costs, and the estimates that they give. Every curve comes from `solve`."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Polygon

from nuvcontrol import Box, Gaussian, HalfSpace, Laplace, LinearSystem, Polyhedron, Problem, solve
from nuvcontrol.arrays import Floats
from nuvcontrol.modelling.priors import Prior

from ..plots.guides import corners
from ..plots.style import GREEN, GREY, INK, ORANGE

X = np.linspace(-3, 3, 121)
VARIANCES = (0.1, 0.25, 0.5, 1.0, 2.0)

# The paper writes all three sides as n y ≥ a, but the triangle that it draws needs the third to be y₂ ≤ 5.
TRIANGLE = np.array([[-2.0, -3.0, -13.0], [1.0, -2.0, -5.0], [0.0, 1.0, 5.0]])


def cost_at(prior: Prior, points: Floats) -> Floats:
    """Return the prior's cost at each point, as that of a plan for a plant that cannot leave it."""
    n = points[0].size
    still, idle = LinearSystem(np.eye(n), np.zeros(n)), Gaussian(0, 1)
    problems = (Problem(still, point, 1, inputs=[idle], states=[prior]) for point in points)
    return np.array([solve(problem, method="reweighted").cost for problem in problems])


def estimate(prior: Prior, means: Floats, variance: float) -> Floats:
    """Return the MAP estimate under the likelihood N(x; μ, s²) for each μ, as steps that share no state."""
    problem = Problem(LinearSystem(0, 1), 0, len(means), inputs=[prior], outputs=[Gaussian(means, variance)])
    return solve(problem, method="reweighted", max_iterations=2000).u[:, 0]


def _one_panel(title: str, across: str, up: str, height: float = 4.6) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(8.5, height))
    figure.suptitle(title)
    return figure, figure.add_subplot(xlabel=across, ylabel=up)


def laplace_cost() -> Figure:
    figure, axes = _one_panel("Laplace prior, a = 0, γ = 1", "x", "cost κ(x)")
    axes.plot(X, cost_at(Laplace(0, 1), X), lw=2.5, label="κ(x) = γ |x − a|")
    axes.set(xlim=(-3, 3), ylim=(-0.25, 3))
    axes.legend(loc="upper center")
    return figure


def box_cost() -> Figure:
    figure, axes = _one_panel("Box prior, a = −1, b = 1, γ = 1", "x", "cost κ(x)")
    axes.plot(X, cost_at(Box(-1, 1, 1), X), lw=2.5, zorder=3, label="κ(x) = γ (|x − a| + |x − b| − |b − a|)")
    for name, centre in ("a", -1), ("b", 1):
        axes.plot(X, cost_at(Laplace(centre, 1), X), "--", lw=1.5, label=f"γ |x − {name}|")
    axes.set(xlim=(-3, 3), ylim=(-0.25, 4))
    axes.legend(loc="upper center")
    return figure


def halfspace_cost() -> Figure:
    figure = Figure(figsize=(11, 4.6))
    figure.suptitle("Half-space priors, a = 0")
    sides = {
        "x ≥ a:  κ(x) = γ (|x − a| − (x − a))": (0, None),
        "x ≤ a:  κ(x) = γ (|x − a| + (x − a))": (None, 0),
    }
    for axes, (title, (lower, upper)) in zip(figure.subplots(1, 2), sides.items(), strict=True):
        for gamma in 1, 2, 50:
            costs = cost_at(HalfSpace(lower, upper, gamma), X)
            axes.plot(X, costs, lw=2.5, label=f"γ = {gamma}", zorder=3 + 1 / gamma)
        axes.set(title=title, xlabel="x", ylabel="cost κ(x)", xlim=(-3, 3), ylim=(-0.25, 5))
        axes.legend()
    return figure


def triangle_cost() -> Figure:
    figure, axes = _one_panel("Three half-space priors make a triangle, γ = 1", "y₁", "y₂", 4.9)
    across, up = np.linspace(-3, 7, 81), np.linspace(1, 7, 49)
    points = np.stack(np.meshgrid(across, up), axis=-1)
    costs = cost_at(Polyhedron(TRIANGLE[:, :2], TRIANGLE[:, 2], 1), points.reshape(-1, 2))
    shading = axes.contourf(
        across, up, costs.reshape(len(up), -1), levels=np.arange(10), cmap="Blues", extend="max"
    )
    figure.colorbar(shading, label="cost κ(y)", shrink=0.8)
    for a, b, c in TRIANGLE:
        axes.plot(across, (c - a * across) / b, "--", color=INK, lw=1)
    triangle = corners(TRIANGLE, points[0, 0], points[-1, -1])
    axes.add_patch(Polygon(triangle, facecolor=(ORANGE, 0.3), edgecolor=ORANGE, lw=2.5, zorder=3))
    axes.annotate("κ = 0", triangle.mean(axis=0), ha="center", size=14)
    axes.set(xlim=(-3, 7), ylim=(1, 7), aspect="equal")
    axes.grid(False)
    return figure


def box_estimate() -> Figure:
    return _estimates("Estimate under a box prior, a = −1, b = 1, γ = 1", Box(-1, 1, 1), 6)


def halfspace_estimate() -> Figure:
    return _estimates("Estimate under a half-space prior, a = 0, γ = 1", HalfSpace(lower=0, gamma=1), 5)


def _estimates(title: str, prior: Box, reach: float) -> Figure:
    figure, axes = _one_panel(title, "mean μ of the likelihood", "estimate of x", 5.8)
    means = np.linspace(-reach, reach, 240)
    axes.axhspan(
        float(prior.lower), min(float(prior.upper), reach), color=GREEN, alpha=0.1, lw=0, label="admissible"
    )
    axes.plot(means, means, ":", color=GREY, lw=1, label="no prior")
    for variance in VARIANCES:
        axes.plot(means, estimate(prior, means, variance), label=f"s² = {variance:g}")
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach))
    axes.set_title("The constraint holds while μ is within 2γs² of it", color=GREY)
    axes.legend(loc="upper left")
    return figure
