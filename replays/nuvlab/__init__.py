"""Rollouts, replays, plots, training and comparison."""
