"""Control with noise and a wrong model: estimate the state and the error, and keep a margin."""

import numpy as np

from .arrays import Floats, wrong_shape
from .plan import Plan
from .problem import Problem
from .system import LinearSystem
from .uncertainty import Uncertainty


class Estimator:
    """A Kalman filter on the state and each input's gain, for x_k = A x_{k-1} + B diag(gain) u_k + w_k.

    The inputs are known, so the model is linear in both and the filter is exact.
    """

    def __init__(self, problem: Problem, uncertainty: Uncertainty) -> None:
        n, m = problem.system.B.shape
        self.process = _sized("process", uncertainty.process, n) ** 2
        self.sensor = _sized("sensor", uncertainty.sensor, n) ** 2
        self.forecast = np.atleast_1d(uncertainty.forecast)
        self.mean = np.concatenate([problem.x0, np.ones(m)])
        self.covariance = np.diag(np.concatenate([self.sensor, _sized("gain", uncertainty.gain, m) ** 2 / 3]))
        self.last = problem

    def correct(self, problem: Problem, applied: Floats | None, plan: Plan | None) -> Problem:
        n = len(problem.x0)
        if applied is not None:
            self._filter(applied, problem.x0)
        self.last, system = problem, problem.system
        return problem._with(
            x0=self.mean[:n].copy(), system=LinearSystem(system.A, system.B * self.mean[n:], system.C)
        )

    def _filter(self, applied: Floats, measured: Floats) -> None:
        system, w, n = self.last.system, self.last.disturbance[0], len(measured)
        transition = np.eye(len(self.mean))
        transition[:n, :n], transition[:n, n:] = system.A, system.B * applied
        mean, covariance = transition @ self.mean, transition @ self.covariance @ transition.T
        mean[:n] += w
        covariance[range(n), range(n)] += (
            self.process + (self.forecast[0] * w) ** 2 + 1e-14 * (1 + measured**2)
        )
        gain = np.linalg.solve(covariance[:n, :n] + np.diag(self.sensor), covariance[:n]).T
        self.mean = mean + gain @ (measured - mean[:n])
        covariance -= gain @ covariance[:n]
        self.covariance = (covariance + covariance.T) / 2


def _sized(name: str, value: object, size: int) -> Floats:
    array = np.asarray(value, float)
    if array.shape not in ((), (size,)):
        raise wrong_shape(f"uncertainty.{name}", f"() or {(size,)}", array.shape)
    return array + np.zeros(size)
