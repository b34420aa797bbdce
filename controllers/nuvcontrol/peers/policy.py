"""A peer as a receding-horizon controller."""

from typing import Any

from ..control.loop import Loop
from ..control.policies import LoopPolicy
from ..control.released import Follower, Stored
from ..modelling.plan import Plan
from ..modelling.problem import Problem
from ..modelling.uncertainty import Uncertainty
from ..solver.terms import terms_of
from .peer import Peer, backend
from .program import group, on_plant

# The budget of SCIP and HiGHS for one step is in nodes, so that the clock decides nothing.
OPTIMISING: dict[str, Any] = {"tolerance": 1e-4, "node_limit": 200}
SCIP_SATISFYING: dict[str, Any] = {"variant": "feasibility", "first_feasible": True, "node_limit": 5000}


class PeerPolicy(LoopPolicy):
    """`NUVPolicy` with another solver: the same problems, state estimate and margins.

    Where discrete inputs meet both a quadratic cost and hard constraints on the plant, as in flappy bird,
    SCIP needs many seconds a step to optimise. There it takes the first feasible plan, unless given settings.

    Args:
        env: any env that `NUVPolicy` can control.
        solver: "osqp", "piqp" or "daqp" for a convex task, "scip", or "highs" for linear costs.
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
        self._peer = Peer(solver, **(OPTIMISING | settings if backend(solver).discrete else settings))
        self._hasty = Peer(solver, **SCIP_SATISFYING) if solver == "scip" and not settings else None
        super().__init__(env, horizon, uncertainty=uncertainty)

    def _controller(self, problem: Problem, uncertainty: Uncertainty | None) -> Loop:
        return Loop(problem, uncertainty=uncertainty, solver=self._solve)

    def _solve(self, problem: Problem, previous: Plan | None) -> Plan:
        peer = self._hasty if self._hasty and _too_hard_to_optimise(problem) else self._peer
        if previous is None:
            peer.reset()
        return peer.solve(problem, previous=previous)


_PeerMPC, _PeerSolver = Follower, Stored  # names in the pickles of earlier releases


def _too_hard_to_optimise(problem: Problem) -> bool:
    groups, plant = group(terms_of(problem)), on_plant(problem)
    return bool(len(groups.levels) and plant[groups.squares].any() and plant[groups.hard].any())
