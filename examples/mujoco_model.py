"""Control MuJoCo's Reacher with the simulator itself as the model. Needs `pip install "gymnasium[mujoco]"`.

Any simulator whose state can be set will do as f. It is called point by point, so keep the horizon short.
"""

import warnings

import gymnasium as gym
import matplotlib.pyplot as plt
import mujoco
import numpy as np

from nuvcontrol import MPC, Box, NonlinearSystem, Problem, Quadratic

warnings.filterwarnings("ignore", "f is called point by point")
env = gym.make("Reacher-v5")
arm = env.unwrapped
scratch = mujoco.MjData(arm.model)  # planning must not move the real arm


def simulate(x, u):
    """The state is both joints' angles, and their rates."""
    mujoco.mj_resetData(arm.model, scratch)  # so that the result depends on x and u alone
    scratch.qpos[:2], scratch.qvel[:2], scratch.ctrl[:] = x[:2], x[2:], u
    mujoco.mj_step(arm.model, scratch, arm.frame_skip)
    return [*scratch.qpos[:2], *scratch.qvel[:2]]


def fingertip(x):
    return [0.1 * np.cos(x[0]) + 0.11 * np.cos(x[0] + x[1]), 0.1 * np.sin(x[0]) + 0.11 * np.sin(x[0] + x[1])]


def measure():
    return np.concatenate([arm.data.qpos[:2], arm.data.qvel[:2]])


goal, inputs = Quadratic(100, [0, 0]), [Box(-1, 1), Quadratic(1)]
model = NonlinearSystem(simulate, n_states=4, n_inputs=2, h=fingertip)
mpc = MPC(Problem(model, np.zeros(4), 10, inputs=inputs, outputs=[goal]))

_, axes = plt.subplots(figsize=(6, 6), layout="constrained")
for seed in range(1, 5):
    env.reset(seed=seed)
    mpc.reset()
    mpc.update(goal, target=arm.goal)
    path = [fingertip(measure())]
    for _ in range(30):
        env.step(mpc.step(measure()))
        path.append(fingertip(measure()))
    axes.plot(*np.transpose(path), ".-", color=f"C{seed}")
    axes.plot(*arm.goal, "o", color=f"C{seed}", fillstyle="none", markersize=14)
axes.plot(0, 0, "ks")  # the shoulder
axes.set(aspect="equal", xlabel="m", ylabel="m", title="The fingertip's paths to four targets")
plt.show()
