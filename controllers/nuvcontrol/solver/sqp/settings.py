"""The tuning constants for nonlinear plants. A *size* is how far a variable moves in the problem."""

from math import inf
from typing import NamedTuple


class IterationSettings(NamedTuple):
    """Of one SQP run: `iteration` and `finite_differences`."""

    closing_iterations: int = 6  # beyond those of the `Tolerances`, which only close the defects
    most_work: int = 25_000  # calls of f and h, after which a run that has had its patience starts closing
    patience: int = 8  # iterations
    gauss_newton_gain: float = 0.2  # of the cost: while steps win this much, the curvature is left out
    most_copies: tuple[int, int] = 250, 21  # for second differences, if f takes batches and if it does not
    # Line search.
    memory: int = 3  # iterates whose merit a trial is compared with
    trials: int = 4  # beyond them, more damping gives a better direction
    backtrack: float = 3.0  # each trial is this much shorter
    largest_defect: float = 0.5  # in sizes. A multiplier may be zero, so the merit would not limit them
    longest: float = 3.0  # a longer step, in sizes, closes less of the defects,
    least_closed: float = 0.005  # down to this share
    augmentation: float = 0.1  # σ of the merit function. At 1 or more, it would refuse most full steps
    # Damping, in the cost of a step for a move by one size.
    least_damping: float = 1e-8  # keeps inputs that cost nothing determined
    first_damping: float = 1e-2  # after a poor step, and under linear prices, which have no curvature
    closing_damping: float = 1e4  # so much that a step is the shortest one that closes the defects
    open_defect: float = 0.05  # with defects of this size,
    open_damping: float = 10.0  # more damping than this only inflates the multipliers
    damping_factor: float = 3.0  # by which it falls after a good step, and rises after a poor one
    good: float = 0.5  # such steps deliver more than this share of the predicted decrease,
    poor: float = 0.1  # and less than this
    # Far from a solution, a subproblem may leave a gap of this share of what the last step promised,
    inexactness: float = 0.03
    first_gain: float = 0.03  # which at first is taken to be this share of the cost
    # Subproblems. A penalty is the whole cost for a violation by one size.
    penalties: tuple[float, ...] = 1e2, 1e5, 1e8  # each is tried only if the one before leaves a violation
    distances: tuple[float, ...] = 1e-3, 0.02, 0.3  # in sizes, at which one starts: least, warm and most
    # Finite differences, in sizes.
    first_order: float = 1e-6  # δ. Above the square root of rounding, since sizes are only estimates
    second_order: float = 1e-3  # the same for second differences
    widening: float = 300.0  # of δ, after each failure of the line search,
    secant: float = 2e-2  # up to this, which reaches across a jump
    jump: float = 1e3  # a slope this steep is taken for a jump until another difference confirms it
    single_precision: tuple[float, float] = 3e-2, 6e-2  # both δ, for a function that rounds so coarsely
    noise: float = 30.0  # times a function's rounding: the least that a tolerance may be


class TracingSettings(NamedTuple):
    """Of when functions are traced and checked."""

    patience: int = 60  # calls of f, after which the new system of a running loop is taken to stay
    beside: int = 8  # points of a check that are not on the plan


class SubproblemSettings(NamedTuple):
    """Of `subproblem`."""

    near: float = 0.2  # in sizes: if the solution is expected this close, the active-set method goes first,
    active_iterations: int = 6  # for at most so many
    on_bound: float = 1e-5  # in sizes: a bound this close is first taken to bind
    active_compliance: float = 1e-8  # of such a bound, in the problem's scales
    residual: float = 1e-9  # in sizes, that it may be missed by
    max_iterations: int = 50  # 4 to 15 are usual
    warm_iterations: int = 20  # after which a warm start is taken to have jammed
    regularisation: float = 10.0  # times the least variance of a bound. Less would swamp the recursion
    first_damping: float = 1e-3  # of the inertia correction
    damping_growth: float = 2.5  # in each of its rounds
    curvature_kept: float = 0.6  # by each. Damping alone makes the steps far from an optimum too short


