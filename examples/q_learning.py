"""Q-learning of a thermostat, with the controller's own cost as the Q-function (Gros and Zanon, 2020).

An on/off boiler heats a radiator, which heats a room. The model starts with far too strong a boiler and mild
weather. Q(x, u) is the least discounted cost of a plan that begins with u. Its gradient is exact, although
the input is binary. The model's numbers are moved so that Q agrees with the costs that were paid.
"""

import matplotlib.pyplot as plt
import numpy as np

from nuvcontrol import Batch, Binary, Box, Linear, LinearSystem, Problem, Quadratic

A = np.array([[0.6, 0.0], [0.2, 0.9]])  # the radiator's excess temperature, and the room's error
TRUE, FIRST_GUESS = np.array([2.5, -0.6, 0]), np.array([6.0, -0.1, 0])  # boiler, weather, and an offset of Q
PRICE, DISCOUNT, HORIZON = 0.2, 0.8, 12

fading = DISCOUNT ** np.arange(HORIZON)
FIRST = Box(0, 1, at=0)
priors = {"inputs": [Binary(), Linear(PRICE * fading), FIRST], "states": Quadratic(fading, on=1)}
BATCH = Batch(Problem(LinearSystem(A, [1, 0]), [0, 0], HORIZON, **priors))


def plan(theta, x, lower=0.0, upper=1.0):
    """Each row gets its own copy of the numbers, and so its own gradient."""
    ones = np.ones(len(x))
    model = {"B": np.outer(ones, [theta[0], 0]), "disturbance": np.outer(ones, [0, theta[1]])}
    return BATCH.solve(x0=x, **model, parameters={FIRST: {"lower": ones * lower, "upper": ones * upper}})


def run(theta, rng, steps, exploration):
    """Control the true room. Return the states, the inputs and the costs."""
    x, u = np.zeros((steps + 1, 2)), np.zeros(steps)
    for k in range(steps):
        u[k] = rng.integers(2) if rng.random() < exploration else plan(theta, x[k : k + 1]).u[0, 0, 0]
        x[k + 1] = A @ x[k] + [TRUE[0] * u[k], TRUE[1] + 0.05 * rng.normal()]
    return x, u, x[1:, 1] ** 2 + PRICE * u


def learn(seed, episodes=15):
    """Return the numbers before each episode. One damped Gauss–Newton step follows each."""
    rng, history = np.random.default_rng(seed), [FIRST_GUESS]
    for _ in range(episodes):
        theta = history[-1]
        x, u, costs = run(theta, rng, 40, exploration=0.3)
        q, following = plan(theta, x[:-1], u, u), plan(theta, x[1:])
        errors = costs + DISCOUNT * (following.cost + theta[2]) - (q.cost + theta[2])
        gradient = q.gradient(cost=1)
        slopes = np.column_stack([gradient["B"][:, 0], gradient["disturbance"][:, 1], np.ones(len(u))])
        history.append(theta + np.linalg.solve(slopes.T @ slopes + np.eye(3), slopes.T @ errors))
    return np.array(history)


def score(theta):
    """Return the mean cost of a step, without exploration."""
    return run(theta, np.random.default_rng(1000), 100, exploration=0)[2].mean()


if __name__ == "__main__":
    history = learn(seed=0)
    _, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
    left.plot(40 * np.arange(len(history)), [score(theta) for theta in history], label="learned")
    left.axhline(score(TRUE), color="grey", linestyle="--", label="true model")
    left.set(xlabel="steps of learning", ylabel="cost of a step", ylim=(0, None))
    for name, theta in ("before", history[0]), ("after", history[-1]):
        right.plot(20 + run(theta, np.random.default_rng(1), 60, exploration=0)[0][:, 1], label=name)
    right.set(xlabel="step", ylabel="room, °C")
    left.legend()
    right.legend()
    plt.show()
