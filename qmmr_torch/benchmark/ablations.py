"""Variants of the default that users have no reason to choose. Each leaves out one part, to measure what it earns."""

from typing import Any, ClassVar

from qmmr_torch.discriminators.neural import Neural

_Changes = dict[str, Any]


class WithoutModel(Neural):
    """No network for the dynamics. Counts may still serve."""

    recipe: ClassVar[_Changes] = {"models": ("counts",)}


class WithoutCounts(Neural):
    recipe: ClassVar[_Changes] = {"models": ("network",)}


class WithoutRegression(Neural):
    recipe: ClassVar[_Changes] = {"stages": ()}


class WithoutTrees(Neural):
    recipe: ClassVar[_Changes] = {"stages": ("additive", "network")}


class WithoutRewardNetwork(Neural):
    recipe: ClassVar[_Changes] = {"stages": ("additive", "trees")}


class WithoutFolds(Neural):
    """The networks and the trees judge the steps that they were trained on."""

    recipe: ClassVar[_Changes] = {"folds": 1}


class PaperMoments(Neural):
    """The critics join the class, and nothing that the model imagines moves their moments."""

    recipe: ClassVar[_Changes] = {"imagined_moments": False}


class Unfocused(Neural):
    """Has one size for all trials, so that the automatic choice never finds approximation error."""

    def resized(self, factor: float) -> Neural:
        return super().resized(0.5)
