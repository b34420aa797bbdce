"""Plots in general form: any trajectory, against the targets and constraints that a problem states."""

from matplotlib.figure import Figure

from ..episodes.recording import stepwise_trajectory
from ..episodes.rollout import Rollout
from .layout import arrange, panels
from .plain import plain_panels

__all__ = ["arrange", "panels", "plot_rollout"]


def plot_rollout(rollout: Rollout, title: str) -> Figure:
    """Plot an episode against its env's problem, or by itself if the env states none."""
    steps, base = len(rollout), rollout.env.unwrapped if rollout.env else None
    if (trajectory := stepwise_trajectory(rollout)) is None:
        return arrange(*plain_panels(rollout), steps, title)
    problem = base.episode_problem() if base and hasattr(base, "episode_problem") else None
    if problem and (problem.horizon < steps or problem.system.n_states != trajectory.x.shape[1]):
        problem = None  # the env has changed since the recording
    drawn = panels(problem, trajectory, base, rollout.violations > 0)
    return arrange(*drawn, problem.horizon if problem else steps, title)
