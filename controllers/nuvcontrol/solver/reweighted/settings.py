"""The tuning constants of the paper's method. A scalar's *size* is how far it typically moves."""

from typing import NamedTuple


class IRLSSettings(NamedTuple):
    """Of `solve`, `updates`, `optimality` and `custom_priors`. A γ is in a step's typical cost per size."""

    min_passes: int = 1_000  # the default limit is the larger of this
    pass_budget: int = 40_000  # and this over the horizon
    round_passes: int = 25  # between updates of γ, so that the effect of the last one can show
    hard_gamma: float = 3e-4  # at first: low, since a large γ slows the iteration
    soft_gamma: float = 10.0  # the same for a soft bound
    gamma_growth: float = 3.0
    violation_tolerance: float = 1e-8  # in sizes: a smaller violation does not raise γ,
    violation_decrease: float = 0.5  # nor does one that fell by this factor in the last round
    discrete_gamma: float = 200.0  # with levels γ is fixed,
    discrete_cost: float = 3000.0  # and the costs are scaled to compete with the pull of the binary priors
    min_distance: float = 1e-11  # in sizes, to a bound or level, so that no variance is zero
    cold_distance: float = 0.5  # the same for the first messages,
    warm_distance: float = 0.01  # and for those from a guess
    step_tolerance: float = 1e-9  # in sizes: the iteration has converged when no mean moves further,
    variance_tolerance: float = 1e-6  # and no variance grows by more than this share of itself
    reach: float = 10.0  # the multiple of the plan's range within which the duality gap holds
    custom_rounds: int = 100  # of solving and updating custom priors under `method="auto"`
    sparse_rounds: int = 20  # the same, if all are `Sparse`
    custom_tolerance: float = 1e-7  # their `step_tolerance`


class DecidingSettings(NamedTuple):
    """Of forward deciding. In its weights, an input's step from one level to the next costs about 1."""

    passes_per_step: int = 25  # to find a feasible plan from cold, for each step of the horizon,
    pass_budget: int = 5_000_000  # or this over the horizon if that is less
    patience: int = 100  # passes to find each cheaper one
    warm_passes: int = 300  # a warm start needs few of both, since the next step of the loop goes on from it
    warm_patience: int = 2
    restart_after: int = 10  # passes without a better trajectory
    box_weight: float = 1.5  # in the first attempt
    box_weight_range: float = 7.0  # the factor by which later attempts may differ
    temperature: float = 0.08  # of the noise in the decisions
    temperature_range: float = 3.0
    cost_weight: float = 1.5  # low at first, so that feasibility comes first
    cost_growth: float = 2.5
    warm_cost_growth: float = 100.0  # at most, after a feasible guess: a closed loop has few passes a step
    sides_drawn: float = 0.4  # the share of later attempts that draw each obstacle's side, not leave it open
    look_back: int = 60  # steps planned anew before the first violation,
    look_back_growth: float = 0.3  # and the share more with each attempt
    level_variance: float = 0.75  # V in the binary rule, in squared gaps between levels
    shift_variance: float = 0.15  # V for a shift, in squared sizes of its box
    level_weight: float = 0.4  # of the newest decision in a running mean
    shift_weight: float = 0.3
    min_distance: float = 2.0  # in sizes. A coarse input cannot ride a bound, so no box may collapse onto one


IRLS, DECIDING = IRLSSettings(), DecidingSettings()