class MultistartSettings(NamedTuple):
    """Of the starts (`multistart`, `sampling`), and of when a closed loop tries them (`warm_start`)."""

    drawn: int = 96  # input sequences that are simulated, at an effort of 1
    kept: int = 2  # of which SQP starts from so many
    alike: float = 0.7  # the correlation above which two sequences probably lead to one optimum
    most_swings: float = 2.5  # to and fro, within a horizon
    look_ahead: int = 12  # steps in which a size is read off. In more, an unstable plant would run away
    matters: float = 0.5  # an unbounded input's size changes the cost or the violation by this share
    loose: float = 30.0  # bounds give no size if they are this much wider,
    blind: float = 3.0  # which is suspected if the best wave costs this many times more than rest
    beam_width: int = 1000  # of the search for further starts, at an effort of 1
    depths: tuple[float, float, int] = 0.24, 0.46, 6  # in horizons, and how many. Deeper, its grid misleads
    overrun: float = 2.0  # times the work of the first start, after which one of these is given up
    margin: float = 1.0  # in sizes, by which bounds are tightened for a start,
    most_margin: float = 0.25  # but at most this share of the room between them
    tightened_iterations: int = 4  # under those bounds. The plan need only get clear of the true ones
    worthwhile: float = 1e-3  # of the cost: what a start must save to replace another, or plans flicker
    # The work that goes to multistart, over that of the steps.
    parts: int = 3  # of a routine one. Each tries one start, in a step of its own
    overheads: tuple[float, float] = 8.0, 80.0  # the work of a step and of a part, beyond what is counted
    first_share: float = 0.25
    most_share: float = 2.0  # after it has found a better optimum
    decay: float = 0.89  # each time a part finds none, the share falls by this factor,
    least_share: float = 0.125  # down to this
    with_choices: float = 0.2  # of those shares, with levels or obstacles, which are searched anyway
    usual_steps: float = 12.0  # whose work a start may take in one step,
    oldest: int = 4  # and the further steps in which it goes on
    # Surprises, which bring it on at once.
    push: float = 0.2  # in sizes: a state this far from where it was planned
    large_increase: float = 3.0  # a cost that has risen by this share in one step
    cost_increase: float = 0.2  # such a rise has the discrete choices made anew,
    drift: float = 0.05  # and this one, at once or by degrees, brings on one start
    jitter: float = 1e-4  # of a `Price`'s sensitivity: a smaller rise is noise about a goal


class RoundingSettings(NamedTuple):
    """Of the discrete choices: `choices` and `beam_search`. Numbers of trials are for an effort of 1."""

    rounds: int = 6  # of choosing on a linearisation. A closed loop makes one in a step
    search_iterations: int = 160  # of such a search, in a step of a loop: some 15 nodes of branch and bound
    same_start: float = 0.1  # in sizes: trajectories this close have much the same linearisation
    intervals: tuple[float, float] = 0.2, 0.4  # in horizons, between searches: of levels, and of others
    wide_beam: int = 120_000  # evaluations of f in a search from cold,
    narrow_beam: int = 3_000  # and in a closed loop (more on a long horizon, or it would be too narrow),
    point_by_point: int = 10  # or this many times fewer if f takes no batches
    # The grids of `mip.pruning`, finest first, in beam widths.
    places: tuple[float, ...] = 0.25, 0.5, 1.0  # that each and the finer ones fill
    occupied: tuple[float, ...] = inf, 1.1, 0.5  # the cells that each aims at
    sparseness: float = 1.5  # nodes fill only part of their box, so a grid starts this much finer
    most_options: int = 128  # inputs that expand a node. Of more, those near the incumbent's and a sample
    grid: tuple[int, int] = 5, 3  # values of a continuous input, if there is one and if there are several
    polished: int = 8  # sequences of levels, the best of a wide beam, that SQP gets
    enumerated: int = 256  # sequences of levels that are all tried, if there are no more
    neighbours: int = 40  # that the local search tries


ITERATION, SUBPROBLEM, TRACING = IterationSettings(), SubproblemSettings(), TracingSettings()
MULTISTART, ROUNDING = MultistartSettings(), RoundingSettings()
