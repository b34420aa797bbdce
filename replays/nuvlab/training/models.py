"""Between our types and stable-baselines3's: make the envs and the model, and export the policy."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import DummyVecEnv, VecMonitor, VecNormalize

from ..agents import Agent
from ..agents.vec_normalize import observation_statistics
from ..environments.recipes import episode_length
from .decorrelation import Decorrelation, first_layer
from .settings import TRAINING_SEEDS, Settings

CLASSES: dict[str, Any] = {"ppo": PPO, "dqn": DQN, "sac": SAC}


def make_env(settings: Settings, max_steps: int | None = None) -> gym.Env:
    """Return the env to train on, with observations that are vectors."""
    recipe = settings.recipe()
    if max_steps is not None:  # a shorter course has as many walls as fit
        kept = {name: value for name, value in recipe.options.items() if name != "walls"}
        recipe = dataclasses.replace(recipe, options=kept | {"max_steps": max_steps})
    env = recipe.make()
    if recipe.built_in and not recipe.safe:
        return env.unwrapped  # it counts its own steps, and Gymnasium's wrappers would only slow it
    _check_spaces(env, recipe.name)
    is_flat = isinstance(env.observation_space, gym.spaces.Box) and len(env.observation_space.shape) == 1
    return env if is_flat else gym.wrappers.FlattenObservation(env)


def _check_spaces(env: gym.Env, name: str) -> None:
    actions, remedy = env.action_space, "wrap it, or train with stable-baselines3 itself and pass on its .zip"
    is_box = isinstance(actions, gym.spaces.Box) and len(actions.shape) == 1 and actions.is_bounded()
    if not (is_box or (isinstance(actions, gym.spaces.Discrete) and actions.start == 0)):
        raise ValueError(
            f"{name} has the actions {actions}, but training needs a Discrete from 0 or a bounded Box with "
            f"one axis; {remedy}"
        )
    if not env.observation_space.is_np_flattenable:
        raise ValueError(f"the observations of {name} cannot be flattened to a vector; {remedy}")


class TrainingEnvs(DummyVecEnv):
    """`DummyVecEnv` without its deep copy of the infos, which costs as much as these envs' steps.

    Episodes of equal length would run in lockstep, so that one rollout held only storms and the next only
    calm. With `stagger`, each copy's first episode is truncated at a different step.
    """

    def __init__(self, makers: list[Callable[[], gym.Env]], *, stagger: bool) -> None:
        super().__init__(makers)
        lengths = np.array([episode_length(env) or 0 for env in self.envs])
        self._until_cut = np.arange(len(makers)) * lengths // len(makers) * stagger

    def step_wait(self) -> tuple[Any, ...]:
        steps = [env.step(action) for env, action in zip(self.envs, self.actions, strict=True)]
        observations, rewards, terminated, truncated, infos = map(list, zip(*steps, strict=True))
        cut = self._until_cut == 1
        self._until_cut -= 1
        dones = cut | terminated | truncated
        for i in np.flatnonzero(dones):
            infos[i] = infos[i] | {"terminal_observation": np.array(observations[i]), "cut": cut[i]}
            infos[i]["TimeLimit.truncated"] = not terminated[i]
            observations[i], _ = self.envs[i].reset()
        return np.array(observations), np.array(rewards, np.float32), dones, infos


def make_envs(settings: Settings) -> VecNormalize:
    lengths = [None] * settings.envs
    if settings.shortest < 1:
        usual = getattr(make_env(settings).unwrapped, "max_steps", None)
        if usual is None:
            raise ValueError(f"shortest needs an env with the option max_steps, and {settings.task} has none")
        lengths = np.ceil(usual * np.linspace(1, settings.shortest, settings.envs)).astype(int).tolist()
    copies = TrainingEnvs([partial(make_env, settings, n) for n in lengths], stagger=settings.stagger)
    envs = VecMonitor(copies, info_keywords=("cut",))
    return VecNormalize(
        envs, gamma=settings.gamma, clip_obs=settings.clip_observation, clip_reward=settings.clip_reward
    )


def seed_envs(model: Any, settings: Settings) -> None:
    """Give the envs training seeds, fresh ones after a resume so that no scenario is met twice."""
    stream = np.random.default_rng([settings.seed, model.num_timesteps])
    model.set_random_seed(int(stream.integers(2**31)))
    # Other envs may pass a seed on to 32-bit generators.
    span = 2**40 if settings.recipe().built_in else 2**30
    model.env.seed(TRAINING_SEEDS + int(stream.integers(span)))


def make_model(settings: Settings, envs: VecNormalize) -> Any:
    s = settings
    discrete = isinstance(envs.action_space, gym.spaces.Discrete)
    if s.algo != "ppo" and discrete != (s.algo == "dqn"):
        kind, suited = ("discrete", "dqn") if discrete else ("continuous", "sac")
        raise ValueError(
            f"{s.algo} cannot learn the {kind} actions of {s.recipe().name}; use ppo or {suited}"
        )

    network: dict[str, Any] = {
        "net_arch": list(s.hidden),
        "activation_fn": torch.nn.Tanh if s.activation == "tanh" else torch.nn.ReLU,
        "optimizer_kwargs": {"fused": True},
    }
    if s.decorrelate or s.ignore:
        network["features_extractor_class"] = Decorrelation
        network["features_extractor_kwargs"] = {"matrix": first_layer(make_env(s), s).tolist()}
    options: dict[str, Any]
    if s.algo == "ppo":
        network["log_std_init"] = s.log_std
        network["optimizer_kwargs"]["eps"] = 1e-5
        options = {
            "n_steps": s.rollout,
            "n_epochs": s.updates,
            "gae_lambda": s.gae_lambda,
            "clip_range": s.clip_range,
            "ent_coef": s.entropy,
        }
    else:
        options = {
            "train_freq": s.rollout,
            "gradient_steps": s.updates,
            "buffer_size": s.buffer,
            "learning_starts": s.warmup,
            "n_steps": s.n_step,
            "tau": s.tau,
        }
    if s.algo == "dqn":
        names = "exploration_initial_eps", "exploration_final_eps", "exploration_fraction"
        options.update(zip(names, s.exploration, strict=True), target_update_interval=s.envs * s.rollout)
    if s.algo == "sac":
        options["ent_coef"] = f"auto_{s.temperature}"
        options["target_entropy"] = s.target_entropy * gym.spaces.flatdim(envs.action_space)
    model = CLASSES[s.algo](
        "MlpPolicy",
        envs,
        learning_rate=LinearSchedule(s.learning_rate, s.learning_rate / 20, 1.0),
        gamma=s.gamma,
        batch_size=s.batch,
        policy_kwargs=network,
        seed=s.seed,
        device="cpu",
        **options,
    )
    if s.algo == "ppo" and discrete:
        model.policy.action_net.bias.data[0] = s.idle_logit
    return model


def export(model: Any) -> Agent:
    """Return the model's deterministic policy, with its present normalisation, as a NumPy agent."""
    policy = model.policy
    if isinstance(model, PPO):
        modules, head = [*policy.mlp_extractor.policy_net, policy.action_net], "clip"
    elif isinstance(model, SAC):
        modules, head = [*policy.actor.latent_pi, policy.actor.mu], "tanh"
    else:
        modules, head = list(policy.q_net.q_net), "argmax"
    layers = [
        (module.weight.detach().numpy().T.copy(), module.bias.detach().numpy().copy())
        for module in modules
        if isinstance(module, torch.nn.Linear)
    ]
    if matrix := policy.features_extractor_kwargs.get("matrix"):
        layers[0] = (np.array(matrix) @ layers[0][0]).astype(np.float32), layers[0][1]
    stats = observation_statistics(model.get_vec_normalize_env())
    actions = model.action_space
    discrete = isinstance(actions, gym.spaces.Discrete)
    plain = discrete or actions == gym.spaces.Box(-1, 1, actions.shape)
    return Agent(
        mean=np.array(stats["mean"]),
        std=np.array(stats["std"]),
        clip=stats["clip"],
        layers=tuple(layers),
        activation=policy.activation_fn.__name__.lower(),
        head="argmax" if discrete else head,
        bounds=None if plain else np.array([actions.low, actions.high]),
    )
