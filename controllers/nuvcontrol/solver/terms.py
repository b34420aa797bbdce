"""A problem's table of terms (see `table`), for the solvers that Python drives."""

from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..modelling import layout as L
from ..modelling.clauses import Ruled, UpdateRule
from ..modelling.problem import Problem
from ..modelling.structure import Structure
from .expansion import FIRST_TERM, INVALID, expand
from .table import FIELDS

NOTHING_SEEN = np.zeros(0)


class Terms(NamedTuple):
    """All the priors of one problem."""

    table: Floats  # (FIELDS, terms)
    rows: Floats  # (rows, stage width): the identity, [C D] (of each step, if it varies), the priors' own
    levels: Floats
    custom: tuple[tuple[UpdateRule, slice, int], ...]  # each prior, its columns of the table, its channels
    convex: bool  # there are only SQUARE, INTERVAL and LINEAR terms
    spans: tuple[slice, ...]  # the columns of each of `problem.priors`, in order of step, then of channel
    margin_price: float = 1.0  # of giving up a whole margin, if terms for margins follow those
    nonnegative: bool = False  # no plan costs less than zero, as there are no prices or custom priors

    @property
    def stated(self) -> int:
        """The number of terms before those of the margins."""
        return self.spans[-1].stop if self.spans else 0


def terms_of(problem: Problem) -> Terms:
    """Return a problem's terms. They are built once, and shared by its copies with another start."""
    terms = problem._derived.get("terms")
    if terms is None:
        structure = problem._structure
        memory = allocate_terms(structure.layout)
        if expand(structure.layout, problem._vector, NOTHING_SEEN, *memory) == INVALID:
            raise refusal(problem)
        terms = problem._derived["terms"] = read_terms(structure, *memory)
    return terms


def with_terms(problem: Problem, terms: Terms) -> Problem:
    """Return a problem that solvers see as having other terms. Its priors and prices stay as they are."""
    copy = problem._holding(problem._vector, problem.system, problem._previous_input_given)
    copy._derived["terms"] = terms
    return copy


def allocate_terms(layout: Ints) -> tuple[Floats, Floats, Floats, Ints]:
    """Return the memory that `expand` writes to: the terms, the rows, the levels and the counts."""
    sizes = layout[: L.HEADER].tolist()
    terms, rows = np.empty(FIELDS * sizes[L.TERMS]), np.empty((sizes[L.ROWS], sizes[L.STAGE_WIDTH]))
    counts = np.zeros(FIRST_TERM + sizes[L.PRIORS] + 1 + sizes[L.TERMS], np.int64)
    return terms, rows, np.empty(sizes[L.LEVEL_COUNT]), counts


def read_terms(structure: Structure, terms: Floats, rows: Floats, levels: Floats, counts: Ints) -> Terms:
    """Return views of what `expand` has written."""
    n_terms, n_rows, n_levels, convex, nonnegative, *starts = counts[
        : FIRST_TERM + len(structure.priors) + 1
    ].tolist()
    spans = tuple(map(slice, starts, starts[1:]))
    pairs: Any = () if convex else zip(structure.clauses, spans, strict=True)
    custom = tuple((clause.rule, span, clause.place.width) for clause, span in pairs if type(clause) is Ruled)
    table = terms[: FIELDS * n_terms].reshape(FIELDS, n_terms)
    return Terms(table, rows[:n_rows], levels[:n_levels], custom, bool(convex), spans, 1.0, bool(nonnegative))


def refusal(problem: Problem) -> ValueError:
    """Return the error for a problem whose numbers `expand` has refused. Its priors say what is wrong."""
    try:
        problem.clauses  # noqa: B018
    except ValueError as error:
        return error
    return ValueError("the plant's matrices must be finite")
