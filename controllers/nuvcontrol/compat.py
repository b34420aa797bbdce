"""The names under which earlier releases' programs and pickles look for modules that have since moved."""

from .moved import register_moved

# The modules of `modelling` in the first release, those that the second added, and those gone from `control`.
_FIRST = "plan", "priors", "problem", "system", "uncertainty"
_SECOND = "clauses", "functions", "guides", "integration", "nonlinear", "passes", "schedule", "weights"
_DISSOLVED = "backoff", "compensation", "loop_solver", "margins", "readings"

# Each old module, oldest first, and the one that it now is. Both are relative to the package.
MOVED = {
    **{name: f"modelling.{name}" for name in _FIRST},
    "terms": "control.released",
    **{name: f"control.{name}" for name in ("policies", "estimation")},
    "statement": "modelling",
    **{f"statement.{name}": f"modelling.{name}" for name in _FIRST + _SECOND},
    "loop": "control",
    **{f"loop.{name}": f"control.{name}" for name in ("estimation", "layers", "mpc", "policies", "safety")},
    **{f"loop.{name}": "control.released" for name in ("backoff", "margins", "outlook", "updates")},
    **{f"control.{name}": "control.released" for name in _DISSOLVED},
    "solver.linearised": "solver.sqp.warm_start",
}
register_moved("nuvcontrol", MOVED)
