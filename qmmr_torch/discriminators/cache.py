"""The backward regression asks again for each level's class, so its features or else its Gram matrix are kept."""

from collections.abc import Callable
from typing import Any

from qmmr_torch.discriminators.features import Dense
from qmmr_torch.discriminators.protocol import Functions
from qmmr_torch.levels.levels import Level

_KEPT_BYTES = 2**29


class Cache:
    """For one sweep's classes. Each level has an equal share of the room."""

    def __init__(self) -> None:
        self._kept: dict[int, Functions | dict[Any, Any]] = {}

    def only(self, make: Callable[[], Functions]) -> Functions:
        """The one class of levels that are all alike."""
        kept = self._kept.get(-1)
        self._kept[-1] = functions = kept if isinstance(kept, Functions) else make()
        return functions

    def get(self, level: Level, make: Callable[[], Functions]) -> Functions:
        kept = self._kept.get(level.step)
        if isinstance(kept, Functions):
            return kept
        functions = make()
        features, room = functions.features, _KEPT_BYTES / len(level.run)
        if kept is not None:
            features.memo = kept
        elif isinstance(features, Dense) and (room := room - 16 * features.size**2) >= 0:
            fits = 2 * len(level.owners) * features.size * features.dtype.itemsize <= room
            # Every process must keep the same Gram matrices, since computing one needs them all.
            self._kept[level.step] = functions if fits and level.group.size == 1 else features.memo
        return functions
