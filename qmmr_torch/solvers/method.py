"""A discriminator and a solver together, with what was chosen for them from the data."""

import math
from dataclasses import dataclass, field

from torch import Tensor

from qmmr_torch.discriminators.batches import Batches
from qmmr_torch.discriminators.cache import Cache
from qmmr_torch.discriminators.features import Features
from qmmr_torch.discriminators.protocol import Discriminator, Functions
from qmmr_torch.discriminators.ridge import Ridge, ridge
from qmmr_torch.levels.levels import Level, Levels
from qmmr_torch.solvers.choice import Choice, emphasis, regression_penalty
from qmmr_torch.solvers.protocol import Solver
from qmmr_torch.solvers.tail import constants, tail_span
from qmmr_torch.solvers.truncation import hand_over


@dataclass(frozen=True)
class Method:
    discriminator: Discriminator
    solver: Solver
    choice: Choice | None = None
    caches: bool = True  # whether a level's class will be asked for again
    _cache: Cache = field(default_factory=Cache, init=False)
    _batches: Batches = field(default_factory=Batches, init=False)

    @property
    def scales(self) -> Tensor | None:
        return self.choice.scales if self.choice else None

    def with_choice(self, choice: Choice) -> "Method":
        return Method(self.discriminator, self.solver.with_penalty(choice.penalty), choice)

    def functions(self, level: Level, weights: Tensor | None = None) -> Functions:
        """The level's class. `weights` [levels, episodes, P] must hold the level before, if the run is focused."""

        def make() -> Functions:
            if not self.matches(level.step):
                return constants(level)
            functions = self._fresh(level, weights is not None)
            if self.choice and self.choice.focused and weights is not None and level.step:
                functions.features.focus(emphasis(level, weights[level.step - 1, level.episodes]))
            return functions

        return self._cache.get(level, make) if self.caches else make()

    def _fresh(self, level: Level, weighted: bool) -> Functions:
        def make(level: Level) -> Functions:
            return self.discriminator.at(level, self.scales)

        if self.choice is None:  # nothing of a later level may be read, not even to change the rounding
            return make(level)
        end = min(len(level.run), self.choice.matched_levels or len(level.run))
        return self._batches.get(level, make, end, None if self.choice.focused and weighted else self.choice.penalty)

    def matches(self, step: int) -> bool:
        """Whether a level matches the whole class, and not the mass alone."""
        return self.choice is None or step < (self.choice.matched_levels or math.inf)

    def left_out(self, run: Levels) -> float:
        """The most by which the levels that match the mass alone can move the estimate."""
        return tail_span(run, self.choice.matched_levels) if self.choice and self.choice.matched_levels else 0.0

    def critic(self, features: Features) -> Ridge:
        """The regression that judges the weights."""
        return ridge(features, regression_penalty(self.choice, features))

    def carry(self, level: Level, features: Features, weights: Tensor) -> Tensor:
        """The weights [k, P] that the next level starts from."""
        unfinished = level.run.unfinished(level)
        if unfinished is None:
            return weights
        return hand_over(weights, features, self.critic(features.select(unfinished[0])), *unfinished)
