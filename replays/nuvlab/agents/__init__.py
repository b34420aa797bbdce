"""Trained agents as small weight files, run in NumPy."""

from .agent import Agent, load_agent

__all__ = ["Agent", "load_agent"]
