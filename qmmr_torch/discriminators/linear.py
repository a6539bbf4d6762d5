"""The paper's linear class."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from qmmr_torch.discriminators.protocol import Discriminator, Functions, value_span
from qmmr_torch.discriminators.supplied import features_of
from qmmr_torch.errors import InputError
from qmmr_torch.levels.levels import Level
from qmmr_torch.levels.settings import check_number


@dataclass(frozen=True)
class Linear(Discriminator):
    """f = θ·φ(s, a) with ‖θ‖ ≤ `radius`, the paper's Θ; Vmax if left out.

    `features(observations, actions)` returns [batch, d]. The radius scales the matching loss, not the weights.
    """

    features: Callable[[Any, Tensor], Tensor]
    radius: float | None = None

    def __post_init__(self) -> None:
        if not callable(self.features):
            raise InputError(f"Linear needs a function features(observations, actions), not {self.features!r}.")
        if self.radius is not None:
            check_number("radius", self.radius, 0, float("inf"), open_low=True)

    def at(self, level: Level, scales: Tensor | None = None) -> Functions:
        return Functions(features_of(self.features, level, "Linear's features"), self.radius or value_span(level))
