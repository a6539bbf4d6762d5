"""A layer of cosine units cos(x·ω + e(a)·ν + b), and its mean over a policy's actions."""

from dataclasses import dataclass

import torch
from torch import Tensor

from qmmr_torch.discriminators.features import Rows
from qmmr_torch.discriminators.inputs import Inputs
from qmmr_torch.levels.levels import Level


@dataclass(frozen=True)
class Units:
    level: Level
    inputs: Inputs
    state_frequencies: Tensor  # ω, [D, units]
    action_frequencies: Tensor  # ν, [E, units]
    phases: Tensor  # b, [units]
    amplitudes: Tensor  # [units]

    def logged(self, rows: Rows) -> Tensor:
        """[rows, units]."""
        pairs = torch.cat([self.inputs.states[rows], self.inputs.taken[rows]], 1)
        frequencies = torch.cat([self.state_frequencies, self.action_frequencies])
        return torch.addmm(self.phases, pairs, frequencies).cos() * self.amplitudes

    def expected(self, rows: Rows) -> Tensor:
        """[P, rows, units]."""
        angles = torch.addmm(self.phases, self.inputs.states[rows], self.state_frequencies)
        mixes = self.level.mixes
        if mixes[0].exact:
            # cos(u + v) = cos u cos v − sin u sin v, so the cost does not grow with the number of actions.
            turns = self.inputs.offered[0][0] @ self.action_frequencies
            probabilities = torch.stack([mix.probabilities[rows] for mix in mixes]).float()
            means = (probabilities @ (turns.cos() * self.amplitudes)) * angles.cos()
            return means.addcmul_(probabilities @ (turns.sin() * self.amplitudes), angles.sin(), value=-1)
        means = angles.new_zeros(len(mixes), *angles.shape)
        for policy, (mix, codes) in enumerate(zip(mixes, self.inputs.offered, strict=True)):
            total = means[policy]
            for code, probability in zip(codes[rows].unbind(1), mix.probabilities[rows].float().T, strict=True):
                total.addcmul_(torch.addmm(angles, code, self.action_frequencies).cos(), probability[:, None])
        return means * self.amplitudes
