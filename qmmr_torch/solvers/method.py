"""A discriminator and a solver together, with what was chosen for them from the data."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from qmmr_torch.discriminators.features import Dense, Features
from qmmr_torch.discriminators.protocol import Discriminator, Functions
from qmmr_torch.discriminators.ridge import Ridge, ridge, spread
from qmmr_torch.levels.levels import Level
from qmmr_torch.solvers.protocol import Solver

RIDGE_STEPS = 4
MISFIT_PAIRS = 1000  # a class's misfit averages out like noise over about this many pairs, and no further
_BACKGROUND = 0.2  # of the mean emphasis: no pair is ignored
_KEPT_BYTES = 2**29


@dataclass(frozen=True)
class Choice:
    """A penalty and the discriminator's log-scales, picked by the data from exp(`log_candidates`) fixed ones."""

    penalty: float
    scales: Tensor
    focused: bool  # whether each level concentrates on the episodes that the last one weighted
    log_candidates: float


@dataclass(frozen=True)
class Method:
    discriminator: Discriminator
    solver: Solver
    choice: Choice | None = None
    _kept: dict[int, Functions | dict[Any, Any]] = field(default_factory=dict, init=False)

    @property
    def scales(self) -> Tensor | None:
        return self.choice.scales if self.choice else None

    def with_choice(self, choice: Choice) -> "Method":
        return Method(self.discriminator, self.solver.with_penalty(choice.penalty), choice)

    def functions(self, level: Level, weights: Tensor | None = None) -> Functions:
        """The level's class. The critic asks again, so its features are kept if they fit, or else its Gram matrix.

        `weights` [levels, episodes, P] must hold the level before this one, if the choice is to focus.
        """
        kept = self._kept.get(level.step)
        if isinstance(kept, Functions):
            return kept
        functions = self.discriminator.at(level, self.scales)
        features, room = functions.features, _KEPT_BYTES / len(level.run)
        if self.choice and self.choice.focused and weights is not None and level.step:
            features.emphasis = _emphasis(level, weights[level.step - 1, level.episodes])
        if kept is not None:
            features.memo = kept
        elif isinstance(features, Dense) and (room := room - 16 * features.size**2) >= 0:
            fits = len(level.owners) * (1 + len(level.mixes)) * features.size * features.dtype.itemsize <= room
            # Every process must keep the same Gram matrices, since computing one needs them all.
            self._kept[level.step] = functions if fits and level.run.group.size == 1 else features.memo
        return functions

    def critic(self, features: Features) -> Ridge:
        """The regression that judges the weights. It must be sharp even where the solver's penalty is not."""
        return ridge(features, self.choice.penalty if self.choice else 0.03 * spread(features) / features.level.count)

    def carry(self, level: Level, features: Features, weights: Tensor) -> Tensor:
        """The weights [k, P] that the next level starts from.

        An episode that was cut in an unknown state has not ended, so it hands its weight over to similar episodes that
        went on, by one more matching step.
        """
        unfinished = level.run.unfinished(level)
        if unfinished is None:
            return weights
        known, lost = (rows.to(weights.device) for rows in unfinished)
        orphaned = weights.new_zeros(weights.shape).index_copy(0, lost, weights[lost])
        heirs = self.critic(features.select(unfinished[0]))
        received = heirs.vector(features.logged(orphaned), level.mean(orphaned), RIDGE_STEPS)
        return (weights - orphaned).index_add(0, known, received)


def _emphasis(level: Level, previous: Tensor) -> Tensor:
    """[k]: large where the last level's weights were, and summing to its own effective sample size.

    A class that cannot fit Q everywhere then fits it where the target goes, at a penalty that suits so few pairs.
    """
    emphasis = previous.clamp(min=0).sum(1)
    emphasis = (emphasis / level.mean(emphasis)).nan_to_num(0.0) + _BACKGROUND * level.count / level.size
    return emphasis * level.mean(emphasis) / level.mean(emphasis.square())
