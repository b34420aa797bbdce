"""MountainCar-v0 and MountainCarContinuous-v0: rock a weak car out of a valley."""

from typing import Any

import numpy as np

from nuvcontrol import Box, HalfSpace, Levels, Problem, Quadratic
from nuvcontrol.arrays import Floats

from .modelled import Modelled

GRAVITY = 0.0025  # the continuous env does not name it
CONSTANTS = "force gravity max_speed min_position max_position goal_position goal_velocity"


def drive(x: Floats, push: Floats, gravity: float) -> list[Floats]:
    """Return the next position and speed, on hills of the height sin(3 position)."""
    speed = x[1] + push - gravity * np.cos(3 * x[0])
    return [x[0] + speed, speed]


def energy(x: Floats, gravity: float = GRAVITY) -> Floats:
    """Return the height to which the car could roll, which is 1 at the top of a hill."""
    return np.sin(3 * x[0]) + 1.5 / gravity * x[1] ** 2


class MountainCarModel(Modelled):
    """A step short of the flag costs about the same wherever the car is, so the plan arrives soon.

    A plan that does not arrive also pays for the energy that it lacks, which leads it to one that does.
    """

    default_horizon = 130

    def step_ahead(self, x: Floats, u: Floats) -> list[Floats]:
        """The env limits the speed and the position, and its left end stops the car."""
        car = self.physics
        speed = drive(x, car.force * u[0], car.gravity)[1]
        speed = np.minimum(np.maximum(speed, -car.max_speed), car.max_speed)
        position = np.minimum(np.maximum(x[0] + speed, car.min_position), car.max_position)
        return [position, np.where(position > car.min_position, speed, 0.0)]

    def shortfalls(self, x: Floats) -> list[Floats]:
        """Return how far the car is from passing the flag fast enough, flattened, and the energy it lacks."""
        car = self.physics
        to_go = np.maximum(15 * (car.goal_position - x[0]), 300 * (car.goal_velocity - x[1]) * (x[0] > 0))
        return [np.arctan(to_go), 1 - energy(x, car.gravity)]

    def problem(self, horizon: int) -> Problem:
        return Problem(
            self._plant(self.step_ahead, 2, self.shortfalls, CONSTANTS),
            [0, 0],
            horizon,
            inputs=[Levels([-1, 0, 1])],
            outputs=[HalfSpace(upper=0, gamma=0.5, on=0), HalfSpace(upper=0, gamma=50, on=1, at=-1)],
        )

    def to_action(self, u: Floats) -> int:
        return round(float(u[0])) + 1


class ContinuousMountainCarModel(Modelled):
    """Only effort costs reward, so the car gathers energy gently until it has enough to pass the flag."""

    default_horizon = 40

    def step_ahead(self, x: Floats, u: Floats) -> list[Floats]:
        return drive(x, self.physics.power * u[0], GRAVITY)

    def problem(self, horizon: int) -> Problem:
        car = self.physics
        return Problem(
            self._plant(self.step_ahead, 2, energy, "power"),
            [0, 0],
            horizon,
            inputs=[Box(car.min_action, car.max_action), Quadratic(0.1)],
            outputs=[Quadratic(0.6, 2 + 1.5 / GRAVITY * car.goal_velocity**2, at=-1)],
        )

    def to_action(self, u: Floats) -> Any:
        return np.asarray(u, np.float32).reshape(1)
