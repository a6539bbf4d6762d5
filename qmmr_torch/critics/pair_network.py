"""A network from a state and an action to one number."""

import torch
from torch import Tensor

from qmmr_torch.encoding.encoder import ActionEncoder
from qmmr_torch.networks.network import Network
from qmmr_torch.networks.training import Plan

_BLOCK_PAIRS = 2**15


class PairNetwork:
    """Listed actions have an output each beside a common one, so that one pass values all. Others are inputs."""

    def __init__(
        self, width: int, actions: ActionEncoder, plan: Plan, generator: torch.Generator, device: torch.device
    ) -> None:
        self._actions = actions
        sizes = plan.sizes(width, 1 + actions.listed) if actions.listed else plan.sizes(width + actions.width, 1)
        self.network = Network(sizes, plan.folds, generator, device)

    def table(self, states: Tensor, actions: Tensor) -> tuple[Tensor, Tensor]:
        """Encoded `states` [B, width] and actions -> the inputs, and [B, outputs] by which to sum the outputs."""
        if not self._actions.listed:
            return torch.cat([states, self._actions(actions)], 1), states.new_ones(len(states), 1)
        picks = states.new_zeros(len(states), 1 + self._actions.listed)
        picks[:, 0] = 1
        return states, picks.scatter_(1, 1 + self._actions.space.index(actions)[:, None], 1.0)

    def on_rows(self, inputs: Tensor, picks: Tensor, rows: Tensor) -> Tensor:
        """[folds, B], at these rows of a `table`."""
        inputs, picks = (each.index_select(0, rows.flatten()).unflatten(0, rows.shape) for each in (inputs, picks))
        return (self.network.batched(inputs) * picks).sum(2)

    def __call__(self, states: Tensor, actions: Tensor, parts: Tensor | None = None) -> Tensor:
        """[B, width] and [B, J, ...] -> [B, J]."""
        count = actions.shape[1]
        if self._actions.listed:
            outputs, choices = self.network(states, parts), self._actions.space.index(actions.flatten(0, 1))
            return outputs[:, :1] + outputs.gather(1, 1 + choices.view(len(states), count))
        found = []
        for rows in (
            slice(first, first + _BLOCK_PAIRS // count)
            for first in range(0, max(len(states), 1), _BLOCK_PAIRS // count)
        ):
            inputs = torch.cat(
                [states[rows].repeat_interleave(count, 0), self._actions(actions[rows].flatten(0, 1))], 1
            )
            found.append(self.network(inputs, None if parts is None else parts[rows].repeat_interleave(count)))
        return torch.cat(found).view(len(states), count)
