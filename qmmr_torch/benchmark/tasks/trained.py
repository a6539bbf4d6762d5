"""Tasks with the trained agents of DLR-RM/rl-trained-agents, in MuJoCo and Box2D."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from types import ModuleType
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from qmmr_torch.data.collection import collect
from qmmr_torch.data.episodes import Episodes
from qmmr_torch.data.spaces import Observations
from qmmr_torch.errors import InputError, import_extra
from qmmr_torch.policies import EpsilonGreedy, StableBaselines
from qmmr_torch.policies.binding import Adapter, Policy, Setting
from qmmr_torch.policies.distributions import Clipped
from qmmr_torch.policies.noise import hashed_seed
from qmmr_torch.policies.sb3_files import load_network, load_normalizer, statistics_beside

EPISODES, HORIZON, DISCOUNT = 500, 200, 0.99
LOGGING_NOISE, LOW_NOISE, HIGH_NOISE = 0.3, 0.1, 0.5
KINDS = ("single", "mixed")


@dataclass(frozen=True)
class Environment:
    """Where some agents run today, and the earlier version that they were trained on."""

    name: str
    trained_on: str
    simulator: str
    algorithms: tuple[str, ...]

    def targets(self, kind: str) -> dict[str, tuple[str, float]]:
        """The algorithm and the noise of each target, by name, for logs of the first agent or of all in turn."""
        first = self.algorithms[0]
        single, mixed = [(first, LOW_NOISE), (first, HIGH_NOISE)], [(each, LOW_NOISE) for each in self.algorithms]
        return {f"{each}-{noise:g}": (each, noise) for each, noise in (single if kind == "single" else mixed)}


_ROBOT_ALGORITHMS = ("sac", "ppo", "trpo", "a2c")
ENVIRONMENTS = {
    "hopper": Environment("Hopper-v5", "Hopper-v3", "mujoco", _ROBOT_ALGORITHMS),
    "halfcheetah": Environment("HalfCheetah-v5", "HalfCheetah-v3", "mujoco", _ROBOT_ALGORITHMS),
    "lunarlander": Environment("LunarLander-v3", "LunarLander-v2", "Box2D", ("dqn", "ppo", "a2c", "trpo")),
    "walker2d": Environment("Walker2d-v5", "Walker2d-v3", "mujoco", _ROBOT_ALGORITHMS),
    "lunarlandercontinuous": Environment(
        "LunarLanderContinuous-v3", "LunarLanderContinuous-v2", "Box2D", ("ppo", "trpo", "a2c")
    ),
}
MAIN = ("hopper", "halfcheetah", "lunarlander", "walker2d")  # whose mean is the headline score


@dataclass(frozen=True, eq=False)
class Noisy(Adapter):
    """A deterministic agent with normal noise of deviation `noise` on real actions, which are then clipped.

    Among discrete actions, it takes a uniform one with probability `noise`.
    """

    agent: Adapter
    noise: float

    def bind(self, setting: Setting) -> Policy:
        space = setting.action_space
        if space.choices is not None:
            return EpsilonGreedy(self.agent, self.noise).bind(setting)
        inner = self.agent.bind(setting)
        bounds = torch.tensor([space.low, space.high], device="cpu", dtype=torch.float32)

        def act(observations: Observations, step: int, rows: Tensor | None) -> Distribution:
            center = inner(observations, step, rows).mode
            return Clipped(Normal(center, self.noise, validate_args=False), *bounds.to(center))

        return replace(inner, act=act)


@dataclass(frozen=True, eq=False)
class WithTimeFeature(Adapter):
    """An agent that was trained with sb3-contrib's `TimeFeatureWrapper`, which appends the share of time left.

    It gets a constant 1, as in that wrapper's test mode, and so stays a function of the state.
    """

    agent: Adapter

    def bind(self, setting: Setting) -> Policy:
        inner = self.agent.bind(setting)

        def act(observations: Any, step: int, rows: Tensor | None) -> Distribution:
            return inner(torch.nn.functional.pad(observations, (0, 1), value=1.0), step, rows)

        return replace(inner, act=act)


@dataclass(frozen=True)
class TrainedTask:
    """An environment with its agents, read from `clone`. Loading their files runs code from them."""

    environment: Environment
    clone: Path
    horizon: int = HORIZON

    @cached_property
    def agents(self) -> dict[str, Adapter]:
        return {algorithm: self._load(algorithm) for algorithm in self.environment.algorithms}

    def targets(self, kind: str) -> dict[str, Noisy]:
        return {name: Noisy(self.agents[each], noise) for name, (each, noise) in self.environment.targets(kind).items()}

    def logs(self, kind: str, seed: int, episodes: int = EPISODES) -> Episodes:
        """Episodes of the first agent, or of all agents in turn, with the log-probabilities of the one that acted."""
        loggers = self.environment.algorithms[: 1 if kind == "single" else episodes]
        turns = [torch.arange(first, episodes, len(loggers)) for first in range(len(loggers))]
        parts = [
            self._run(Noisy(self.agents[each], LOGGING_NOISE), len(places), f"{kind} {each} {seed}")
            for each, places in zip(loggers, turns, strict=True)
        ]
        names = (
            "observations",
            "actions",
            "rewards",
            "behavior_log_prob",
            "lengths",
            "terminated",
            "final_observations",
        )
        joined: dict[str, Any] = {name: torch.cat([getattr(part, name) for part in parts]) for name in names}
        return replace(parts[0], **joined).select(torch.cat(turns).argsort())

    def true_value(self, policy: Noisy, rollouts: int) -> tuple[float, float]:
        """The mean discounted return of fresh rollouts, and its standard error."""
        returns = self._run(policy, rollouts, "true value").returns(self.horizon, DISCOUNT)
        return returns.mean().item(), returns.std().item() / math.sqrt(rollouts)

    def _run(self, policy: Noisy, episodes: int, purpose: str) -> Episodes:
        name = self.environment.name
        with _warnings_in_python(import_extra(self.environment.simulator, "agents", f"Running {name}")):
            return collect(name, policy, episodes=episodes, horizon=self.horizon, seed=hashed_seed(purpose))

    def _load(self, algorithm: str) -> Adapter:
        name = self.environment.trained_on
        path = self.clone / algorithm / f"{name}_1" / f"{name}.zip"
        if not path.is_file():
            raise InputError(f"{path} is missing. agents must name a clone of the repository DLR-RM/rl-trained-agents.")
        statistics = statistics_beside(path)
        agent = StableBaselines(load_network(path), True, load_normalizer(statistics) if statistics else None)
        settings = path.parent / name / "config.yml"
        return (
            WithTimeFeature(agent) if settings.is_file() and b"TimeFeatureWrapper" in settings.read_bytes() else agent
        )


@contextmanager
def _warnings_in_python(simulator: ModuleType) -> Iterator[None]:
    """MuJoCo prints a warning for every copy of an environment, and writes it to a file in the working folder."""
    if simulator.__name__ != "mujoco":
        yield
        return
    before, messages = simulator.get_mju_user_warning(), set[str]()
    simulator.set_mju_user_warning(messages.add)
    try:
        yield
    finally:
        simulator.set_mju_user_warning(before)
    for message in messages:
        warnings.warn(f"MuJoCo: {message}", DeprecationWarning if "deprecated" in message else UserWarning, 1)
