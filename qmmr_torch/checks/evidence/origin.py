"""What a run's states were made from, where they hold a window of earlier steps or stand for images."""

from dataclasses import dataclass

from qmmr_torch.levels.levels import Levels

_KEY = "origin"


@dataclass(frozen=True)
class Origin:
    """A check that asks what history adds must start from states that hold none.

    Attributes:
        plain: the same logs, with no window and no learned code.
        window: how many earlier steps the run's states hold.
    """

    plain: Levels
    window: int = 0

    @staticmethod
    def of(run: Levels) -> "Origin":
        return run.shared.get(_KEY) or Origin(run)

    def attach(self, run: Levels) -> None:
        run.shared[_KEY] = self
