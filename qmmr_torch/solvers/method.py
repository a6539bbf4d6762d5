"""A discriminator and a solver together, with what was chosen for them from the data."""

import math
from dataclasses import dataclass, field

from torch import Tensor

from qmmr_torch import tuned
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

    def with_choice(self, choice: Choice) -> "Method":
        return Method(self.discriminator, self.solver.with_penalty(choice.penalty), choice, self.caches)

    def functions(self, level: Level, previous: Tensor | None = None) -> Functions:
        """The level's class. A focused run emphasizes the pairs on which the last level's weights `previous` lie."""

        def make() -> Functions:
            functions = self.discriminator.at(level, self.choice.scales if self.choice else None)
            if self.choice and self.choice.focused and previous is not None and level.step and not level.run.pooled:
                functions.features.focus(emphasis(level, previous[: len(level.actions)]))
            return functions

        if not self.matches(level):
            return constants(level)
        if level.run.repeats and not self.discriminator.varies:
            return self._cache.only(make)
        return self._cache.get(level, make) if self.caches else make()

    def matches(self, level: Level) -> bool:
        """Whether a level matches the whole class, and not the mass alone."""
        if self.choice is None or level.step == 0:
            return True
        return level.step < (self.choice.matched_levels or math.inf) and level.size >= tuned.LEAST_PAIRS

    def left_out(self, run: Levels) -> float:
        """The most by which the levels after `matched_levels` can move the estimate."""
        return tail_span(run, self.choice.matched_levels) if self.choice and self.choice.matched_levels else 0.0

    def regression(self, features: Features) -> Ridge:
        """The regression that judges the weights."""
        return ridge(features, regression_penalty(self.choice, features))

    def carry(self, level: Level, features: Features, weights: Tensor) -> Tensor:
        """The weights [k, 1] that the next level starts from."""
        unfinished = level.run.unfinished(level)
        if unfinished is None:
            return weights
        return hand_over(weights, features, self.regression(features.select(unfinished[0])), *unfinished)
