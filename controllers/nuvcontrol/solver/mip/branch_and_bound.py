"""Branch and bound over disjunctions, one node at a time.

A *node* is a table of terms in which some disjunctions are decided. The optimum of its relaxation is a lower
bound on all its plans. The node is pruned if that reaches the incumbent's cost. Otherwise the disjunction
that the optimum violates most is split, into children that together hold all the node's plans. So

    the least bound of the open and the closed nodes  ≤  the optimum  ≤  the incumbent's cost.

The search is depth-first until there is an incumbent, with a *diving heuristic*: first come children that
decide many levels or either-or constraints at once. After that, each dive starts from the open node of least
bound.

Reference: Land and Doig, An automatic method of solving discrete programming problems, Econometrica 28, 1960.
"""

import heapq
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from ...arrays import Floats, Ints
from ..data import ProblemData
from ..qp.interior_point import VALUE, Solution
from ..qp.predictor_corrector import CONVERGED
from ..table import EITHER, FACE, INTERVAL, KIND, LAST_FACE, LEVELS, PENALTY, ROW, SHIFT, STEP, A, B
from .disjunctions import nearest, round_disjunctions

MIN_DEPTH = 1e-6  # of a value between two options: less is rounding, and the disjunction holds
ONE_BY_ONE = 150  # with more undecided levels than this, a dive would take too long, and rounds in batches
BATCHES = 400  # a batch has this fraction of the number of terms


@dataclass(order=True)
class OpenNode:
    """A node that has been solved, and has children that have not."""

    bound: float
    children: Iterator[Floats] = field(compare=False)


class BranchAndBound:
    """The tree over the disjunctions in the mask `branch_on`.

    `relax` solves a node's relaxation, and `root` is that of the problem itself.
    """

    def __init__(
        self, data: ProblemData, branch_on: np.ndarray, root: Solution, relax: Callable[[Floats], Solution]
    ) -> None:
        self.data, self.branch_on, self.root, self.relax = data, branch_on, root, relax
        self.dive = [OpenNode(root.bound, iter([data.table]))]  # a stack, each node above its parent
        self.heap: list[OpenNode] = []  # the other open nodes
        self.closed_bound = np.inf  # the least of the nodes that were not split

    @property
    def finished(self) -> bool:
        return not (self.dive or self.heap)

    @property
    def bound(self) -> float:
        """What every plan costs at least."""
        return min([self.closed_bound, *(node.bound for node in self.dive[:1] + self.heap[:1])])

    def visit(self, cutoff: float) -> Floats | None:
        """Solve the next node that may hold a plan cheaper than `cutoff`.

        If its solution satisfies every disjunction, return the terms' values in it.
        """
        table, parent_bound = self._next_child(cutoff)
        if table is None:
            return None
        solution = self.root if table is self.data.table else self.relax(table)
        bound, values = max(solution.bound, parent_bound), solution.details[VALUE]
        promising = solution.exit_flag == CONVERGED and bound < cutoff
        if promising:
            depth = round_disjunctions(table, self.data.levels, values)[1] * self.branch_on
            if depth.max(initial=0.0) >= MIN_DEPTH:
                kind, diving = table[KIND, depth.argmax()], cutoff == np.inf
                if kind == LEVELS:
                    children = _split_levels(table, self.data.levels, values, depth, diving)
                elif kind == EITHER:
                    children = _split_either(table, values, depth, diving)
                else:
                    children = _split_obstacle(table, values, depth)
                self.dive.append(OpenNode(bound, children))
                return None
        self.closed_bound = min(self.closed_bound, bound)
        while self.dive and cutoff < np.inf:
            heapq.heappush(self.heap, self.dive.pop())
        return values if promising else None

    def _next_child(self, cutoff: float) -> tuple[Floats | None, float]:
        while not self.finished:
            if not self.dive:
                self.dive.append(heapq.heappop(self.heap))
            parent = self.dive[-1]
            if parent.bound >= cutoff:
                self.closed_bound = min(self.closed_bound, parent.bound)
            elif (child := next(parent.children, None)) is not None:
                return child, parent.bound
            self.dive.pop()
        return None, np.inf


