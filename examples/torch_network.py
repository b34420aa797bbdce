"""Fit a neural network to a pendulum's steps, and plan on it. Needs `pip install torch`.

A network is a black box to the solver. So f takes many points at once, and torch supplies its Jacobian.
"""

import matplotlib.pyplot as plt
import numpy as np
import torch

from nuvcontrol import MPC, Box, NonlinearSystem, Problem, Quadratic

DT = 0.1


def pendulum(x, u):
    """The true plant: the angle from hanging, and its rate."""
    rate = x[1] + DT * (u[0] - 4 * np.sin(x[0]) - 0.2 * x[1])
    return np.array([x[0] + DT * rate, rate])


torch.manual_seed(0)
points = np.random.default_rng(0).uniform([-4, -5, -3], [4, 5, 3], (1000, 3))
changes = pendulum(points.T[:2], points.T[2:]).T - points[:, :2]
points, changes = torch.tensor(points, dtype=torch.float32), torch.tensor(changes, dtype=torch.float32)

network = torch.nn.Sequential(torch.nn.Linear(3, 32), torch.nn.Tanh(), torch.nn.Linear(32, 2))
optimiser = torch.optim.LBFGS(network.parameters(), max_iter=600, line_search_fn="strong_wolfe")


def loss():
    optimiser.zero_grad()
    error = (network(points) - changes).square().sum()
    error.backward()
    return error


optimiser.step(loss)
network.requires_grad_(False)


def rows(x, u):
    """The solver has its points in the last axis, and torch wants them in the first."""
    return torch.tensor(np.concatenate([x, u]).T, dtype=torch.float32)


def f(x, u):
    return x + network(rows(x, u)).numpy().T


def jacobian(x, u):
    z = rows(x, u).requires_grad_()
    slopes = [torch.autograd.grad(network(z)[..., i].sum(), z)[0].numpy().T for i in range(2)]
    for i in range(2):
        slopes[i][i] += 1
    return np.array(slopes)[:, :2], np.array(slopes)[:, 2:]


model = NonlinearSystem(f, n_states=2, n_inputs=1, jacobian=jacobian)
states = [Quadratic([1, 0.1], [np.pi, 0]), Box([-4, -5], [4, 5], gamma=100)]  # stay where the data were
mpc = MPC(Problem(model, [0, 0], 50, inputs=[Box(-2.5, 2.5), Quadratic(0.05)], states=states))

x, angles, torques = np.zeros(2), [], []
for _ in range(80):
    u = mpc.step(x)
    angles.append(x[0])
    torques.append(u[0])
    x = pendulum(x, u)

time = DT * np.arange(len(angles))
_, (above, below) = plt.subplots(2, sharex=True, layout="constrained")
above.axhline(180, color="grey", linestyle="--")
above.plot(time, np.degrees(angles))
above.set(ylabel="angle, °", title="A swing-up of the true pendulum, planned on the network")
below.step(time, torques, where="post", color="C1")
below.set(xlabel="s", ylabel="torque")
plt.show()
