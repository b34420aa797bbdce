"""List the public interface, which docs/architecture.md defines, and find what is gone from an earlier list.

    python -m tests.interface    # at a release: add to data/interface.txt what it does not have yet

It reads whichever packages Python imports, so PYTHONPATH selects another checkout. Each line is one of

    nuvcontrol.solve(problem, *, method=...)    a name in an `__all__`, with its arguments if it has any
    <MPC>.plan.u                                a member of one of the `EXAMPLES`, or of what it holds
    nuvgym/Waypoints-v0(*, difficulty=...)      an env's id, with its options
    nuvgym run(task, /)                         a command, with its arguments and its required options
    nuvgym run --seed                           a flag

A line names an object by how it is reached, so the class of a result may be renamed, and an attribute may
become a property.
"""

import inspect
import re
import warnings
from contextlib import suppress
from enum import Enum
from functools import cache
from inspect import Parameter, Signature
from pathlib import Path
from tempfile import TemporaryDirectory

import gymnasium as gym
import numpy as np
import typer

import nuvcontrol as nc
import nuvgym
import nuvlab
from nuvcontrol import baselines, peers
from nuvlab import agents, cli, comparison, training

SNAPSHOT = Path(__file__).parent / "data/interface.txt"
MODULES = [nc, peers, baselines, nuvgym, nuvlab, agents, comparison, training]
POSITIONAL = Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD
VARIADIC = Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD


def cart():
    system = nc.LinearSystem([[1, 0.5], [0, 0.9]], [[0.1], [0.5]], [[1, 0]])
    return nc.Problem(system, [1, 0], 5, inputs=[nc.Box(-1, 1)], outputs=[nc.Gaussian(0, 1)])


def task(name, **options):
    env = gym.make(nuvgym.TASKS[name], **options).unwrapped
    env.reset(seed=0)
    return env


def after_a_step(policy_class, *arguments, name="lowpass-box"):
    env = task(name, difficulty="noisy")
    policy = policy_class(env, *arguments)
    policy(env.reset(seed=0)[0])
    return policy


def mpc():
    controller = nc.MPC(cart(), uncertainty=nc.Uncertainty(sensor=0.1))
    controller.step([1, 0])
    return controller


def learner():
    env = nuvgym.LinearEnv(cart())
    nuvlab.roll_out(env, policy := nc.LearningPolicy(env))
    return policy


def log():
    u, noise = np.random.default_rng(0).normal(size=(2, 100))
    return u, np.convolve(u, [0, 1, 0.5, 0.25])[:100] + 0.1 * noise


def compared():
    with TemporaryDirectory() as folder:
        study = comparison.Study(["flappy"], ["random"], ["nominal"], episodes=2)
        return comparison.compare(study, Path(folder), jobs=1, animations=False)


