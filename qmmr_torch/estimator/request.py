"""The arguments of `evaluate` and `compare`, checked once at the door."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, is_dataclass
from functools import cached_property
from typing import Any, Literal

import torch
from torch import Tensor

from qmmr_torch.checks.evidence.origin import Origin
from qmmr_torch.data.episodes import Episodes
from qmmr_torch.data.recoding import with_few_action_codes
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
from qmmr_torch.levels.pooling import PooledLevels
from qmmr_torch.levels.settings import MAX_HORIZON, check_count, check_horizon, check_number
from qmmr_torch.levels.streams import Streams
from qmmr_torch.observers import Observer
from qmmr_torch.policies.target import Target
from qmmr_torch.results.result import by_step
from qmmr_torch.solvers.method import Method
from qmmr_torch.solvers.projected_gradient import ProjectedGradient
from qmmr_torch.solvers.protocol import Solver

AUTO = "auto"
_NEGLIGIBLE = 1e-6  # an endless return stops where the discount has fallen to this
_MOST_WEIGHTS = 2**31
_MOST_EMPTY, _SPARSEST = 2**28, 100  # a larger table of weights must have a logged step for one place in so many
_NEURAL_PAIRS, _OTHER_PAIRS = 2**19, 2**25  # that pooled levels weight in all; only Neural draws new features for each


@dataclass(frozen=True)
class Request:
    """See `evaluate` for the meaning of each."""

    horizon: int | None = None
    discount: float = 1.0
    confidence: float = 0.95
    reward_range: tuple[float, float] | None = None
    discriminator: Discriminator | Sequence[Discriminator] = field(default_factory=Neural)
    solver: Solver = field(default_factory=ProjectedGradient)
    stationary: bool = False
    seed: int = 0
    device: str | torch.device = "auto"
    log_dir: str | os.PathLike[str] | None = None
    checkpoint: str | os.PathLike[str] | None = None
    distributed: bool = False
    observers: Sequence[Observer] = ()
    history: int | Literal["auto"] = 0
    signals: Mapping[str, Any] | None = None
    distribution: bool = False
    effort: float = 1.0
    minimize: bool = False
    return_range: tuple[float, float] | None = None
    by: str | None = None
    running_total: bool | None = None

    def __post_init__(self) -> None:
        check_number("discount", self.discount, 0, 1)
        check_number("confidence", self.confidence, 0, 1, open_low=True, open_high=True)
        check_count("seed", self.seed, low=0)
        if not isinstance(self.history, str):
            check_count("history", self.history, low=0)
        elif self.history != AUTO:
            raise InputError(f"history must be a number of steps or {AUTO!r}, not {self.history!r}.")
        check_number("effort", self.effort, 0, 1000, open_low=True)
        if self.return_range is not None:
            _checked_range("return_range", self.return_range, finite=False)
        for name in ("stationary", "distributed", "distribution", "minimize"):
            if getattr(self, name) not in (True, False):
                raise InputError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        if self.running_total not in (None, True, False):
            raise InputError(f"running_total must be True, False or None, not {self.running_total!r}.")
        if not isinstance(self.by, str | None):
            raise InputError(f"by must be the name of one column, not {self.by!r:.60}.")
        signals = {} if self.signals is None else self.signals
        if not isinstance(signals, Mapping) or not all(isinstance(name, str) for name in signals):
            raise InputError("signals must be a dict by name, such as signals={'cost': values}, with a value a step.")
        if not isinstance(self.solver, Solver):
            raise InputError(f"solver must be an instance such as ProjectedGradient() or Exact(), not {self.solver!r}.")

    @property
    def with_critics(self) -> Neural | None:
        """The discriminator, if critics are to join it. They read later steps, as no solver but the default may."""
        neural, automatic = self.discriminator, isinstance(self.solver, ProjectedGradient) and self.solver.automatic
        return neural if isinstance(neural, Neural) and neural.value_network and automatic else None

    @cached_property
    def group(self) -> Group:
        device = resolve_device(self.device)
        return Group.join(device) if self.distributed else Group(device)

    def checked(self, episodes: Episodes) -> Episodes:
        """The episodes, with their actions numbered from 0 if they were ids."""
        if not isinstance(episodes, Episodes):
            raise InputError(
                f"episodes must be Episodes, not a {type(episodes).__name__}. "
                "Make them with qmmr_torch.load, collect or Episodes.from_transitions."
            )
        group = self.group
        if group.count(not len(episodes)):
            raise InputError("There are no episodes." if group.size == 1 else "One of the processes has no episodes.")
        for name in ("weights", "clusters"):
            if group.count(getattr(episodes, name) is not None) not in (0, group.size):
                raise InputError(f"Only some of the processes' episodes have {name}. Give them to every shard or none.")
        described = getattr(self.discriminator, "action_features", None) is not None
        return episodes if group.size > 1 or described else with_few_action_codes(episodes)

    def levels(self, episodes: Episodes, policy: object) -> Levels:
        group = self.group
        masks = isinstance(self.discriminator, Neural | Tabular | Kernel)  # a user's own features expect the logs' form
        episodes, bound = prepared(episodes, policy, int(self.history), masks, group)
        target = Target(bound, episodes, seed=int(self.seed), device=group.device)
        horizon, rewards = self._horizon(episodes, group), self._reward_range(episodes, group)
        self._check_return_range(episodes, horizon, group)
        first = int(group.gather(torch.tensor(len(episodes), device="cpu"))[: group.rank].sum())
        data, placed = (episodes, target, horizon, float(self.discount), rewards), Streams(int(self.seed), first)
        if not self.stationary:
            run = Levels(*data, group=group, streams=placed)
        else:
            work = _NEURAL_PAIRS * self.effort if isinstance(self.discriminator, Neural) else _OTHER_PAIRS
            run = PooledLevels(*data, work=int(work), group=group, streams=placed)
        if group.size > 1:
            spaces = (run.action_space, *leaves(episodes.observation_space))
            sizes = group.gather(
                torch.tensor(hash(tuple((each.shape, each.counts, each.starts) for each in spaces)), device="cpu")
            )
            if not bool((sizes == sizes[0]).all()):
                raise InputError("The processes' episodes have different spaces. Give every shard the same ones.")
        return run

    def window(self, run: Levels) -> int:
        """The history that was given, or that was chosen for these levels."""
        return Origin.of(run).window if self.history == AUTO else int(self.history)

    def limits(self, run: Levels) -> tuple[float, float]:
        """Where the estimate must lie: in the declared range, or for the default on the rewards' side of 0."""
        if self.return_range is not None:
            return float(self.return_range[0]), float(self.return_range[1])
        least, most = run.reward_range if self.with_critics else (-1.0, 1.0)
        return 0.0 if least >= 0 else -math.inf, 0.0 if most <= 0 else math.inf

    def signal_values(self, run: Levels) -> dict[str, Tensor]:
        """Each signal's values, checked, in float64 and in the episodes' row order."""
        logs, found, problem = run.episodes, {}, None
        try:
            for name, values in (self.signals or {}).items():
                found[name] = torch.from_numpy(
                    by_step(values, f"signal {name!r}", logs.steps, logs.source_rows, len(logs))
                )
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
            "history": self.window(run),
            "effort": float(self.effort),
            "return_range": None if self.return_range is None else list(map(float, self.return_range)),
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
        cells, steps = horizon * group.count(len(episodes)), group.count(episodes.steps)
        if not self.stationary and cells > max(_MOST_EMPTY, _SPARSEST * steps):
            usual = max(1, int(episodes.lengths.double().quantile(0.999, interpolation="lower")))
            cause = (
                f"{episodes.episode_name(int(episodes.lengths.argmax()))} has {longest:,} steps"
                if horizon <= longest
                else f"horizon={horizon}"
            )
            raise InputError(
                f"A weight for each episode at each step would make {cells:,} weights for only {steps:,} logged steps, "
                f"because {cause}. Nearly all episodes end within {usual:,} steps: pass horizon={usual}."
            )
        if horizon * len(episodes) > _MOST_WEIGHTS:
            raise InputError(
                f"{horizon:,} steps of {len(episodes):,} episodes are past the limit of {_MOST_WEIGHTS:,} weights."
            )
        return horizon

    def _check_return_range(self, episodes: Episodes, horizon: int, group: Group) -> None:
        """A range that the logs contradict would move the estimate to a wrong place without a sign."""
        if self.return_range is None:
            return
        (low, high), returns = self.return_range, episodes.returns(horizon, self.discount)
        slack = 1e-5 * returns.abs().max()  # rewards are often logged in float32
        whole = episodes.terminated | (episodes.lengths >= horizon)
        outside = (whole & ((returns < low - slack) | (returns > high + slack))).nonzero()[:, 0].tolist()
        if group.count(len(outside)):
            who = f"{episodes.episode_name(outside[0])} has {float(returns[outside[0]]):g}" if outside else ""
            raise InputError(
                f"return_range is ({low:g}, {high:g}), but {who or 'another process has a return outside it'}. "
                "It is the range of an episode's whole discounted sum; that of one step is reward_range."
            )

    def _reward_range(self, episodes: Episodes, group: Group) -> tuple[float, float]:
        extremes = group.gather(torch.stack(episodes.rewards.aminmax()).double())
        least, most = float(extremes.min()), float(extremes.max())
        if self.reward_range is None:
            return least, most
        low, high = _checked_range("reward_range", self.reward_range)
        slack = 1e-6 * max(abs(low), abs(high))  # rewards are often logged in float32
        if least < low - slack or most > high + slack:
            row = int(episodes.rewards.argmin() if least < low - slack else episodes.rewards.argmax())
            raise InputError(
                f"reward_range is ({low:g}, {high:g}), but the reward at row {row} is {float(episodes.rewards[row]):g}."
            )
        return float(low), float(high)


def _checked_range(name: str, given: Any, finite: bool = True) -> tuple[float, float]:
    try:
        low, high = given
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be (lowest, highest), not {given!r}.") from error
    if finite or low != -math.inf:
        check_number(f"{name}'s lowest", low, -math.inf, math.inf)
    if finite or high != math.inf:
        check_number(f"{name}'s highest", high, low, math.inf)
    return low, high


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
