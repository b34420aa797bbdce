"""Shortlist the terms for one regression, where the library is too large to be evaluated.

A candidate c is a parent times a factor. Added to a least-squares fit with the orthonormal terms Q and the
residual r, it lowers the sum of squares by (c·r)² / (|c|² − |Q c|²). For all parents and all factors each of
these sums is one matrix product, so no candidate is ever stored.
"""

from collections.abc import Sequence
from math import log

import numpy as np

from ..arrays import Floats
from .features import Basis, Library, Term, is_affine, is_plausible, term_penalties
from .regression import COLLINEAR

SHORTLIST = 60  # products, and as many terms of one variable


class Screen:
    """A library at some points, shape (variables, count)."""

    def __init__(self, library: Library, points: Floats, bounds: Floats) -> None:
        self.library, self.points, self.bounds = library, points, bounds
        self._factors = self.values([(factor,) for factor in library.factors])
        self._alone, self._parents = self.values(library.alone), self.values(library.parents)

    def values(self, terms: Sequence[Term]) -> Floats:
        return Basis(terms, *self.bounds)(self.points)

    def penalties(self, terms: Sequence[Term]) -> Floats:
        """Return the log-likelihood that each term has to gain, as one out of the whole library."""
        size = len(self._parents) * len(self._factors) + len(self._alone) + 1
        return term_penalties(terms, log(size), self.points.shape[1])

    def shortlist(self, in_use: Sequence[Term], target: Floats, scales: Floats) -> list[Term]:
        """Return the affine terms, those in use, and the best additions to a fit whose rows have `scales`."""
        library = self.library
        used = np.linalg.qr((self.values(in_use or [()]) * scales).T)[0].T
        residual = scales * target - (used @ (scales * target)) @ used

        def best(parents: Floats, factors: Floats) -> list[tuple[int, int]]:
            parents = parents * scales
            whole = parents**2 @ (factors**2).T
            novel = whole - sum(((parents * row) @ factors.T) ** 2 for row in used)
            gains = ((parents * residual) @ factors.T) ** 2 / np.where(
                novel > COLLINEAR * whole, novel, np.inf
            )
            order = np.argsort(-gains, axis=None, kind="stable")[: 2 * SHORTLIST]
            return [divmod(int(index), len(factors)) for index in order]

        nonlinear = [term for term in in_use if not is_affine(term)]
        shortened = [
            term[:i] + term[i + 1 :] for term in nonlinear if len(term) > 2 for i in range(len(term))
        ]
        parents = [*library.parents, *nonlinear, *shortened]
        pairs = best(np.vstack([self._parents, self.values(nonlinear + shortened)]), self._factors)
        products = dict.fromkeys(tuple(sorted((*parents[i], library.factors[j]))) for i, j in pairs)
        alone = [library.alone[j] for _, j in best(np.ones((1, len(target))), self._alone)]
        grown = list(filter(is_plausible, products))[:SHORTLIST]
        return list(dict.fromkeys([*library.affine, *in_use, *alone[:SHORTLIST], *grown]))