# An object of each public class, and of each class that a public function or method returns.
EXAMPLES = {
    "Binary": lambda: nc.Binary(0, 1),
    "Box": lambda: nc.Box(0, 1),
    "Gaussian": lambda: nc.Gaussian(0, 1),
    "HalfSpace": lambda: nc.HalfSpace(lower=0),
    "Laplace": lambda: nc.Laplace(0, 1),
    "Levels": lambda: nc.Levels([0, 1, 2]),
    "Linear": lambda: nc.Linear(1),
    "Obstacle": lambda: nc.Obstacle([[1], [-1]], [1, 1]),
    "Polyhedron": lambda: nc.Polyhedron([[1]], [1]),
    "Quadratic": lambda: nc.Quadratic(1),
    "ShiftedBox": lambda: nc.ShiftedBox(0, 1, 2),
    "Sparse": lambda: nc.Sparse(),
    "LinearSystem": lambda: cart().system,
    "NonlinearSystem": lambda: nc.NonlinearSystem(np.add, 1, 1),
    "Linearisation": lambda: cart().system.linearise(np.zeros(2), np.zeros(1)),
    "Problem": cart,
    "Price": lambda: cart().price(np.zeros((5, 1))),
    "Plan": lambda: nc.solve(cart()),
    "Trace": lambda: nc.trace(cart()),
    "Uncertainty": lambda: nc.Uncertainty(sensor=0.1),
    "MPC": mpc,
    "Batch": lambda: nc.Batch(cart()),
    "Plans": lambda: nc.Batch(cart()).solve(),
    "NUVPolicy": lambda: after_a_step(nc.NUVPolicy),
    "LearningPolicy": learner,
    "Model": lambda: nc.identify(*log(), order=1),
    "Estimate": lambda: nc.smooth(cart().system, *log(), process=0.1, sensor=0.1),
    "Peer": lambda: peers.Peer("piqp"),
    "PeerPolicy": lambda: after_a_step(peers.PeerPolicy),
    "PID": lambda: after_a_step(baselines.PID, 1.0),
    "ClippedLQR": lambda: after_a_step(baselines.ClippedLQR, 1.0),
    "ThresholdRule": lambda: after_a_step(baselines.ThresholdRule, 3, name="flappy"),
    "PotentialField": lambda: after_a_step(baselines.PotentialField, 1.0, 1.0, name="obstacles"),
    **{name: lambda name=name: task(name) for name in nuvgym.TASKS},
    "LinearEnv": lambda: nuvgym.LinearEnv(cart()),
    "SafetyFilter": lambda: nuvgym.SafetyFilter(task("flappy")),
    "with_model": lambda: nuvgym.with_model(gym.make("Pendulum-v1")),
    "Rollout": lambda: nuvlab.roll_out(env := nuvgym.LinearEnv(cart()), nc.NUVPolicy(env)),
    "Explanation": lambda: nuvlab.explain(cart()),
    "Agent": lambda: agents.load_agent(SNAPSHOT.with_name("agent-v1.npz")),
    "LearnedAgent": lambda: agents.LearnedAgent(learner().model),
    "Settings": lambda: training.tuned_settings("flappy"),
    "Study": lambda: comparison.Study(),
    "Comparison": compared,
}


@cache
def example(name):
    with warnings.catch_warnings(action="ignore"):
        return EXAMPLES[name]()


def is_ours(cls):
    return cls.__module__.partition(".")[0] in ("nuvcontrol", "nuvgym", "nuvlab")


def signature(function):
    """Return the arguments of a function or class. A class has also those that it passes to its bases."""
    if not (inspect.isroutine(function) or inspect.isclass(function)) or isinstance(function, type(Enum)):
        return None
    parameters = {name: p for name, p in inspect.signature(function).parameters.items() if name[0] != "_"}
    if inspect.isclass(function) and any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        for base in filter(is_ours, function.__mro__[1:]):
            for name, p in inspect.signature(base).parameters.items():
                if p.default is not p.empty:
                    parameters.setdefault(name, p.replace(kind=p.KEYWORD_ONLY))
    ordered = sorted(parameters.values(), key=lambda p: p.kind)
    return Signature([parameter(p.name, p.kind, p.default is not p.empty) for p in ordered])


def parameter(name, kind, optional):
    return Parameter(name, kind, default=... if optional else Parameter.empty)


def members(value):
    """Return the public names of an object, but for those that it inherits from other projects' classes."""
    own = vars(value) if hasattr(value, "__dict__") and not inspect.isclass(value) else {}
    classes = [*filter(is_ours, (value if inspect.isclass(value) else type(value)).__mro__)]
    declared = [name for cls in classes for name in [*vars(cls), *vars(cls).get("__annotations__", ())]]
    names = {*own, *declared}
    return sorted(name for name in names if name[0] != "_" or name in ("__call__", "__iter__", "__len__"))


def env_ids():
    ids = [name for name in gym.registry if name.startswith("nuvgym/")]
    classes = {name: gym.envs.registration.load_env_creator(gym.spec(name).entry_point) for name in ids}
    return {name: signature(cls) for name, cls in classes.items()}


def command_line():
    found, group = {}, typer.main.get_command(cli.app)
    for name, command in {"nuvgym": group, **{f"nuvgym {n}": c for n, c in group.commands.items()}}.items():
        options = [p for p in command.params if p.param_type_name == "option"]
        arguments = [p for p in command.params if p not in options]
        found[name] = Signature(
            [parameter(p.name, Parameter.POSITIONAL_ONLY, not p.required) for p in arguments]
            + [parameter(p.name, Parameter.KEYWORD_ONLY, False) for p in options if p.required]
        )
        found |= {f"{name} {flag}": None for p in options for flag in p.opts + p.secondary_opts}
    return found


