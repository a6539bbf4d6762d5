"""A class given as a list of functions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from qmmr_torch.discriminators.protocol import Discriminator, Functions
from qmmr_torch.discriminators.supplied import features_of
from qmmr_torch.errors import InputError
from qmmr_torch.levels.levels import Level


class _Hull(Functions):
    """The functions' values are the features, and θ ranges over the ℓ1 ball, whose corners are the functions."""

    def best_response(self, gap: Tensor) -> Tensor:
        largest = gap.abs().argmax(0, keepdim=True)
        return torch.zeros_like(gap).scatter(0, largest, gap.gather(0, largest).sign())

    def project(self, coefficients: Tensor) -> Tensor:
        ordered = coefficients.abs().sort(0, descending=True).values
        threshold = ((ordered.cumsum(0) - 1) / torch.ones_like(ordered).cumsum(0)).amax(0).clamp(min=0)
        return coefficients.sign() * (coefficients.abs() - threshold).clamp(min=0)


@dataclass(frozen=True)
class Finite(Discriminator):
    """Each of `functions` maps (observations, actions) to [batch]. The one with the largest gap responds."""

    functions: Sequence[Callable[[Any, Tensor], Tensor]]
    ball = False

    def __post_init__(self) -> None:
        if not isinstance(self.functions, Sequence) or not self.functions or not all(map(callable, self.functions)):
            raise InputError(f"Finite needs a list of functions f(observations, actions), not {self.functions!r}.")

    def at(self, level: Level, scales: Tensor | None = None) -> Functions:
        def values(observations: Any, actions: Tensor) -> Tensor:
            columns = [torch.as_tensor(each(observations, actions), device=actions.device) for each in self.functions]
            for index, column in enumerate(columns):
                if column.numel() != len(actions):
                    raise InputError(
                        f"Finite's function {index} must return [{len(actions)}] at step {level.step}, "
                        f"but gave {list(column.shape)}."
                    )
            return torch.stack([column.flatten().to(level.wide) for column in columns], 1)

        return _Hull(features_of(values, level, "Finite's functions"), radius=1.0)
