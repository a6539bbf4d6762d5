"""The default discriminator: a network with a wide frozen layer, a few trained units and a closed-form last layer."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from qmmr_torch import tuned
from qmmr_torch.discriminators.ascent import follow
from qmmr_torch.discriminators.features import Dense, Rows
from qmmr_torch.discriminators.inputs import Inputs
from qmmr_torch.discriminators.layers import OTHER_SCALES, Scales
from qmmr_torch.discriminators.protocol import Discriminator, Functions, value_span
from qmmr_torch.discriminators.skips import Skips
from qmmr_torch.discriminators.training import gap_gradient
from qmmr_torch.discriminators.units import unit_features
from qmmr_torch.encoding.columns import listed_states
from qmmr_torch.encoding.items import checked_features
from qmmr_torch.errors import InputError
from qmmr_torch.levels.levels import Level
from qmmr_torch.levels.settings import check_count


@dataclass(frozen=True)
class Neural(Discriminator):
    """f = c + θ·φ with |c|, ‖θ‖ ≤ Vmax, where φ is a layer of cosine units beside a few linear terms.

    The last layer's best response has a closed form. `units` are frozen, and drawn afresh at each level so that their
    errors do not add up. `trained_units` more are trained, by `training_steps` of gradient ascent, to find what the
    weights have left unmatched. The reported matching loss is exact for the class of these features; over all networks
    of this shape it is only a lower bound.

    `body` maps a batch of observations, as logged, to [batch, features] that take their place. It is not changed.

    By default, critics are learned from the logs first, and their estimates of the target's Q-function join φ.
    `value_network=False` gives the quick class, without them.

    `action_features` is an array [actions, d], or a `.npy` file of one, with a row for each discrete action in the
    order of their codes. Actions with similar rows then share what the logs show.
    """

    units: int = 216
    trained_units: int = 24
    training_steps: int = 3
    body: nn.Module | None = field(default=None, compare=False)
    value_network: bool = True
    action_features: Any = field(default=None, compare=False)
    varies = True
    recipe: ClassVar[dict[str, Any]] = {}  # changes to the critics' `Recipe`, for an ablation

    def __post_init__(self) -> None:
        check_count("units", self.units, high=16_384)
        check_count("trained_units", self.trained_units, low=0, high=4096)
        check_count("training_steps", self.training_steps, low=0)
        if not isinstance(self.value_network, bool):
            raise InputError(f"value_network must be True or False, not {self.value_network!r}.")
        if self.action_features is not None:
            object.__setattr__(self, "action_features", checked_features(self.action_features))
        if not isinstance(self.body, nn.Module | None):
            raise InputError(f"Neural's body must be a torch.nn.Module, not a {type(self.body).__name__}.")

    @property
    def trains(self) -> bool:  # type: ignore[override]
        return self.trained_units > 0

    def _inputs(self, level: Level) -> Inputs:
        return Inputs.of(level, self.body, self.action_features)

    def scale_count(self, level: Level) -> int:
        return self._inputs(level).variable_count + sum(OTHER_SCALES)

    def smoothed(self, level: Level, scales: Tensor) -> Tensor:
        variables = self._inputs(level).variable_count
        return torch.cat([scales[:variables] - tuned.FOCUS_SMOOTHING, scales[variables:]])

    def resized(self, factor: float) -> "Neural":
        return replace(self, units=min(math.ceil(self.units * factor), max(self.units, 4096)), trained_units=0)

    def at(self, level: Level, scales: Tensor | None = None) -> Functions:
        inputs, scaled = self._inputs(level), self._scales(level, scales)
        indicators = inputs.exact and listed_states(level.run)
        count = math.ceil(self.units * tuned.UNITS_BESIDE_INDICATORS) if indicators else self.units
        layer = scaled.layer(count)
        frozen = layer.units(inputs, layer.draw(level, "frozen"))
        skips = Skips.of(level, inputs, math.ceil(tuned.INDICATORS_A_UNIT * self.units))
        features, span = unit_features(level, frozen, skips, scaled.sizes(skips.parts)), value_span(level)
        return _Network(features, radius=span, constant=span, settings=self, inputs=inputs, scales=scaled)

    def _scales(self, level: Level, logs: Tensor | None) -> Scales:
        """A sweep over the levels has one set of scales, so the last is kept."""
        inputs, kept = self._inputs(level), level.run.shared.get("scales")
        layout = inputs.variables.tolist(), inputs.taken.shape[1], inputs.described
        if kept is None or kept[0] is not logs or kept[1] != layout:
            scales = Scales(inputs, level.zeros(self.scale_count(level)) if logs is None else logs)
            kept = level.run.shared["scales"] = logs, layout, scales
        return kept[2]


@dataclass(frozen=True, kw_only=True)
class _Network(Functions):
    settings: Neural
    inputs: Inputs
    scales: Scales

    def trained(self, on_logged: Tensor, on_target: Tensor) -> Functions:
        if not self.settings.trains:
            return self
        level, count = self.features.level, self.settings.trained_units
        rows: Rows = slice(len(on_logged))
        arrivals: Rows = slice(len(on_target))
        if level.size > tuned.MOST_TRAINING_PAIRS:
            rows = arrivals = level.sample(tuned.MOST_TRAINING_PAIRS)
        size = min(1.0, (tuned.TRAINED_EPISODES / level.count) ** 0.5)
        layer, rates = self.scales.layer(count, size), [min(size / 2, 0.3)] * self.settings.training_steps
        gradient = gap_gradient(level, self.inputs, layer, on_logged, on_target, rows, arrivals)
        units = layer.units(self.inputs, follow(gradient, layer.draw(level, "trained"), rates))
        assert isinstance(self.features, Dense)
        added = Dense(level, count, torch.float32, units.logged, units.expected)
        return Functions(self.features.beside(added), self.radius, self.constant)
