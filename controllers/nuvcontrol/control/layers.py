"""Find, in a wrapped or vectorised env, the layer that states the control problem."""

from itertools import takewhile
from typing import Any
from warnings import warn

from ..arrays import positive_integer
from ..modelling.uncertainty import Uncertainty

DEFAULT_HORIZON = 50  # for an env that has no `default_horizon`
TRANSFORMS = ("observation", "observations", "action", "actions")  # the methods of Gymnasium's wrappers
HARMLESS = ("ClipAction",)  # it leaves every legal action as it is
# The wrappers of Gymnasium and stable-baselines3 that repeat or replace actions within `step`. Neither their
# methods nor their spaces show it.
CHANGING_STEPS = {"RepeatAction", "MaxAndSkipObservation", "MaxAndSkipEnv", "StickyActionEnv"}


class Layered:
    """A wrapper that states the control problem, and leaves all else to the layers within it."""

    def __init__(self, layers: list[Any]) -> None:
        self.layers = layers

    def __getattr__(self, name: str) -> Any:
        layers = self.__dict__.get("layers", [])
        for layer in layers[:1] if name.endswith("_problem") else layers:  # the others' would bypass its own
            if not name.startswith("__") and hasattr(layer, name):
                return getattr(layer, name)
        raise AttributeError(f"no layer of the env has the attribute {name!r}")


def reporting_wrappers(env: Any) -> list[tuple[int, Any]]:
    """Return the wrappers that have an `applied_input`, the outermost first, each after its copy's row."""
    vectors = [layer for layer in _layers(env) if getattr(layer, "__dict__", {}).get("envs")]
    return [
        (row, wrapper)
        for row, copy in enumerate(vectors[0].envs if vectors else [env])
        for wrapper in wrappers_of(copy)
        if hasattr(type(wrapper), "applied_input")
    ]


def plant_copies(env: Any) -> list[Any]:
    """Return the layer that has the two methods, of each copy of a vector env. Other envs have no copies."""
    for layer in _layers(env):
        if _states_problem(layer):
            break
        if copies := getattr(layer, "__dict__", {}).get("envs"):
            return [find_plant(copy)[0] for copy in copies]
    return []


def plant_env(env: Any) -> Any:
    """Return the layer that has the two methods. Warn if one above it changes what it gives or takes."""
    layer, changing = find_plant(env)
    if changing:
        warn(
            f"{changing[-1]} changes observations or actions, but the controller needs those of "
            f"{type(layer).__name__}; leave that wrapper off, or put it only around an RL agent's env",
            stacklevel=4,
        )
    return layer


def planning_settings(plant: Any, horizon: int | None, uncertainty: Any) -> tuple[int, Uncertainty | None]:
    """Return a horizon and an uncertainty, checked. None and "auto" stand for the env's own."""
    if horizon is None:
        horizon = getattr(plant, "default_horizon", DEFAULT_HORIZON)
    stated = getattr(plant, "uncertainty", None) if uncertainty == "auto" else uncertainty
    if not (stated is None or isinstance(stated, Uncertainty)):
        raise ValueError(f'uncertainty must be an Uncertainty, "auto" or None, but is {stated!r}')
    return positive_integer("horizon", horizon), stated


def find_plant(env: Any) -> tuple[Any, list[str]]:
    """Return the layer that has the two methods, and the names of those above it that change something."""
    layers = _layers(env)
    missing = "the methods control_problem(obs, horizon) and to_action(u)"
    for depth, layer in enumerate(layers):
        if _states_problem(layer):
            plant = layer if hasattr(layer, "to_action") else Layered(layers[depth:])
            if hasattr(plant, "to_action"):
                return plant, changing_wrappers(env, layer)
            raise ValueError(f"{type(layer).__name__} must have {missing}, but lacks to_action")
    bare = type(layers[-1])
    remedy = "if it runs in other processes, pass a local copy"
    if bare.__module__.startswith(("gymnasium.envs.classic_control", "flappy_bird_gymnasium")):
        remedy = "nuvgym.with_model(env) adds them to Pendulum, CartPole, Acrobot, MountainCar and FlappyBird"
        if hasattr(layers[-1], "num_envs"):
            remedy = 'make it with gym.make_vec(..., vectorization_mode="sync", wrappers=[nuvgym.with_model])'
    raise ValueError(f"{bare.__name__} must have {missing}; {remedy}")


def _states_problem(layer: Any) -> bool:
    return hasattr(type(layer), "control_problem") or "control_problem" in getattr(layer, "__dict__", {})


def wrappers_of(env: Any) -> list[Any]:
    """Return the wrappers of an env, the outermost first."""
    return _layers(env)[:-1]


def changing_wrappers(env: Any, plant: Any) -> list[str]:
    """Return the names of the wrappers above `plant` that are known to change observations or actions."""
    above = takewhile(lambda layer: layer is not plant, _layers(env))
    return [type(wrapper).__name__ for wrapper in above if _changes(wrapper, plant)]


def _layers(env: Any) -> list[Any]:
    """Return an env and all that it wraps. A vector env is followed into its first copy."""
    own = getattr(env, "__dict__", {})
    inner = own["envs"][0] if own.get("envs") else own.get("env", own.get("venv"))
    return [env] if inner is None else [env, *_layers(inner)]


def _changes(wrapper: Any, plant: Any) -> bool:
    kind, own = type(wrapper), vars(wrapper)
    if kind.__name__ in HARMLESS:
        return False
    if own.get("norm_obs") or any(callable(getattr(kind, name, None)) for name in TRANSFORMS):
        return True
    if any(base.__name__ in CHANGING_STEPS for base in kind.__mro__):
        return True
    for space in "observation_space", "action_space":
        stated = (own.get(prefix + space) for prefix in ("single_", "_single_", "_", ""))
        first = next((each for each in stated if each is not None), None)
        if first is not None and first != getattr(plant, space, first):
            return True
    return False
