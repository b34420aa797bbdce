"""Trained agents and their file: a policy network, or a learned model of the plant."""

import json
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import IO, TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ..environments.recipes import requested_horizon
from ..storage.archives import Archive, WrongFormat, check_version, open_archive
from ..storage.files import StrPath

if TYPE_CHECKING:
    from nuvcontrol.learning.model import LearnedModel

FORMAT, VERSION = "nuvgym-agent", 4  # 2 added `bounds`, 3 `model`, and 4 its goal and its steps
STEPS = "steps_"  # before the name of each column of a learned model's memory
HEADS = ("argmax", "clip", "tanh")
ACTIVATIONS = ("relu", "tanh")

Array = NDArray[np.float32]


@dataclass(frozen=True, eq=False)
class Agent:
    """A deterministic policy: normalise the observation, apply a perceptron, read off the action.

    Attributes:
        mean: of the observation. The network sees (obs − mean) / std, clipped to ±clip.
        std: its standard deviation.
        clip: the limit of the normalised observation.
        layers: each layer's weight, shape (inputs, outputs), and bias.
        activation: "tanh" or "relu", between layers.
        head: "argmax" for discrete actions; "clip" or "tanh" to bring continuous ones within their bounds.
        training: how it was trained: its settings, steps and CPU seconds.
        bounds: the lowest and the highest continuous action, shape (2, outputs). By default −1 and 1.
    """

    mean: NDArray[np.float64] = field(repr=False)
    std: NDArray[np.float64] = field(repr=False)
    clip: float
    layers: tuple[tuple[Array, Array], ...] = field(repr=False)
    activation: str
    head: str
    training: dict[str, Any] = field(default_factory=dict, repr=False)
    bounds: Array | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.head not in HEADS or self.activation not in ACTIVATIONS:
            raise ValueError(f"head {self.head!r} or activation {self.activation!r} is unknown")
        shape = self.mean.shape
        if len(shape) != 1 or self.std.shape != shape or not self.layers:
            raise ValueError("the normalisation or the layers are missing")
        for weight, bias in self.layers:
            if bias.ndim != 1 or weight.shape != shape + bias.shape:
                raise ValueError("the layers' shapes do not fit together")
            shape = bias.shape
        if self.bounds is not None and self.bounds.shape != (2, *shape):
            raise ValueError("the bounds do not fit the last layer")
        bounds = [] if self.bounds is None else [self.bounds]
        arrays: list[NDArray[Any]] = [self.mean, self.std, *bounds, *chain(*self.layers)]
        if not all(np.isfinite(array).all() for array in arrays) or not (self.std > 0).all():
            raise ValueError("the weights are not all finite")
        if not self.clip > 0:
            raise ValueError(f"clip must be positive, but is {self.clip}")

    @property
    def spaces(self) -> tuple[tuple[int, ...], int | tuple[int, ...]]:
        """The observation's shape, and the number of discrete actions or the shape of continuous ones."""
        outputs = self.layers[-1][1].shape
        return self.mean.shape, outputs[0] if self.head == "argmax" else outputs

    def __call__(self, obs: NDArray[Any]) -> Any:
        """Return the action for one observation, or one for each row of a batch."""
        x = np.minimum(np.maximum((obs - self.mean) / self.std, -self.clip), self.clip).astype(np.float32)
        for weight, bias in self.layers[:-1]:
            x = x.dot(weight) + bias
            x = np.tanh(x) if self.activation == "tanh" else np.maximum(x, 0)
        weight, bias = self.layers[-1]
        x = x.dot(weight) + bias
        if self.head == "argmax":
            return x.argmax(axis=-1)
        if self.bounds is None:
            return np.tanh(x) if self.head == "tanh" else np.minimum(np.maximum(x, -1), 1)
        low, high = self.bounds
        if self.head == "tanh":
            x = (high + low) / 2 + (high - low) / 2 * np.tanh(x)
        return x.clip(low, high)

    def write(self, file: IO[bytes]) -> None:
        """Write an .npz of plain arrays, with everything else as JSON in the array `meta`."""
        network = {"clip": self.clip, "layers": len(self.layers), "activation": self.activation}
        meta = _meta(**network, head=self.head, bounded=self.bounds is not None, training=self.training)
        arrays: dict[str, Any] = {"meta": meta, "mean": self.mean, "std": self.std}
        for i, layer in enumerate(self.layers):
            arrays[f"weight{i}"], arrays[f"bias{i}"] = layer
        if self.bounds is not None:
            arrays["bounds"] = self.bounds
        np.savez_compressed(file, **arrays)


@dataclass(frozen=True, eq=False)
class LearnedAgent:
    """What a `LearningPolicy` has learned. `agent.policy(env)` acts on it, and can learn more.

    Attributes:
        model: the plant and its noise, any goal that was learned, and the steps behind them.
        training: how it was trained: its settings, steps and CPU seconds.
    """

    model: "LearnedModel" = field(repr=False)
    training: dict[str, Any] = field(default_factory=dict, repr=False)

    def policy(self, env: Any) -> Any:
        """Return a frozen `LearningPolicy` for an env, with `training` as a further attribute."""
        from nuvcontrol import LearningPolicy

        policy: Any = LearningPolicy(env, self.model.goal and requested_horizon(env), model=self.model)
        policy.training = self.training
        return policy

    def write(self, file: IO[bytes]) -> None:
        """Write an .npz with the model's steps as plain arrays, and everything else as JSON in `meta`."""
        arrays: dict[str, Any] = {STEPS + name: column for name, column in (self.model.memory or {}).items()}
        # Not compressed, since previews compress so well that the reader's check of size would refuse them.
        np.savez(file, meta=_meta(model=self.model.to_dict(), training=self.training), **arrays)


def _meta(**fields: Any) -> str:
    return json.dumps({"format": FORMAT, "version": VERSION, **fields})


def load_agent(file: StrPath | IO[bytes]) -> Agent | LearnedAgent:
    """Read an agent file, such as the agent.npz that `nuvgym train` writes. No code in it is run."""
    foreign = "not an agent file; `nuvgym train` writes one called agent.npz"
    with open_archive(file, foreign) as archive:
        meta = json.loads(archive.text("meta") or "{}")
        if meta.get("format") != FORMAT:
            raise WrongFormat(f"{file} is {foreign}")
        check_version(file, "an agent file", meta["version"], VERSION)
        archive.require_size_of_weights()
        if "model" in meta:
            return LearnedAgent(_read_model(meta["model"], archive), dict(meta["training"]))
        layers = tuple(
            (archive.array(f"weight{i}"), archive.array(f"bias{i}")) for i in range(meta["layers"])
        )
        normalisation = archive.array("mean"), archive.array("std"), float(meta["clip"])
        bounds = archive.array("bounds") if meta.get("bounded") else None
        return Agent(*normalisation, layers, meta["activation"], meta["head"], dict(meta["training"]), bounds)


def _read_model(stored: dict[str, Any], archive: Archive) -> "LearnedModel":
    from nuvcontrol.learning.experience import COLUMNS, checked_steps
    from nuvcontrol.learning.model import LearnedModel

    model = LearnedModel.from_dict(stored)
    steps = {name: archive.array(STEPS + name) for name in COLUMNS if archive.has_array(STEPS + name)}
    if not steps:
        return model
    return replace(model, memory=checked_steps(steps, *model.sizes, model.goal is not None))
