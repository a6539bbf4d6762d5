"""The default discriminator: a network with a wide frozen layer, a few trained units and a closed-form last layer."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor, nn

from qmmr_torch import tuned
from qmmr_torch.discriminators.ascent import ascend
from qmmr_torch.discriminators.encoding import listed_states
from qmmr_torch.discriminators.features import Dense, Rows
from qmmr_torch.discriminators.inputs import Inputs
from qmmr_torch.discriminators.items import checked_features
from qmmr_torch.discriminators.protocol import Discriminator, Functions, value_span
from qmmr_torch.discriminators.skips import skips
from qmmr_torch.discriminators.units import Units
from qmmr_torch.errors import InputError
from qmmr_torch.levels.levels import Level
from qmmr_torch.levels.settings import check_count

# A unit sees the state alone, the state moved by the action, or the state and the action apart.
_PLAIN, _MOVED, _PAIRED = range(3)
_KINDS = (_MOVED, _PAIRED, _MOVED, _PLAIN, _MOVED, _PAIRED)


@dataclass(frozen=True)
class Neural(Discriminator):
    """f = c + θ·φ with |c|, ‖θ‖ ≤ Vmax, where φ is a layer of cosine units beside a few linear terms.

    The last layer's best response has a closed form. `units` are frozen, and drawn afresh at each level so that their
    errors do not add up. `trained_units` more are trained, by `training_steps` of gradient ascent, to find what the
    weights have left unmatched. The reported matching loss is exact for the class of these features; over all networks
    of this shape it is only a lower bound.

    `body` maps a batch of observations, as logged, to [batch, features] that take their place. It is not changed.

    `value_network=False` gives the quick class, without a learned model of the dynamics or a value network.

    `action_features` is an array [actions, d], or a `.npy` file of one, with a row for each discrete action in the
    order of their codes. Actions with similar rows then share what the logs show.
    """

    units: int = 216
    trained_units: int = 24
    training_steps: int = 3
    body: nn.Module | None = field(default=None, compare=False)
    value_network: bool = True
    action_features: Any = field(default=None, compare=False)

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
        return (
            self._inputs(level).variable_count
            + 1
            + len(tuned.BANDS)
            + len(tuned.KIND_AMPLITUDES)
            + len(tuned.SKIP_AMPLITUDES)
        )

    def smoothed(self, level: Level, scales: Tensor) -> Tensor:
        variables = self._inputs(level).variable_count
        return torch.cat([scales[:variables] - tuned.FOCUS_SMOOTHING, scales[variables:]])

    def resized(self, factor: float) -> "Neural":
        return replace(self, units=min(math.ceil(self.units * factor), max(self.units, 4096)), trained_units=0)

    def at(self, level: Level, scales: Tensor | None = None) -> Functions:
        inputs = self._inputs(level)
        scales = inputs.states.new_zeros(self.scale_count(level)) if scales is None else scales.float()
        lengths, action, bands, kinds, direct = scales.split(
            [inputs.variable_count, 1, len(tuned.BANDS), 3, len(tuned.SKIP_AMPLITUDES)]
        )
        columns = lengths.exp()[inputs.variables] / inputs.variable_count**0.5
        bands = bands + bands.new_tensor(list(tuned.BANDS.values()))
        amplitudes = (bands[:, None] + kinds + kinds.new_tensor(tuned.KIND_AMPLITUDES)).exp()
        indicators = listed_states(level.run) and level.mixes[0].exact
        count = math.ceil(self.units * tuned.UNITS_BESIDE_INDICATORS) if indicators else self.units
        layer = _Layer(level, inputs, columns, action.exp(), amplitudes)
        draws, units = layer.draw(count, "frozen")
        frozen = units(draws)

        parts = skips(level, inputs, inputs.states * columns, math.ceil(tuned.INDICATORS_A_UNIT * self.units))
        sizes = dict(
            zip(
                tuned.SKIP_AMPLITUDES,
                (direct + direct.new_tensor(list(tuned.SKIP_AMPLITUDES.values()))).exp(),
                strict=True,
            )
        )

        def logged(rows: Rows) -> Tensor:
            return torch.cat([frozen.logged(rows), *(part.logged(rows) * sizes[part.kind] for part in parts)], 1)

        def expected(rows: Rows) -> Tensor:
            policies = range(len(level.mixes))
            means = (torch.stack([part.expected(rows, each) for each in policies]) * sizes[part.kind] for part in parts)
            return torch.cat([frozen.expected(rows), *means], 2)

        features = Dense(level, count + sum(part.width for part in parts), torch.float32, logged, expected)
        span = value_span(level)
        return _Network(features, radius=span, constant=span, settings=self, layer=layer)


@dataclass(frozen=True)
class _Layer:
    """Makes units on one level's scales."""

    level: Level
    inputs: Inputs
    columns: Tensor  # [D], each state column's scale
    action: Tensor  # the scale of continuous actions
    amplitudes: Tensor  # [bands, kinds]

    def draw(self, count: int, purpose: str, size: float = 1.0) -> tuple[Tensor, Callable[[Tensor], Units]]:
        """Standard normal parameters [D + E + 1, count], and the function that turns such parameters into units."""
        level, inputs, (codes, states) = self.level, self.inputs, self.inputs.shift.shape
        shape, generator = (states + codes + 1, count), level.generator(purpose)
        draws = torch.randn(shape, generator=generator, device="cpu", dtype=torch.float32).to(level.device)
        frequency, band, kind = _pattern(count, level.device)
        state_scales, moved = self.columns[:, None] * frequency, kind == _MOVED
        real = inputs.policy_columns or inputs.described
        paired = self.action * tuned.ACTION_FREQUENCY / codes**0.5 if real else tuned.ACTION_PHASES
        action_scales = (kind == _PAIRED).float() * paired
        amplitudes = self.amplitudes[band, kind] * (size * (2 / count) ** 0.5)

        def units(parameters: Tensor) -> Units:
            on_states, on_actions, phases = parameters.split([states, codes, 1])
            on_states = on_states * state_scales
            on_actions = torch.where(moved, inputs.shift @ on_states, on_actions * action_scales)
            return Units(level, inputs, on_states, on_actions, phases[0] * math.pi, amplitudes)

        return draws, units