def interface():
    """Return the arguments, or None, by the path of everything public."""
    found, queue, seen = env_ids() | command_line(), [], set()
    for name in EXAMPLES:
        try:
            queue.append((f"<{name}>", example(name)))
        except (AttributeError, TypeError, ImportError) as error:  # as in a checkout from before it existed
            print(f"no example of {name}: {error}")
    seen.update(type(value) for _, value in queue)
    for module in MODULES:
        for name in module.__all__:
            path, value = f"{module.__name__}.{name}", getattr(module, name)
            found[path] = signature(value)
            if inspect.isclass(value) and value not in seen:
                queue.append((path, value))
    for path, owner in queue:  # which grows by the first object of each further class that an example holds
        for name in members(owner):
            with suppress(AttributeError):
                value, inner = getattr(owner, name), f"{path}.{name}"
                found[inner] = signature(value)
                if isinstance(value, list | tuple) and value and not is_ours(type(value)):
                    value, inner = value[0], f"{inner}.0"
                cls = type(value)
                if path[-1] == ">" and is_ours(cls) and ".solver" not in cls.__module__ and cls not in seen:
                    seen.add(cls)
                    queue.append((inner, value))
    return found


def look_up(path):
    """Return the object at a path that begins with an example or a module."""
    if path[0] == "<":
        root, *names = path.split(".")
        value = example(root.strip("<>"))
    else:
        value = [module for module in MODULES if path.startswith(f"{module.__name__}.")][-1]
        names = path.removeprefix(f"{value.__name__}.").split(".")
        if names[0] not in value.__all__:
            raise AttributeError(f"it is not in the __all__ of {value.__name__}")
    for name in names:
        value = value[0] if name == "0" else getattr(value, name)
    return value


def refusals(old, new):
    """Yield each way in which a call that `old` accepted is refused by `new`, or now means something else."""
    before, now = (list(each.parameters.values()) for each in (old, new))
    matched = {}  # the old parameter of each new one
    for i, p in enumerate(before):
        if p.kind in VARIADIC:
            if p.kind not in [q.kind for q in now]:
                yield f"{p} is gone"
            continue
        if p.kind is p.KEYWORD_ONLY:
            q = new.parameters.get(p.name)
            fits = q is not None and q.kind in (p.kind, p.POSITIONAL_OR_KEYWORD)
        else:
            q = now[i] if i < len(now) else None
            fits = q is not None and q.kind in POSITIONAL
            fits = fits and (p.kind is p.POSITIONAL_ONLY or (q.name, q.kind) == (p.name, p.kind))
        if fits:
            matched[q.name] = p
        else:
            yield f"{p.name} is gone, or has moved"
    for q in now:
        was_required = q.name in matched and matched[q.name].default is q.empty
        if q.default is q.empty and q.kind not in VARIADIC and not was_required:
            yield f"{q.name} is now required"


def parse(line):
    path, arguments = re.fullmatch(r"([^(]*)(?:\((.*)\))?", line).groups()
    return path, None if arguments is None else inspect.signature(eval(f"lambda {arguments}: None"))


def breaches(lines):
    """Return what is wrong with each of these lines that no longer holds."""
    listed, found = env_ids() | command_line(), []
    for path, old in map(parse, lines):
        try:
            new = listed[path] if re.match("nuvgym($|[ /])", path) else signature(look_up(path))
        except (AttributeError, KeyError) as error:
            found.append(f"{path} is gone: {error}")
            continue
        if old is not None:
            found += [f"{path}: {why}" for why in (refusals(old, new) if new else ["it cannot be called"])]
    return found


def lines():
    return [
        f"{path}{arguments or ''}".replace("=Ellipsis", "=...") for path, arguments in interface().items()
    ]


if __name__ == "__main__":
    stored = SNAPSHOT.read_text("utf-8").splitlines() if SNAPSHOT.exists() else []
    SNAPSHOT.write_text("\n".join(sorted({*stored, *lines()})) + "\n", "utf-8")
