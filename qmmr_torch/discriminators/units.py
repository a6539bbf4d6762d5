"""A layer of cosine units cos(x·ω + e(a)·ν + b), and its mean over the target's actions."""

from dataclasses import dataclass

import torch
from torch import Tensor

from qmmr_torch.discriminators.features import Dense, Rows
from qmmr_torch.discriminators.inputs import Inputs
from qmmr_torch.discriminators.skips import Skips
from qmmr_torch.levels.levels import Level


@dataclass(frozen=True)
class Units:
    inputs: Inputs
    parameters: Tensor  # [D + E + 1, units]: ω, ν and b
    amplitudes: Tensor  # [units]

    def logged(self, rows: Rows) -> Tensor:
        """[rows, units]."""
        return (self.inputs.pairs[rows] @ self.parameters).cos() * self.amplitudes

    def expected(self, rows: Rows) -> Tensor:
        """[rows, units]."""
        inputs = self.inputs
        on_states, on_actions, phases = self.parameters.split([inputs.states.shape[1], inputs.taken.shape[1], 1])
        angles, probabilities = torch.addmm(phases, inputs.states[rows], on_states), inputs.probabilities[rows]
        if inputs.exact:
            # cos(u + v) = cos u cos v − sin u sin v, so the cosines do not grow with the number of actions.
            turns = inputs.offered[0] @ on_actions
            means = (probabilities @ (turns.cos() * self.amplitudes)) * angles.cos()
            return means.addcmul_(probabilities @ (turns.sin() * self.amplitudes), angles.sin(), value=-1)
        means = torch.zeros_like(angles)
        for code, share in zip(inputs.offered[rows].unbind(1), probabilities.unbind(1), strict=True):
            means.addcmul_(torch.addmm(angles, code, on_actions).cos_(), share[:, None])
        return means * self.amplitudes


def unit_features(level: Level, units: Units, skips: Skips, sizes: Tensor) -> Dense:
    """A layer of units, followed by the `skips` at their `sizes`."""
    return Dense(
        level,
        len(units.amplitudes) + len(sizes),
        torch.float32,
        lambda rows: torch.cat([units.logged(rows), skips.logged(rows) * sizes], 1),
        lambda rows: torch.cat([units.expected(rows), skips.expected(rows) * sizes], 1),
    )
