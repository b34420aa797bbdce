"""Recover an expert's weights and a wrong entry of the model from its actions. Needs `pip install torch`.

Two carts are joined by a spring. The learner starts with equal weights, and knows of no friction. It
minimises the squared difference between its first inputs and the expert's.
"""

import matplotlib.pyplot as plt
import numpy as np
import torch

from nuvcontrol import Box, LinearSystem, Problem, Quadratic
from nuvcontrol.torch import MPCLayer

RATES = [[0, 0, 1, 0], [0, 0, 0, 1], [-2, 2, 0, 0], [2, -2, 0, 0]]
CARTS = LinearSystem.from_continuous(RATES, [[0, 0], [0, 0], [1, 0], [0, 1]], dt=0.2)
WEIGHTS = Quadratic(np.ones(4))
LAYER = MPCLayer(Problem(CARTS, np.zeros(4), 15, inputs=[Box(-1, 1), Quadratic(1)], states=WEIGHTS))


def actions(states, weights, friction):
    """Friction takes its share of the second cart's speed in each step."""
    A = torch.tensor(CARTS.A) - friction * torch.diag(torch.tensor([0, 0, 0, 1]))
    return LAYER(x0=states, A=A[None], parameters={WEIGHTS: {"weight": weights[None]}}).u[:, 0]


def learn(seed, updates=30):
    """Return the expert's five numbers, and the learner's after each update."""
    rng = np.random.default_rng(seed)
    true_weights, true_friction = torch.tensor(rng.uniform(0.3, 4, 4)), rng.uniform(0.1, 0.3)
    states = torch.tensor(rng.normal(size=(64, 4)) / 2)
    shown = actions(states, true_weights, true_friction)

    log_weights = torch.zeros(4, dtype=torch.float64, requires_grad=True)
    friction = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    optimiser = torch.optim.LBFGS(
        [log_weights, friction], max_iter=2, max_eval=20, tolerance_change=0, line_search_fn="strong_wolfe"
    )

    def loss():
        optimiser.zero_grad()
        error = (actions(states, log_weights.exp(), friction) - shown).square().sum()
        error.backward()
        return error

    history = []
    for _ in range(updates):
        history.append(torch.cat([log_weights.exp(), friction]).tolist())
        optimiser.step(loss)
    return np.append(true_weights, true_friction), np.array(history)


if __name__ == "__main__":
    truth, history = learn(seed=0)
    _, axes = plt.subplots(figsize=(9, 4), layout="constrained")
    names = "weight of position 1", "of position 2", "of speed 1", "of speed 2", "friction"
    for name, true, learned in zip(names, truth, history.T, strict=True):
        (line,) = axes.plot(learned, label=name)
        axes.axhline(true, color=line.get_color(), linestyle="--", linewidth=1)
    axes.set(xlabel="updates", title="The learner's numbers reach the expert's (dashed)")
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    plt.show()