def _split_levels(
    table: Floats, levels: Floats, values: Floats, depth: Floats, diving: bool
) -> Iterator[Floats]:
    """Yield the children with the levels below a term's value and with those above it, the nearer first."""
    t, undecided = int(depth.argmax()), np.flatnonzero(table[KIND] == LEVELS)
    rounded = nearest(table, levels, values)
    if diving:  # in order of time, so that later steps can make up for each rounding
        by_step = undecided[np.argsort(table[STEP, undecided], kind="stable")]
        t = by_step[(depth[by_step] > depth[t] / 1e3).argmax()]
        if len(undecided) > ONE_BY_ONE:
            child, batch = table.copy(), by_step[: max(2, len(values) // BATCHES)]
            child[:, batch] = rounded[:, batch]
            yield child
    first, count = int(table[A, t]), int(table[B, t])
    below = np.searchsorted(levels[first : first + count], values[t])
    halves = [(first, below), (first + below, count - below)]
    for half in halves if rounded[A, t] < values[t] else reversed(halves):
        child = table.copy()
        child[A, t], child[B, t] = half
        yield child


def _split_either(table: Floats, values: Floats, depth: Floats, diving: bool) -> Iterator[Floats]:
    """Yield a child for each interval of an either-or constraint, the nearer first.

    A dive first decides all the steps whose gaps join that of the deepest into one obstacle.
    """
    t = int(depth.argmax())
    terms = np.flatnonzero((table[KIND] == EITHER) & (table[ROW] == table[ROW, t]))
    below, above, width = table[B, terms], table[A, terms] + table[SHIFT, terms], table[B, t] - table[A, t]
    gaps_overlap = (below[1:] < above[:-1] + width) & (below[:-1] < above[1:] + width)
    obstacle, alone = _run_around(table, terms, t, gaps_overlap), np.array([t])
    upper_is_nearer = 2 * values[t] > table[A, t] + table[B, t] + table[SHIFT, t]
    for group in [obstacle, alone] if diving and len(obstacle) > 1 else [alone]:
        for upper in upper_is_nearer, not upper_is_nearer:
            child = table.copy()
            child[A : B + 1, group] += upper * table[SHIFT, group]
            child[KIND, group], child[SHIFT, group] = INTERVAL, 0.0
            yield child


def _split_obstacle(table: Floats, values: Floats, depth: Floats) -> Iterator[Floats]:
    """Yield a child for each face, at the middle one of the steps at which the solution crosses an obstacle.

    The face that the whole crossing is nearest to comes first: a flank, not the front.
    """
    t, last_faces = int(depth.argmax()), np.flatnonzero(table[KIND] == LAST_FACE)
    inside = np.flatnonzero((depth >= MIN_DEPTH) & (table[KIND] >= FACE))
    sizes = last_faces[last_faces.searchsorted(inside)] - inside + 1
    crossing = _run_around(table, inside, t, np.diff(sizes) == 0)
    faces = crossing[:, None] + np.arange(sizes[inside == t].item())  # (steps, faces)
    order, middle = (table[A, faces] - values[faces]).max(axis=0).argsort(), faces[len(faces) // 2]
    for face in middle[order]:
        child = table.copy()
        child[KIND, middle], child[PENALTY, middle] = INTERVAL, 0.0
        child[PENALTY, face] = table[PENALTY, face]
        yield child


def _run_around(table: Floats, terms: Ints, t: int, joined: np.ndarray) -> Ints:
    """Return the terms round t that follow step after step, and that are each `joined` to the next."""
    runs = np.cumsum(np.append(True, ~joined | (np.diff(table[STEP, terms]) != 1)))
    return terms[runs == runs[terms == t]]
