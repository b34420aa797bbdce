"""A peer as a receding-horizon controller."""

from typing import Any

from ..plan import Plan
from ..policies import PlanningPolicy
from ..problem import Problem
from .peer import Peer

NODE_LIMIT = 200  # SCIP's budget for one step: in nodes, so that the clock decides nothing


class PeerPolicy(PlanningPolicy):
    """`NUVPolicy` with another solver: the same problems, state estimate and margins.

    Args:
        env: any env that `NUVPolicy` can control.
        solver: "osqp", "piqp" or "daqp" for a convex task, or "scip".
        horizon: the number of steps planned; the env's own by default.
        uncertainty: as for `NUVPolicy`.
        settings: passed to `Peer`.
    """

    def __init__(
        self,
        env: Any,
        solver: str = "piqp",
        horizon: int | None = None,
        *,
        uncertainty: Any = "auto",
        **settings: Any,
    ) -> None:
        defaults: dict[str, Any] = {"tolerance": 1e-4, "node_limit": NODE_LIMIT} if solver == "scip" else {}
        self._peer = Peer(solver, **(defaults | settings))
        super().__init__(env, horizon, uncertainty=uncertainty)

    def _solve(self, problem: Problem, previous: Plan | None) -> Plan:
        if previous is None:
            self._peer.reset()
        return self._peer.solve(problem, previous=previous)
