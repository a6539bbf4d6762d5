"""A layer of cosine units cos(x·ω + e(a)·ν + b), and its mean over a policy's actions."""

from dataclasses import dataclass

import torch
from torch import Tensor

from qmmr_torch.discriminators.features import Dense, Rows
from qmmr_torch.discriminators.inputs import Inputs
from qmmr_torch.discriminators.skips import Skips
from qmmr_torch.levels.levels import Level


@dataclass(frozen=True)
class Units:
    """The tensors of several levels may be stacked, on an axis before that of the rows."""

    inputs: Inputs
    parameters: Tensor  # [D + E + 1, units]: ω, ν and b
    amplitudes: Tensor  # [units]

    def logged(self, rows: Rows) -> Tensor:
        """[rows, units]."""
        return (self.inputs.pairs[..., rows, :] @ self.parameters).cos() * self.amplitudes

    def expected(self, rows: Rows) -> Tensor:
        """[P, rows, units]."""
        inputs, affine = self.inputs, torch.addmm if self.parameters.dim() == 2 else torch.baddbmm
        on_states, on_actions, phases = self.parameters.split([inputs.states.shape[-1], inputs.taken.shape[-1], 1], -2)
        angles, probabilities = (
            affine(phases, inputs.states[..., rows, :], on_states),
            inputs.probabilities[..., rows, :],
        )
        if inputs.exact:
            # cos(u + v) = cos u cos v − sin u sin v, so the cosines do not grow with the number of actions.
            turns = inputs.offered[0][0] @ on_actions
            means = (probabilities @ (turns.cos() * self.amplitudes)) * angles.cos()
            return means.addcmul_(probabilities @ (turns.sin() * self.amplitudes), angles.sin(), value=-1)
        means = angles.new_zeros(len(inputs.offered), *angles.shape)
        for policy, codes in enumerate(inputs.offered):
            total = means[policy]
            for code, share in zip(codes[..., rows, :, :].unbind(-2), probabilities[policy].unbind(-1), strict=True):
                total.addcmul_(affine(angles, code, on_actions).cos_(), share[..., None])
        return means * self.amplitudes


class UnitFeatures(Dense):
    """A layer of units, followed by the `skips` at their `sizes`."""

    def __init__(self, level: Level, units: Units, skips: Skips, sizes: Tensor) -> None:
        def logged(rows: Rows, values: Tensor | None = None) -> Tensor:
            return torch.cat([units.logged(rows) if values is None else values[rows], skips.logged(rows) * sizes], 1)

        def expected(rows: Rows, values: Tensor | None = None) -> Tensor:
            own = units.expected(rows) if values is None else values[:, rows]
            return torch.cat([own, skips.expected(rows) * sizes], 2)

        super().__init__(level, len(units.amplitudes) + len(sizes), torch.float32, logged, expected)
        self.units, self._joiners = units, (logged, expected)

    def fill(self, logged: Tensor, expected: Tensor) -> None:
        """Take the units' values from here. They may have more rows than the level."""
        for blocks, join, values in zip((self._logged, self._expected), self._joiners, (logged, expected), strict=True):
            blocks.kept = [(rows, join(rows, values)) for rows in blocks.slices]