@lru_cache(maxsize=16)
def _pattern(count: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Each unit's frequency, band and kind."""
    order = torch.arange(count, device=device)
    band, kind = order % len(tuned.BANDS), order.new_tensor(_KINDS)[order // len(tuned.BANDS) % len(_KINDS)]
    return torch.tensor(list(tuned.BANDS), dtype=torch.float32, device=device)[band], band, kind


@dataclass(frozen=True, kw_only=True)
class _Network(Functions):
    settings: Neural
    layer: _Layer

    def trained(self, on_logged: Tensor, on_target: Tensor) -> Functions:
        if not self.settings.trains:
            return self
        level, layer = self.layer.level, self.layer
        rows: Rows = slice(len(on_logged))
        arrivals: Rows = slice(len(on_target))
        if level.size > tuned.MOST_TRAINING_PAIRS:
            rows = arrivals = level.sample(tuned.MOST_TRAINING_PAIRS)
        logged, target = on_logged[rows].T.float(), on_target[arrivals].T.float()

        size = min(1.0, (tuned.TRAINED_EPISODES / level.count) ** 0.5)
        start, make = layer.draw(self.settings.trained_units, "trained", size)

        def squared_gaps(draws: Tensor, iteration: int) -> Tensor:
            units = make(level.group.share(draws))
            gaps = logged @ units.logged(rows) - (target[:, None] @ units.expected(arrivals))[:, 0]
            return level.total(gaps).square().sum()

        draws = ascend(squared_gaps, start, [min(size / 2, 0.3)] * self.settings.training_steps)
        units = make(draws)
        assert isinstance(self.features, Dense)
        added = Dense(level, draws.shape[1], torch.float32, units.logged, units.expected)
        return Functions(self.features.beside(added), self.radius, self.constant)
