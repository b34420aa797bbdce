"""Classical controllers, to compare with. Like `NUVPolicy`, they see only `control_problem(obs)`."""

from .rules import PID, ClippedLQR, ThresholdRule

__all__ = ["PID", "ClippedLQR", "ThresholdRule"]
