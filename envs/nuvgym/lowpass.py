"""The third-order low-pass filter that the tracking and corridor tasks share."""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from nuvcontrol import LinearSystem
from nuvcontrol.arrays import Floats

from .actions import Actions
from .base import Limits, Observation, PlantEnv, axis

DT = 0.003
STEPS = 300
BEND_STEPS = 30  # on either side of a poke that bends the curves
POKE_ROOM = 3.0
DELAY = 22  # steps by which the output trails a slow input

# 35037.9 / (s³ + 71.9 s² + 2324.8 s + 35037.9) with the states (y, y′ / ω, y″ / ω²), which are alike in size.
OMEGA = 35037.9 ** (1 / 3)
SYSTEM = LinearSystem.from_continuous(
    [[0, OMEGA, 0], [0, 0, OMEGA], [-OMEGA, -2324.8 / OMEGA, -71.9]], [0, 0, OMEGA], [1, 0, 0], dt=DT
)


def _impulse_response(steps: int) -> Floats:
    x, response = SYSTEM.B[:, 0], np.empty(steps)
    for k in range(steps):
        response[k], x = x[0], SYSTEM.A @ x
    return response


IMPULSE_RESPONSE = _impulse_response(400)  # by then it has decayed to 1e-11


def respond(u: Floats) -> Floats:
    """Return the output of the filter, starting at rest."""
    return np.convolve(u, IMPULSE_RESPONSE[: len(u)])[: len(u)]


def staircase(
    rng: np.random.Generator, steps: int, low: float, high: float, holds: tuple[int, int]
) -> Floats:
    """Return random levels, each held for a random time and at least a quarter of the range from the last."""
    count = steps // holds[0] + 1
    levels = (rng.random() + rng.uniform(0.25, 0.75, count).cumsum()) % 1
    return (low + (high - low) * levels).repeat(rng.integers(*holds, count))[:steps]


class LowPass(PlantEnv):
    """The filter, starting at rest, with a preview of one or two curves that its output should follow.

    An observation is the state, perhaps the last action, and then for each step of the preview the
    height of each curve above the output, times `_zoom`.

    Pokes: ("target", step, level) sets the curves from a step to 30 steps past the preview, and
    ("bend", step, rise) bends them smoothly around a step.
    """

    input_names = ("input",)
    state_names = ("output", "slope", "curvature")
    output_names = ("output",)
    dt = DT
    controls = "up, down: drive the input"

    preview: ClassVar[int] = 40
    _curve_count: ClassVar[int] = 1
    _head: ClassVar[int] = 3  # entries before the preview
    _zoom: ClassVar[float] = 4.0
    _scene = "oscilloscope"

    def __init__(self, actions: Actions, reach: float, /, **common: Any) -> None:
        """`reach` is the largest size of a curve that the user gave, or 0."""
        self.default_horizon = self.preview
        self.output_range = float(actions.low[0]), float(actions.high[0])  # at rest, the gain is 1
        self._size = self._head + self.preview * self._curve_count
        state_limit = 2 * float(actions.high[0])
        super().__init__(
            SYSTEM,
            actions,
            Limits(
                size=self._size,
                observation=self._zoom * (state_limit + max(POKE_ROOM, 1.5 * reach)),
                state=state_limit,
            ),
            **common,
        )

    def _start(self, curves: Floats) -> tuple[ArrayLike, ArrayLike]:
        """Take the curves of an episode, shape (max_steps + preview, curves); row i is step i + 1."""
        self._undisturbed = curves
        self._set_curves(curves)
        return 0.0, 0.0

    def _set_curves(self, curves: Floats) -> None:
        self._curves = curves
        self._strip = np.concatenate([np.zeros(self._head), self._zoom * curves.ravel()], dtype=np.float32)

    def _disturb(self, what: str, values: tuple[float, ...]) -> None:
        """Change the curves to a little past the preview, as far as the observations have room for."""
        curves = self._curves.copy()
        ahead = np.arange(self._k, min(self._k + self.preview + BEND_STEPS, len(curves)))
        match what, values:
            case "target", (step, level):
                curves[ahead[ahead + 1 >= step]] = level
            case "bend", (step, rise):
                nearness = 1 - np.minimum(np.abs(ahead + 1 - step) / BEND_STEPS, 1)
                curves[ahead] += rise * np.sin(np.pi / 2 * nearness[:, None]) ** 2
            case _:
                return super()._disturb(what, values)
        room = max(POKE_ROOM, np.abs(self._undisturbed).max())
        self._set_curves(curves.clip(-room, room))

    def _observe(self, k: int, measured: list[float]) -> Observation:
        first = k * self._curve_count
        obs = self._strip[first : first + self._size] - self._zoom * measured[0]
        obs[0], obs[1], obs[2] = measured
        return obs

    def _curves_ahead(self, obs: Floats) -> Floats:
        """Return the curves that each row of observations shows, the curves of each step side by side."""
        return obs[:, self._head :] / self._zoom + obs[:, :1]

    def _steer(self, held: set[str], pressed: set[str]) -> ArrayLike:
        return axis(held, "down", "up")
