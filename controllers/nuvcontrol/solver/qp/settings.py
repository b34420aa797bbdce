"""The tuning constants of the convex methods. Distances, precisions and costs are in the problem's scales."""

from typing import NamedTuple


class InteriorPointSettings(NamedTuple):
    """Of `interior_point`, `starting_point`, `predictor_corrector` and `newton`."""

    accuracy: float = 1e-8  # the relative gap at which a run ends: a hundredth of what the certificate needs
    runs: int = 7  # at most
    relaxation_runs: int = 3  # a search solves many relaxations, and can do without any one
    escalation: float = 100.0  # of a further run's accuracy or first μ, and of each change of regularisation
    # The start:
    max_attraction: float = 100.0  # a bound further away attracts the first trajectory as if it were this far
    min_slack: float = 0.5  # besides the largest violation
    # The step:
    min_fraction: float = 0.99  # of the way to the boundary,
    max_fraction: float = 0.9999  # and up to this as μ falls faster
    short_predictor: float = 0.1  # after a shorter one, the unreliable second-order term is scaled down
    residual_share: float = 0.01  # of the gap that the slacks do not explain: a smaller μ jams the iterate
    # The regularisation:
    proximal: float = 1e-7  # × μ, on the inputs' steps, or the barrier pushes a free input ever further
    min_variance: float = 1e-12  # of a hinge's message, which bounds the Riccati recursion's cancellation
    variance_range: float = 1e6  # the factor by which that may be adapted
    lagging_gap: float = 10.0  # it falls if the gap is this many times the complementarity
    swamped: float = 0.01  # it rises if this share of the decrement is rounding, from the stiffest messages
    # Termination:
    zero_cost: float = 1e-16  # a smaller gap is zero, in the user's units or the cost's scale if that is less
    diverged: float = 1e6  # multipliers with Σ λ g this many times the cost point along a Farkas certificate
    progress: float = 0.8  # it has stalled if the error has not fallen by this factor
    patience: int = 8  # in so many iterations
    # A smoothed solution, which is a point on the central path:
    min_smoothed_cost: float = 1e-2  # is added to the cost, which may be zero
    near_path: float = 6.0  # the point is reached from gaps within this factor of the path's,
    full_step: float = 0.9  # by a step of this length


class ActiveSetSettings(NamedTuple):
    """Of `primal_active_set`."""

    iterations: int = 20  # take as long as the interior-point method, which takes over after them
    accuracy: float = 1e-7  # the relative duality gap at which to stop: a tenth of what the certificate needs
    near: float = 1e-3  # a guess this close to a bound starts in the working set, since bounds move a little
    tied: float = 1.5  # hinges that block within this factor of the first one's step are added with it
    short_step: float = 0.01  # after a shorter one, the multipliers say too little to drop a hinge
    full_steps: int = 3  # in a row, after which every hinge with a wrong multiplier is dropped
    precision: float = 1e10  # ρ. More would swamp the other messages to the state
    input_precision: float = 1e13  # ρ for a bound on an input, which swamps nothing
    proximal: float = 1e-7  # the precision that holds the inputs to the guess where nothing else does
    proximal_step: float = 1e3  # it falls by this factor while it keeps the gap open,
    min_proximal: float = 1e-12  # down to this


INTERIOR_POINT, ACTIVE_SET = InteriorPointSettings(), ActiveSetSettings()
