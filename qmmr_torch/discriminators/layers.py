"""From log-scales to cosine units. What does not depend on the level is computed once for all levels."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from qmmr_torch import tuned
from qmmr_torch.discriminators.inputs import Inputs
from qmmr_torch.discriminators.skips import Skip
from qmmr_torch.discriminators.units import Units
from qmmr_torch.levels.levels import Level

# A unit sees the state alone, the state moved by the action, or the state and the action apart.
_PLAIN, _MOVED, _PAIRED = range(3)
_KINDS = (_MOVED, _PAIRED, _MOVED, _PLAIN, _MOVED, _PAIRED)
# The log-scales after those of the state's variables: the action's, and the amplitudes.
OTHER_SCALES = (1, len(tuned.BANDS), len(tuned.KIND_AMPLITUDES), len(tuned.SKIP_AMPLITUDES))


@dataclass(frozen=True)
class Layer:
    """Turns standard normal draws [D + E + 1, units] into units, linearly."""

    deviations: Tensor  # [D + E + 1, units]
    moved: Tensor  # [units], 1 for those that see the state moved by the action
    amplitudes: Tensor  # [units]

    def draw(self, level: Level, purpose: str) -> Tensor:
        generator = level.generator(purpose)
        draws = torch.randn(self.deviations.shape, generator=generator, device="cpu", dtype=torch.float32)
        return draws.to(level.device)

    def units(self, inputs: Inputs, draws: Tensor) -> Units:
        parameters, states = draws * self.deviations, inputs.states.shape[1]
        parameters[states:-1].addcmul_(inputs.shift @ parameters[:states], self.moved)
        return Units(inputs, parameters, self.amplitudes)

    def pull_back(self, inputs: Inputs, gradient: Tensor) -> Tensor:
        """A gradient in the units' parameters, which is overwritten, as one in the draws."""
        states = inputs.states.shape[1]
        gradient[:states].addcmul_(inputs.shift.T @ gradient[states:-1], self.moved)
        return gradient.mul_(self.deviations)


class Scales:
    """What the log-scales `logs` mean for inputs of one layout."""

    def __init__(self, inputs: Inputs, logs: Tensor) -> None:
        lengths, action, bands, kinds, direct = logs.float().split([inputs.variable_count, *OTHER_SCALES])
        self._columns = lengths.exp()[inputs.variables] / inputs.variable_count**0.5
        self._codes, real = inputs.taken.shape[1], inputs.policy_columns or inputs.described
        self._paired = action.exp() * tuned.ACTION_FREQUENCY / self._codes**0.5 if real else tuned.ACTION_PHASES
        bands = bands + bands.new_tensor(list(tuned.BANDS.values()))
        self._amplitudes = (bands[:, None] + kinds + kinds.new_tensor(tuned.KIND_AMPLITUDES)).exp()
        self._direct = (direct + direct.new_tensor(list(tuned.SKIP_AMPLITUDES.values()))).exp()
        self._layers: dict[tuple[int, float], Layer] = {}
        self._sizes: dict[tuple[tuple[str, int], ...], Tensor] = {}

    def layer(self, count: int, size: float = 1.0) -> Layer:
        """`count` units, whose squares sum to about `size`² before tuning."""
        if (count, size) not in self._layers:
            order, columns = torch.arange(count, device="cpu"), self._columns
            bands = order % len(tuned.BANDS)
            kinds = order.new_tensor(_KINDS)[order // len(tuned.BANDS) % len(_KINDS)]
            moved, paired = ((kinds == kind).to(columns) for kind in (_MOVED, _PAIRED))
            on_states = columns[:, None] * columns.new_tensor(list(tuned.BANDS))[bands]
            on_actions, phases = (paired * self._paired).expand(self._codes, -1), columns.new_full((1, count), math.pi)
            amplitudes = self._amplitudes[bands, kinds] * (size * (2 / count) ** 0.5)
            self._layers[count, size] = Layer(torch.cat([on_states, on_actions, phases]), moved, amplitudes)
        return self._layers[count, size]

    def sizes(self, parts: list[Skip]) -> Tensor:
        """The factor on each column of `parts`."""
        key = tuple((part.kind, part.width) for part in parts)
        if key not in self._sizes:
            amplitudes = dict(zip(tuned.SKIP_AMPLITUDES, self._direct, strict=True))
            on_states = {"state": self._columns, "product": self._columns[:, None].expand(-1, self._codes)}
            self._sizes[key] = torch.cat(
                [
                    (amplitudes[kind] * on_states[kind]).flatten()
                    if kind in on_states
                    else amplitudes[kind].expand(width)
                    for kind, width in key
                ]
            )
        return self._sizes[key]
