"""Where a run's logs come from, and the true value where there is an environment to measure it in."""

import math
import warnings
from dataclasses import fields, replace
from typing import Any

import torch

from qmmr_torch.benchmark.tasks import make_task
from qmmr_torch.cli.building import build, build_policy, build_space
from qmmr_torch.data.collection import collect
from qmmr_torch.data.episodes import Episodes
from qmmr_torch.data.loading import load
from qmmr_torch.data.readers.options import Options
from qmmr_torch.data.reading import ReadingWarning
from qmmr_torch.errors import InputError
from qmmr_torch.policies import Uniform

DEMOS = {"cartpole": "CartPole-v1", "pendulum": "Pendulum-v1", "frozenlake": "FrozenLake-v1", "acrobot": "Acrobot-v1"}
_READING = (*(each.name for each in fields(Options) if each.name != "columns"), "mmap")
# The benchmark's batched simulators are so fast that the demo can afford this many times the rollouts.
_DEMO_ROLLOUTS = 100


class Source:
    """The `data` settings: a file, else an environment, else a demo. Only a demo has a `task`."""

    def __init__(self, data: dict[str, Any]) -> None:
        self._data, self.task = data, None
        self.env = build(data["env"], "data.env")
        if not isinstance(data["columns"], dict):
            raise InputError("data.columns must map roles to names, as in data.columns.action=item_id.")
        self._columns = {role: names for role, names in data["columns"].items() if names != "auto"}
        if data["path"] is not None:
            return
        if unused := [name for name in _READING if data[name]] + ["columns"] * bool(self._columns):
            raise InputError(f"data.{unused[0]} says how to read a file. Add data.path=FILE, or leave it out.")
        if self.env is None:
            if str(data["demo"]) not in DEMOS:
                raise InputError(f"Give data.path=FILE or data.env=ID, or choose a demo: data={', '.join(DEMOS)}.")
            self.task, self.env = make_task(data["demo"]), DEMOS[data["demo"]]

    def __str__(self) -> str:
        return str(self.env if self._data["path"] is None else self._data["path"])

    def logs(self, behavior: Any, key: str, horizon: int | None = None) -> Episodes:
        """Read the logs, or collect them with the policy that the setting `key` describes as `behavior`."""
        data = self._data
        if data["path"] is not None:
            if data["horizon"] is not None:
                raise InputError("data.horizon limits episodes while they are collected. For a file, use horizon=...")
            return self._read(self._columns, self._data)
        policy = build_policy(behavior, key, default=self.task.behavior if self.task else Uniform())
        limits = data["horizon"], horizon, self.task.horizon if self.task else None
        horizon = next((limit for limit in limits if limit is not None), None)
        return collect(self.env, policy, episodes=data["episodes"], horizon=horizon, seed=data["seed"])

    def signals(self, names: Any, episodes: Episodes) -> dict[str, Episodes]:
        """For each of these columns, the steps of `episodes` with that column as their reward."""
        found = {}
        for name in map(str, [] if names is None else names if isinstance(names, list) else [names]):
            if self._data["path"] is None:
                raise InputError("signals names columns of a table. Add data.path=FILE, or leave it out.")
            # The column may be a part of the action, or of the observation, which need not be read again.
            roles: dict[str, Any] = {"reward": name, "observation": None, "next_observation": None}
            if name in (actions := [each.name for each in episodes.reading.of("action")]):
                roles["action"] = actions
            # How the episodes ended is known, and this column may not show who was lost.
            settings = {"observation_space": None, "ends": self._data["ends"] or "truncated"}
            try:
                read = self._read(self._columns | roles, self._data | settings)
            except InputError as error:
                raise InputError(
                    f"The signal {name!r} is read as a reward would be, and that failed. {error}"
                ) from error
            own, wanted = (
                torch.arange(each.steps, device="cpu") if each.source_rows is None else each.source_rows
                for each in (read, episodes)
            )
            values = read.rewards.new_full((int(max(own.max(), wanted.max())) + 1,), math.nan)
            values[own] = read.rewards
            if values[wanted].isnan().any():
                raise InputError(f"The signal {name!r} has no value at some steps that have a reward. Fill it in.")
            found[name] = replace(episodes, rewards=values[wanted])
        return found

    @staticmethod
    def _read(columns: dict[str, Any], data: dict[str, Any]) -> Episodes:
        options = {name: data[name] for name in _READING}
        options |= {name: build_space(data[name], f"data.{name}") for name in _READING if name.endswith("_space")}
        with warnings.catch_warnings(action="ignore", category=ReadingWarning):  # each program prints them itself
            path = data["path"]
            return load([*map(str, path)] if isinstance(path, list) else str(path), columns, **options)

    def true_value(self, policy: object, horizon: int, discount: float, rollouts: int) -> tuple[float, float]:
        """The policy's value in the environment, and its standard error, which is 0 where the value is exact."""
        if self.task and discount == 1 and (policy is self.task.target or policy is self.task.behavior):
            return replace(self.task, horizon=horizon).true_value(policy, _DEMO_ROLLOUTS * rollouts)
        # Another seed than the logs', whose luck would otherwise be in both the estimate and the truth.
        episodes = collect(self.env, policy, episodes=rollouts, horizon=horizon, seed=self._data["seed"] + 2**32)
        returns = episodes.returns(horizon, discount)
        return returns.mean().item(), returns.std().item() / math.sqrt(rollouts)
