"""Train agents with stable-baselines3 (the extra `rl`)."""

from .run import train
from .settings import Settings, tuned_settings

__all__ = ["Settings", "train", "tuned_settings"]
