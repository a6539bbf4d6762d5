"""The arguments of `evaluate` and `compare`, checked once at the door."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass
from typing import Any

import torch
from torch import Tensor

from qmmr_torch.data.episodes import Episodes
from qmmr_torch.data.spaces import leaves
from qmmr_torch.discriminators.kernel import Kernel
from qmmr_torch.discriminators.neural import Neural
from qmmr_torch.discriminators.protocol import ByLevel, Discriminator
from qmmr_torch.discriminators.tabular import Tabular
from qmmr_torch.errors import InputError
from qmmr_torch.levels.augmenting import prepared
from qmmr_torch.levels.devices import resolve_device
from qmmr_torch.levels.group import Group
from qmmr_torch.levels.levels import Levels
from qmmr_torch.levels.settings import MAX_HORIZON, check_count, check_horizon, check_number
from qmmr_torch.levels.streams import Streams
from qmmr_torch.observers import Observer
from qmmr_torch.policies.target import Target
from qmmr_torch.results.result import by_step
from qmmr_torch.solvers.method import Method
from qmmr_torch.solvers.protocol import Solver

_NEGLIGIBLE = 1e-6  # an endless return stops where the discount has fallen to this
_MOST_WEIGHTS = 2**31


@dataclass(frozen=True)
class Request:
    """See `evaluate` for the meaning of each."""

    horizon: int | None
    discount: float
    confidence: float
    reward_range: tuple[float, float] | None
    discriminator: Discriminator | Sequence[Discriminator]
    solver: Solver
    stationary: bool
    seed: int
    device: str | torch.device
    log_dir: str | os.PathLike[str] | None
    checkpoint: str | os.PathLike[str] | None
    distributed: bool
    observers: Sequence[Observer]
    history: int = 0
    signals: Mapping[str, Any] | None = None
    distribution: bool = False

    def __post_init__(self) -> None:
        check_number("discount", self.discount, 0, 1)
        check_number("confidence", self.confidence, 0, 1, open_low=True, open_high=True)
        check_count("seed", self.seed, low=0)
        check_count("history", self.history, low=0)
        for name in ("stationary", "distributed", "distribution"):
            if getattr(self, name) not in (True, False):
                raise InputError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        signals = {} if self.signals is None else self.signals
        if not isinstance(signals, Mapping) or not all(isinstance(name, str) for name in signals):
            raise InputError("signals must be a dict by name, such as signals={'cost': values}, with a value a step.")
        if not isinstance(self.solver, Solver):
            raise InputError(f"solver must be an instance such as ProjectedGradient() or Exact(), not {self.solver!r}.")
        if self.stationary and self.checkpoint is not None:
            raise InputError("stationary=True solves all levels from one pass, so it has no levels for a checkpoint.")

    def levels(self, episodes: Episodes, policies: Sequence[object]) -> Levels:
        if not isinstance(episodes, Episodes):
            raise InputError(
                f"episodes must be Episodes, not a {type(episodes).__name__}. "
                "Make them with qmmr_torch.load, collect or Episodes.from_transitions."
            )
        device = resolve_device(self.device)
        group = Group.join(device) if self.distributed else Group(device)
        device = group.device
        if group.count(not len(episodes)):
            raise InputError("There are no episodes." if group.size == 1 else "One of the processes has no episodes.")
        for name in ("weights", "clusters"):
            if group.count(getattr(episodes, name) is not None) not in (0, group.size):
                raise InputError(f"Only some of the processes' episodes have {name}. Give them to every shard or none.")
        masks = isinstance(self.discriminator, Neural | Tabular | Kernel)  # a user's own features expect the logs' form
        pairs = [prepared(episodes, policy, self.history, masks, group) for policy in policies]
        episodes = pairs[0][0]
        targets = [Target(policy, episodes, seed=int(self.seed), device=device) for _, policy in pairs]
        horizon, rewards = self._horizon(episodes, group), self._reward_range(episodes, group)
        first = int(group.gather(torch.tensor(len(episodes), device="cpu"))[: group.rank].sum())
        streams = Streams(int(self.seed), first)
        run = Levels(episodes, targets, horizon, float(self.discount), rewards, group=group, streams=streams)
        if group.size > 1:
            spaces = (run.action_space, *leaves(episodes.observation_space))
            sizes = group.gather(
                torch.tensor(hash(tuple((each.shape, each.counts, each.starts) for each in spaces)), device="cpu")
            )
            if not bool((sizes == sizes[0]).all()):
                raise InputError("The processes' episodes have different spaces. Give every shard the same ones.")
        return run

    def signal_values(self, run: Levels) -> dict[str, Tensor]:
        """Each signal's values, checked, in float64 and in the episodes' row order."""
        logs, found, problem = run.episodes, {}, None
        try:
            for name, values in (self.signals or {}).items():
                found[name] = torch.from_numpy(by_step(values, f"signal {name!r}", logs.steps, logs.source_rows))
        except InputError as error:
            problem = error
        if run.group.count(problem is not None):
            raise problem or InputError("Another process's signals cannot be used.")
        if run.group.count(len(found)) != len(found) * run.group.size:
            raise InputError("The processes have different signals. Give every shard the same ones.")
        return found

    def method(self, run: Levels) -> Method:
        given = self.discriminator
        each = list(given) if isinstance(given, list | tuple) else [given]
        if not each or not all(isinstance(one, Discriminator) for one in each):
            raise InputError(
                f"discriminator must be an instance such as Neural(), or a list with one a level, not {given!r}."
            )
        if each[0] is not given and len(each) != run.horizon:
            raise InputError(f"There are {len(each)} discriminators for a horizon of {run.horizon}. Give one a level.")
        discriminator = given if isinstance(given, Discriminator) else ByLevel(each)  # type: ignore[arg-type]
        if run.group.size > 1 and not discriminator.shardable:
            raise InputError(
                "Tabular and Kernel are built from logged pairs, which do not travel between processes. "
                "Use Neural, Linear or Finite."
            )
        discriminator = discriminator.pooled() if self.stationary else discriminator
        self.solver.check(discriminator)
        return Method(discriminator, self.solver)

    def settings(self, run: Levels) -> dict[str, Any]:
        """Plain values, with the same keys in every run."""
        return {
            "episodes": run.count,
            "horizon": run.horizon,
            "discount": run.discount,
            "confidence": float(self.confidence),
            "reward_range": None if self.reward_range is None else list(run.reward_range),
            "discriminator": _describe(self.discriminator),
            "solver": _describe(self.solver),
            "stationary": bool(self.stationary),
            "history": int(self.history),
            "seed": run.seed,
            "device": str(run.device),
            "processes": run.group.size,
        }

    def _horizon(self, episodes: Episodes, group: Group) -> int:
        longest, horizon = int(group.gather(episodes.lengths.max()).max()), self.horizon
        if horizon is None and self.stationary and self.discount < 1:
            horizon = math.ceil(math.log(_NEGLIGIBLE) / math.log(self.discount)) if self.discount else 1
            if horizon > MAX_HORIZON:
                raise InputError(f"discount={self.discount} is too close to 1 for an endless return. Give a horizon.")
        truncated = 0 if self.stationary else group.count(int((~episodes.terminated).sum()))
        horizon = check_horizon(horizon, longest, truncated)
        if horizon * len(episodes) > _MOST_WEIGHTS:
            raise InputError(
                f"{horizon:,} steps of {len(episodes):,} episodes are past the limit of {_MOST_WEIGHTS:,} weights."
            )
        return horizon

    def _reward_range(self, episodes: Episodes, group: Group) -> tuple[float, float]:
        extremes = group.gather(torch.stack(episodes.rewards.aminmax()).double())
        least, most = float(extremes.min()), float(extremes.max())
        if self.reward_range is None:
            return least, most
        try:
            low, high = self.reward_range
        except (TypeError, ValueError) as error:
            raise InputError(f"reward_range must be (lowest, highest), not {self.reward_range!r}.") from error
        check_number("reward_range's lowest", low, -math.inf, math.inf)
        check_number("reward_range's highest", high, low, math.inf)
        slack = 1e-6 * max(abs(low), abs(high))  # rewards are often logged in float32
        if least < low - slack or most > high + slack:
            row = int(episodes.rewards.argmin() if least < low - slack else episodes.rewards.argmax())
            raise InputError(
                f"reward_range is ({low:g}, {high:g}), but the reward at row {row} is {float(episodes.rewards[row]):g}."
            )
        return float(low), float(high)


def _describe(value: object) -> str:
    """Like repr, but with names in place of functions and modules, so that equal settings read the same in any run."""
    if is_dataclass(value):
        parts = (f"{each.name}={_describe(getattr(value, each.name))}" for each in fields(value))
        return f"{type(value).__name__}({', '.join(parts)})"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_describe, value))}]"
    if value is None or isinstance(value, int | float | str):
        return repr(value)
    return getattr(value, "__qualname__", type(value).__name__)
