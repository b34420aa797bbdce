"""A problem whose numbers follow from an observation, as an env states it for a policy."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Floats
from .problem import Problem
from .structure import within_horizon

TARGET, SOURCE, WEIGHT = range(3)  # the rows of `ParametricProblem.links`
PROBE = 2.0**20  # the step by which slopes are measured: so large that the constants do not round them


def _as_floats(observations: Any) -> Floats:
    return observations.astype(float, order="C")


class ParametricProblem:
    """A problem whose numbers are an affine function of some features of an observation.

    That function is found once, as a sparse matrix, so compiled code can apply it to any number of rows.

    Args:
        problem: stated with arrays of the shapes that `numbers` returns.
        numbers: maps rows of features to the arguments of `Batch.solve`, and must be affine. An `at` is a
            list of steps, with a row of the other arguments for each. Steps off the horizon are left out.
        size: the number of features.
        features: maps rows of observations to a new array of features. By default they are the observations.

    Attributes:
        links: for each entry of the matrix, the position that it adds to in the vector of parameters, its
            feature and its value. Each position begins with its constant, whose feature is −1.
        fits: whether the problem's structure takes the numbers. A very short horizon has too few steps.
    """

    def __init__(
        self,
        problem: Problem,
        numbers: Callable[[Floats], dict[str, Any]],
        size: int,
        features: Callable[[Any], Floats] = _as_floats,
    ) -> None:
        self.problem, self.features = problem, features
        arguments: dict[Any, Any] = numbers(PROBE * np.eye(size + 1, size, -1))
        for index, values in problem._numbered(arguments.pop("parameters", {})).items():
            arguments |= {(index, name): value for name, value in values.items()}
        structure, slices = problem._structure, problem._structure.slices
        self._shapes = {key: value.shape[1:] for key, value in arguments.items()}
        self.fits = all(key in slices and slices[key].shape == shape for key, shape in self._shapes.items())

        matrix = np.hstack([value.reshape(size + 1, -1) for value in arguments.values()], dtype=float)
        matrix[1:] = (matrix[1:] - matrix[0]) / PROBE
        self._columns, sources = np.nonzero((matrix.T != 0) | (np.arange(size + 1) == 0))
        self._sources, self._weights = sources - 1, matrix[sources, self._columns]
        self._targets = structure.positions(arguments) if self.fits else np.zeros(matrix.shape[1], int)
        self.links = np.array([self._targets[self._columns], self._sources, self._weights])

    def at(self, observation: Floats) -> Problem:
        """Return the problem ahead of one observation."""
        problem, features = self.problem, np.append(self.features(observation[None]), 1.0)
        values: Any = np.bincount(self._columns, self._weights * features[self._sources])
        if self.fits:
            vector = problem._vector.copy()
            vector[self._targets] = values
            given = problem._previous_input_given or "previous_input" in self._shapes
            return problem._holding(vector, problem.system, given)
        start: dict[Any, Any] = {}
        parameters: dict[Any, dict[str, Floats]] = {}
        for key, shape in self._shapes.items():
            own, values = np.split(values, [np.prod(shape, dtype=int)])
            if isinstance(key, str):
                start[key] = own.reshape(shape)
            else:
                parameters.setdefault(problem.priors[key[0]], {})[key[1]] = own.reshape(shape)
        parameters = {prior: within_horizon(own, problem.horizon) for prior, own in parameters.items()}
        return problem.replace(**start, parameters=parameters)
