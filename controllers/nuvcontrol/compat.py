"""The names under which earlier releases' programs and pickles look for modules that have since moved."""

from .moved import register_moved

# Each old module, oldest first, and the one that it now is. Both are relative to the package.
MOVED = {
    **{name: f"modelling.{name}" for name in ("plan", "priors", "problem", "system", "uncertainty")},
    "terms": "compat",
    "policies": "control.policies",
    "estimation": "control.estimation",
    "statement": "modelling",
    "statement.clauses": "modelling.clauses",
    "statement.functions": "modelling.functions",
    "statement.guides": "modelling.guides",
    "statement.integration": "modelling.integration",
    "statement.nonlinear": "modelling.nonlinear",
    "statement.passes": "modelling.passes",
    "statement.plan": "modelling.plan",
    "statement.priors": "modelling.priors",
    "statement.problem": "modelling.problem",
    "statement.schedule": "modelling.schedule",
    "statement.system": "modelling.system",
    "statement.uncertainty": "modelling.uncertainty",
    "statement.weights": "modelling.weights",
    "loop": "control",
    "loop.backoff": "control.released",
    "loop.estimation": "control.estimation",
    "loop.layers": "control.layers",
    "loop.margins": "control.released",
    "loop.mpc": "control.mpc",
    "loop.outlook": "control.released",
    "loop.policies": "control.policies",
    "loop.safety": "control.safety",
    "loop.updates": "control.released",
    **{
        f"control.{name}": "control.released"
        for name in ("backoff", "compensation", "loop_solver", "margins", "readings")
    },
    "solver.linearised": "solver.sqp.warm_start",
}
register_moved("nuvcontrol", MOVED)


class Terms:
    """Stands in for the table in the first release's pickles of a `Problem`, which is stated anew."""

    def __new__(cls, *fields: object) -> "Terms":
        return super().__new__(cls)
