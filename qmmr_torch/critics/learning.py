"""Choose the critics that can serve the logs. What does not depend on the target is learned once."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from qmmr_torch.critics.actors import Imitation, Itself
from qmmr_torch.critics.counted import CountedCritic
from qmmr_torch.critics.imagined import ImaginedCritic, World
from qmmr_torch.critics.protocol import ModelCritic, Values
from qmmr_torch.critics.regression import STAGES, Regression
from qmmr_torch.data.spaces import leaves
from qmmr_torch.errors import InputError
from qmmr_torch.levels.levels import Level, Levels
from qmmr_torch.models.counts import Counts
from qmmr_torch.models.fitting import fit_dynamics
from qmmr_torch.models.protocol import Actor, Unusable
from qmmr_torch.models.transitions import Sample
from qmmr_torch.networks.training import Trainer, draw
from qmmr_torch.solvers.tail import filled_levels, matched_levels
from qmmr_torch.tuned import learned as tuned

_MOST_NUMBERS = 2**23


@dataclass(frozen=True)
class Recipe:
    """Which critics may be learned, and how. The ablation leaves out one part at a time."""

    effort: float = 1.0
    models: tuple[str, ...] = ("counts", "network")
    stages: tuple[str, ...] = STAGES
    folds: int = tuned.FOLDS
    imagined_moments: bool = True


@dataclass(frozen=True)
class Critics:
    """One target's critics, for the first `depth` levels.

    Attributes:
        lead: the critic in a model, unless nothing follows the first reward.
        rewards: the regression on real steps. Beside a model it is of what that misses, and `lead` includes it.
        drift: [logged steps], where pooled dynamics seem to depend on time.
    """

    depth: int
    sample: Sample
    recipe: Recipe
    lead: ModelCritic | None
    rewards: Regression | None
    drift: Tensor | None = None

    def at(self, level: Level) -> Values:
        """The first column is the best estimate of Q, and the others are parts of it."""
        parts = self.rewards.at(level) if self.rewards else None
        if self.lead:
            whole = self.lead.at(level)
        else:
            assert parts is not None
            whole = Values(parts.logged.sum(1, keepdim=True), parts.expected.sum(1, keepdim=True))
        if parts is None:
            return whole
        first = 1 if self.lead else 2
        return Values(
            torch.cat([whole.logged, parts.logged[:, first:]], 1),
            torch.cat([whole.expected, parts.expected[:, first:]], 1),
        )

    @property
    def trained(self) -> bool:
        """Whether a network was trained for them."""
        return not isinstance(self.lead, CountedCritic)

    @cached_property
    def error(self) -> float:
        """The root mean square of r + γV(s′) − Q."""
        return self.lead.simulation.error if self.lead else self.rewards.error if self.rewards else 0.0


class Learner:
    """Holds what all targets share. `features` describe the actions."""

    def __init__(self, run: Levels, recipe: Recipe, features: Tensor | None) -> None:
        self._run, self._recipe, self._features = run, recipe, features
        self._longest = int(run.group.gather(run.episodes.lengths.max()).max())
        # Imagined episodes may outlast the logged ones, but no weights could stand for what they earn much later.
        self.depth = min(matched_levels(run) or run.horizon, 4 * filled_levels(run))
        self._entries = sum(space.size for space in leaves(run.episodes.observation_space))
        memory = run.target.memory
        self._given = (
            self._entries - sum(each.size for each in leaves(memory.without(run.episodes.observation_space)))
            if memory
            else 0
        )
        self._world: World | None = None
        self._rewards: Regression | None = None

    def prepare(self, trainer: Trainer) -> None:
        """Learn now what any target is likely to need."""
        with suppress(Unusable):
            if self._one_step:
                self._regression(trainer)
                return
            self._check()
            if not self._countable:
                self._networks(trainer)

    def critics(self, run: Levels, shared: Trainer, own: Trainer) -> Critics:
        """For the target of `run`, whose networks `own` trains. Raises `Unusable`, in every process if in any."""
        if self._one_step:
            return Critics(1, self.sample, self._recipe, None, self._regression(shared))
        self._check()
        target, found = run.target, None
        if not target.per_row:
            with suppress(InputError):  # it fails in an imagined state
                found = self._with(Itself(target, self.sample.states), run, shared, own)
        if run.group.count(found is None) or found is None:
            found = self._with(Imitation(run, self.sample, own, self._recipe.effort), run, shared, own)
        return found

    @cached_property
    def sample(self) -> Sample:
        rows = self._longest if self._run.pooled else min(self.depth, self._longest)
        most = min(tuned.MODEL_STEPS, _MOST_NUMBERS // max(self._entries, 1))
        return Sample(self._run, max(rows, 1), self._features, most)

    @cached_property
    def _one_step(self) -> bool:
        return self.depth < 2 or (self._longest < 2 and not bool(self.sample.data.continues.any()))

    def _check(self) -> None:
        run, data = self._run, self.sample.data
        reasons = {
            "the observations are empty": not self._entries,
            f"it cannot look over {tuned.MOST_LEVELS:,} steps ahead": self.depth > tuned.MOST_LEVELS,
            "the logs are too small to test one": run.count < tuned.LEAST_EPISODES
            or self.sample.count < tuned.LEAST_STEPS,
            "too few episodes or clusters go on to test one": len(data.parts[data.continues.cpu()].unique()) < 12,
        }
        for reason, holds in reasons.items():
            if holds:
                raise Unusable(reason)

    def _with(self, actor: Actor, run: Levels, shared: Trainer, own: Trainer) -> Critics:
        recipe, sample = self._recipe, self.sample
        if self._countable and run.target.exact:
            counted = CountedCritic(self._counts, sample, actor, self.depth, self._emphasis[1])
            if counted.unseen_share < tuned.MOST_UNSEEN and (run.pooled or not counted.timed):
                return Critics(self.depth, sample, recipe, counted, None)
        world = self._networks(shared)
        critic, drift = ImaginedCritic(world, actor, self.depth, own, recipe.effort), world.model.drift
        drifts = run.pooled and float(drift.sum()) > tuned.DRIFT_SHARE
        return Critics(
            self.depth, sample, recipe, critic, world.rewards, (drift > 0.6 * drift.max()).cpu() if drifts else None
        )

    @cached_property
    def _countable(self) -> bool:
        choices = self._run.action_space.choices
        return "counts" in self._recipe.models and bool(
            choices and Counts.can_count(self.sample.data, choices, self.depth)
        )

    @cached_property
    def _counts(self) -> Counts:
        return Counts(self.sample)

    @cached_property
    def _emphasis(self) -> tuple[Tensor, Tensor]:
        """`World.levels` and `World.shares`. Pooled steps are dealt out over all levels, by their discounts."""
        run, sample = self._run, self.sample
        discounts = run.discount ** torch.arange(self.depth, dtype=torch.float64, device="cpu")
        if run.pooled:
            return draw(discounts, len(sample.data), run.generator("levels")), sample.weights
        return sample.data.steps.cpu(), sample.weights * discounts[sample.data.steps.cpu()]

    def _regression(self, trainer: Trainer) -> Regression:
        recipe = self._recipe
        if self._run.count < tuned.LEAST_REGRESSED or not recipe.stages or not self._entries:
            raise Unusable("the logs are too small to test one")
        if self._rewards is None:
            self._rewards = Regression(self.sample, self.sample.data.rewards, trainer, recipe.effort, recipe.folds)
            self._rewards.fit(recipe.stages, thorough=True)
        return self._rewards

    def _networks(self, trainer: Trainer) -> World:
        if "network" not in self._recipe.models:
            raise Unusable("the states do not repeat")
        if self._world is None:
            recipe, sample, data = self._recipe, self.sample, self.sample.data
            model, rewards = fit_dynamics(sample, trainer, recipe.effort, recipe.folds, self._given), None
            missed = data.rewards - model.mean_rewards(data)
            if missed.var() > tuned.MISSED_REWARDS * data.rewards.var() > 0:
                rewards = Regression(sample, missed, trainer, recipe.effort, recipe.folds).fit(
                    recipe.stages, thorough=False
                )
            self._world = World(sample, model, rewards if rewards and rewards.kept else None, *self._emphasis)
        return self._world
